"""One bootstrap replicate: a resample, and every rate fitted to it again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.table import TidyTable
from ipmstats.errors import FitError, IpmError, collect
from ipmstats.rates.comparison import Comparison
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.uncertainty.batches import Batch, Incident
from ipmstats.uncertainty.scheme import FIXED, PARAMETRIC, Resample, Scheme

# The weight of a year that was not drawn, in a rate with a coefficient for each year. It moves no shared
# coefficient, and keeps the others defined when the year that is missing is their reference.
_TRACE = 1e-6


def stream(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """Chance for one purpose and one draw, which is independent of all other chance from this seed."""
    return np.random.default_rng([seed, int.from_bytes(purpose.encode()), number])


class Contest(NamedTuple):
    """A rate's candidates: on shared rows for their AIC, and each as a model would fit it."""

    comparison: Comparison
    fits: Sequence[FittedRegression | None]

    @property
    def width(self) -> int:
        return 1 + max(len(fit.values) for fit in self.fits if fit)


@dataclass(frozen=True, eq=False)
class Replicates:
    """A row has the parameter vector, then the year counts, then each contest's winner and its parameters.

    The row of a replicate that failed is all NaN. With ``resamples``, those are used in place of random ones.
    """

    scheme: Scheme
    rates: Mapping[str, FittedRegression | FittedEstimate]
    tables: Mapping[str, TidyTable]  # By rate.
    slices: Mapping[str, slice]
    estimate: Array
    seed: int
    contests: Mapping[str, Contest] = field(default_factory=dict)
    resamples: Sequence[Resample] | None = None

    @property
    def width(self) -> int:
        return len(self.estimate) + len(self.scheme.year_types) + sum(c.width for c in self.contests.values())

    def split(self, values: Array) -> tuple[Array, Array | None, dict[str, Array]]:
        widths = [len(self.estimate), len(self.scheme.year_types), *(c.width for c in self.contests.values())]
        vectors, counts, *winners = np.split(values, np.cumsum(widths)[:-1], axis=1)
        return vectors, counts if counts.size else None, dict(zip(self.contests, winners, strict=True))

    def __call__(self, draws: range) -> Batch:
        batch = Batch(np.full((len(draws), self.width), np.nan))
        vectors, counts, winners = self.split(batch.values)
        with collect(), np.errstate(all="ignore"):
            for row, draw in enumerate(draws):
                rng = stream(self.seed, "bootstrap", draw)
                resample = self.resamples[draw] if self.resamples else self.scheme.draw(rng)
                vectors[row] = self.estimate
                if counts is not None:
                    counts[row] = resample.year_counts
                for name, rate in self.rates.items():
                    try:
                        vectors[row, self.slices[name]] = self._refit(rate, resample, rng)
                        if name in winners:
                            winner = self._choose(name, resample, rng)
                            winners[name][row, : len(winner)] = winner
                    except (IpmError, np.linalg.LinAlgError) as error:
                        batch.failures.append(Incident(draw, name, getattr(error, "code", FitError.code), str(error)))
                        batch.values[row] = np.nan
                        break
        return batch

    def _refit(self, rate: FittedRegression | FittedEstimate, resample: Resample, rng: np.random.Generator) -> Array:
        table = self.tables[rate.name]
        way = self.scheme.ways[table.name]
        if way == FIXED:
            return rate.values
        weights = np.asarray(resample.weights[table.name], dtype=float)
        if isinstance(rate, FittedRegression):
            if way == PARAMETRIC:
                return rate.refit_response(_simulate(rate, rng))
            year, spec = self.scheme.year_columns[table.name], rate.regression.spec
            by_year = [group for group, columns in spec.group_columns.items() if year in columns]
            if by_year and table.name in resample.copies:
                rows = [np.repeat(np.arange(table.size), w.astype(int)) for w in resample.copies[table.name]]
                copy = np.repeat(np.arange(len(rows)), list(map(len, rows)))
                return rate.refit_table(table.take(np.concatenate(rows)), dict.fromkeys(by_year, copy))
            years = self.scheme.years
            if years and table.name in years.codes and not by_year and rate.regression.levels(str(year)):
                codes = years.codes[table.name]
                weights = np.where(np.bincount(codes, weights)[codes] > 0, weights, _TRACE)
        return rate.refit(weights, self.scheme.units(table.name))

    def _choose(self, name: str, resample: Resample, rng: np.random.Generator) -> Array:
        contest, table = self.contests[name], self.tables[name].name
        _, aic = contest.comparison.refit(resample.weights[table], self.scheme.units(table))
        winner = int(np.nanargmin(aic))
        fit = contest.fits[winner]
        assert fit is not None
        return np.concatenate([[winner], self._refit(fit, resample, rng)])


def _simulate(rate: FittedRegression, rng: np.random.Generator) -> Array:
    """Years, and groups that the kernel holds at a level, keep their effects. All others get new ones."""
    regression, solved = rate.regression, rate.solved
    effects = solved.modes
    for group in effects:
        if group not in regression.kept:
            covariance = regression.effect_covariance(rate.values, group)
            effects[group] = rng.multivariate_normal(np.zeros(len(covariance)), covariance, len(effects[group]))
    return regression.family.sample(rng, solved.row_parameters(effects))
