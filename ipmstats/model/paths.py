"""The ``[paths]`` of a model: the terms of its kernel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ipmstats.errors import ModelError, suggest
from ipmstats.model.expression import Expression
from ipmstats.model.keys import REQUIRED, Section
from ipmstats.model.states import Age, Covariates, Stage, State, Trait, parse_covariates


@dataclass(frozen=True)
class Path:
    """One term of the kernel, from the stage ``source`` to the stage ``target``.

    ``next`` names the distribution of each trait on arrival. The states in ``kept`` do not change.
    """

    name: str
    birth: bool
    source: str
    target: str
    rate: Expression
    next: Mapping[str, str]
    kept: tuple[str, ...]
    covariates: Covariates
    unsplit: bool = False  # Survival and births together. It is built as a birth path, and so has no upper bound.


def parse_path(name: str, content: object, stages: Mapping[str, Stage], states: Mapping[str, State]) -> Path:
    keys = Section(f"paths.{name}", content, ("kind", "from", "to", "rate", "next", "covariates"))
    if name == "births":
        raise ModelError("paths.births: results use this name for all birth paths together. Choose another.")
    kind = keys.choice("kind", ("survival", "birth", "unsplit"))
    birth = kind != "survival"
    only = next(iter(stages)) if len(stages) == 1 else REQUIRED
    source, target = (keys.text(key, only) for key in ("from", "to"))
    for key, stage in (("from", source), ("to", target)):
        if stage not in stages:
            keys.fail(key, f"there is no stage '{stage}'. {suggest(stage, stages, 'stages')}")
    arrival = keys.section("next")
    drawn, kept = {}, []
    for state in arrival.content:
        if state not in stages[target].states:
            arrival.fail(
                state,
                f"stage '{target}' has no such state. {suggest(state, stages[target].states, 'states')}",
            )
        if isinstance(states[state], Age):
            arrival.fail(state, "age advances by itself. Remove this entry.")
        if arrival.text(state) == state:
            if state not in stages[source].states:
                arrival.fail(state, f"stage '{source}' has no {state} to keep. Name a rate with a distribution.")
            kept.append(state)
        elif isinstance(states[state], Trait):
            drawn[state] = arrival.text(state)
        else:
            arrival.fail(state, f'a latent state is drawn at birth, or inherited with {state} = "{state}".')
    for state in stages[target].states:
        if isinstance(states[state], Trait):
            if state not in arrival:
                keys.fail(
                    "next",
                    f"the distribution of '{state}' on arrival is missing. Add next = {{ {state} = \"RATE\" }}, "
                    f'or {{ {state} = "{state}" }} if it does not change.',
                )
        elif not birth and state in stages[source].states and state not in kept:
            kept.append(state)
    covariates = {**stages[source].covariates, **parse_covariates(keys.section("covariates"))}
    return Path(name, birth, source, target, keys.expression("rate"), drawn, tuple(kept), covariates, kind == "unsplit")


def check_reached(stages: Mapping[str, Stage], paths: Mapping[str, Path]) -> None:
    if not paths:
        raise ModelError("paths: a model needs at least one path, such as [paths.stay] with kind and rate.")
    for name in stages:
        if not any(path.target == name for path in paths.values()):
            raise ModelError(
                f'stages.{name}: no path reaches this stage. Add one with to = "{name}", or remove the stage.'
            )
    newborn = {path.target for path in paths.values() if path.birth}
    reached = set(newborn or stages)
    while more := {path.target for path in paths.values() if path.source in reached} - reached:
        reached |= more
    for name in stages:
        if name not in reached:
            raise ModelError(
                f'stages.{name}: no newborn ever reaches this stage. Add a path from another with to = "{name}".'
            )
