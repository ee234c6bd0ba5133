"""Whether two fits describe the same observations, and how to put their likelihoods on one scale.

If y = f(x) has density p, then x has density p(f(x)) |f'(x)|. A probability needs no such factor.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError
from ipmstats.model.expression import Expression, Node
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.regression import family_of
from ipmstats.rates.rows import RowSelection
from ipmstats.rates.sample import Sample

# The derivative of each one-to-one operation by each of its arguments.
_DERIVATIVES: dict[str, tuple[Callable[..., Array | float], ...]] = {
    "+": (lambda a, b: 1.0, lambda a, b: 1.0),
    "-": (lambda a, b: 1.0, lambda a, b: -1.0),
    "*": (lambda a, b: b, lambda a, b: a),
    "/": (lambda a, b: 1 / b, lambda a, b: -a / b**2),
    "**": (lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a)),
    "I": (lambda a: 1.0,),
    "negative": (lambda a: -1.0,),
    "log": (lambda a: 1 / a,),
    "log10": (lambda a: 1 / (a * np.log(10)),),
    "log2": (lambda a: 1 / (a * np.log(2)),),
    "log1p": (lambda a: 1 / (1 + a),),
    "exp": (np.exp,),
    "expm1": (np.exp,),
    "sqrt": (lambda a: 0.5 / np.sqrt(a),),
    "logit": (lambda a: 1 / (a * (1 - a)),),
    "logistic": (lambda a: 0.25 / np.cosh(a / 2) ** 2,),
    "tanh": (lambda a: 1 / np.cosh(a) ** 2,),
}


def same_observations(a: Sample, b: Sample) -> bool:
    """Whether two samples are the same rows of their files, with the same weights."""
    ours, theirs = [sample.rows.table.rows[sample.rows.positions] for sample in (a, b)]
    return np.array_equal(ours, theirs) and np.array_equal(a.weights, b.weights)


def log_jacobian(spec: RegressionSpec, reference: RegressionSpec, rows: RowSelection) -> Array:
    """What to add to each row's log-density under ``spec`` to have that of the reference's response."""
    discrete = [family_of(each).support != "continuous" for each in (spec, reference)]
    if discrete[0] != discrete[1]:
        raise _not_comparable(
            spec,
            f"the {spec.family} and {reference.family} families cannot be compared, as one gives probabilities "
            "and the other densities. Compare discrete families with each other, and continuous ones",
        )
    ours, theirs = rows.numbers(spec.response), rows.numbers(reference.response)
    if spec.response == reference.response or (discrete[0] and np.array_equal(ours, theirs)):
        return np.zeros(len(rows))
    column = _outcome_column(spec, reference)
    columns = rows.columns(spec.response.names | reference.response.names)
    with np.errstate(all="ignore"):
        slopes = [_derivative(each.response, each.response.tree, column, columns) for each in (spec, reference)]
        ratio = np.broadcast_to(slopes[0] / slopes[1], len(rows))
    if not (np.isfinite(ratio).all() and ((ratio > 0).all() or (ratio < 0).all())):
        raise _not_comparable(
            spec,
            f"{spec.response} is not a smooth one-to-one function of {reference.response} in every row, so their "
            "likelihoods cannot be put on one scale. Give the candidates one left side",
        )
    return np.zeros(len(rows)) if discrete[0] else np.log(abs(ratio))


def _not_comparable(spec: RegressionSpec, problem: str) -> AnalysisError:
    return AnalysisError(f"{spec.place}: {problem}.", code="not-comparable")


def _outcome_column(spec: RegressionSpec, reference: RegressionSpec) -> str:
    """The one column of which both left sides are functions, and on which neither model conditions."""
    shared = (spec.response.names & reference.response.names) - spec.variables - reference.variables
    if declared := {spec.outcome, reference.outcome} - {None}:
        shared = shared & declared
    if len(shared) != 1:
        raise _not_comparable(
            spec,
            f"cannot tell that {spec.response} and {reference.response} measure the same thing. Write both left "
            "sides from one column, as in log(size_next) and size_next, and if need be name it with 'outcome'",
        )
    return next(iter(shared))


def _derivative(expression: Expression, node: Node, column: str, columns: Mapping[str, Array]) -> Array:
    """The derivative by ``column``, by the chain rule; NaN through a step, such as a comparison."""
    if node.operation == "name":
        return np.array(1.0)
    if node.operation not in _DERIVATIVES:
        return np.array(np.nan)
    values = [expression.with_tree(argument).evaluate(columns) for argument in node.arguments]
    return np.asarray(
        sum(
            rule(*values) * _derivative(expression, argument, column, columns)
            for rule, argument in zip(_DERIVATIVES[node.operation], node.arguments, strict=True)
            if column in argument.names()
        )
    )
