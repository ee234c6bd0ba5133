"""How the response of a transition relates to the trait that it moves."""

from __future__ import annotations

from dataclasses import dataclass

from ipmstats.errors import ModelError
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.expression import Expression
from ipmstats.model.rates import Given
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import next_names


@dataclass(frozen=True)
class Transform:
    """The response as a function of ``column``, the trait on arrival, such as an increment or a log."""

    response: Expression
    column: str


def find_transform(dependencies: Dependencies, rate: RegressionSpec | Given, state: str) -> Transform | None:
    """Find how the response of a rate depends on the next value of ``state``; None if it is that value itself.

    A response whose relation to the state cannot be told for certain is refused.
    """
    if isinstance(rate, Given):
        return _given_transform(dependencies, rate.response, state) if rate.response else None
    table = dependencies.description.table_spec(rate)
    bare = rate.response.tree.operation == "name"
    if rate.outcome is not None:
        candidates = [rate.outcome]
    else:
        # Where the state is a derived column of a table of transitions, a raw 'next' column is on another scale.
        rescaled = state in table.columns and table.layout == "transitions"
        nexts = [name for name in next_names(state) if name in table.columns or not rescaled]
        if bare and rate.response.tree.value in (state, *next_names(state)):
            return None
        candidates = [*nexts, state]
    response = dependencies.expand(rate, rate.response, {*candidates, *dependencies.description.states})
    column = next((name for name in candidates if name in response.names), None)
    if column is not None and response.tree.operation == "name":
        return None
    if column is not None and response.names - {column} <= dependencies.description.states.keys():
        return Transform(response, column)
    if bare and rate.outcome is None and column in (None, state):
        return None
    raise ModelError(
        f"rates.{rate.name}: cannot tell how the response, {rate.response}, gives the next {state}. If it is "
        f"{state} itself, derive it under 'columns' as {state}_next and use that. If it is an increment or a "
        f'transform, write it from states and one column, and name that column with outcome = "COLUMN".'
    )


def _given_transform(dependencies: Dependencies, response: Expression, state: str) -> Transform:
    others = response.names - dependencies.description.states.keys()
    if len(others) != 1 or not others <= set(next_names(state)):
        raise ModelError(
            f"{response.place}: write it from {state}_next and the present states alone, as in {state}_next - {state}."
        )
    return Transform(response, next(iter(others)))
