"""Where the transitions of a kernel fall relative to the mesh: their quantiles, spread and eviction."""

from __future__ import annotations

import numpy as np

from ipmstats.arrays import Array
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.discretise import Bins, evicted
from ipmstats.kernels.space import Mesh
from ipmstats.kernels.structure import TransitionTerm
from ipmstats.kernels.transforms import to_trait

_ONE_SD = 0.158655


def quantiles(kernels: Kernels, step: int, term: TransitionTerm, tail: float) -> tuple[Array, Array]:
    """The values of the trait that cut off this much of each tail, on the path's grid."""
    family, parameters = kernels.distribution(term)
    transform = kernels.structure.vital.transforms.get((term.rate, kernels.structure.program.steps[step].state))
    with np.errstate(all="ignore"):
        a, b = (
            to_trait(transform, family.quantile(np.array(q), parameters), term.grid.points, term.bins.mesh)
            for q in (tail, 1 - tail)
        )
    return np.minimum(a, b), np.maximum(a, b)


def robust_sd(kernels: Kernels, step: int, term: TransitionTerm) -> Array:
    """Half the width of the middle 68%: the SD, for a normal distribution."""
    low, high = quantiles(kernels, step, term, _ONE_SD)
    return (high - low) / 2


def eviction_chances(kernels: Kernels, step: int, mesh: Mesh | None = None) -> tuple[Array, Array]:
    """(rows or 1, cells of the source stage): the chances that a step falls below and above its mesh, or another."""
    structure = kernels.structure
    below = above = np.zeros(())
    for term in structure.transition_terms[step]:
        transform = structure.vital.transforms.get((term.rate, structure.program.steps[step].state))
        bins = term.bins if mesh is None else Bins.on_scale(mesh, transform, term.grid.points)
        under, over = evicted(kernels.distribution(term), bins)
        below, above = below + term.weight * under, above + term.weight * over
    return over_source_cells(kernels, step, np.asarray(below)), over_source_cells(kernels, step, np.asarray(above))


def over_source_cells(kernels: Kernels, step: int, value: Array) -> Array:
    """A value on a path's grid, averaged over the next values of the traits drawn before this step."""
    structure = kernels.structure
    steps = structure.program.steps
    source = structure.description.paths[steps[step].path].source
    axes = structure.axes(source)
    value = value.reshape((1,) * (len(axes) + 1 - value.ndim) + value.shape)
    for earlier in reversed(range(step)):
        arriving = (steps[earlier].state, True)
        if steps[earlier].path == steps[step].path and arriving in axes:
            axis = 1 + axes.index(arriving)  # type: ignore[arg-type]
            if value.shape[axis] > 1:
                chances = kernels.on_grid(earlier, kernels.factors.transitions(earlier)).swapaxes(axis, -1)[..., 0]
                value = (value * chances).sum(axis=axis, keepdims=True)
    return kernels.over_stage(value, source)
