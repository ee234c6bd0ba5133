"""What each kind of yearly rate predicts for a row's whole interval, as a design that the engine can fit.

That prediction is not linear in the coefficients. A span gives its tangent at some values of them, and fitting repeats
until they stay (Gauss-Newton). Draws use the tangent at the estimate.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.individuals import group_codes
from ipmstats.census.table import TidyTable
from ipmstats.errors import ModelError
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.expression import Node
from ipmstats.model.outcomes import find_transform
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.tables import INTERVAL
from ipmstats.rates.families.binary import Binomial
from ipmstats.rates.intervals.chances import YEARS_AT_RISK, YEARS_SURVIVED
from ipmstats.rates.intervals.cohorts import NODES, WEIGHTS, Life, expected, weighted_design
from ipmstats.rates.intervals.yearly import ResponseScale, YearlyRate, typical_values
from ipmstats.rates.regression import DesignMatrices, Regression

TRAIT_FAMILIES = ("normal", "student_t", "lognormal", "gamma")
# Growth may explain nearly all the spread of recruits. Their SD at birth is kept to at least a third of that seen.
_MOST_WIDENING = 3.0
_LEAST_SHARE = 0.6

Columns = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Span(ABC):
    """How one rate of a model meets the intervals. ``life`` has the other rates that it needs for that."""

    dependencies: Dependencies
    life: Life

    @property
    def columns(self) -> tuple[str, ...]:
        """Those without which a row cannot be used."""
        return ()

    def check(self, spec: RegressionSpec) -> None:  # noqa: B027
        """Refuse a regression that has no meaning over several years."""

    @abstractmethod
    def design(self, regression: Regression, columns: Columns, size: int, values: Array | None) -> DesignMatrices:
        """The tangent at ``values``; with none, that of a rate that stays the same throughout each interval."""

    def yearly(self, regression: Regression, columns: Columns, values: Array) -> YearlyRate:
        spec = regression.spec
        inputs = {name: self.dependencies.formula_input(spec, name) for name in spec.variables}
        return YearlyRate(regression, values, inputs, typical_values({x: columns[x] for x in spec.variables}))


@dataclass(frozen=True, eq=False, kw_only=True)
class SpannedTable(TidyTable):
    """The table of one rate, which tells any regression that is fitted to it how to meet the intervals."""

    span: Span

    @classmethod
    def of(cls, table: TidyTable, span: Span) -> SpannedTable:
        return cls(**{field.name: getattr(table, field.name) for field in fields(TidyTable)}, span=span)


def span_of(table: TidyTable) -> Span | None:
    return table.span if isinstance(table, SpannedTable) else None


def _plain(regression: Regression, columns: Columns) -> DesignMatrices:
    return regression.design({name: columns[name] for name in regression.spec.columns})


def _tangent(
    regression: Regression, plain: DesignMatrices, values: Array, parts: Mapping[str, tuple[Array, Array]]
) -> DesignMatrices:
    """``parts`` has, for some parameters, each row's predictor and its derivatives by the coefficients."""
    offsets = {
        x: eta.ravel() - slopes @ values[regression.linear[x].coefficients] for x, (eta, slopes) in parts.items()
    }
    return plain._replace(
        fixed=plain.fixed | {x: part[1] for x, part in parts.items()}, offsets=plain.offsets | offsets
    )


def _with_effects_times(design: DesignMatrices, factor: Array) -> DesignMatrices:
    return design._replace(random={group: z * factor for group, z in design.random.items()})


