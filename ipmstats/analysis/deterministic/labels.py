"""Labels for vectors over the cells of a state space, and their margins over any states."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import ModelError, suggest
from ipmstats.kernels.scope import latent_sd
from ipmstats.kernels.structure import Structure
from ipmstats.model.dependencies import STAGE
from ipmstats.model.states import Latent

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Margin:
    """The classes into which some states sort the cells. Cells whose stage lacks a state have NaN for it.

    codes: each cell's class. labels: each class's value of each state. widths: its extent in continuous states.
    """

    codes: Array
    labels: Mapping[str, Array]
    widths: Array

    def __len__(self) -> int:
        return len(self.widths)

    @property
    def index(self) -> pd.Index:
        import pandas as pd

        if len(self.labels) > 1:
            return pd.MultiIndex.from_arrays(list(self.labels.values()), names=list(self.labels))
        ((name, values),) = self.labels.items()
        return pd.Index(values, name=name)

    def sum(self, values: Array) -> Array:
        """The sum within each class, over the last axis."""
        sums = [np.bincount(self.codes, row, len(self)) for row in np.reshape(values, (-1, len(self.codes)))]
        return np.reshape(sums, (*np.shape(values)[:-1], len(self)))

    def shares(self, weights: Array) -> Array:
        """Each cell's share of its class's weight. The cells of a class with no weight share alike."""
        weights = np.where(self.sum(weights)[self.codes] > 0, weights, 1.0)
        return weights / self.sum(weights)[self.codes]


@dataclass(frozen=True, eq=False)
class Labels:
    """Names the cells of a structure. The parameters set the units of latent states."""

    structure: Structure
    parameters: Array

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """What it takes to name a cell: the stage, if there are several, and each state."""
        model = self.structure.description
        return ((STAGE,) if len(model.stages) > 1 or not model.states else ()) + tuple(model.states)

    @property
    def main(self) -> str:
        """The first trait or, failing that, the first of ``names``."""
        return next(iter(self.structure.space.meshes), self.names[0])

    def points(self, name: str) -> Array:
        """The value of each class of a state, or the names of the stages."""
        space = self.structure.space
        if name == STAGE:
            return np.array(list(space.blocks), dtype=object)
        if not isinstance(name, str) or name not in space.points:
            raise ModelError(f"There is no state {name!r}. {suggest(name, [*space.points, STAGE], 'states')}")
        return space.points[name] * self._unit(name)

    def widths(self, name: str) -> Array:
        """The extent of each class. That of a latent state's node is its weight over the normal density there."""
        space, count = self.structure.space, len(self.points(name))
        if name in space.meshes:
            return np.full(count, space.meshes[name].width)
        if name not in space.newborn or count == 1 or not self._unit(name):
            return np.ones(count)
        scores = space.points[name]
        exact = space.newborn[name] * math.sqrt(2 * math.pi) * np.exp(np.minimum(scores**2 / 2, 600))
        return np.where(np.abs(scores) < 30, exact, np.gradient(scores)) * abs(self._unit(name))

    def classes(self, name: str) -> Array:
        """Each cell's position in ``points(name)``, or -1 where its stage lacks the state."""
        space = self.structure.space
        classes = np.full(space.size, -1)
        for position, block in enumerate(space.blocks.values()):
            if name == STAGE:
                classes[block.cells] = position
            elif name in block.states:
                along = np.indices(block.shape, sparse=True)[block.states.index(name)]
                classes[block.cells] = np.broadcast_to(along, block.shape).ravel()
        return classes

    def values(self, name: str) -> Array:
        """Each cell's value of a state, or NaN where its stage has none."""
        return np.append(self.points(name), np.nan)[self.classes(name)]

    def margin(self, by: Sequence[str] = ()) -> Margin:
        """By these states and "stage" or, with none, cell by cell."""
        by = tuple(by) or self.names
        points = [np.append(self.points(name), np.nan) for name in by]
        if len(set(by)) < len(by):
            raise ModelError(f"A state is named twice in {', '.join(by)}. Name each once.")
        classes = [self.classes(name) % len(values) for name, values in zip(by, points, strict=True)]
        codes = np.zeros(self.structure.space.size, dtype=np.int64)
        for along, values in zip(classes, points, strict=True):
            _, first, codes = np.unique(codes * len(values) + along, return_index=True, return_inverse=True)
        labels = {name: values[along[first]] for name, values, along in zip(by, points, classes, strict=True)}
        widths = [np.append(self.widths(name), 1.0)[along[first]] for name, along in zip(by, classes, strict=True)]
        return Margin(codes, labels, np.prod(widths, axis=0))

    def total(self, values: Array, by: Sequence[str] = (), *, name: str, density: bool = False) -> pd.Series:
        """The sum of ``values`` in each class or, with ``density``, per unit of the continuous states."""
        import pandas as pd

        margin = self.margin(by)
        return pd.Series(margin.sum(values) / (margin.widths if density else 1.0), margin.index, name=name)

    def average(self, values: Array, weights: Array, by: Sequence[str] = (), *, name: str) -> pd.Series:
        """The mean of ``values`` in each class, over individuals in numbers ``weights``."""
        import pandas as pd

        margin = self.margin(by)
        return pd.Series(margin.sum(values * margin.shares(weights)), margin.index, name=name)

    def moments(self, numbers: Array, state: str) -> tuple[float, float] | None:
        """The mean and variance of a state among the individuals that have it, or None if there are none."""
        values = self.values(state)
        values, numbers = values[~np.isnan(values)], numbers[~np.isnan(values)]
        if not numbers.sum() > 0:
            return None
        mean = float(numbers @ values / numbers.sum())
        return mean, float(numbers @ (values - mean) ** 2 / numbers.sum())

    def _unit(self, name: str) -> float:
        state = self.structure.description.states[name]
        return latent_sd(self.structure.vital, state, self.parameters) if isinstance(state, Latent) else 1.0
