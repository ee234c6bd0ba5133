"""Warnings about models that are valid, but probably do not say what was meant."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ipmstats.census.individuals import SURVIVAL_COLUMNS, group_codes, is_repeated
from ipmstats.census.names import names_years
from ipmstats.census.species import species_columns
from ipmstats.census.table import TidyCensus, TidyTable
from ipmstats.errors import ModelError, listing, warn
from ipmstats.fitted.outlying_counts import warn_of_outlying_counts
from ipmstats.kernels.density import factors_of
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import Description
from ipmstats.model.document import toml_value
from ipmstats.model.operations import is_missing
from ipmstats.model.outcomes import find_transform
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.smooths import is_smooth
from ipmstats.model.states import Age, Trait, next_names
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.regression import Regression

_TRANSFORMS = ("log", "log10", "log2", "log1p", "sqrt")
_OVERDISPERSED, _EXPECTED_ZEROS = 2.0, 15
_WIDER = {
    "poisson": "negative_binomial",
    "binomial": "beta_binomial",
    "zero_truncated_poisson": "zero_truncated_negative_binomial",
}
_TOO_OLD = 0.05
_MISTYPED_IDS = 0.02


def check_births(model: Description) -> None:
    if model.paths and model.is_survival_only:
        warn(
            "no-births",
            "No path is of the kind 'birth', so lambda describes only the survival of existing individuals, and is "
            "not the growth rate of a population. To get that, add a path for recruitment.",
        )


def _check_by(regression: Regression, labels: Collection[str | None]) -> None:
    """In R a year or a plot is usually a factor, and so has a curve for each level. As a number it has one curve."""
    for term in (term for formula in regression.spec.formulas.values() for term in formula.terms if is_smooth(term)):
        by = term[-1]
        if by.kind == "value" and by.column in labels and by.column in regression.ranges:
            raise ModelError(
                f"{by.expression.place}: in \"{term[0].smooth}\", '{by.column}' has numbers that stand for levels. "
                f"Write by=factor({by.text}) for a curve at each level, or by=I({by.text}) to multiply one curve by "
                "the number."
            )


def check_meaning(dependencies: Dependencies, rate: FittedRegression, table: TidyTable) -> None:
    model, spec = dependencies.description, rate.regression.spec
    for factor in spec.factors:
        if factor.kind == "value" and factor.column in table.log.factors and factor.column in rate.regression.ranges:
            raise ModelError(
                f"{factor.expression.place}: '{factor.column}' is categorical in the data, and its levels are numbers. "
                f"Write C({factor.text}) for an effect of each level, or I({factor.text}) for a slope."
            )
    _check_by(rate.regression, spec.categorical | {model.environment.by, table.time})
    if rate.name not in dependencies.used:
        return
    _check_counts(model, rate)
    for name in spec.variables & model.states.keys():
        if isinstance(age := model.states[name], Age):
            ages = table.columns[name][rate.rows]
            if ages.min() < age.first or (not age.absorbing and np.mean(ages > age.last) > _TOO_OLD):
                warn(
                    "age-range",
                    f"states.{name} runs from {age.first} to {age.last}, and in the data of '{rate.name}' from "
                    f"{ages.min():g} to {ages.max():g}. 'first' must be a newborn's age in the data, and all "
                    "individuals die after the age 'last'.",
                )
    for group in spec.groups if model.environment.by is None else ():
        if (group == table.time or names_years(group)) and group not in dependencies.kinds:
            warn(
                "no-year-types",
                f"rates.{rate.name} has a random effect of {group}, which the kernel holds at 0, so years do not "
                f'differ. For a kernel for each year, and for lambda_s, add [environment] with by = "{group}".',
            )
    for path in model.paths.values():
        factors = {factor.value for _, factor in factors_of(path.rate.tree) if factor.operation == "name"}
        if (
            rate.name in factors
            and dependencies.expand(spec, spec.response, model.states).tree.operation in _TRANSFORMS
        ):
            warn(
                "transformed-mean",
                f"paths.{path.name} uses '{rate.name}', which is the mean of {spec.response} and not of the number "
                'itself. Fit the plain column with family = "lognormal", "poisson" or "negative_binomial", or undo the '
                "transform in the path's rate.",
            )
        for state, moving in path.next.items():
            if any(part.name == rate.name for _, part in dependencies.parts(moving)):
                _check_scale(dependencies, rate, table.columns, state)
                grows = not path.birth and state in model.stages[path.source].states and state in table.columns
                if grows and (unsized := int(is_missing(table.columns[state][rate.rows]).sum())):
                    warn(
                        "growth-without-size",
                        f"rates.{rate.name} is growth, and {unsized:,} of its rows have no current {state}, as "
                        "recruits "
                        f'have none. To leave them out, add where = "notna({state})".',
                    )


def check_species(model: Description, census: TidyCensus, regressions: Mapping[str, FittedRegression]) -> None:
    """Warn of the surest column of each table whose levels look like species, and are pooled by its rates."""
    for name, table in census.tables.items():
        rates = [rate for rate in regressions.values() if model.table_of(rate.regression.spec) == name]
        used = _modelled_columns(model, name)
        plain = {key: x for key, x in table.columns.items() if key != table.time and not key.endswith("_next")}
        found = species_columns(plain, _followed_individuals(model, table), *_sizes_and_fates(model, table, rates))
        for column, reason, counts in found if used else ():
            values = table.columns[column]
            # The model may know the species by another column, such as a code beside the full name.
            known = [table.columns[x] for x in used & plain.keys()]
            finer = [table.columns[x.column] for x in found if x.column in used]
            if any(_decides(x, values) for x in finer) or any(
                _decides(x, values) and _decides(values, x) for x in known
            ):
                continue
            fitted_to = [values[rate.rows] for rate in rates]
            if rates and all(len(set(x[~is_missing(x)])) < 2 for x in fitted_to):
                continue
            warn(
                "mixed-species",
                f"{table.source}: column '{column}' seems to hold {len(counts):,} species, as {reason}: "
                f"{listing((f'{level} ({n:,} rows)' for level, n in counts.items()), 8)}. The model pools them, so "
                "its results may describe none of them. For a separate result for each species, add each = "
                f"{toml_value(column)} at the top of the model file, or pass --each {shlex.quote(column)}. To keep "
                f"one, add 'where' to [data.{name}].",
            )
            break


def _modelled_columns(model: Description, name: str) -> set[str]:
    """The columns that a table's rates use, and those that they are derived from. A regression's filter is no use."""
    used = {column for totals in model.census_totals.values() if totals.source == name for column in totals.by}
    for spec in model.estimated.values():
        if model.sampled_table(spec) == name:
            used |= (replace(spec, where=None) if isinstance(spec, RegressionSpec) else spec).columns.keys()
    for column, expression in reversed(list(model.tables[name].columns.items())):
        used |= expression.names if column in used else set()
    return used


def _decides(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(group_codes([one, other]).max() == group_codes([one]).max())


def _followed_individuals(model: Description, table: TidyTable) -> np.ndarray | None:
    """None where an id may stand for an individual of each species."""
    if table.individuals is None or model.tables[table.name].layout != "transitions":
        return table.individuals
    times = [x for name, x in table.columns.items() if name in (table.time, model.environment.by) or names_years(name)]
    reused = not times or is_repeated(group_codes([table.individuals, *times])).mean() > _MISTYPED_IDS
    return None if reused else table.individuals


def _sizes_and_fates(
    model: Description, table: TidyTable, rates: Sequence[FittedRegression]
) -> list[np.ndarray | None]:
    """Each row's first trait, its survival, and that trait's next value, as far as the table has them."""
    numbers = {name: x for name, x in table.columns.items() if x.dtype == float}
    trait = next((name for name, state in model.states.items() if isinstance(state, Trait) and name in numbers), "")
    fates = [name for name in numbers if name.casefold() in SURVIVAL_COLUMNS]
    surviving = {name for path in model.paths.values() if not path.birth for name in path.rate.names}
    specs = [rate.regression.spec for rate in rates if rate.name in surviving]
    fates += [spec.response.text for spec in specs if spec.family == "bernoulli"]
    return [next((numbers[x] for x in names if x in numbers), None) for names in ([trait], fates, next_names(trait))]


def _check_counts(model: Description, rate: FittedRegression) -> None:
    family, sample = rate.regression.family, rate.sample_fit.sample
    if family.support != "count":
        return
    p, y = rate.sample_fit.row_parameters(), sample.problem.response
    squares = (y - family.mean(p)) ** 2 / np.maximum(family.variance(p), 1e-300)
    dispersion = np.average(squares, weights=sample.weights)
    overdispersed = bool(dispersion > _OVERDISPERSED + 4 * np.sqrt(2 / rate.n))
    outlying = warn_of_outlying_counts(model, rate, squares, overdispersed=overdispersed)
    if family.name not in _WIDER:
        return
    if overdispersed and not outlying:
        remedy = f'Try family = "{_WIDER[family.name]}", or a random effect.'
        if model.table_of(rate.regression.spec) in model.census_totals:
            remedy = (
                "Keep this family, which predicts the right number in all, and use the overall interval. Another "
                "would give small totals as much weight as large ones, and shift the rate."
            )
        warn(
            "overdispersion",
            f"rates.{rate.name}: the counts vary {dispersion:.3g} times as much as the {family.name} family allows, "
            "so its standard errors, normal draws and posterior are too narrow. A bootstrap of individuals is not "
            f"affected. {remedy}",
        )
    if y.min() > 0 and (zeros := sample.weights @ family.cdf(np.zeros(rate.n), p)) > _EXPECTED_ZEROS:
        warn(
            "no-zeros",
            f"rates.{rate.name}: no count is 0, where the fit expects {zeros:.0f}. If a blank means none, use "
            "fillna(COLUMN, 0). If only those that reproduced are counted, use a zero_truncated family.",
        )


def _check_scale(
    dependencies: Dependencies, rate: FittedRegression, columns: Mapping[str, np.ndarray], state: str
) -> None:
    """A plain column is taken to be the trait itself, so it should look like the trait."""
    spec = rate.regression.spec
    if find_transform(dependencies, spec, state) is not None or state not in columns or columns[state].dtype != float:
        return
    response, sizes = rate.sample_fit.sample.problem.response, columns[state][np.isfinite(columns[state])]
    own = f"{state}_next" if spec.response.names.isdisjoint((state, *next_names(state))) else ""
    differs = own in columns and np.nanmedian(np.abs(columns[own][rate.rows] - response)) > 1e-6 * np.ptp(response)
    # Recruits may well be smaller than all others, so only growth is held to the trait's range.
    astray = state in spec.variables and len(sizes) and not sizes.min() <= np.median(response) <= sizes.max()
    if differs or astray:
        warn(
            "response-scale",
            f"rates.{rate.name}: {spec.response} is taken to be the next {state} itself, but it "
            f"{f'differs from {own}' if differs else f'lies mostly outside the range of {state}'}. If it is an "
            f"increment or on another scale, write the response in terms of the trait, as in I({state}_next - "
            f"{state}) or log({state}_next).",
        )
