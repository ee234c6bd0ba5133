"""The methods of ``Fit`` that draw the parameters."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipmstats.api import resampling
from ipmstats.api.core import FitCore, MetricLike
from ipmstats.api.draws import Draws
from ipmstats.api.evaluating import Answers, ask, estimates_of
from ipmstats.api.fitted import Fitted
from ipmstats.api.selection import Selection, contests
from ipmstats.arrays import Array
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import AnalysisError, ModelError, collect
from ipmstats.model.keys import as_integer
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.storage import digest
from ipmstats.uncertainty import normal
from ipmstats.uncertainty.batches import warn_of_failures
from ipmstats.uncertainty.checkpoints import Checkpoint
from ipmstats.uncertainty.external import read_draws
from ipmstats.uncertainty.intervals import DELTA, Intervals, check_level
from ipmstats.uncertainty.scheme import FIXED, PARAMETRIC, TWO_LEVEL
from ipmstats.uncertainty.workers import Workers, draw_count

# The delta method's step, in standard errors, and the most that it moves any parameter.
_STEP, _LONGEST_STEP = 0.02, 0.1


class DrawingMethods(FitCore):
    def bootstrap(
        self,
        n: int = 1000,
        *,
        by: str | Mapping[str, str] | None = None,
        strata: str | Sequence[str] | Mapping[str, Any] | None = None,
        reselect: bool | str | Sequence[str] = False,
        seed: int = DEFAULT_SEED,
        jobs: int = 1,
        cluster: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Draws:
        """Resample the census ``n`` times, and fit every rate to each resample.

        ``by`` is "individual", "row", "year", "year+individual", "parametric" or a column such as "plot"; or a
        dict by table, where "fixed" is allowed too. The default is by individual, or by row within year for a
        table without ids. ``reselect`` repeats the AIC choice among each rate's candidates.
        """
        fitted, seed = self._drawable(), as_integer(seed, "seed", least=0)
        count, workers = draw_count(n, len(fitted.estimate)), Workers(jobs, cluster, progress)
        with collect(forward=True) as notices:
            scheme = resampling.plan(fitted, by, strata)
            resampling.check_scheme(fitted, scheme)
            found, candidates = contests(fitted, reselect)
            for rate in found:
                if (way := scheme.ways[fitted.table(rate).name]) in (PARAMETRIC, TWO_LEVEL, FIXED):
                    raise ModelError(f"reselect: the choice for '{rate}' cannot be repeated with by='{way}'.")
            task = dataclasses.replace(resampling.replicates(fitted, scheme, seed), contests=found)
            identity = resampling.identity_of(fitted, seed) | {"resampling": [scheme.fingerprint(), list(found)]}
            store = None if checkpoint is None else Checkpoint(checkpoint, "bootstrap", identity)
            batch = workers.run(task, count, "Bootstrap", store)
            warn_of_failures(batch.failures, count, "Fitting")
        vectors, year_counts, winners = task.split(batch.values)
        how = scheme.in_words() + "".join(f"; {rate} chosen by AIC in each" for rate in found)
        fields: dict[str, Any] = {}
        if PARAMETRIC not in scheme.ways.values():
            fields["_resampling"] = {"by": scheme.ways, "strata": scheme.strata, "years": bool(scheme.years)}
            fields["_pairing"] = digest(scheme.fingerprint(), seed)
        return Draws._of(
            self,
            vectors,
            method="bootstrap",
            seed=seed,
            covers=resampling.covers(fitted, how, years=bool(scheme.years)),
            warnings=notices,
            _year_counts=year_counts,
            _failures=batch.failures,
            _selection=Selection(candidates, winners) if found else None,
            **fields,
        )

    def normal_draws(self, n: int = 1000, *, seed: int = DEFAULT_SEED) -> Draws:
        """Draw each regression from the normal approximation to its likelihood, independently of the others.

        Rates of the ``estimate`` kind vary by the Bayesian bootstrap.
        """
        fitted, seed = self._drawable(), as_integer(seed, "seed", least=0)
        resampling.require_estimates(fitted)
        vectors = varied_estimates(fitted, draw_count(n, len(fitted.estimate)), seed)
        for name, rate in fitted.rates.items():
            if isinstance(rate, FittedRegression):
                vectors[:, fitted.vital.layout.slices[name]] = normal.normal_values(rate, len(vectors), seed)
        with collect(forward=True) as notices:
            normal.warn_if_not_normal(fitted.rates.values())
        covers = resampling.covers(fitted, "each rate by itself, from the normal approximation to its fit")
        return Draws._of(self, vectors, method="normal", seed=seed, covers=covers, warnings=notices)

    def draws_from(self, table: Any, *, names: Mapping[str, str] | None = None, seed: int = DEFAULT_SEED) -> Draws:
        """Draws made elsewhere: a DataFrame or CSV file with a column for each parameter, or a dict of them by rate.

        ``names`` maps columns to parameters. In a table for one rate, the names that brms gives are understood.
        """
        fitted, seed = self._drawable(), as_integer(seed, "seed", least=0)
        with collect(forward=True) as notices:
            vectors = read_draws(fitted.vital, fitted.estimate, table, names)
        covers = "Covers whatever uncertainty the imported draws carry."
        return Draws._of(self, vectors, method="imported", seed=seed, covers=covers, warnings=notices)

    def delta_method(
        self, *metrics: MetricLike, level: float = 0.95, seed: int | None = None, years: int | None = None
    ) -> Intervals:
        """Standard errors sqrt(g' V g), from each metric's gradient g and the rates' covariance V."""
        fitted, level = self._drawable(), check_level(level)
        resampling.require_estimates(fitted)
        fit = dataclasses.replace(
            self, _seed=self._seed if seed is None else seed, _years=self._years if years is None else years
        )
        directions = _directions(fitted)
        steps = np.minimum(_STEP, _LONGEST_STEP / np.abs(directions).max(axis=1, keepdims=True))
        vectors = fitted.estimate + np.concatenate([steps * directions, -steps * directions])
        with collect(forward=True) as notices:
            normal.warn_if_not_normal(fitted.rates.values())
            questions = ask(fit, metrics)
            batch = Answers(questions, lambda row: fit._at(vectors[row]), {})(range(len(vectors)))
        for failure in batch.failures:
            raise AnalysisError(
                f"{failure.subject} has no gradient, as it fails close to the estimate. Use draws. {failure.message}",
                code=failure.code,
            )
        up, down = np.split(batch.values, 2)
        layout, held = fitted.vital.layout, {name for name, factor, _ in self._edits if not factor}
        return Intervals(
            DELTA,
            level,
            "normal",
            resampling.covers(fitted, "each rate by itself, to first order"),
            tuple(name for name, x in zip(layout.names, directions.T, strict=True) if name in held or not x.any()),
            tuple(notices),
            estimates_of(questions),
            (up - down) / (2 * steps),
            digest(directions),
            _indexes={each.label: each.index for each in questions if each.index is not None},
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit to one file, without the census. ``ipmstats.load`` opens it."""
        from ipmstats.api.saving import save

        self._drawable()
        save(path, self, None, overwrite=overwrite)

    def _drawable(self) -> Fitted:
        if self._drawn is not None:
            raise AnalysisError("This is one draw of a fit, which cannot be drawn from or saved. Use the fit itself.")
        return self._fitted


def varied_estimates(fitted: Fitted, count: int, seed: int) -> Array:
    """``count`` copies of the parameter vector, with the ``estimate`` rates varied by the Bayesian bootstrap."""
    vectors = np.tile(fitted.estimate, (count, 1))
    for pool, rates in resampling.estimate_pools(fitted):
        positions = [fitted.vital.layout.positions[rate.name] for rate in rates]
        vectors[:, positions] = normal.bayesian_bootstrap(pool, rates, count, seed)
    return vectors


def _directions(fitted: Fitted) -> Array:
    """Independent changes of the parameter vector, each of one standard error."""
    layout = fitted.vital.layout
    blocks: list[tuple[Any, Array]] = [
        (layout.slices[name], rate.covariance)
        for name, rate in fitted.rates.items()
        if isinstance(rate, FittedRegression)
    ]
    blocks += [
        ([layout.positions[rate.name] for rate in rates], normal.estimate_covariance(pool, rates))
        for pool, rates in resampling.estimate_pools(fitted)
    ]
    rows = []
    for positions, covariance in blocks:
        own = normal.principal_directions(covariance)
        rows.append(np.zeros((len(own), len(fitted.estimate))))
        rows[-1][:, positions] = own
    return np.concatenate(rows)
