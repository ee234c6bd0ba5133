"""Fitting one rate to a table, and saying what went wrong."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import DataError, ModelError, collect, listing, warn
from ipmstats.model.expression import Expression
from ipmstats.model.families import OF_CHANCES
from ipmstats.model.formula import Term
from ipmstats.model.operations import is_text
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.smooths import is_smooth
from ipmstats.rates.bases import label_levels
from ipmstats.rates.engine.maximisation import SMALL_GROUP, uses_quadrature
from ipmstats.rates.engine.problem import Solution
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.intervals.spans import span_of
from ipmstats.rates.regression import Regression
from ipmstats.rates.rows import RowSelection, complete_rows
from ipmstats.rates.sample import Sample, Tangent
from ipmstats.rates.sample_fit import SampleFit

if TYPE_CHECKING:
    from ipmstats.census.table import TidyTable

# A smaller basis than the default is the user's own limit, or has a knot at every value.
_FEWEST_TO_CHECK, _NEARLY_ALL = 8, 0.95


def fit_regression(spec: RegressionSpec, table: TidyTable, *, keep_effects: Collection[str] = ()) -> FittedRegression:
    """Fit by maximum likelihood. The conditional modes of the groups in ``keep_effects`` become parameters."""
    with collect(forward=True) as notices:
        fit = fit_rows(spec, complete_rows(spec, table), keep_effects=keep_effects)
    return replace(fit, warnings=tuple(notices))


def fit_rows(spec: RegressionSpec, rows: RowSelection, *, keep_effects: Collection[str] = ()) -> FittedRegression:
    """Fit by maximum likelihood to rows that are known to be complete."""
    if spec.detection is not None:
        raise ModelError(f"{spec.place}: a fit with detection describes other data. Add the key to the rate itself.")
    regression = Regression.learn(spec, rows.columns(spec.columns), keep_effects, rows.table.columns)
    _check_mgcv_effects(regression, rows)
    span = span_of(rows.table)
    sample = Sample.build(regression, rows, None, None if span is None else Tangent(span))
    _check_groups(regression, sample)
    solved = SampleFit.fit(regression, sample).settled()
    sample, solution = solved.sample, solved.engine.solution
    with collect(forward=True) as notices:
        _warn_of_faults(regression, sample, solution)
    return FittedRegression(
        name=spec.name,
        n=len(rows),
        k=solution.k,
        loglik=float(solution.loglik),
        warnings=tuple(notices),
        regression=regression,
        values=sample.vector(regression, solution),
        source=solved,
    )


def _check_mgcv_effects(regression: Regression, rows: RowSelection) -> None:
    """Refuse an ``s(group, bs="re")`` that would not be the model that mgcv fits."""
    spec = regression.spec
    for term in (term for formula in spec.formulas.values() for term in formula.random if term.smooth):
        start, values = f'{spec.place}: in "{term.smooth}",', rows.columns(term.columns)[term.group]
        if not is_text(values) and (values != np.round(values)).any():
            raise ModelError(
                f"{start} {term.group} is not a group, as it has fractions. For a random slope write "
                f"(0 + {term.group} | GROUP), or if these are the names of groups, (1 | {term.group})."
            )
        for by in term.terms[0]:
            if levels := regression.bases[by].levels:
                level = (
                    repr(levels[0])
                    if is_text(rows.columns(by.expression.names)[min(by.expression.names)])
                    else levels[0]
                )
                raise ModelError(
                    f"{start} by must be a number. For an effect of each combination write "
                    f"(1 | {by.expression}:{term.group}), or for an SD at each level, add a term for each, as in "
                    f"(0 + I({by.expression} == {level}) | {term.group})."
                )


def _check_groups(regression: Regression, sample: Sample) -> None:
    spec = regression.spec
    if spec.method == "quadrature" and regression.random and not uses_quadrature(sample.problem):
        raise ModelError(
            f"{spec.place}.method: quadrature needs one scalar random effect, such as (1 | year), in 'formula'. "
            'Use method = "laplace", without points, for several terms or for slopes.'
        )
    for group, levels in sample.levels.items():
        if len(levels) == 1:
            raise DataError(
                f"{spec.response.place}: {group} has one level, {levels[0]}, in the fitted rows, so its "
                "variance cannot be estimated. Remove the random term."
            )
        if len(levels) == sample.weights.sum() == len(sample.rows) and spec.family in (
            "normal",
            "lognormal",
            "bernoulli",
        ):
            raise DataError(
                f"{spec.response.place}: each level of {group} has one row, so in the {spec.family} family its "
                "variance cannot be separated from the residual variance. Remove the random term."
            )


def _warn_of_faults(regression: Regression, sample: Sample, solution: Solution) -> None:
    place = regression.spec.place

    def named(flags: Array) -> list[str]:
        return [regression.parameter_names[position] for position in np.flatnonzero(flags)]

    if not solution.converged:
        warn(
            "no-convergence",
            f"{place}: the search for the maximum likelihood of {regression.spec.formula} did not converge, so its "
            f"estimates are not to be trusted. {_convergence_remedy(regression, sample, solution)}",
        )
    if separated := named(solution.separated):
        warn("separation", f"{place}: {_separation_message(regression, sample, separated)}")
    if redundant := named(solution.redundant & ~_shared_lines(regression, solution.redundant)):
        others = named(solution.aliased & ~solution.redundant)
        cause = f"cannot be told apart from {listing(others)}" if others else "has no rows to estimate it"
        warn(
            "collinearity",
            f"{place}: {listing(redundant)} {cause}, so it is left out and not counted in k. Predictions hold "
            "only for combinations like those that were fitted. Remove a term, or merge levels.",
        )
    for curve, edf in zip(regression.curves, solution.edf, strict=True):
        if (most := curve.penalties.shape[1]) >= _FEWEST_TO_CHECK and edf > _NEARLY_ALL * most:
            warn(
                "basis-limit",
                f"{place}: {curve.name} uses {edf:.1f} of the {most} degrees of freedom that its basis allows, so the "
                "true curve may bend more than it can. Double its k, and see whether the results change.",
            )
    for name in named(solution.boundary):
        if re.match(r"(\w+\.)?sd\(", name):
            problem = "is estimated as 0: the levels differ no more than expected by chance, and all get"
            problem += " the same value. You can remove the term or keep it, since the fit is the same"
        else:
            problem = "makes the covariance of the effects singular: the data cannot tell them all apart."
            problem += " Try uncorrelated effects, as in (size || year), or fewer slopes"
        warn("zero-variance", f"{place}: {name} {problem}.")


def _shared_lines(regression: Regression, redundant: Array) -> Array:
    """The smooths that lose only a straight part that another term holds, as in s(size) + te(size, age).

    Such formulas are usual, and leaving the column out changes no prediction.
    """
    categorical = {factor for factor, basis in regression.bases.items() if basis.levels is not None}

    def numeric(term: Term) -> set[Expression]:
        return {factor.expression for factor in term if factor not in categorical}

    shared = np.zeros_like(redundant)
    for part in regression.linear.values():
        terms = part.design.terms
        for term in filter(is_smooth, dict.fromkeys(terms)):
            own = part.coefficients.start + np.flatnonzero([each == term for each in terms])
            others = (numeric(other) for other in set(terms) - {term})
            overlaps = sum(bool(other) and (other <= numeric(term) or other >= numeric(term)) for other in others)
            shared[own] = redundant[own].sum() <= overlaps
    return shared


def _small_groups(regression: Regression, sample: Sample) -> list[str]:
    """Those with too few rows in a level for Laplace's method, if the family has heavy tails."""
    few = (group for group, levels in sample.levels.items() if sample.weights.sum() < SMALL_GROUP * len(levels))
    return list(few) if regression.family.has_heavy_tails else []


