"""Forecasts in which each draw of the parameters has futures of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.stochastic.forecast import Forecast
from ipmstats.analysis.stochastic.futures import ForecastOptions, warn_if_undefined
from ipmstats.errors import AnalysisError, IpmError, collect, listing, warn
from ipmstats.fitted import stochastic
from ipmstats.model.keys import as_integer
from ipmstats.results import unwrap
from ipmstats.streams import stream
from ipmstats.uncertainty.batches import Batch, Incident, tally
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.draw_values import cause_of
from ipmstats.uncertainty.workers import Workers


@dataclass(frozen=True, eq=False)
class _Futures:
    """For each draw, the log numbers of its replicates; NaN for a draw that fails."""

    draws: DrawSet
    start: object
    options: ForecastOptions

    def __call__(self, draws: range) -> Batch:
        batch = Batch(np.full((len(draws), self.options.replicates, self.options.years + 1), np.nan))
        lost = {failure.draw: failure for failure in self.draws.failures}
        for logs, draw in zip(batch.values, draws, strict=True):
            if draw in lost:
                batch.failures.append(lost[draw]._replace(subject=""))
                continue
            scenario, seed = None, int(stream(self.draws.seed, "forecast", draw).integers(2**62))
            with collect():
                try:
                    scenario = self.draws.at(draw).with_run(seed)
                    logs[:] = unwrap(stochastic.forecast(scenario, self.start, self.options))
                except IpmError as error:
                    batch.failures.append(Incident(draw, "", *cause_of(error, scenario)))
        return batch


def forecast(
    draws: DrawSet,
    start: object,
    years: int,
    method: str,
    replicates: int,
    stages: str | Sequence[str] | None,
    of: str | None,
    workers: Workers,
) -> Forecast:
    share = -(-as_integer(replicates, "replicates", least=1) // len(draws))
    options = ForecastOptions.checked(draws.scenario.demography(), years, method, share * len(draws), stages, of)
    # A bad start fails here, and not once in every draw.
    stochastic.forecast(draws.scenario, start, replace(options, replicates=1, of=None))
    batch = workers.run(_Futures(draws, start, replace(options, replicates=share)), len(draws), "Forecast")
    logs = np.delete(batch.values, [failure.draw for failure in batch.failures], axis=0)
    if batch.failures:
        causes = tally(batch.failures, "subject")
        counts = listing(f"{code}: {count:,}" for code, count in zip(causes["code"], causes["count"], strict=True))
        problem = f"The forecast failed in {len(batch.failures):,} of {len(draws):,} draws ({counts})"
        if len(logs) < 2:
            raise AnalysisError(f"{problem}. {causes['message'][0]}")
        warn("draws-left-out", f"{problem}, and describes only the others. {causes['message'][0]}")
    if options.of is not None:
        warn_if_undefined(options.of, logs.reshape(-1, logs.shape[-1]))
    return Forecast(method, logs.reshape(-1, logs.shape[-1]), len(logs), options.label)
