"""The basis functions of one factor of a formula: contrasts, polynomials, splines, or the value itself."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.errors import DataError, ModelError, listing, suggest
from ipmstats.model.expression import Expression
from ipmstats.model.factors import Factor
from ipmstats.model.operations import SCALING, SPREAD, Operand, is_missing, is_text
from ipmstats.rates.smooths import Spline, learn_spline


def label_levels(values: Array) -> tuple[tuple[str, ...], Array]:
    """The distinct values as labels, in numerical order if all are numbers, and each element's position."""
    distinct, codes = np.unique(values.astype(str) if is_text(values) else values, return_inverse=True)
    labels = [level_label(value) for value in distinct]
    try:
        order = np.argsort([float(label) for label in labels], kind="stable")
    except ValueError:
        order = np.arange(len(labels))
    return tuple(labels[i] for i in order), np.argsort(order)[codes].reshape(values.shape)


def label_groups(columns: Sequence[Array]) -> tuple[tuple[str, ...], Array]:
    """The combinations of levels that occur, labelled as "plot:year" is, and each row's position."""
    labels, codes = label_levels(columns[0])
    for column in columns[1:]:
        inner, inner_codes = label_levels(column)
        pairs, codes = np.unique(codes * len(inner) + inner_codes, return_inverse=True)
        labels = tuple(f"{labels[pair // len(inner)]}:{inner[pair % len(inner)]}" for pair in pairs)
    return labels, codes


def level_positions(labels: Sequence[str], levels: Sequence[str]) -> Array:
    """The position of each label among ``levels``, or -1."""
    known = {level: position for position, level in enumerate(levels)}
    return np.array([known.get(label, -1) for label in labels], dtype=int)


def aggregates_of(
    expression: Expression, columns: Mapping[str, Array], table: Mapping[str, Array] | None = None
) -> dict[str, float]:
    """Each summary in an expression, over the rows where it is finite. Those of scale() are over the whole table."""
    found = {}
    for name, (kind, argument) in expression.split_aggregates()[1].items():
        x = argument.evaluate((table or columns) if kind in SCALING else columns)
        if is_text(x):
            raise ModelError(
                f'{expression.place}: in "{expression}", {"scale" if kind in SCALING else kind}() needs numbers, '
                "not text."
            )
        x = x[np.isfinite(x)]
        found[name] = float(x.sum() / (1 if kind == "sum" else x.size)) if x.size else math.nan
        if kind == SPREAD:
            if x.size < 2 or not np.ptp(x):
                raise DataError(
                    f'{expression.place}: in "{expression}", what is scaled does not vary. Remove the term.'
                )
            found[name] = float(x.std(ddof=1))
    return found


def evaluate(expression: Expression, values: Mapping[str, Operand], aggregates: Mapping[str, float]) -> Array:
    if not aggregates:
        return expression.evaluate(values)
    return expression.split_aggregates()[0].evaluate({**values, **aggregates})


@dataclass(frozen=True)
class Basis:
    """Turns one factor into design columns, using constants that were learnt once from the fitted rows.

    ``constants`` is plain data: ``aggregates``, and the levels, knots or centres that the factor's kind needs.
    """

    factor: Factor
    constants: Mapping[str, Any]

    @classmethod
    def learn(cls, factor: Factor, columns: Mapping[str, Array], table: Mapping[str, Array] | None = None) -> Basis:
        aggregates = aggregates_of(factor.expression, columns, table)
        x = evaluate(factor.expression, columns, aggregates)
        return cls(factor, {"aggregates": aggregates, **_constants(factor, x)})

    @property
    def levels(self) -> tuple[str, ...] | None:
        return tuple(self.constants["levels"]) if "levels" in self.constants else None

    @functools.cached_property
    def spline(self) -> Spline:
        """For a variable of a smooth."""
        return Spline(self.factor, self.constants)

    def suffixes(self, full: bool) -> list[str]:
        """What follows the factor's label in each column's name. ``full`` coding has one for each level."""
        if (levels := self.levels) is not None:
            mark = "" if full else "S." if self._sums_to_zero else "T."
            return [f"[{mark}{level}]" for i, level in enumerate(levels) if full or i != self.omitted_level]
        if self.factor.kind == "poly":
            return [f"[{i}]" for i in range(len(self.constants["centres"]))]
        if self.factor.kind == "s":
            return [f"[{i}]" for i in range(self.spline.penalty.size - 1)]
        if self.factor.kind in ("bs", "ns"):
            count = len(self.constants["knots"]) - 2 + (self._degree if self.factor.kind == "bs" else 1)
            return [f"[{i}]" for i in range(count)]
        return [""]

    def columns(self, values: Mapping[str, Operand], full: bool = False) -> Array:
        """The columns on a last axis, after the axes of the values that the factor uses."""
        expression, constants = self.factor.expression, self.constants
        x = evaluate(expression, values, constants["aggregates"])
        if self.levels is not None:
            return self._contrast_columns(x, self.levels, full)
        if is_text(x):
            raise ModelError(f"{expression.place}: {self.factor.label} was fitted to numbers. Give it a number.")
        match self.factor.kind:
            case "center" | "standardize":
                return ((x - constants["centre"]) / constants["scale"])[..., None]
            case "s" | "te":
                return self.spline.columns(x)[..., 0 if self.factor.smooth else 1 :]  # With fx, no constant.
            case "poly":
                return _polynomials(x, constants["centres"], constants["norms"])
            case "bs" | "ns":
                return _spline(x, constants["knots"], self._degree, natural=self.factor.kind == "ns")
        return x[..., None]

    @property
    def _degree(self) -> int:
        return dict(self.factor.options).get("degree", 3)

    @property
    def _sums_to_zero(self) -> bool:
        return "sum" in dict(self.factor.options)

    @property
    def omitted_level(self) -> int:
        levels = self.constants["levels"]
        reference = dict(self.factor.options).get("reference", levels[0])
        return len(levels) - 1 if self._sums_to_zero else levels.index(reference)

    def _contrast_columns(self, x: Array, levels: tuple[str, ...], full: bool) -> Array:
        labels, codes = label_levels(x)
        positions = level_positions(labels, levels)
        if (positions < 0).any():
            label = labels[int(np.argmin(positions))]
            raise ModelError(
                f"{self.factor.expression.place}: {self.factor.label} was not fitted for {label}, so it has "
                f"no value there. {suggest(label, levels, 'levels')}",
                code="unfitted-level",
            )
        contrasts = np.eye(len(levels))
        if not full:
            contrasts = np.delete(contrasts, self.omitted_level, axis=1)
            contrasts[self.omitted_level] = -1.0 if self._sums_to_zero else 0.0
        return contrasts[positions[codes]]


