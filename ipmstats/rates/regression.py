"""A regression without its data or its estimates: all that is needed to turn parameters into predictions."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import ModelError, listing
from ipmstats.model.factors import Factor
from ipmstats.model.operations import Operand, is_text
from ipmstats.model.regression import DETECTION, RegressionSpec
from ipmstats.rates.bases import Basis, label_groups
from ipmstats.rates.design import Curve, Design
from ipmstats.rates.empty_cells import Cell, cells_reached, empty_cells
from ipmstats.rates.families import get_family
from ipmstats.rates.families.base import Family
from ipmstats.rates.families.truncated import Truncated


class LinearPart(NamedTuple):
    """The fixed effects of one parameter of the family. ``mu_column`` is that of the fitted mean, if any."""

    design: Design
    offsets: tuple[Basis, ...]
    mu_column: int | None
    coefficients: slice


class RandomPart(NamedTuple):
    """One set of correlated effects, and where its parameters lie. Only a kept group has ``modes``.

    parameter: that of the family, to whose predictor the effects are added.
    """

    group: str
    design: Design
    sds: slice
    correlations: slice
    modes: slice | None
    parameter: str

    @property
    def terms(self) -> list[str]:
        return [_of_parameter(self.parameter, name) for name in self.design.names]


class DesignMatrices(NamedTuple):
    """A regression's designs at some values. The column of the fitted mean is left at 0."""

    fixed: dict[str, Array]  # (..., p) by parameter
    offsets: dict[str, Array]
    random: dict[str, Array]  # (..., q) by group
    known: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Regression:
    """The parameters are each linear part's coefficients, the SDs and correlations, then the kept modes.

    ranges: the least and the greatest fitted value of each numeric variable.
    kept: the levels of each group whose conditional modes are parameters.
    detection: for survival, the regression of being seen. Its parameters come next, and then the ``auxiliary`` ones.
    """

    spec: RegressionSpec
    family: Family
    bases: Mapping[Factor, Basis]
    ranges: Mapping[str, tuple[float, float]]
    kept: Mapping[str, tuple[str, ...]]
    linear: Mapping[str, LinearPart]
    random: tuple[RandomPart, ...]
    parameter_names: tuple[str, ...]
    empty: Sequence[Cell] = ()  # The combinations of an interaction's levels that have no rows.
    detection: Regression | None = None
    auxiliary: tuple[str, ...] = ()

    @classmethod
    def learn(
        cls,
        spec: RegressionSpec,
        columns: Mapping[str, Array],
        keep_effects: Collection[str],
        table: Mapping[str, Array] | None = None,
    ) -> Regression:
        """The regression whose levels, knots and centres are those of these rows of a ``table``."""
        numeric = [name for name in sorted(spec.variables) if not is_text(columns[name])]
        finite = {name: columns[name][np.isfinite(columns[name])] for name in numeric}
        bases = {factor: Basis.learn(factor, columns, table) for factor in spec.factors}
        return _assemble(
            spec,
            bases,
            {name: (float(x.min()), float(x.max())) for name, x in finite.items() if x.size},
            {
                group: label_groups([columns[name] for name in names])[0]
                for group, names in spec.group_columns.items()
                if group in keep_effects
            },
            empty_cells(spec, bases, columns),
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "factors": {factor.text: dict(basis.constants) for factor, basis in self.bases.items()},
            "ranges": {name: list(bounds) for name, bounds in self.ranges.items()},
            "kept": {group: list(levels) for group, levels in self.kept.items()},
            "empty": [list(cell) for cell in self.empty],
        } | ({DETECTION: self.detection.to_json(), "auxiliary": list(self.auxiliary)} if self.detection else {})

    @classmethod
    def from_json(cls, spec: RegressionSpec, saved: Mapping[str, Any]) -> Regression:
        own = _assemble(
            spec,
            {factor: Basis(factor, saved["factors"][factor.text]) for factor in spec.factors},
            {name: (lower, upper) for name, (lower, upper) in saved["ranges"].items()},
            {group: tuple(levels) for group, levels in saved["kept"].items()},
            [Cell(*cell) for cell in saved.get("empty", ())],
        )
        if spec.detection is None or DETECTION not in saved:
            return own
        return own.with_detection(cls.from_json(spec.detection, saved[DETECTION]), tuple(saved["auxiliary"]))

    def with_detection(self, detection: Regression, auxiliary: tuple[str, ...]) -> Regression:
        names = (*self.parameter_names, *(f"{DETECTION}.{name}" for name in detection.parameter_names), *auxiliary)
        return replace(self, parameter_names=names, detection=detection, auxiliary=auxiliary)

    @property
    def detection_parameters(self) -> slice:
        stop = len(self.parameter_names) - len(self.auxiliary)
        return slice(stop - len(self.detection.parameter_names if self.detection else ()), stop)

    @property
    def coefficient_count(self) -> int:
        return sum(len(part.design.names) for part in self.linear.values())

    @property
    def estimate_count(self) -> int:
        """How many parameters come before the kept modes."""
        return self.random[-1].correlations.stop if self.random else self.coefficient_count

    @functools.cached_property
    def curves(self) -> tuple[Curve, ...]:
        """Those of all the smooths, with their names and positions among the parameters."""
        return tuple(
            curve._replace(
                name=_of_parameter(parameter, curve.name),
                columns=slice(
                    part.coefficients.start + curve.columns.start, part.coefficients.start + curve.columns.stop
                ),
            )
            for parameter, part in self.linear.items()
            for curve in part.design.curves
        )

    @functools.cached_property
    def effect_columns(self) -> dict[tuple[str, str], slice]:
        """By parameter and group, which of the group's q effects are added to the parameter's predictor."""
        found: dict[tuple[str, str], slice] = {}
        for group in self.spec.groups:
            owners = [part.parameter for part in self.parts_of(group) for _ in part.design.names]
            found |= {(x, group): slice(owners.index(x), owners.index(x) + owners.count(x)) for x in owners}
        return found

    def levels(self, column: str) -> tuple[str, ...] | None:
        """The fitted levels of a categorical column or of a kept group; None for any other."""
        coded = (basis.levels for factor, basis in self.bases.items() if factor.column == column)
        return self.kept.get(column) or next(filter(None, coded), None)

    def design(self, values: Mapping[str, Operand]) -> DesignMatrices:
        """The designs on the grid over which ``values`` broadcast."""
        point = (1,) * max(map(np.ndim, values.values()), default=0)
        values = {**values, "mu": 0.0}
        random: dict[str, list[Array]] = {}
        for effects in self.random:
            random.setdefault(effects.group, []).append(effects.design.matrix(values, point))
        design = DesignMatrices(
            {name: part.design.matrix(values, point) for name, part in self.linear.items()},
            {
                name: functools.reduce(np.add, (basis.columns(values)[..., 0] for basis in part.offsets))
                for name, part in self.linear.items()
                if part.offsets
            },
            {group: _join_columns(matrices) for group, matrices in random.items()},
            {name: expression.evaluate(values) for name, expression in self.spec.known.items()},
        )
        for cell, there in cells_reached(self.empty, self.bases, values) if self.empty else ():
            design.offsets[cell.parameter] = np.where(there, np.nan, design.offsets.get(cell.parameter, 0.0))
        return design

    def linear_predictors(
        self, design: DesignMatrices, values: Array, effects: Mapping[str, Array]
    ) -> dict[str, Array]:
        """``effects`` has (..., q) for each group whose random effects are not 0."""
        predictors: dict[str, Array] = {}
        for name, part in self.linear.items():
            coefficients = values[part.coefficients]
            eta = _linear_combination(design.fixed[name], coefficients)
            if name in design.offsets:
                eta = eta + design.offsets[name]
            for group, effect in effects.items():
                if own := self.effect_columns.get((name, group)):
                    eta = eta + (design.random[group][..., own] * effect[..., own]).sum(axis=-1)
            if part.mu_column is not None:
                eta = eta + coefficients[part.mu_column] * self.family.inverse_link("mu", predictors["mu"])
            predictors[name] = eta
        return predictors

    def parameters(self, design: DesignMatrices, linear_predictors: Mapping[str, Array]) -> dict[str, Array]:
        """The family's parameters on their natural scale, the known ones included."""
        return {name: self.family.inverse_link(name, eta) for name, eta in linear_predictors.items()} | design.known

    def parts_of(self, group: str) -> list[RandomPart]:
        return [part for part in self.random if part.group == group]

    def effect_terms(self, group: str) -> tuple[str, ...]:
        return tuple(name for part in self.parts_of(group) for name in part.terms)

    def effects(self, values: Array, group: str) -> Array:
        """(levels, q): the conditional modes of a kept group."""
        count = len(self.kept[group])
        return np.concatenate([values[part.modes].reshape(count, -1) for part in self.parts_of(group)], axis=1)

    def effect_covariance(self, values: Array, group: str) -> Array:
        """(q, q): the covariance of one level's effects."""
        parts = self.parts_of(group)
        sds = np.concatenate([values[part.sds] for part in parts])
        correlation, first = np.eye(len(sds)), 0
        for part in parts:
            stop = first + len(part.design.names)
            pairs = itertools.combinations(range(first, stop), 2)
            for (i, j), value in zip(pairs, values[part.correlations], strict=True):
                correlation[i, j] = correlation[j, i] = value
            first = stop
        return correlation * np.outer(sds, sds)


