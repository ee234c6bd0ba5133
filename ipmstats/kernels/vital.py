"""The vital rates of a fitted model, and the layout of its one parameter vector."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import ModelError, listing, suggest, warn
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import Description
from ipmstats.model.environment import AVERAGE
from ipmstats.model.outcomes import find_transform
from ipmstats.model.rates import Given
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.families import get_family
from ipmstats.rates.families.base import Family
from ipmstats.rates.families.truncated import Truncated
from ipmstats.rates.fitted_regression import FittedRegression


class RateYears(NamedTuple):
    """The year types that an estimated rate can serve.

    labels: for each of them, the year of the rate's own rows whose values it takes.
    filled: those among them in which the rate has no rows, and takes its median year.
    """

    labels: Mapping[str, str]
    filled: tuple[str, ...] = ()


class ParameterLayout:
    """Where each parameter lies in the vector: estimated rates first, then ``[parameters]``.

    slices: the entries of each estimated rate and of each name in ``[parameters]``.
    owners: for each entry, the rate or the name in ``[parameters]`` that it belongs to.
    """

    def __init__(self, model: Description, estimated: Mapping[str, Sequence[str]]) -> None:
        groups = {name: list(estimated[name]) for name in model.estimated}
        groups |= {name: [name] for name in model.parameters}
        groups |= {name: [f"{name}[{year}]" for year in table] for name, table in model.yearly.items()}
        self.names = tuple(name for names in groups.values() for name in names)
        self.owners = tuple(owner for owner, names in groups.items() for _ in names)
        self.positions = {name: position for position, name in enumerate(self.names)}
        ends = np.cumsum([len(names) for names in groups.values()], dtype=int)
        self.slices = {owner: slice(end - len(groups[owner]), end) for owner, end in zip(groups, ends, strict=True)}
        self._given = [
            *model.parameters.values(),
            *(x for table in model.yearly.values() for x in table.values()),
        ]
        self._estimated = tuple(model.estimated)

    def vector(self, estimates: Mapping[str, Array]) -> Array:
        """The vector, from each estimated rate's values."""
        return np.concatenate([*(estimates[name] for name in self._estimated), self._given])

    def position(self, name: str, place: str) -> int:
        if name not in self.positions:
            raise ModelError(f"{place}: there is no parameter '{name}'. {suggest(name, self.names, 'parameters')}")
        return self.positions[name]


