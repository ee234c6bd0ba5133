"""The vital rates of a fitted model, and the layout of its one parameter vector."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import ModelError, listing, suggest, warn
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.outcomes import find_transform
from ipmstats.model.rates import Aggregate, Given
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.families import get_family
from ipmstats.rates.families.base import Family
from ipmstats.rates.families.truncated import Truncated
from ipmstats.rates.regression import Regression


class ParameterLayout:
    """Where each parameter lies in the vector: estimated rates first, then ``[parameters]``.

    slices: the entries of each estimated rate and of each name in ``[parameters]``.
    owners: for each entry, the rate or the name in ``[parameters]`` that it belongs to.
    """

    def __init__(self, dependencies: Dependencies, regressions: Mapping[str, Regression]) -> None:
        model = dependencies.description
        groups = {
            name: [name] if isinstance(rate, Aggregate) else [f"{name}.{p}" for p in regressions[name].parameter_names]
            for name, rate in model.estimated.items()
        }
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
    fitted_years: for each estimated rate that uses the year, the years in its rows.
    """

    def __init__(
        self,
        dependencies: Dependencies,
        regressions: Mapping[str, Regression],
        fitted_years: Mapping[str, Collection[str]],
    ) -> None:
        self.dependencies = dependencies
        self.description = model = dependencies.description
        self.regressions = regressions
        self.layout = ParameterLayout(dependencies, regressions)
        self.years = self._year_types(fitted_years)
        self.year_values = _as_column(self.years)
        self.families = {name: regression.family for name, regression in regressions.items()}
        self.families |= {name: _family(rate) for name, rate in model.rates.items() if isinstance(rate, Given)}
        self.transforms = {
            (part.name, state): find_transform(dependencies, part, state)
            for path in model.paths.values()
            for state, rate in path.next.items()
            for _, part in dependencies.parts(rate)
            if isinstance(part, RegressionSpec)
        }
        # The position of each year type in each yearly parameter, and among each rate's year effects.
        self.year_positions = {
            name: np.array([self.layout.positions[f"{name}[{year}]"] for year in self.years], dtype=int)
            for name in model.yearly
            if name in dependencies.used
        }
        for name, regression in regressions.items():
            if model.environment.by in regression.spec.groups and name in dependencies.used:
                levels = list(regression.levels(str(model.environment.by)) or ())
                self.year_positions[name] = np.array([levels.index(year) for year in self.years], dtype=int)
        self.latent_rates = self._latent_rates()

    def year_position(self, year: str, place: str) -> int:
        if year not in self.years:
            raise ModelError(
                f"{place}: {year} is not one of the model's year types, which are: {listing(self.years, 40)}."
            )
        return self.years.index(year)

    def _year_types(self, fitted_years: Mapping[str, Collection[str]]) -> tuple[str, ...]:
        model, used = self.description, self.dependencies.used
        fitted = {name: set(years) for name, years in fitted_years.items() if name in used}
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
            if gaps := [f"{name} lacks {listing(_sorted(lack))}" for name, have in fitted.items()
                        if (lack := set.union(*fitted.values()) - have)]:  # fmt: skip
                warn(
                    "years-left-out",
                    f"The year types are the {len(years)} that every year-dependent rate has; {'; '.join(gaps)}. "
                    "That is to be expected of the last census, which has no next one.",
                )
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
        if idle := [name for name in model.environment.covariates if name not in used]:
            warn("no-effect", f"environment.covariates: no rate or path uses {listing(idle)}, so it changes nothing.")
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
                        f"states.{state}: only a random intercept can be a latent state, and '{rate}' has a "
                        f"random slope by {group}. Use (1 | {group})."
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
