"""Telling a trait that cannot be negative from a logarithm that happens to be positive in the data."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

from ipmstats.kernels.space import Scale
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.expression import Node
from ipmstats.model.states import next_names

_LOGS = ("log", "log10", "log2", "log1p", "logit")
_NAMED_AS_LOG = re.compile(r"(^|[\W_])(log|ln(?![a-z]{5}))|(log|ln)\d*($|[\W_])", re.IGNORECASE)
_LARGEST_LOG = 30.0  # No measurement has a logarithm above this, even to base 2.
_SKEWED = 0.25  # Raw sizes crowd towards 0: their mean is under this share of the largest.


def trait_scale(vital: VitalRates, state: str, observed: tuple[float, float], mean: Callable[[], float]) -> Scale:
    """What the model and the range of the data say of a trait. ``mean`` gives its mean in the population."""
    least, greatest = observed
    if least < 0 or _derived_as_log(vital, state):
        return "any"
    if logged_by_rates(vital, state) or greatest > _LARGEST_LOG:
        return "raw"
    # The log of a count starts at exactly 0, and may crowd there.
    if least == 0 or _NAMED_AS_LOG.search(state):
        return "any"
    return "raw" if mean() < _SKEWED * greatest else "positive"


def _derived_as_log(vital: VitalRates, state: str) -> bool:
    for table in vital.description.tables.values():
        names = {state, *next_names(state)}
        for name in reversed(list(table.columns)):
            if name in names:
                tree = table.columns[name].tree
                if tree.operation != "exp" and any(node.operation in _LOGS for node in tree.walk()):
                    return True
                if tree.operation == "name" and _NAMED_AS_LOG.search(tree.value):
                    return True
                names |= set() if tree.operation == "exp" else table.columns[name].names
    return False


def logged_by_rates(vital: VitalRates, state: str) -> bool:
    """Whether a fitted rate takes the log of the trait itself, which nobody does to a log."""
    names = {state, *next_names(state)}
    return any(
        node.operation in _LOGS and node.arguments[0].operation == "name" and node.arguments[0].value in names
        for node in _nodes_of_formulas(vital)
    )


def _nodes_of_formulas(vital: VitalRates) -> Iterator[Node]:
    for regression in vital.regressions.values():
        for expression in (regression.spec.response, *(factor.expression for factor in regression.spec.factors)):
            yield from expression.tree.walk()
