"""A regression on some rows of a table, as the arrays that the engine takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import DataError, FitError, LimitError, ModelError, suggest
from ipmstats.model.families import OF_TRIALS
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.bases import label_groups, level_positions
from ipmstats.rates.corrected import as_counted, row_weights
from ipmstats.rates.engine.problem import Predictor, Problem, RandomTerm, Smooth, Solution
from ipmstats.rates.families.binary import Binomial
from ipmstats.rates.intervals.chances import CompoundChance
from ipmstats.rates.intervals.spans import Span
from ipmstats.rates.regression import DesignMatrices, Regression
from ipmstats.rates.rows import RowSelection

MAX_CELLS = 100_000_000


class Tangent(NamedTuple):
    """A span, and the coefficients at which it is made linear; None before there are any."""

    span: Span
    values: Array | None = None

    def design(self, regression: Regression, rows: RowSelection) -> DesignMatrices:
        with np.errstate(all="ignore"):
            design = self.span.design(regression, rows.columns(rows.table.columns), len(rows), self.values)
        if not all(np.isfinite(x).all() for x in (*design.fixed.values(), *design.offsets.values())):
            raise FitError(
                f"{regression.spec.place}: between two censuses, some individuals may reach sizes at which this rate "
                "or growth has no finite value. Use the log of size as the state, or a simpler formula.",
                code="uneven-intervals",
            )
        return design


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of a regression as a ``Problem``. ``levels`` has each group's labels, in the order of its codes.

    design: that of the rows as they were seen, with their exposure and over their intervals.
    tangent: where rows have their own intervals, the span and the values at which it gave that design.
    """

    rows: RowSelection
    problem: Problem
    levels: Mapping[str, tuple[str, ...]]
    design: DesignMatrices
    tangent: Tangent | None = None

    @classmethod
    def build(
        cls,
        regression: Regression,
        rows: RowSelection,
        copies: Mapping[str, Array] | None = None,
        tangent: Tangent | None = None,
    ) -> Sample:
        """Rows of one level that differ in ``copies[group]``, an entry for each table row, are two levels."""
        spec, n = regression.spec, len(rows)
        if n * regression.estimate_count > MAX_CELLS:
            raise LimitError(
                f"{spec.place}: {n:,} rows by {regression.estimate_count:,} parameters is over the limit of "
                f"{MAX_CELLS:,} cells. Fit columns with many levels as random effects, as in (1 | plot)."
            )

        def for_each_row(matrix: Array) -> Array:
            return np.ascontiguousarray(np.broadcast_to(matrix, (n, *matrix.shape[1:])))

        columns = rows.columns(spec.columns)
        matrices = regression.design(columns) if tangent is None else tangent.design(regression, rows)
        matrices, fixed = with_exposure(spec, matrices, columns), fixed_positions(regression)
        response = np.array(rows.numbers(spec.response))
        known = {name: np.array(rows.numbers(spec.per or expression)) for name, expression in spec.known.items()}
        if rows.table.seen_shares and regression.family.support != "continuous":
            response, known, matrices = as_counted(spec, rows, response, known, matrices)
        offsets, predictors = matrices.offsets, []
        for name, part in regression.linear.items():
            first, width = part.coefficients.start, len(part.design.names)
            predictors.append(
                Predictor(
                    for_each_row(matrices.fixed[name]),
                    for_each_row(np.atleast_1d(offsets[name])) if name in offsets else None,
                    {position - first: x for position, x in fixed.items() if 0 <= position - first < width},
                    None if part.mu_column is None else for_each_row(np.eye(width)[[part.mu_column]]),
                )
            )
        levels, codes = {}, {}
        for group, names in spec.group_columns.items():
            levels[group], codes[group] = label_groups([columns[name] for name in names])
            if copies and group in copies:
                pairs = np.column_stack([codes[group], copies[group][rows.positions]])
                distinct, inverse = np.unique(pairs, axis=0, return_inverse=True)
                levels[group], codes[group] = tuple(levels[group][i] for i in distinct[:, 0]), inverse.ravel()
        random, taken = [], dict.fromkeys(levels, 0)
        for effects in regression.random:
            group, first = effects.group, taken[effects.group]
            taken[group] += len(effects.design.names)
            design = for_each_row(matrices.random[group][..., first : taken[group]])
            random.append(
                RandomTerm(codes[group], len(levels[group]), design, list(regression.linear).index(effects.parameter))
            )
        family, years = regression.family, {name: x for name, x in matrices.known.items() if name not in spec.known}
        problem = Problem(
            CompoundChance(family) if years and isinstance(family, Binomial) else family,
            response,
            tuple(predictors),
            known | years,
            row_weights(spec, rows),
            tuple(random),
            spec.method or "auto",  # type: ignore[arg-type]
            spec.points,
            tuple(Smooth(curve.columns, curve.penalties, curve.constraints) for curve in regression.curves),
        )
        _check_response(spec, problem, rows)
        return cls(rows, problem, levels, matrices, tangent)

    @property
    def weights(self) -> Array:
        return np.ones(len(self.rows)) if self.problem.weights is None else self.problem.weights

    def vector(self, regression: Regression, solution: Solution) -> Array:
        """The solution in the order of ``parameter_names``. A level that was split takes its mean mode."""
        pieces = [solution.values]
        for part, modes in zip(regression.random, solution.modes, strict=True):
            if part.modes is None:
                continue
            kept, here = regression.kept[part.group], self.levels[part.group]
            if here != kept:
                shares = level_positions(here, kept) == np.arange(len(kept))[:, None]
                modes = shares @ modes / np.maximum(shares.sum(axis=1, keepdims=True), 1)
            pieces.append(modes.ravel())
        return np.concatenate(pieces)


