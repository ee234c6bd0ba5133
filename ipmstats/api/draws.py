"""The public ``Draws``."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ipmstats.api.core import MetricLike
from ipmstats.api.evaluating import Answers, Question, ask, estimates_of, warn_of_incidents
from ipmstats.api.resampling import identity_of, jackknife, plan
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, Notice, collect, listing, warn
from ipmstats.model.keys import Section
from ipmstats.results import Block, Plottable
from ipmstats.storage import digest
from ipmstats.uncertainty.batches import Batch, Incident, tally
from ipmstats.uncertainty.checkpoints import Checkpoint
from ipmstats.uncertainty.intervals import KINDS, Intervals, check_level
from ipmstats.uncertainty.scheme import YEAR
from ipmstats.uncertainty.workers import Workers, draw_count

if TYPE_CHECKING:
    from ipmstats.analysis.stochastic.forecast import Forecast
    from ipmstats.api.fit import Fit
    from ipmstats.api.selection import Selection

_FEWEST_IN_TAIL = 2


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Draws(Plottable):
    """Many parameter vectors for one ``fit``. ``covers`` says which uncertainty they carry."""

    fit: Fit
    method: str
    seed: int
    covers: str
    warnings: tuple[Notice, ...] = ()
    _vectors: Array  # (draws, parameters), before the what-ifs.
    _pairing: str
    _year_counts: Array | None = None
    _failures: Sequence[Incident] = ()
    _selection: Selection | None = None
    # The "by" and "strata" of a bootstrap that resamples, and whether it draws "years".
    _resampling: Mapping[str, Any] | None = None

    @classmethod
    def _of(cls, fit: Any, vectors: Array, *, warnings: Iterable[Notice] = (), **fields: Any) -> Self:
        """From a row for each draw, in the order of ``fit.parameters``. ``fields`` has method, seed and covers."""
        vectors = np.array(vectors, dtype=float)
        vectors.flags.writeable = False
        fields = {"_pairing": digest(vectors)} | fields
        return cls(fit=fit, warnings=tuple(warnings), _vectors=vectors, **fields)

    def __len__(self) -> int:
        return len(self._vectors)

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each draw. It is NaN for a replicate that failed, and for what a resample cannot estimate."""
        vectors, layout = self._vectors.copy(), self.fit._fitted.vital.layout
        for name, factor, term in self.fit._edits:
            position = layout.positions[name]
            vectors[:, position] = term + (factor * vectors[:, position] if factor else 0.0)
        vectors[[failure.draw for failure in self._failures]] = np.nan
        return pd.DataFrame(vectors, pd.RangeIndex(len(self), name="draw"), pd.Index(layout.names, name="parameter"))

    @property
    def fixed(self) -> tuple[str, ...]:
        """The parameters that are the same in every draw."""
        table = self.parameters
        return tuple(table.columns[table.max() == table.min()])

    @property
    def failures(self) -> pd.DataFrame:
        """The number of replicates that failed, by rate and cause, with the first one's message."""
        return tally(self._failures, "rate")

    @property
    def choices(self) -> pd.DataFrame:
        """With ``reselect``, the candidate that each replicate chose for each rate."""
        selection = self._selection
        names = {rate: selection.names(rate) for rate in selection.winners} if selection else {}
        return pd.DataFrame(names, pd.RangeIndex(len(self), name="draw"))

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's estimate, standard error and percentile interval."""
        table, tail = self.parameters, (1 - check_level(level)) / 2
        ends = table.apply(lambda x: np.quantile(x.dropna() if x.count() else x, [tail, 1 - tail], method="weibull"))
        return pd.DataFrame(
            {"estimate": self.fit.parameters, "se": table.std(), "lower": ends.iloc[0], "upper": ends.iloc[1]}
        )

    def evaluate(
        self,
        *metrics: MetricLike,
        level: float = 0.95,
        interval: str = "percentile",
        years: int | None = None,
        jobs: int = 1,
        cluster: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Intervals:
        """Intervals on anything that ``Fit.evaluate`` takes. ``interval`` is "percentile", "bc" or "bca".

        Every draw has the same sequence of ``years``, from the draws' seed.
        """
        level, workers = check_level(level), Workers(jobs, cluster, progress)
        interval = Section("", {"interval": interval}).choice("interval", KINDS)
        if interval != "percentile" and self.method != "bootstrap":
            raise ModelError(f"interval: '{interval}' corrects a bootstrap. For {self.method} draws use 'percentile'.")
        if interval == "bca" and self._resampling is None:
            raise ModelError("interval: 'bca' needs a bootstrap that resamples. For a parametric one use 'bc'.")
        draws = self._seeded(years)
        with collect(forward=True) as notices:
            questions = ask(draws.fit, metrics)
            estimates = estimates_of(questions)
            draw_count(len(self), len(estimates))
            left_out = draws._jackknife(questions, workers) if interval == "bca" else None
            batch = draws._answers(questions, workers, draws._checkpoint(checkpoint, questions))
            warn_of_incidents(questions, batch)
            result = Intervals(
                self.method, level, interval, self.covers, self.fixed, (), estimates, batch.values, self._pairing,
                batch.failures, left_out, {each.label: each.index for each in questions if each.index is not None},
            )  # fmt: skip
            _warn_if_doubtful(result)
        return dataclasses.replace(result, warnings=tuple(dict.fromkeys([*self.warnings, *notices])))

    def forecast(
        self,
        start: Any,
        *,
        years: int,
        method: str = "simulation",
        replicates: int = 1_000,
        stages: str | Sequence[str] | None = None,
        jobs: int = 1,
        cluster: Any = None,
        progress: bool | None = None,
    ) -> Forecast:
        """As ``Fit.forecast``, with parameter uncertainty: each draw has an equal share of the replicates."""
        from ipmstats.api.forecasting import forecast

        options = {"years": years, "method": method, "stages": stages}
        return forecast(self._seeded(None), start, replicates, options, Workers(jobs, cluster, progress))

    def replace(self, **changes: Any) -> Self:
        """The same draws under a what-if, as in ``Fit.replace``. Their results pair with those of these."""
        fit, old = self.fit.replace(**changes), self.fit._fitted
        new, before = fit._fitted, old.vital.layout
        if refitted := [name for name, rate in new.rates.items() if rate is not old.rates.get(name)]:
            raise AnalysisError(
                f"These draws have no values for {listing(refitted)}, fitted anew. Make the change first, then draw."
            )
        if self._selection and (gone := self._selection.winners.keys() - new.rates.keys()):
            raise AnalysisError(f"These draws choose among candidates for {listing(gone)}. Make the change first.")
        vectors, counts = np.tile(new.estimate, (len(self), 1)), self._year_counts
        for name, position in new.vital.layout.positions.items():
            was = before.positions.get(name)
            # A parameter that the change gives a new value is set, and no longer drawn.
            if was is not None and new.estimate[position] == old.estimate[was]:
                vectors[:, position] = self._vectors[:, was]
        if counts is not None:
            by_year = dict(zip(old.vital.years, counts.T, strict=True))
            counts = np.column_stack([by_year.get(year, np.ones(len(self))) for year in new.vital.years or [""]])
        return dataclasses.replace(self, fit=fit, _vectors=vectors, _year_counts=counts)

    def apportion(
        self, *metrics: MetricLike, by: str = "rate", jobs: int = 1, cluster: Any = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """Each metric's variance in parts, with their standard errors and shares.

        ``by="rate"`` varies one rate at a time, which shows what to measure next. ``by="source"`` gives the parts
        due to individuals, years and simulation, and runs a second bootstrap to do so.
        """
        by = Section("", {"by": by}).choice("by", ("rate", "source"))
        draws, workers = self._seeded(None), Workers(jobs, cluster, progress)
        questions = ask(draws.fit, metrics)
        parts = draws._by_rate(questions, workers) if by == "rate" else draws._by_source(questions, workers)
        table = pd.DataFrame(parts, pd.Index(list(estimates_of(questions)), name="metric")).rename_axis(columns=by)
        variance, share = table.stack(), table.div(table.sum(axis="columns"), axis="index").stack()
        return pd.DataFrame({"variance": variance, "se": variance.where(variance >= 0) ** 0.5, "share": share})

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the draws and their fit to one file, without the census. ``ipmstats.load`` opens it."""
        from ipmstats.api.saving import save

        save(path, self.fit, self, overwrite=overwrite)

    def _seeded(self, years: int | None) -> Self:
        fit = dataclasses.replace(self.fit, _seed=self.seed, _years=self.fit._years if years is None else years)
        vars(fit)["_demographies"] = self.fit._demographies
        return dataclasses.replace(self, fit=fit)

    def _at(self, draw: int) -> Fit:
        fit = self.fit._at(self._vectors[draw], None if self._year_counts is None else self._year_counts[draw])
        return self._selection.applied(fit, draw) if self._selection else fit

    def _answers(self, questions: Sequence[Question], workers: Workers, checkpoint: Checkpoint | None = None) -> Batch:
        answers = Answers(questions, self._at, {failure.draw: failure for failure in self._failures})
        return workers.run(answers, len(self), "Metrics", checkpoint)

    def _checkpoint(self, directory: Any, questions: Sequence[Question]) -> Checkpoint | None:
        if directory is None:
            return None
        fit, estimates = self.fit, estimates_of(questions)
        asked = digest(list(estimates), self.method, len(self), fit._years, fit._edits, fit._scaled)
        identity = identity_of(fit._fitted, self.seed) | {
            "draws": digest(self._vectors, self._year_counts, self.choices.to_dict("list")),
            # A Python function cannot be compared, but what it gives can.
            "estimates": [f"{value.estimate:.10g}" for value in estimates.values()],
        }
        return Checkpoint(directory, f"metrics-{asked[:12]}", identity)

    def _jackknife(self, questions: Sequence[Question], workers: Workers) -> Array:
        assert self._resampling is not None
        fitted = self.fit._fitted
        scheme = plan(fitted, self._resampling["by"], self._resampling["strata"])
        vectors, counts, failures = jackknife(fitted, scheme, self.seed, workers)
        left_out = dataclasses.replace(self, _vectors=vectors, _year_counts=counts, _failures=failures, _selection=None)
        batch = left_out._answers(questions, workers)
        if failed := len({failure.draw for failure in batch.failures}):
            warn(
                "jackknife-failures",
                f"{failed} of the {len(vectors)} jackknife groups failed, so the BCa acceleration rests on the "
                "others. Compare the interval with interval='bc'.",
            )
        return batch.values

    def _variances(self, questions: Sequence[Question], workers: Workers) -> Array:
        batch = self._answers(questions, workers)
        warn_of_incidents(questions, batch)
        return pd.DataFrame(batch.values).var().to_numpy()

    def _by_rate(self, questions: Sequence[Question], workers: Workers) -> dict[str, Array]:
        fitted, fixed, parts = self.fit._fitted, set(self.fixed), {}
        for owner, block in fitted.vital.layout.slices.items():
            if not fixed.issuperset(fitted.vital.layout.names[block]):
                vectors = np.tile(fitted.estimate, (len(self), 1))
                vectors[:, block] = self._vectors[:, block]
                alone = dataclasses.replace(self, _vectors=vectors, _year_counts=None, _selection=None)
                parts[owner] = alone._variances(questions, workers)
        return parts | {"(jointly)": self._variances(questions, workers) - sum(parts.values())}

    def _by_source(self, questions: Sequence[Question], workers: Workers) -> dict[str, Array]:
        """Resampling whole years carries both parts, since each year's rates have their sampling error in them."""
        years = plan(self.fit._fitted, YEAR, None).year_count
        if years < 2:
            raise AnalysisError("by: the census has one year, so the part due to years cannot be estimated.")

        def variances(by: str | None) -> Array:
            reselect = list(self._selection.winners) if self._selection else False
            options = {"seed": self.seed, "reselect": reselect, **vars(workers)}
            return self.fit.bootstrap(len(self), by=by, **options)._variances(questions, workers)

        has_years = self._year_counts is not None or (self._resampling or {}).get("years")
        within = variances(None) if has_years else self._variances(questions, workers)
        both = variances(YEAR) * years / (years - 1)
        errors = np.array([estimate.mc_se or 0.0 for estimate in estimates_of(questions).values()])
        return {"individuals": within, "years": np.maximum(both - within, 0), "simulation": errors**2}

    def _blocks(self) -> Sequence[Block]:
        blocks: list[Block] = [f"{len(self):,} {self.method} draws: {self.fit.model.name}, seed {self.seed}"]
        blocks += [self.covers, self.summary()]
        if self._failures:
            blocks += ["Replicates that failed:", self.failures.drop(columns="message").set_index("rate")]
        return [*blocks, *(f"Warning {notice}" for notice in self.warnings)]


def _warn_if_doubtful(result: Intervals) -> None:
    count, needed = len(result._values), round(2 * _FEWEST_IN_TAIL / (1 - result.level)) - 1
    if count < needed:
        warn("few-draws", f"{count} draws are too few for a {100 * result.level:g}% interval. Use {needed:,} or more.")
        return
    table = result.summary()
    if len(table) and (table["se"] == 0).all():
        warn(
            "same-in-every-draw",
            f"{listing(table.index, 4)} is the same in every draw. A function must use the fit that it is given, "
            "and not one from outside.",
        )
    slack = 1e-9 * table["estimate"].abs() + 1e-12
    outside = (table["estimate"] < table["lower"] - slack) | (table["estimate"] > table["upper"] + slack)
    if outside.any():
        warn(
            "outside-interval",
            f"The estimate of {listing(table.index[outside], 4)} lies outside its own interval, so the draws are "
            "biased. Look at .values, and for a rate that few rows support.",
        )