def _constants(factor: Factor, x: Array) -> dict[str, Any]:
    def fail(problem: str) -> NoReturn:
        raise DataError(f"{factor.expression.place}: {factor.label} {problem}")

    options = dict(factor.options)
    if is_text(x) and factor.kind not in ("C", "value"):
        fail("needs numbers, and is given text. Use C() for categories.")
    if (is_missing(x) if is_text(x) else ~np.isfinite(x)).any():
        fail("is not finite in some of the fitted rows. Derive it under 'columns'.")
    if factor.kind == "C" or is_text(x):
        levels = label_levels(x)[0]
        words = [level for level in levels if not re.fullmatch(r"[-+]?[\d.]*\d([eE][-+]?\d+)?", level)]
        if factor.kind == "value" and len(levels) > 2 * len(words) > 0:
            fail(
                f"is mostly numbers, but also has {listing(map(repr, words), 3)}. Correct those values, "
                f"or write C({factor.text}) if it is meant as categories."
            )
        if (reference := options.get("reference", levels[0])) not in levels:
            fail(f"has no rows with the reference level. {suggest(reference, levels, 'levels')}")
        return {"levels": list(levels)}
    if factor.kind in ("value", "offset"):
        return {}
    if factor.kind in ("s", "te"):
        return learn_spline(factor, x)
    distinct = len(np.unique(x))
    if factor.kind != "center" and distinct <= (options["degree"] if factor.kind == "poly" else 1):
        fail(f"has only {distinct} distinct value(s) in the fitted rows. Use a simpler term.")
    if factor.kind in ("center", "standardize"):
        return {"centre": float(x.mean()), "scale": float(x.std()) if factor.kind == "standardize" else 1.0}
    if factor.kind == "poly":
        return _recurrence(x, options["degree"])
    lower, upper = options.get("lower_bound", float(x.min())), options.get("upper_bound", float(x.max()))
    inner = options.get("knots")
    if inner is None:
        count = options["df"] - (options.get("degree", 3) if factor.kind == "bs" else 1)
        within = x[(x >= lower) & (x <= upper)]
        if not within.size:
            fail("has no rows between its bounds. Widen them.")
        shares = np.linspace(0, 1, count + 2)[1:-1]
        inner = np.quantile(within, shares).tolist()
        if (np.diff([lower, *inner, upper]) <= 0).any():  # Many rows share a value.
            if (needed := options["df"] + 1) > distinct:
                fail(f"has only {distinct} distinct values, and needs {needed}. Lower df, or use C().")
            inner = np.quantile(np.unique(within), shares).tolist()
    knots = [lower, *inner, upper]
    if (np.diff(knots) <= 0).any():
        fail(
            f"has knots that coincide or are not between {lower:.6g} and {upper:.6g}. "
            "Lower df, or give knots=[...] inside that range."
        )
    return {"knots": knots}


def _recurrence(x: Array, degree: int) -> dict[str, list[float]]:
    """Forsythe's three-term recurrence for polynomials that are orthonormal over x, like those of R's poly."""
    centres, norms = [], [math.sqrt(len(x))]
    before, current = np.zeros_like(x), np.full_like(x, 1 / norms[0])
    for _ in range(degree):
        centres.append(float(x @ current**2))
        following = (x - centres[-1]) * current - norms[-1] * before
        norms.append(float(np.linalg.norm(following)))
        before, current = current, following / norms[-1]
    return {"centres": centres, "norms": norms}


def _polynomials(x: Array, centres: Sequence[float], norms: Sequence[float]) -> Array:
    columns = [np.zeros_like(x), np.full_like(x, 1 / norms[0])]
    for j, centre in enumerate(centres):
        columns.append(((x - centre) * columns[-1] - norms[j] * columns[-2]) / norms[j + 1])
    return np.stack(columns[2:], axis=-1)


def _spline(x: Array, knots: Sequence[float], degree: int, *, natural: bool) -> Array:
    """B-splines without the first, which go on along their tangents beyond the outer knots."""
    from scipy.interpolate import BSpline

    ends = [knots[0], knots[-1]]
    padded = np.r_[[ends[0]] * degree, knots, [ends[1]] * degree]
    splines = BSpline(padded, np.eye(len(padded) - degree - 1)[:, 1:], degree)
    inside = np.clip(x, knots[0], knots[-1])
    columns = splines(inside) + (x - inside)[..., None] * splines(inside, nu=1)
    if natural:  # Keep the combinations that have no curvature at either end.
        columns = columns @ np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    return columns
