"""From the arguments of ``replace`` to a changed scenario, and from one model's draws to another's."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, listing, repeat, suggest, warn
from ipmstats.fitted.fitting import fit_model
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.fitted.what_if import WhatIf
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import describe
from ipmstats.model.document import revised
from ipmstats.model.keys import Section, as_number

_MOST_VARIANTS = 16


def changed(
    scenario: Scenario, /, *, parameters: object = None, scale: object = None, shift: object = None, **sections: Any
) -> Scenario:
    """The scenario under a further what-if. The arguments are those of ``Fit.replace``."""
    if "data" in sections:
        raise ModelError("data: to change the data, use fit.model.replace(data=...).fit().")
    given, old = Section("parameters", parameters or {}).content, scenario.fitted
    # A table by year, or a new name that other changes use, changes the model itself.
    declared = {
        name: value
        for name, value in given.items()
        if name not in old.vital.layout.positions and (sections or name in old.description.yearly)
        if not set(name) & set(".[")
    }
    fitted = _variant(old, sections | {"parameters": declared}) if sections or declared else old
    what_if = earlier = _carried_over(scenario.what_if, fitted.vital) if fitted is not old else scenario.what_if
    for name, value in given.items():
        if name not in declared:
            _check_settable(fitted.vital, name)
            what_if = what_if.setting(name, as_number(value, f"parameters.{name}"))
    for name, value in Section("shift", shift or {}).content.items():
        fitted.vital.layout.position(name, "shift")
        what_if = what_if.shifting(name, as_number(value, f"shift.{name}"))
    for name, value in Section("scale", scale or {}).content.items():
        what_if = _scaled(what_if, fitted.vital, name, as_number(value, f"scale.{name}"))
    _warn_if_idle(fitted, [*(sections.get("covariates") or ()), *what_if.parameters[len(earlier.changes) :]])
    draw = scenario.draw
    if draw is not None:
        if refitted_rates(old, fitted):
            raise AnalysisError(
                "Existing draws have no values for a rate that is refitted. Make the change first, and then make the "
                "draws."
            )
        draw = draw.under(*realigned(old, fitted, draw.vector, draw.year_counts))
    return scenario.with_parameters(fitted, what_if, draw)


def refitted_rates(old: FittedModel, new: FittedModel) -> list[str]:
    return [name for name, rate in new.rates.items() if rate is not old.rates.get(name)]


def realigned(
    old: FittedModel, new: FittedModel, vectors: Array, year_counts: Array | None
) -> tuple[Array, Array | None]:
    """One draw of ``old``, or a matrix of them, in the parameters and year types of ``new``.

    A parameter that is new, or to which the change gives another value, takes its estimate. A new year counts once.
    """
    if new is old:
        return vectors, year_counts
    moved = np.tile(new.estimate, (*vectors.shape[:-1], 1))
    for name, position in new.vital.layout.positions.items():
        was = old.vital.layout.positions.get(name)
        if was is not None and new.estimate[position] == old.estimate[was]:
            moved[..., position] = vectors[..., was]
    if year_counts is None:
        return moved, None
    by_year, once = dict(zip(old.vital.years, year_counts.T, strict=False)), np.ones(vectors.shape[:-1])
    return moved, np.stack([by_year.get(year, once) for year in new.vital.years or [""]], axis=-1)


def _variant(old: FittedModel, sections: Mapping[str, Any]) -> FittedModel:
    """The model with these sections changed. Only rates that change are fitted again."""
    document = revised(old.description.document, sections)
    key = repr(document)
    if key not in old.variants:
        if len(old.variants) >= _MOST_VARIANTS:
            old.variants.pop(next(iter(old.variants)))
        new = fit_model(Dependencies(describe(document)), old.source, old)
        old.variants[key] = (
            new if _is_another_model(old, new, sections) else replace(new, what_if_of=old.what_if_of or old)
        )
        repeat(notice for notice in old.variants[key].warnings if notice not in old.warnings)
    return old.variants[key]


def _is_another_model(old: FittedModel, new: FittedModel, sections: Mapping[str, Any]) -> bool:
    """Whether a change offers another account of the census, and does not ask what would happen under other rates."""
    return bool(refitted_rates(old, new) or sections.keys() & {"paths", "stages", "totals"})


def _carried_over(what_if: WhatIf, vital: VitalRates) -> WhatIf:
    """An earlier what-if, less any part that a changed model has nothing for."""
    known = {*vital.layout.positions, *vital.description.rates}
    known |= {f"{rate}.{name}" for rate, family in vital.families.items() for name in family.parameters}
    if lost := [name for name in (*what_if.parameters, *what_if.rate_factors) if name not in known]:
        warn("no-effect", f"The changed model has no {listing(lost)}, so the earlier what-if on that is dropped.")
    return what_if.within(known)


def _check_settable(vital: VitalRates, name: str) -> None:
    layout, rate = vital.layout, name.partition(".")[0]
    if name not in layout.positions and rate in vital.description.rates:
        raise ModelError(
            f"parameters: there is no parameter '{name}'. "
            f"{suggest(name, layout.names[layout.slices.get(rate, slice(0))], f'parameters of {rate}')} "
            f"To set the rate itself, use rates={{'{rate}': {{'value': ...}}}}; to multiply it, use scale."
        )
    layout.position(name, "parameters")


def _scaled(what_if: WhatIf, vital: VitalRates, name: str, factor: float) -> WhatIf:
    """With a factor on a rate, on one parameter, or on each entry of a table by year."""
    layout = vital.layout
    if name in vital.description.rates or name not in {*layout.positions, *layout.slices}:
        _check_scalable(vital, name)
        return what_if.scaling_rate(name, factor)
    for entry in [name] if name in layout.positions else layout.names[layout.slices[name]]:
        what_if = what_if.scaling(entry, factor)
    return what_if


def _check_scalable(vital: VitalRates, name: str) -> None:
    model = vital.description
    parts = [
        f"{rate}.{p}"
        for rate, family in vital.families.items()
        if rate in vital.dependencies.used
        for p in family.parameters
    ]
    if name in parts or (name in vital.dependencies.means and name in model.rates):
        return
    if name in model.rates:
        own = [part for part in parts if part.startswith(f"{name}.")]
        remedy = (
            f"Scale a parameter of its distribution: {', '.join(own)}." if own else "Scale a rate that a path uses."
        )
        raise ModelError(
            f"scale.{name}: no path uses the mean of this rate, so scaling it would change nothing. {remedy}"
        )
    raise ModelError(
        f"scale.{name}: there is no such rate or parameter. "
        f"{suggest(name, [*model.rates, *parts, *vital.layout.names])}"
    )


def _warn_if_idle(fitted: FittedModel, changed: Sequence[str]) -> None:
    """Some covariates and parameters can be set, and yet no kernel uses them."""
    model, dependencies = fitted.description, fitted.vital.dependencies
    for name in changed:
        rate, _, term = name.partition(".")
        if name in model.covariates and name not in dependencies.used:
            warn("no-effect", f"covariates.{name}: no rate or path uses this, so it changes nothing.")
        elif rate in fitted.vital.regressions and re.match(r"(\w+\.)?(sd|cor)\(", term):
            averaged = dependencies.free_groups(rate) if fitted.vital.regressions[rate].spec.average_groups else ()
            drawn = {*averaged, *dependencies.latents[rate], model.environment.new_effects and model.environment.by}
            if term[term.index("(") + 1 : -1].rpartition("|")[2] not in drawn:
                warn(
                    "no-effect",
                    f"{name} changes nothing, since the kernel takes each level's effect as it was fitted. For years "
                    "drawn with this SD, add environment={'effects': 'new'}.",
                )
