"""Eviction: growth and births that fall beyond the mesh, and what that does to lambda."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.arrays import Array
from ipmstats.errors import ModelError
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.mesh_diagnostics import eviction_chances
from ipmstats.kernels.space import Mesh
from ipmstats.kernels.structure import Structure
from ipmstats.model.states import EVICTIONS
from ipmstats.results import Block, Plottable

if TYPE_CHECKING:
    import pandas as pd


class EvictionLoss(NamedTuple):
    """What one path loses from one trait's mesh, for each cell of its source stage.

    below, above: the chances of falling off each end of the mesh.
    flow: the numbers that take the path at the stable structure.
    """

    path: str
    state: str
    cells: slice
    below: Array
    above: Array
    flow: Array


def losses(kernel: ConstantKernel, meshes: Mapping[str, Mesh] | None = None) -> Iterator[EvictionLoss]:
    """The losses from every mesh or, for the traits of ``meshes`` alone, past the limits of those."""
    kernels = kernel.kernels
    structure = kernels.structure
    for step, plan in enumerate(structure.program.steps):
        if structure.transition_terms[step] and (meshes is None or plan.state in meshes):
            path = list(structure.description.paths).index(plan.path)
            cells = structure.space.blocks[structure.paths[path].source].cells
            weights = kernel.chances[:, None] * (kernels.factors.rates(path) + 1e-300)
            sides = eviction_chances(kernels, step, meshes[plan.state] if meshes else None)
            below, above = ((weights * side).sum(axis=0) / weights.sum(axis=0) for side in sides)
            yield EvictionLoss(
                plan.path, plan.state, cells, below, above, weights.sum(axis=0) * kernel.stable_structure[cells]
            )


def growth_by_handling(
    kernel: ConstantKernel, meshes: Mapping[str, Mesh] | None = None, only: str | None = None
) -> dict[str, float]:
    """Lambda under each way of handling eviction, on the kernel's meshes or others, for every trait or only one.

    It is NaN where the model would be refused, as it is if the midpoint rule puts survival over 1.
    """
    kernels, rates = kernel.kernels, {}
    present = kernels.structure.space.meshes
    for handling in EVICTIONS:
        other = {
            name: replace(mesh, eviction=handling) if only in (None, name) else mesh
            for name, mesh in (meshes or present).items()
        }
        try:
            rebuilt = Kernels(Structure(kernels.structure.vital, other), kernels.parameters, kernels.conditions)
            rates[handling] = (kernel if other == present else ConstantKernel(rebuilt, kernel.chances)).growth_rate
        except ModelError:
            rates[handling] = np.nan
    return rates


def growth_in_words(rates: Mapping[str, float]) -> str:
    return ", ".join(f"{rate:.4f} with eviction = {name!r}" for name, rate in rates.items() if np.isfinite(rate))


@dataclass(frozen=True, repr=False, eq=False)
class Eviction(Plottable):
    """What falls beyond the mesh, and what that does to lambda. ``Fit.eviction`` makes one.

    Attributes
    ----------
    by_size : pandas.DataFrame
        A row for each ``path``, trait (``state``) and current ``value`` of that trait, with the chances of falling
        ``below`` and ``above`` the mesh.
    shares : pandas.DataFrame
        A row for each path and trait. ``below`` and ``above`` are shares of all who take the path at the stable
        structure, and ``worst`` is the greatest loss from any one value of the trait.
    growth_rates : pandas.Series
        Lambda of the mean kernel under each way of handling eviction: "truncate", "clamp" and "none". It is NaN
        for a handling under which the model would be refused.

    Examples
    --------
    >>> fit.eviction().shares
    """

    by_size: pd.DataFrame
    shares: pd.DataFrame
    growth_rates: pd.Series

    def _blocks(self) -> Sequence[Block]:
        return [
            "Eviction",
            "Shares that fall off the mesh, at the stable structure and from the worst size:",
            self.shares,
            "Lambda when they are spread over the mesh (truncate), put in its end bins (clamp), or lost (none):",
            self.growth_rates.to_frame().T,
        ]


def report_eviction(kernel: ConstantKernel) -> Eviction:
    import pandas as pd

    cells = kernel.kernels.structure.cells(kernel.kernels.parameters)
    by_size, shares = [], []
    for loss in losses(kernel):
        weight = loss.flow + 1e-200
        rows = pd.DataFrame({"value": cells[loss.state].to_numpy()[loss.cells], "weight": weight})
        sums = rows.assign(below=weight * loss.below, above=weight * loss.above).groupby("value", dropna=False).sum()
        table = sums[["below", "above"]].div(sums["weight"], axis="index")
        by_size += [(loss.path, loss.state, *row) for row in table.itertuples()]
        shares.append(
            (loss.path, loss.state, *(sums[["below", "above"]].sum() / weight.sum()), table.sum(axis=1).max())
        )
    return Eviction(
        pd.DataFrame(by_size, columns=["path", "state", "value", "below", "above"]),
        pd.DataFrame(shares, columns=["path", "state", "below", "above", "worst"]).set_index(["path", "state"]),
        pd.Series(growth_by_handling(kernel), name="lambda", dtype=np.float64),
    )
