"""The one kernel builder: a structure, a parameter vector and conditions give the factors of the kernels."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import ModelError
from ipmstats.kernels import loops
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.discretise import bin_probabilities
from ipmstats.kernels.operator import Factors, Operator
from ipmstats.kernels.scope import Distribution, Grid, Scope
from ipmstats.kernels.structure import Structure, TransitionTerm
from ipmstats.rates.empty_cells import explain

ROUNDING = 1e-9
QUADRATURE = 1e-3  # The midpoint rule may put a sound model's survival this far over 1.


class Kernels:
    """A kernel for each row of the conditions. Nothing is computed until it is asked for.

    A density-dependent model needs its totals among the conditions, unless ``factor_density`` is set. The rates then
    lack their density factors, which ``scales`` gives for any totals.
    """

    def __init__(
        self, structure: Structure, parameters: Array, conditions: Conditions, *, factor_density: bool = False
    ) -> None:
        self.structure, self.parameters, self.conditions = structure, parameters, conditions
        self.density_factors = structure.density_factors if factor_density else None
        self._scopes: dict[Grid, Scope] = {}

    def scope(self, grid: Grid) -> Scope:
        if grid not in self._scopes:
            self._scopes[grid] = Scope(self.structure.vital, grid, self.parameters, self.conditions)
        return self._scopes[grid]

    def changed(self, owner: str, parameters: Array, conditions: Conditions) -> Kernels:
        """These kernels after a change to one rate, parameter or total, reusing what does not rest on it."""
        other = Kernels(self.structure, parameters, conditions, factor_density=self.density_factors is not None)
        other._scopes = {grid: scope.changed(owner, parameters, conditions) for grid, scope in self._scopes.items()}
        return other

    @functools.cached_property
    def factors(self) -> Factors:
        structure = self.structure
        structure.check_size(self.conditions.rows)
        rates = [self.path_rate(path) for path in range(len(structure.paths))]
        self.check_rates(rates, not self.density_factors)
        transitions = [self.transition(step) for step in range(len(structure.transition_terms))]
        factors = Factors.pack(structure.program, rates + transitions)
        self._check_binned_survival(factors, range(self.conditions.rows), None)
        return factors

    def row_operator(self, row: int, scales: Array | float = 1.0) -> Operator:
        """The kernel of one row of the conditions, with each path multiplied by its entry of ``scales``."""
        weights = np.zeros((self.conditions.rows, len(self.structure.paths)))
        weights[row] = scales
        return Operator(self.factors, weights)

    def apply_each_row(self, vector: Array, *, transpose: bool = False) -> Array:
        """Apply each row's kernel to the same vector, giving an array of (rows, cells)."""
        rows = range(self.conditions.rows)
        return np.array([self.row_operator(row).apply(vector, transpose=transpose) for row in rows])

    def path_rate(self, position: int) -> Array:
        """One path's rate, as (rows or 1, cells of the source stage). It is not checked for being valid."""
        path = self.structure.paths[position]
        expression = self.density_factors.by_state[path.name] if self.density_factors else path.rate
        rate = self.scope(self.structure.grids[position]).evaluate(expression, path.name)
        totals = [
            self.conditions.values[name] for name in self.structure.description.totals if name in self.conditions.values
        ]
        rate = self.over_stage(rate, path.source)
        if totals and not np.isfinite(rate).all():
            # A share of an empty total, such as recruits / seeds in a year without seeds, is nobody's.
            rate = np.where(~np.isfinite(rate) & (np.array(totals) == 0).any(axis=0)[:, None], 0.0, rate)
        return rate

    def over_stage(self, value: Array, stage: str) -> Array:
        """A value on a stage's grid, written out as (rows or 1, cells)."""
        shape = self.structure.space.blocks[stage].shape + (1,) * len(self.structure.arriving)
        out = np.empty((len(value) if np.ndim(value) > len(shape) else 1, *shape))
        out[...] = value
        return out.reshape(len(out), -1)

    def distribution(self, term: TransitionTerm) -> Distribution:
        return self.scope(term.grid).distribution(term.rate)

    def arrange(self, step: int, chances: Array) -> Array:
        """Chances on a path's grid, with the bins last, as (rows or 1, b, i, j)."""
        plan = self.structure.program.steps[step]
        order, shape = self._arrangement(step)
        chances = chances.reshape((1,) * (len(shape) + 2 - chances.ndim) + chances.shape)
        chances = np.broadcast_to(chances, (len(chances), *shape, plan.shape[3]))
        return chances.transpose(order).reshape(len(chances), plan.shape[0], *plan.shape[2:])

    def on_grid(self, step: int, arranged: Array) -> Array:
        """The inverse of ``arrange``."""
        order, shape = self._arrangement(step)
        whole = (len(arranged), *shape, arranged.shape[-1])
        return arranged.reshape([whole[axis] for axis in order]).transpose(np.argsort(order))

    def _arrangement(self, step: int) -> tuple[list[int], list[int]]:
        structure = self.structure
        plan = structure.program.steps[step]
        axes = structure.axes(structure.description.paths[plan.path].source)
        order = [1 + axes.index(axis) for axis in (*plan.axes, *(a for a in axes if a not in plan.axes))]
        shape = [len(structure.space.points[axis.state]) if axis in plan.axes else 1 for axis in axes]
        return [0, *order, len(axes) + 1], shape

    def transition(self, step: int) -> Array:
        """One step's transition probabilities, summed over its terms, as (rows or 1, b, i, j)."""
        structure = self.structure
        plan = structure.program.steps[step]
        if not structure.transition_terms[step]:
            return structure.space.newborn[plan.state].reshape(1, 1, 1, -1)
        total = None
        for term in structure.transition_terms[step]:
            distribution = self.distribution(term)
            problem = distribution.family.invalid(distribution.parameters)
            chances = None if problem else bin_probabilities(distribution, term.bins)
            if chances is None or not np.isfinite(chances.sum()):
                raise ModelError(
                    f"rates.{term.rate}: on the mesh of path '{plan.path}', "
                    f"{problem or 'the distribution is not finite'}. Check its expressions, or narrow the "
                    "states' limits to where it is defined.",
                    code="bad-rate",
                )
            chances = chances if term.weight == 1 else term.weight * chances
            total = chances if total is None else total + chances
        assert total is not None
        return self.arrange(step, total)

    def total_weights(self, total: str) -> Array:
        """What one individual in each cell adds to a total, as (rows or 1, all cells)."""
        structure = self.structure
        expression = structure.description.totals[total]
        parts = {
            stage: self.over_stage(self.scope(grid).evaluate(expression, total), stage)
            for stage, grid in structure.stage_grids.items()
            if structure.dependencies.counts_in(total, stage)
        }
        weights = np.zeros((max(map(len, parts.values())), structure.space.size))
        for stage, part in parts.items():
            weights[:, structure.space.blocks[stage].cells] = part
            if not np.isfinite(part).all():
                where = self.locate(stage, part, ~np.isfinite(part))
                raise ModelError(f"totals.{total}: this is {where}. Make it finite for every state.", code="bad-rate")
        return weights

    @functools.cached_property
    def all_total_weights(self) -> Array:
        """The weights of every total, as (rows or 1, totals, all cells)."""
        weights = [self.total_weights(total) for total in self.structure.description.totals]
        if not weights:
            return np.empty((1, 0, self.structure.space.size))
        return np.stack(np.broadcast_arrays(*weights), axis=1)

    def with_totals_of(self, population: Array) -> Kernels:
        """The kernels of a single row, at the totals that this population gives."""
        kernels = self
        for total in self.structure.dependencies.total_order:
            conditions = kernels.conditions.with_values({total: kernels.total_weights(total) @ population})
            kernels = kernels.changed(total, self.parameters, conditions)
        return kernels

    @functools.cached_property
    def density_constants(self) -> Array:
        """The constants that the density factors' instructions use, as (rows, constants)."""
        assert self.density_factors is not None
        positions = list(self.structure.description.paths)
        constants = np.empty((self.conditions.rows, len(self.density_factors.constants)))
        for column, (path, expression) in enumerate(self.density_factors.constants):
            constants[:, column] = (
                self.scope(self.structure.grids[positions.index(path)]).evaluate(expression, path).ravel()
            )
        return constants

    def scales(self, rows: Array, totals: Array | None) -> Array:
        """(years, paths): the density factor of each path in each year, given that year's totals."""
        scales = np.ones((len(rows), len(self.structure.paths)))
        if self.density_factors:
            assert totals is not None
            loops.scales_at(self.density_factors.code, self.density_constants, rows, totals, scales)
        return scales

    def check_scales(self, rows: Array, scales: Array) -> None:
        """Check that the rates, with their density factors, are valid in the years where the factors are extreme."""
        if not self.density_factors:
            return
        wrong = ~(np.isfinite(scales) & (scales >= 0)).all(axis=1)
        years = set(np.flatnonzero(wrong)[:1])
        for path in np.flatnonzero(~self.structure.births):
            if (scales[:, path] != 1).any():
                order = np.argsort(-scales[:, path])
                years.update(order[np.unique(rows[order], return_index=True)[1]])
        for year in years:
            rates = [self.factors.rates(path) for path in range(self.factors.paths)]
            whole = [rate[[rows[year] % len(rate)]] * scale for rate, scale in zip(rates, scales[year], strict=True)]
            row = self.conditions.take(rows[[year]])
            Kernels(self.structure, self.parameters, row).check_rates(whole, True)
            self._check_binned_survival(self.factors, [rows[year]], scales[year])

    @functools.cached_property
    def _unscaled_steps(self) -> list[int]:
        """The steps of survival paths whose chances may sum to over 1, since nothing rescales the midpoint rule."""
        structure = self.structure
        return [
            step
            for step, terms in enumerate(structure.transition_terms)
            if terms and (terms[0].bins.mesh.rule, terms[0].bins.mesh.eviction) == ("midpoint", "none")
            if not structure.description.paths[structure.program.steps[step].path].birth
        ]

    def _check_binned_survival(self, factors: Factors, rows: Iterable[int], scales: Array | None) -> None:
        """Raise an error if the midpoint rule makes more survivors than there were individuals.

        Without ``scales``, paths that lack their density factors are left out.
        """
        structure, density = self.structure, self.density_factors
        totals = {step: factors.transitions(step).sum(axis=-1).max() for step in self._unscaled_steps}
        if max(totals.values(), default=0.0) <= 1 + QUADRATURE:
            return
        if scales is None:
            scales = np.array([not density or density.by_state[path.name] is path.rate for path in structure.paths])
        survival = np.zeros((self.conditions.rows, structure.space.size))
        for row in rows:
            weights = np.outer(np.arange(self.conditions.rows) == row, scales * ~structure.births).astype(float)
            survival[row] = Operator(factors, weights).apply(np.ones(structure.space.size), transpose=True)
        for stage, block in structure.space.blocks.items():
            part = survival[:, block.cells]
            if part.max() > 1 + QUADRATURE:
                plans = {step: structure.program.steps[step] for step in totals}
                leaving = [step for step in totals if structure.description.paths[plans[step].path].source == stage]
                step = max(leaving, key=totals.__getitem__)
                path, state = plans[step].path, plans[step].state
                raise ModelError(
                    f"paths.{path}: on the mesh, the chance of surviving is "
                    f"{self.locate(stage, part, part == part.max())}, and it must be 1 or less. Bins "
                    f"{structure.space.meshes[state].width:.3g} wide are too coarse for the midpoint rule, which makes "
                    f"the chances of '{structure.description.paths[path].next[state]}' sum to as much as "
                    f'{totals[step]:.4g}, and eviction = "none" does not rescale them. In states.{state}, use '
                    'rule = "bin_to_bin".',
                    code="bad-rate",
                )

    def _empty_cells(self, path: str) -> str:
        vital = self.structure.vital
        used = (x for name, x in vital.regressions.items() if name in vital.dependencies.path_needs[path])
        year = vital.description.environment.by
        return "".join(f" The cause may be {explain(cell, x.spec, year)}" for x in used for cell in x.empty[:3])

    def check_rates(self, rates: list[Array], whole: bool) -> None:
        """Raise an error unless every path's rate is finite and not negative, and survival is at most 1.

        Unless ``whole``, the rates lack their density factors, so density-dependent paths are left out of the sum.
        """
        structure = self.structure
        for path, rate in zip(structure.paths, rates, strict=True):
            if not (rate.min() >= 0 and rate.max() < np.inf):
                where = self.locate(path.source, rate, ~(np.isfinite(rate) & (rate >= 0)))
                gaps = self._empty_cells(path.name) if np.isnan(rate).any() else ""
                raise ModelError(
                    f"paths.{path.name}.rate: {path.rate} is {where}. A rate must be finite and not negative: "
                    f"bound it, as in max(0, ...), or narrow the states' limits to where it is defined.{gaps}",
                    code="bad-rate",
                )
        for stage in structure.space.blocks:
            leaving = {
                path.name: rate
                for path, rate in zip(structure.paths, rates, strict=True)
                if path.source == stage and not path.birth
                if whole or (self.density_factors and self.density_factors.by_state[path.name] is path.rate)
            }
            survival = functools.reduce(np.add, leaving.values(), np.zeros((1, 1)))
            if survival.max() > 1 + ROUNDING:
                where = self.locate(stage, survival, survival == survival.max())
                raise ModelError(
                    f"paths.{' + paths.'.join(leaving)}: the chance of surviving is {where}. Survival paths from "
                    "one state must sum to 1 or less. "
                    + (
                        f"The what-if scales {', '.join(self.conditions.scaled)}: use a smaller factor, or change a "
                        "coefficient."
                        if self.conditions.scaled
                        else "Check that no catastrophe scales survival past 1."
                        if structure.description.environment.catastrophes
                        else 'If a path makes new individuals, give it kind = "birth".'
                    ),
                    code="bad-rate",
                )

    def locate(self, stage: str, values: Array, wrong: Array) -> str:
        """The first wrong value, and where it is."""
        structure = self.structure
        row, cell = np.argwhere(wrong)[0]
        block = structure.space.blocks[stage]
        states = structure.cells(self.parameters).iloc[block.offset + cell]
        place = [f"{state} = {states[state]:.4g}" for state in block.states]
        if len(structure.space.blocks) > 1 or not place:
            place.insert(0, f"stage '{stage}'")
        if structure.vital.years and len(values) == self.conditions.rows:
            place.append(f"year {structure.vital.years[self.conditions.years[row]]}")
        return f"{values[row, cell]:.6g} at {', '.join(place)}"