def _convergence_remedy(regression: Regression, sample: Sample, solution: Solution) -> str:
    spec, small = regression.spec, _small_groups(regression, sample)
    if not small:
        return "Try fewer terms, a simpler family, or standardize() on covariates."
    remedy = "Remove the random term"
    if solution.points == 1 or spec.points:
        remedy = f"Keep (1 | {small[0]}) as the only random term, and give no 'method' or 'points'"
    return (
        f"The levels of {listing(small)} have few rows, so in the {spec.family} family an outlier may be an odd row or "
        "an odd level. The level's effect then has two likely values, which the approximate integral over it "
        f'misses. {remedy}; or use family = "normal".'
    )


def _separation_message(regression: Regression, sample: Sample, names: list[str]) -> str:
    spec, y = regression.spec, sample.problem.response
    if all(name.split(".")[0] in spec.formulas for name in names):
        verdict = "The data do not need this parameter: try the simpler family or formula."
        light_tails = all(name.startswith("nu.") for name in names)
        if light_tails and spec.family == "student_t" and names == ["nu.Intercept"]:
            verdict = 'Use family = "normal", which gives the same fit.'
        if (small := _small_groups(regression, sample)) and not uses_quadrature(sample.problem):
            verdict = (
                f"Laplace's method undervalues heavy tails in small groups. To see whether the data need them, keep "
                f"(1 | {small[0]}) as the only random term, and give no 'method'."
            )
        if light_tails:
            rows = "" if names == ["nu.Intercept"] else " in some or all rows"
            return (
                f"the tails are no heavier than normal{rows}, so the degrees of freedom, nu, have no finite estimate "
                f"and no useful standard error. {verdict}"
            )
        return (
            f"the likelihood is greatest as {listing(names)} goes to infinity, so it stops at a large value with "
            f"no useful standard error. {verdict}"
        )
    share = y / np.maximum(sample.problem.known.get("trials", 1.0), 1)
    extremes = [share.min(), *([1.0] if spec.family in OF_CHANCES else [])]
    found = []
    for factor, basis in regression.bases.items():
        if basis.levels is None or factor.column is None or len(basis.levels) < 2:
            continue
        labels, codes = label_levels(sample.rows.columns([factor.column])[factor.column])
        for extreme in dict.fromkeys(extremes):
            if (alike := np.flatnonzero(np.bincount(codes, share != extreme) == 0)).size:
                found.append(f"always {extreme:g} where {factor.column} is {listing(labels[i] for i in alike)}")
    if found:
        cause = f"{spec.response} is {' and '.join(found)}"
        remedy = "Try a random effect, as in (1 | year), or merge levels"
    if np.ptp(y) == 0:
        cause = f"{spec.response} is {y[0]:g} in every row"
        remedy = "If this is survival, check how deaths are recorded: see 'alive' and 'dead'"
    elif not found:
        cause = f"{spec.response} is predicted perfectly in some or all rows"
        remedy = "Try fewer terms, give a coefficient under 'fixed', or use a posterior with priors"
    return (
        f"{cause}, so {listing(names, 6)} has no finite estimate. The fit stops where the rate is all but at "
        f"its limit; kernels are finite, but those standard errors and normal draws mean nothing. {remedy}."
    )