@dataclass(frozen=True, eq=False)
class FateSpan(Span):
    """Survival over an interval is the product of each year's, at the sizes that the individual may have had."""

    of_death: bool

    @property
    def columns(self) -> tuple[str, ...]:
        return (INTERVAL,)

    def check(self, spec: RegressionSpec) -> None:
        if spec.family not in ("bernoulli", "binomial") or spec.truncate:
            raise ModelError(
                f"{spec.place}: with intervals_from, survival must be a plain bernoulli or binomial rate. Change it.",
                code="uneven-intervals",
            )

    def yearly(self, regression: Regression, columns: Columns, values: Array) -> YearlyRate:
        return replace(super().yearly(regression, columns, values), of_death=self.of_death)

    def design(self, regression: Regression, columns: Columns, size: int, values: Array | None) -> DesignMatrices:
        years, plain, family = columns[INTERVAL], _plain(regression, columns), regression.family
        plain = plain._replace(known=plain.known | {YEARS_AT_RISK if self.of_death else YEARS_SURVIVED: years})
        if values is None:
            return plain
        assert isinstance(family, Binomial)
        rate = self.yearly(regression, columns, values)
        if all(expression.names.isdisjoint(self.life.states) for expression in rate.inputs.values()):
            return plain
        log_survival, total, eta, slopes = (np.zeros((size, 1)) for _ in range(4))
        for year in replace(self.life, fate=rate).follow(columns, years):
            assert year.fate is not None
            # A coefficient matters most in the years, and at the sizes, in which death is likeliest.
            weights = year.share * year.weights * (1 - rate.survival(year.fate.parameters["mu"]) + 1e-12)
            log_survival, total = log_survival + year.log_survival, total + weights.sum(axis=1, keepdims=True)
            eta = eta + expected(weights, year.fate.predictors["mu"])
            slopes = slopes + weighted_design(weights, year.fate.design.fixed["mu"])
        hazard = -log_survival / years[:, None]
        exact = family.link(-np.expm1(-hazard) if self.of_death else np.exp(-hazard))
        eta = np.where((hazard > 1e-8) & (hazard < 18), exact, eta / total)
        return _tangent(regression, plain, values, {"mu": (eta, slopes / total)})


@dataclass(frozen=True, eq=False)
class _TraitSpan(Span):
    trait: str

    def scale(self, spec: RegressionSpec) -> ResponseScale:
        transform = find_transform(self.dependencies, spec, self.trait)
        return ResponseScale(self.trait, transform, spec.family == "lognormal")

    def yearly(self, regression: Regression, columns: Columns, values: Array) -> YearlyRate:
        return replace(super().yearly(regression, columns, values), scale=self.scale(regression.spec))

    def check(self, spec: RegressionSpec) -> None:
        if problem := trait_problem(spec):
            raise ModelError(f"{spec.place}: with intervals_from, {problem}.", code="uneven-intervals")

    def _tangent(
        self, rate: YearlyRate, plain: DesignMatrices, mean: Array, variance: Array, slopes: Mapping[str, Array]
    ) -> DesignMatrices:
        """From the moments of the response, the mean's derivatives, and those of the log SD."""
        parts = {"mu": (mean, slopes["mu"]), "sigma": (np.log(variance) / 2, slopes["sigma"])}
        if rate.regression.spec.family == "gamma":
            parts = {
                "mu": (np.log(mean), slopes["mu"] / mean),
                "sigma": (np.log(variance / mean**2) / 2, slopes["sigma"]),
            }
        return _tangent(rate.regression, plain, rate.values, parts)


def trait_problem(spec: RegressionSpec) -> str | None:
    """Why a regression of a trait cannot be carried over several years, with the remedy."""
    if spec.family not in TRAIT_FAMILIES or spec.truncate:
        kind = "truncated" if spec.truncate else spec.family
        return f"several years of a {kind} rate add up to no known family. Use one of {', '.join(TRAIT_FAMILIES)}"
    if any("mu" in formula.names for formula in spec.formulas.values()):
        return "the spread cannot depend on mu, which differs from year to year. Make it depend on the trait"
    if any(formula.random for name, formula in spec.formulas.items() if name != "mu"):
        return "only the mean can have random effects. Use fixed effects for the spread, as in C(site)"
    return None