class VitalRates:
    """All that is needed to evaluate any rate at any state, with no mesh.

    years: the labels of the year types; empty without them.
    families: the distribution of each rate that an individual draws. A rate ``per`` some unit, or of totals, has none.
    year_positions: for each year type, its position in the vector, for a parameter or estimate by year; or among the
        levels, for a rate with random year effects.
    rate_year_values: for each regression, the value of its column of years in each year type.
    unbounded: the regressions in which some year's coefficient has no finite estimate.
    """

    def __init__(
        self,
        dependencies: Dependencies,
        rates: Mapping[str, FittedRegression | FittedEstimate],
        fitted_years: Mapping[str, RateYears],
    ) -> None:
        self.dependencies = dependencies
        self.description = model = dependencies.description
        fits = {name: rate for name, rate in rates.items() if isinstance(rate, FittedRegression)}
        self.regressions = {name: rate.regression for name, rate in fits.items()}
        self.layout = ParameterLayout(model, {name: _parameter_names(rate) for name, rate in rates.items()})
        self.years = self._year_types(fitted_years)
        self.year_values = _as_column(self.years)
        self.families: dict[str, Family] = {
            name: regression.family
            for name, regression in self.regressions.items()
            if regression.spec.per is None
            and (model.table_of(regression.spec) in model.tables or regression.family.support == "continuous")
        }
        self.families |= {name: _family(rate) for name, rate in model.rates.items() if isinstance(rate, Given)}
        self.transforms = {
            (part.name, state): find_transform(dependencies, part, state)
            for path in model.paths.values()
            for state, rate in path.next.items()
            for _, part in dependencies.parts(rate)
            if isinstance(part, (RegressionSpec, Given))
        }
        self.year_positions: dict[str, Array] = {}
        self.rate_year_values: dict[str, Array] = {}
        by = str(model.environment.by)
        for name in (name for name in (*model.yearly, *fitted_years) if name in dependencies.used):
            labels = [fitted_years[name].labels[year] for year in self.years] if name in rates else self.years
            if name not in self.regressions:
                self.year_positions[name] = np.array([self.layout.positions[f"{name}[{x}]"] for x in labels], dtype=int)
                continue
            self.rate_year_values[name] = _as_column(labels)
            if by in self.regressions[name].spec.groups:
                levels = list(self.regressions[name].levels(by) or ())
                self.year_positions[name] = np.array([levels.index(label) for label in labels], dtype=int)
        self.unbounded = frozenset(name for name, rate in fits.items() if _has_unbounded_year(rate, by))
        self.latent_rates = self._latent_rates()

    def year_position(self, year: str, place: str) -> int:
        if year not in self.years:
            raise ModelError(
                f"{place}: {year} is not one of the model's year types, which are: {listing(self.years, 40)}."
            )
        return self.years.index(year)

    def _year_types(self, fitted_years: Mapping[str, RateYears]) -> tuple[str, ...]:
        model, used = self.description, self.dependencies.used
        fitted = {name: set(years.labels) for name, years in fitted_years.items() if name in used}
        tables = {name: set(table) for name, table in model.yearly.items() if name in used}
        chosen = model.environment.named_years
        if model.environment.years or not (fitted or tables):
            years = set(chosen)
            for name, have in fitted.items():
                if years - have:
                    raise ModelError(
                        f"environment.years: rate '{name}' was not fitted for {listing(_sorted(years - have))}. "
                        f"It has {listing(_sorted(have), 40)}."
                    )
        elif fitted:
            years = set.intersection(*fitted.values())
            if not years:
                raise ModelError(
                    f"environment.by: {listing(fitted)} have no year in common. Number the years alike in each table."
                )
            _warn_of_years_left_out(fitted, years)
        else:
            years = set.union(*tables.values())
        for name, have in tables.items():
            if years - have:
                raise ModelError(
                    f"parameters.{name}: there is no value for {listing(_sorted(years - have))}. Add it, or list "
                    "the years to use under [environment] as years = [...]."
                )
            if have - years and not model.environment.years:
                warn(
                    "years-left-out",
                    f"parameters.{name}: {listing(_sorted(have - years))} left out, as no year type.",
                )
        for name in fitted:
            if filled := [year for year in fitted_years[name].filled if year in years]:
                warn(
                    "year-filled-in",
                    f"rates.{name} has nothing to fit in {listing(filled)}, as when nobody flowered or recruits were "
                    "still to come. Such a year stays, and this rate takes its values in "
                    f"{fitted_years[name].labels[filled[0]]}, its median year.",
                )
        if idle := [name for name in model.environment.covariates if name not in used]:
            warn("no-effect", f"environment.covariates: no rate or path uses {listing(idle)}, so it changes nothing.")
        for covariate in model.environment.covariates.values():
            if suspect := covariate.suspect_years():
                warn(
                    "suspect-code",
                    f"{covariate.place}: the value in {listing(suspect)} is {covariate.values[suspect[0]]:g}, far from "
                    "the others, and is used as it stands. If it means missing, put an estimate in its place or "
                    "shorten the series.",
                )
        for each in model.environment.catastrophes.values():
            if used.isdisjoint(each.names):
                warn("no-effect", f"{each.place}: this changes nothing. Give it a 'scale', or use its name in a rate.")
            elif model.environment.constant not in (None, AVERAGE):
                warn(
                    "no-effect",
                    f"{each.place}: a constant year has no catastrophes. For that year type with them, write "
                    f"years = [{model.environment.constant!r}] in place of 'constant'.",
                )
        if not years and model.environment.by in used:
            raise ModelError("environment.years: nothing says which years there are. List them, as years = [...].")
        return _sorted(years)

    def _latent_rates(self) -> dict[str, list[tuple[str, str]]]:
        """For each fitted latent state, the rates and groups whose intercept it is."""
        tied: dict[str, list[tuple[str, str]]] = {}
        for rate, latents in self.dependencies.latents.items():
            for group, state in latents.items():
                if self.regressions[rate].effect_terms(group) != ("Intercept",):
                    raise ModelError(
                        f"states.{state}: only a random intercept of the mean can be a latent state, and "
                        f"'{rate}' has a random slope or other effects by {group}. Use (1 | {group}), in 'formula' "
                        "alone."
                    )
                tied.setdefault(state, []).append((rate, group))
        for state, rates in tied.items():
            names = [rate for rate, _ in rates if rate in self.dependencies.used]
            if len(names) > 1 and getattr(self.description.states[state], "rates", None) is None:
                warn(
                    "shared-latent",
                    f"states.{state} drives {listing(names)}, so their individual effects, fitted apart, are taken "
                    "to be perfectly correlated. For independent effects give each a latent state with its own "
                    "rates = [...]; to confirm this choice, list them all in 'rates'.",
                )
        return tied


def _warn_of_years_left_out(fitted: Mapping[str, set[str]], kept: set[str]) -> None:
    every = set.union(*fitted.values())
    if gaps := [f"{name} lacks {listing(_sorted(every - have))}" for name, have in fitted.items() if every - have]:
        only_last = every - kept == {_sorted(every)[-1]}
        warn(
            "years-left-out",
            f"The year types are the {len(kept)} that every year-dependent rate has; {'; '.join(gaps)}. "
            + (
                "That is to be expected of the last census, which has no next one."
                if only_last
                else "The other rates' values in such a year are not used, however good or bad it was."
            ),
        )


def _parameter_names(rate: FittedRegression | FittedEstimate) -> list[str]:
    if isinstance(rate, FittedEstimate):
        return rate.parameter_names
    return [f"{rate.name}.{name}" for name in rate.regression.parameter_names]


def _has_unbounded_year(rate: FittedRegression, by: str) -> bool:
    if by not in rate.regression.spec.variables:
        return False
    separated = np.array(rate.source.record.notes) == "separated"
    return any(
        separated[part.coefficients.start + column] and any(by in factor.expression.names for factor in term)
        for part in rate.regression.linear.values()
        for column, term in enumerate(part.design.terms)
    )


def _family(rate: Given) -> Family:
    if rate.truncate is None:
        return get_family(rate.family)
    return Truncated(get_family("normal" if rate.family == "truncated_normal" else rate.family), *rate.truncate)


def _as_column(labels: Collection[str]) -> Array:
    try:
        return np.array([float(label) for label in labels])
    except ValueError:
        return np.array(list(labels), dtype=object)


def _sorted(labels: Collection[str]) -> tuple[str, ...]:
    labels = sorted(labels)
    return tuple(labels[i] for i in np.argsort(_as_column(labels), kind="stable"))