def with_exposure(spec: RegressionSpec, design: DesignMatrices, columns: Mapping[str, Array]) -> DesignMatrices:
    """The designs of the rows themselves, where a prediction is for one unit of ``per``."""
    if spec.per is None:
        return design
    if "trials" in spec.known:
        return design._replace(known=design.known | {"trials": spec.per.evaluate(columns)})
    return design._replace(
        offsets=design.offsets | {"mu": design.offsets.get("mu", 0) + np.log(spec.per.evaluate(columns))}
    )


def fixed_positions(regression: Regression) -> dict[int, float]:
    """The coefficients that the user fixed, by their place among the parameters."""
    names = regression.parameter_names[: regression.coefficient_count]
    positions = {name.replace(" ", ""): position for position, name in enumerate(names)}
    for name in regression.spec.fixed:
        if name.replace(" ", "") not in positions:
            raise ModelError(
                f"{regression.spec.place}.fixed: there is no coefficient '{name}'. "
                f"{suggest(name, names, 'coefficients')}"
            )
    return {positions[name.replace(" ", "")]: value for name, value in regression.spec.fixed.items()}


def _check_response(spec: RegressionSpec, problem: Problem, rows: RowSelection) -> None:
    y = problem.response
    wrong, allowed = problem.family.outside_support(y, problem.known)
    if not wrong.any():
        return
    value = float(y[np.argmax(wrong)])
    if spec.truncate is not None and not spec.truncate[0] <= value <= spec.truncate[1]:
        remedy = "Widen 'truncate'"
    elif spec.family == "bernoulli":
        remedy = (
            f"Fit a comparison, such as {spec.response} > 0, or with family = 'binomial' give "
            "cbind(successes, failures), or a proportion with its trials as 'weights'"
        )
    elif spec.family in OF_TRIALS:
        remedy = (
            "Give whole successes and failures, as in cbind(round(share * n), n - round(share * n)) for a rounded "
            "share. For weights that are not numbers of trials, use family = 'bernoulli'"
        )
    elif problem.family.support == "count" and not value.is_integer():
        remedy = "Fit the raw counts with an offset, or use a continuous family such as gamma"
    else:
        remedy = "Choose a family that allows it"
    raise DataError(
        f"{spec.response.place}: {spec.response} is {value:.10g} in {rows.locate(wrong)}, and the {spec.family} "
        f"family takes only {allowed}. {remedy}; or correct such rows, or leave them out with 'where'.",
        code="unsuitable-response",
    )
