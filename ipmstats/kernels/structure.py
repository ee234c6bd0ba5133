"""The fixed structure of a model: all about its kernels that does not depend on the parameters."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError
from ipmstats.kernels.density import factor_density
from ipmstats.kernels.discretise import Bins
from ipmstats.kernels.program import Axis, Program, Step
from ipmstats.kernels.scope import Grid, latent_sd, shifted_grid
from ipmstats.kernels.space import Mesh, StateSpace
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.paths import Path
from ipmstats.model.states import Covariates, Latent

if TYPE_CHECKING:
    import pandas as pd

MAX_FACTOR_NUMBERS = 100_000_000


@dataclass(frozen=True, eq=False)
class TransitionTerm:
    """One term of a transition: a rate of a mixture, from one starting point within the bins."""

    weight: float
    rate: str
    grid: Grid
    bins: Bins


class Structure:
    """Everything about a model's kernels that does not depend on the parameters.

    grids: the grid on which each path's rate is evaluated.
    stage_grids: the grid on which the totals are evaluated in each stage.
    transition_terms: the terms that sum to each step's transition; none where the step draws a latent state.
    births: a mask of the paths that are births.
    density_factors: the factors by which density scales the paths, or None unless that is all that it does.
    """

    def __init__(self, vital: VitalRates, meshes: Mapping[str, Mesh]) -> None:
        self.vital = vital
        self.dependencies = dependencies = vital.dependencies
        self.description = model = vital.description
        self.space = StateSpace(model, meshes)
        self.paths = tuple(model.paths.values())
        self.births = np.array([path.birth for path in self.paths])
        self.arriving = sorted(
            {dependencies.next_states[name] for name in dependencies.used & dependencies.next_states.keys()}
        )
        self._grids: dict[object, Grid] = {}
        self.grids = [self._grid(path.source, path.covariates) for path in self.paths]
        self.stage_grids = {name: self._grid(name, stage.covariates) for name, stage in model.stages.items()}
        self.program = Program(model, self.space, {path.name: self._draws(path) for path in self.paths})
        sizes = [math.prod(step.shape) // step.shape[1] for step in self.program.steps]
        self.numbers_per_row = sum(sizes) + sum(self.space.blocks[path.source].size for path in self.paths)
        self.check_size(max(len(vital.years), 1))
        self.transition_terms = [self._transition_terms(step) for step in self.program.steps]
        self.density_factors = factor_density(dependencies) if dependencies.density_dependent else None

    def with_program(self, program: Program) -> Structure:
        """This structure under another model's plan, whose transitions rest on at least the same states."""
        other = copy.copy(self)
        other.program, other.transition_terms = program, [self._transition_terms(step) for step in program.steps]
        return other

    def require_split(self, result: str) -> None:
        """Refuse to give ``result`` for a matrix model that does not separate survival from births."""
        if any(path.unsplit for path in self.paths):
            raise AnalysisError(
                f"{result} needs to know which entries are survival and which are births, and this model does not "
                "say. Give them apart: by the kind of each path, or as in Model.from_matrices(survival, births). "
                "In an imported model, a caution says why they were not split.",
                code="unsplit",
            )

    def check_size(self, rows: int) -> None:
        if rows * self.numbers_per_row > MAX_FACTOR_NUMBERS:
            raise LimitError(
                f"states: the kernels of {rows:,} year types would hold {rows * self.numbers_per_row:,} numbers, "
                f"past the limit of {MAX_FACTOR_NUMBERS:,}. Use fewer points, or let each transition depend on "
                "fewer states."
            )

    def axes(self, stage: str) -> list[Axis]:
        """The axes of a stage's grid, after the first."""
        now = [Axis(state) for state in self.space.blocks[stage].states]
        return now + [Axis(state, True) for state in self.arriving]

    def cells(self, parameters: Array) -> pd.DataFrame:
        """A row for each cell, with its stage and states. A latent state is in its own units."""
        points = dict(self.space.points)
        for name, state in self.description.states.items():
            if isinstance(state, Latent):
                points[name] = points[name] * latent_sd(self.vital, state, parameters)
        return self.space.cells(points)

    def _grid(self, stage: str, covariates: Covariates) -> Grid:
        key = (stage, tuple(sorted(covariates.items())))
        if key not in self._grids:
            axes = self.axes(stage)
            points = {}
            for axis in axes:
                aliases = [alias for alias, state in self.dependencies.next_states.items() if state == axis.state]
                shape = [1, *(-1 if other == axis else 1 for other in axes)]
                for name in aliases if axis.arriving else [axis.state]:
                    points[name] = self.space.points[axis.state].reshape(shape)
            self._grids[key] = Grid(stage, points, 1 + len(axes), covariates)
        return self._grids[key]

    def _draws(self, path: Path) -> dict[str, frozenset[Axis]]:
        dependencies, traits = self.dependencies, {}
        for state in dependencies.next_order[path.name]:
            names = set(dependencies.needs[path.next[state]])
            for _, part in dependencies.parts(path.next[state]):
                if transform := self.vital.transforms.get((part.name, state)):
                    names |= transform.response.names - {transform.column}
                    dependencies.check_stage(path, transform.response.place, frozenset(names), path.next)
            traits[state] = frozenset(
                Axis(name) if name in self.description.states else Axis(dependencies.next_states[name], True)
                for name in names
                if dependencies.kinds.get(name) == "states"
            )
        target = self.space.blocks[path.target].states
        latents = {
            state: frozenset[Axis]() for state in target if state in self.space.newborn and state not in path.kept
        }
        # Latent states are drawn last where that keeps the arrays small, and first where it keeps them in order.
        return traits | latents if any(traits.values()) else latents | traits

    def _transition_terms(self, step: Step) -> list[TransitionTerm]:
        path = self.description.paths[step.path]
        if step.state not in path.next:
            return []
        mesh, grid = self.space.meshes[step.state], self._grid(path.source, path.covariates)
        starts = [(1.0, grid)]
        if mesh.nodes > 1 and Axis(step.state) in step.axes:
            nodes, weights = np.polynomial.legendre.leggauss(mesh.nodes)
            starts = [
                (weight / 2, shifted_grid(grid, step.state, node * mesh.width / 2))
                for node, weight in zip(nodes, weights, strict=True)
            ]
        return [
            TransitionTerm(
                share * weight,
                part.name,
                start,
                Bins.on_scale(mesh, self.vital.transforms.get((part.name, step.state)), start.points),
            )
            for share, part in self.dependencies.parts(path.next[step.state])
            for weight, start in starts
            if share > 0
        ]