@dataclass(frozen=True, eq=False)
class GrowthSpan(_TraitSpan):
    """Growth over an interval is the sum of each year's, among those that survive all of it."""

    @property
    def columns(self) -> tuple[str, ...]:
        return INTERVAL, self.trait

    def design(self, regression: Regression, columns: Columns, size: int, values: Array | None) -> DesignMatrices:
        years, plain = columns[INTERVAL], _plain(regression, columns)
        if values is None:
            return self._in_proportion(regression, plain, columns, years)
        rate = self.yearly(regression, columns, values)
        by_mu, by_sigma, by_effect, variance = (np.zeros((size, 1)) for _ in range(4))
        for year in replace(self.life, growth=rate).follow(columns, years):
            assert year.growth is not None
            fixed, weights, carried = year.growth.design.fixed, year.weights, year.slope
            by_mu = carried * by_mu + weighted_design(weights * year.response, fixed["mu"])
            by_effect = carried * by_effect + expected(weights, year.response)
            by_sigma = carried**2 * by_sigma + weighted_design(weights * year.noise, fixed["sigma"])
            variance = carried**2 * variance + expected(weights, year.noise)
        tangent = self._tangent(rate, plain, year.mean, year.variance, {"mu": by_mu, "sigma": by_sigma / variance})
        return _with_effects_times(tangent, by_effect / (year.mean if regression.spec.family == "gamma" else 1.0))

    def _in_proportion(
        self, regression: Regression, plain: DesignMatrices, columns: Columns, years: Array
    ) -> DesignMatrices:
        spec, states = regression.spec, self.life.start(columns, len(years))
        origin = self.scale(spec).of(states[self.trait], states).ravel()
        if not np.isfinite(origin).all():
            raise ModelError(
                f"{spec.place}: with intervals_from, yearly changes must add up, and the log of an increment does not. "
                f'Fit I({self.trait}_next - {self.trait}) with family = "gamma".',
                code="uneven-intervals",
            )
        mu, sigma, root = plain.offsets.get("mu", 0.0), plain.offsets.get("sigma", 0.0), np.log(years) / 2
        if spec.family == "gamma" and not origin.any():
            return plain._replace(offsets=plain.offsets | {"mu": mu + 2 * root, "sigma": sigma - root})
        origin = np.log(origin) if spec.family == "gamma" else origin
        return _with_effects_times(plain, years[:, None])._replace(
            fixed=plain.fixed | {"mu": plain.fixed["mu"] * years[:, None]},
            offsets=plain.offsets | {"mu": origin + years * (mu - origin), "sigma": sigma + root},
        )


def age_weights(years: Array, log_survival: Array, growth_rate: float) -> Array:
    """(rows, ages): the recruits of each age at the end of an interval, for one a year at its start.

    ``log_survival`` is from birth to each age, from 0. The parents multiply by ``growth_rate`` each year.
    """
    left = years[:, None] - np.arange(log_survival.shape[-1])
    return np.clip(left, 0, 1) * growth_rate ** np.maximum(left - 1, 0) * np.exp(log_survival)