def _linear_combination(matrix: Array, coefficients: Array) -> Array:
    """The product, which is NaN only where a NaN coefficient meets an entry that is not 0."""
    unknown = np.isnan(coefficients)
    if not unknown.any():
        return matrix @ coefficients
    affected = (matrix[..., unknown] != 0).any(axis=-1)
    return np.where(affected, np.nan, matrix @ np.where(unknown, 0.0, coefficients))


def _join_columns(matrices: list[Array]) -> Array:
    shape = np.broadcast_shapes(*(matrix.shape[:-1] for matrix in matrices))
    return np.concatenate([np.broadcast_to(m, (*shape, m.shape[-1])) for m in matrices], axis=-1)


def family_of(spec: RegressionSpec) -> Family:
    if spec.truncate is None:
        return get_family(spec.family, spec.link)
    base = get_family("normal" if spec.family == "truncated_normal" else spec.family, spec.link)
    return Truncated(base, *spec.truncate)


def _assemble(
    spec: RegressionSpec,
    bases: Mapping[Factor, Basis],
    ranges: Mapping[str, tuple[float, float]],
    kept: Mapping[str, tuple[str, ...]],
    empty: Sequence[Cell],
) -> Regression:
    names: list[str] = []

    def add(new: list[str]) -> slice:
        names.extend(new)
        return slice(len(names) - len(new), len(names))

    linear = {}
    for parameter, formula in spec.formulas.items():
        mean = {factor: Basis(factor, {"aggregates": {}}) for factor in formula.factors if factor not in bases}
        design = Design.build(formula.terms, {**bases, **mean}, spec.place)
        linear[parameter] = LinearPart(
            design,
            tuple(bases[offset] for offset in formula.offsets),
            next((j for j, term in enumerate(design.terms) if term and term[0] in mean), None),
            add([_of_parameter(parameter, name) for name in design.names]),
        )
    random = []
    for parameter, term in ((name, term) for name, formula in spec.formulas.items() for term in formula.random):
        design = Design.build(term.terms, bases, spec.place)
        if not design.names:
            raise ModelError(f"{spec.place}: {term} has no effects, as its column has one level. Remove it.")
        sds = add([_of_parameter(parameter, f"sd({_effect_name(name, term.group)})") for name in design.names])
        pairs = itertools.combinations(design.names, 2)
        correlations = add([_of_parameter(parameter, f"cor({a},{b}|{term.group})") for a, b in pairs])
        random.append(RandomPart(term.group, design, sds, correlations, None, parameter))
    for position, part in enumerate(random):
        if part.group in kept:
            effects = [_of_parameter(part.parameter, _effect_name(name, part.group)) for name in part.design.names]
            modes = add([f"{effect}[{level}]" for level in kept[part.group] for effect in effects])
            random[position] = part._replace(modes=modes)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ModelError(
            f"{spec.place}: two parameters would be named {listing(twice)}. Remove one of their terms, "
            "or derive the column under another name."
        )
    return Regression(spec, family_of(spec), bases, ranges, kept, linear, tuple(random), tuple(names), empty)


def _of_parameter(parameter: str, name: str) -> str:
    return name if parameter == "mu" else f"{parameter}.{name}"


def _effect_name(column: str, group: str) -> str:
    return group if column == "Intercept" else f"{column}|{group}"
