"""Forecasts in which each draw of the parameters has futures of its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmstats.analysis.stochastic.forecast import Forecast
from ipmstats.analysis.stochastic.futures import ForecastOptions
from ipmstats.api.evaluating import cause_of
from ipmstats.errors import AnalysisError, IpmError, collect, listing, warn
from ipmstats.model.keys import as_integer
from ipmstats.uncertainty.batches import Batch, Incident, tally
from ipmstats.uncertainty.bootstrap import stream
from ipmstats.uncertainty.workers import Workers

if TYPE_CHECKING:
    from ipmstats.api.draws import Draws


@dataclass(frozen=True, eq=False)
class _Futures:
    """For each draw, the log numbers of ``share`` replicates; NaN for a draw that fails."""

    draws: Draws
    start: Any
    share: int
    options: Mapping[str, Any]

    def __call__(self, draws: range) -> Batch:
        batch = Batch(np.full((len(draws), self.share, int(self.options["years"]) + 1), np.nan))
        lost = {failure.draw: failure for failure in self.draws._failures}
        for logs, draw in zip(batch.values, draws, strict=True):
            if draw in lost:
                batch.failures.append(lost[draw]._replace(subject=""))
                continue
            fit, seed = None, int(stream(self.draws.seed, "forecast", draw).integers(2**62))
            with collect():
                try:
                    fit = self.draws._at(draw)
                    logs[:] = fit.forecast(self.start, replicates=self.share, seed=seed, **self.options)._logs
                except IpmError as error:
                    batch.failures.append(Incident(draw, "", *cause_of(error, fit)))
        return batch


def forecast(draws: Draws, start: Any, replicates: int, options: Mapping[str, Any], workers: Workers) -> Forecast:
    share = -(-as_integer(replicates, "replicates", least=1) // len(draws))
    ForecastOptions.checked(draws.fit._demography(), replicates=share * len(draws), **options)
    draws.fit.forecast(start, replicates=1, **options)  # Bad options fail here, and not once in every draw.
    batch = workers.run(_Futures(draws, start, share, options), len(draws), "Forecast")
    logs = np.delete(batch.values, [failure.draw for failure in batch.failures], axis=0)
    if batch.failures:
        causes = tally(batch.failures, "subject")
        counts = listing(f"{code}: {count:,}" for code, count in zip(causes["code"], causes["count"], strict=True))
        problem = f"The forecast failed in {len(batch.failures):,} of {len(draws):,} draws ({counts})"
        if len(logs) < 2:
            raise AnalysisError(f"{problem}. {causes['message'][0]}")
        warn("draws-left-out", f"{problem}, and describes only the others. {causes['message'][0]}")
    return Forecast(options["method"], logs.reshape(-1, logs.shape[-1]), len(logs))