@dataclass(frozen=True, eq=False)
class RecruitTraitSpan(_TraitSpan):
    """Recruits are first measured at any age up to the length of the interval, which is in the column ``length``."""

    length: str
    usual_length: float
    growth_rate: float

    def design(self, regression: Regression, columns: Columns, size: int, values: Array | None) -> DesignMatrices:
        plain, growth = _plain(regression, columns), self.life.growth
        if values is None or growth is None or growth.scale is None:
            return plain
        years = np.nan_to_num(columns[self.length], nan=self.usual_length)
        rate = self.yearly(regression, columns, values)
        _, sd, unit = moments(rate, columns, size)
        rates = filter(None, (rate, growth, self.life.fate))
        names = sorted(
            {*self.life.states, *(x for each in rates for x in each.typical)} & columns.keys() - {self.trait}
        )
        kinds = group_codes([np.zeros(size), *(columns[name] for name in names)])
        examples = np.unique(kinds, return_index=True)[1]
        cohorts = self._by_age(rate, {name: columns[name][examples] for name in names}, len(examples), years.max())
        lived, centres, variances, carried = (x[kinds] for x in cohorts)
        weights = age_weights(years, lived, self.growth_rate)
        weights /= weights.sum(axis=1, keepdims=True)
        centre, slope = expected(weights, centres), expected(weights, carried)
        variance = np.minimum(expected(weights, variances + (centres - centre) ** 2), (_MOST_WIDENING * sd) ** 2)
        share = np.clip(expected(weights, carried**2) * sd**2 / variance, _LEAST_SHARE, 1)
        slopes = {"mu": plain.fixed["mu"] * slope * unit, "sigma": plain.fixed["sigma"] * share}
        return _with_effects_times(self._tangent(rate, plain, centre, variance, slopes), slope)

    def _by_age(self, rate: YearlyRate, columns: Columns, size: int, longest: float) -> list[Array]:
        """(size, ages) each: log survival from birth; the response's mean and variance; and its slope by the first."""
        assert rate.scale is not None and self.life.growth is not None and self.life.growth.scale is not None
        (mean, sd, _), (born, spread) = moments(rate, columns, size), newborn(rate, columns, size)
        start = {**columns, self.trait: born.ravel()}
        first, ages = self.life.start(start, size), [(0 * mean, mean, sd**2, 1 + 0 * mean)]
        for year in self.life.follow(start, np.full(size, np.ceil(longest) - 1), spread):
            traits = self.life.growth.scale.to_trait(year.mean + np.sqrt(year.variance) * NODES, first, born)
            seen = rate.scale.of(traits, first)
            centre = expected(WEIGHTS, seen)
            lived, carried = ages[-1][0] + year.log_survival, ages[-1][3] * year.slope
            ages.append((lived, centre, expected(WEIGHTS, (seen - centre) ** 2), carried))
        return [np.hstack(x) for x in zip(*ages, strict=True)]


def moments(rate: YearlyRate, columns: Columns, size: int) -> tuple[Array, Array, Array]:
    """(size, 1) each: the mean and SD on the rate's own scale, and how much the mean moves with its predictor."""
    parameters, ones = rate.at(rate.usable(columns, size), {}, ()).parameters, np.ones((size, 1))
    unit = ones * (parameters["mu"] if rate.regression.spec.family == "gamma" else 1.0)
    return ones * parameters["mu"], parameters["sigma"] * unit, unit


def newborn(rate: YearlyRate, columns: Columns, size: int) -> tuple[Array, Array]:
    """(size, 1) each: the middle of the trait at birth, and its SD."""
    assert rate.scale is not None
    mean, sd, _ = moments(rate, columns, size)
    born = rate.scale.to_trait(mean, {}, np.ones((size, 1)))
    return born, sd / np.abs(rate.scale.slope(born, {}))


@dataclass(frozen=True, eq=False)
class RecruitCountSpan(Span):
    """The recruits found after an interval are those of each of its years that are still alive.

    counts: for each expression that counts them, the column with the length of their interval.
    log_survival: from birth to each age.
    per_year: whether the model divides by the length already.
    """

    counts: Mapping[Node, str]
    usual_length: float
    growth_rate: float
    log_survival: Array
    per_year: bool

    def years_worth(self, count: Node, columns: Columns) -> Array:
        """For each row, how many years of recruits the count is equal to."""
        years = np.nan_to_num(columns[self.counts[count]], nan=self.usual_length)
        return age_weights(years, self.log_survival, self.growth_rate).sum(axis=1) / (years if self.per_year else 1)

    def check(self, spec: RegressionSpec) -> None:
        if spec.link != "log" or spec.family.startswith("zero_truncated") or spec.response.tree not in self.counts:
            raise ModelError(
                f"{spec.place}: with intervals_from, recruits must be a count whose mean is in proportion to time. Fit "
                'the count itself, with family = "poisson" or "negative_binomial" and the parents as \'per\'.',
                code="uneven-intervals",
            )

    def design(self, regression: Regression, columns: Columns, size: int, values: Array | None) -> DesignMatrices:
        plain, worth = _plain(regression, columns), self.years_worth(regression.spec.response.tree, columns)
        return plain._replace(offsets=plain.offsets | {"mu": plain.offsets.get("mu", 0.0) + np.log(worth)})
