"""Meshes, and the state space: every stage's cells laid end to end in one vector."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy.special import roots_hermitenorm

from ipmstats.arrays import Array
from ipmstats.errors import LimitError
from ipmstats.model.description import Description
from ipmstats.model.states import Age, Latent

if TYPE_CHECKING:
    import pandas as pd

MAX_CELLS = 2_000_000

Scale = Literal["raw", "positive", "any"]


@dataclass(frozen=True)
class Mesh:
    """Equal bins for a trait. A whole-number trait has a bin around each number.

    ``nodes`` is the number of starting points within a bin over which ``bin_to_bin`` averages.
    ``scale`` is "raw" for a trait that plainly cannot be negative, "positive" for one that is positive in the data
    but may be a logarithm, and otherwise "any".
    """

    lower: float
    upper: float
    points: int
    rule: str
    eviction: str
    whole: bool = False
    nodes: int = 1
    scale: Scale = field(default="any", compare=False)

    @property
    def width(self) -> float:
        return (self.upper - self.lower) / self.points

    @property
    def edges(self) -> Array:
        return self.lower + self.width * np.arange(self.points + 1)

    @property
    def centres(self) -> Array:
        return self.lower + self.width * (np.arange(self.points) + 0.5)


@dataclass(frozen=True)
class Block:
    """A stage's part of the vector, in C order over ``states``."""

    states: tuple[str, ...]
    shape: tuple[int, ...]
    offset: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cells(self) -> slice:
        return slice(self.offset, self.offset + self.size)


class StateSpace:
    """A vector holds numbers of individuals in cells, not densities.

    points: each state's classes. Those of a latent state are standard normal scores.
    newborn: the chances of each latent state's classes at birth (Gauss-Hermite weights).
    """

    def __init__(self, description: Description, meshes: Mapping[str, Mesh]) -> None:
        self.meshes = meshes
        self.points: dict[str, Array] = {}
        self.newborn: dict[str, Array] = {}
        for name, state in description.states.items():
            if isinstance(state, Age):
                self.points[name] = np.arange(state.first, state.last + 1.0)
            elif isinstance(state, Latent):
                self.points[name], weights = roots_hermitenorm(state.points)
                self.newborn[name] = weights / weights.sum()
            else:
                self.points[name] = meshes[name].centres
        self.blocks: dict[str, Block] = {}
        self.size = 0
        for name, stage in description.stages.items():
            # Traits go last, so that growth acts on contiguous memory.
            states = tuple(sorted(stage.states, key=lambda state: (state in meshes, state in self.newborn)))
            self.blocks[name] = Block(states, tuple(len(self.points[state]) for state in states), self.size)
            self.size += self.blocks[name].size
            if self.size > MAX_CELLS:
                sizes = " x ".join(f"{len(self.points[state]):,} {state}" for state in states)
                raise LimitError(
                    f"states: {sizes} brings the state space to {self.size:,} cells, past the limit of "
                    f"{MAX_CELLS:,}. Use fewer points or ages."
                )

    def widths(self) -> Array:
        """Each cell's volume in its continuous traits, which turns numbers into densities."""
        volumes = [
            math.prod(self.meshes[state].width for state in block.states if state in self.meshes)
            for block in self.blocks.values()
        ]
        return np.repeat(np.array(volumes, dtype=float), [block.size for block in self.blocks.values()])

    def cells(self, points: Mapping[str, Array]) -> pd.DataFrame:
        """A row for each cell: its stage, and its value of each state, or NaN where its stage has none."""
        import pandas as pd

        sizes = [block.size for block in self.blocks.values()]
        columns = {"stage": np.repeat(np.array(list(self.blocks), dtype=object), sizes)}
        columns |= {state: np.full(self.size, np.nan) for state in self.points}
        for block in self.blocks.values():
            grids = np.meshgrid(*(points[state] for state in block.states), indexing="ij")
            for state, grid in zip(block.states, grids, strict=True):
                columns[state][block.cells] = grid.ravel()
        return pd.DataFrame(columns)
