"""From a distribution to the chance of arriving in each bin of a mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import ModelError
from ipmstats.kernels.scope import Distribution
from ipmstats.kernels.space import Mesh
from ipmstats.model.outcomes import Transform

# Smaller chances are set to 0, since arithmetic on subnormal numbers is slow.
_NEGLIGIBLE = 1e-100


@dataclass(frozen=True, eq=False)
class Bins:
    """A mesh on the scale of a rate's response. The last axis runs over bins or edges.

    log_widths: the log of each bin's width times the Jacobian at its centre.
    """

    mesh: Mesh
    edges: Array
    centres: Array
    log_widths: Array | float
    falling: bool = False

    @classmethod
    def on_scale(cls, mesh: Mesh, transform: Transform | None, states: Mapping[str, Array]) -> Bins:
        if transform is None:
            return cls(mesh, mesh.edges, mesh.centres, np.log(mesh.width))
        values = {name: states[name][..., None] for name in transform.response.names - {transform.column}}

        def response(points: Array) -> Array:
            return transform.response.evaluate({**values, transform.column: points})

        edges, centres, step = response(mesh.edges), response(mesh.centres), 1e-5 * mesh.width
        with np.errstate(all="ignore"):
            slope = (response(mesh.centres + step) - response(mesh.centres - step)) / (2 * step)
            log_widths = np.log(np.abs(slope) * mesh.width)
        defined = np.isfinite(slope)
        falling = bool(np.any(slope[defined] < 0))
        if not defined.any() or (falling and np.any(slope[defined] > 0)):
            raise ModelError(
                f"{transform.response.place}: {transform.response} must only rise or only fall with "
                f"{transform.column} between {mesh.lower:g} and {mesh.upper:g}. Narrow the mesh."
            )
        # Where the transform is undefined, as a log is below 0, nothing arrives.
        undefined = np.isnan(edges)
        beyond = np.where((np.cumsum(~undefined, axis=-1) == 0) != falling, -np.inf, np.inf)
        return cls(
            mesh,
            np.where(undefined, beyond, edges),
            np.where(defined, centres, 1.0),
            np.where(defined, log_widths, -np.inf),
            falling,
        )


def bin_probabilities(distribution: Distribution, bins: Bins) -> Array:
    """The chance of each bin, on a new last axis, after the mesh's handling of eviction."""
    mesh = bins.mesh
    with np.errstate(all="ignore"):
        if mesh.rule == "midpoint":
            mass = _by_density(distribution, bins, rescale=False)
        else:
            mass = _by_cdf(distribution, bins)
        if mesh.eviction == "clamp":
            below, above = evicted(distribution, bins)
            mass[..., 0] += below
            mass[..., -1] += above
        if mesh.eviction != "none":
            total = mass.sum(axis=-1, keepdims=True)
            if (mesh.rule, mesh.eviction) == ("midpoint", "truncate") and not 1e-10 < total.min() <= total.max() < 1e10:
                mass = _by_density(distribution, bins, rescale=True)
                total = mass.sum(axis=-1, keepdims=True)
            if not np.all(total > _NEGLIGIBLE):
                mass = np.where(total > _NEGLIGIBLE, mass, _far_outside(distribution, bins))
                total = mass.sum(axis=-1, keepdims=True)
            mass *= 1 / total
    mass[mass < _NEGLIGIBLE] = 0.0
    return mass


def evicted(distribution: Distribution, bins: Bins) -> tuple[Array, Array]:
    """The chances of falling below and above the mesh."""
    family, parameters = distribution
    first, last = bins.edges[..., 0], bins.edges[..., -1]
    with np.errstate(all="ignore"):
        if bins.falling:
            return family.sf(first, parameters), family.cdf(last, parameters)
        return family.cdf(first, parameters), family.sf(last, parameters)


def _along_bins(distribution: Distribution) -> dict[str, Array]:
    return {name: np.asarray(value)[..., None] for name, value in distribution.parameters.items()}


def _by_density(distribution: Distribution, bins: Bins, *, rescale: bool) -> Array:
    """The midpoint rule. With ``rescale`` only proportions matter, so nothing need underflow."""
    log_mass = distribution.family.log_density(bins.centres, _along_bins(distribution))
    if np.ndim(bins.log_widths) or not (rescale or bins.mesh.eviction == "truncate"):
        log_mass = log_mass + bins.log_widths
    if rescale:
        log_mass -= log_mass.max(axis=-1, keepdims=True)
    # exp is slow where its result is subnormal.
    return np.exp(np.maximum(log_mass, -300.0, out=log_mass), out=log_mass)


def _by_cdf(distribution: Distribution, bins: Bins) -> Array:
    """Differences of the distribution function, taken in the nearer tail so that they do not cancel."""
    family, parameters = distribution.family, _along_bins(distribution)
    lower, upper = family.cdf(bins.edges, parameters), family.sf(bins.edges, parameters)
    return np.abs(np.where(lower[..., 1:] < 0.5, np.diff(lower), np.diff(upper)))


def _far_outside(distribution: Distribution, bins: Bins) -> Array:
    """Proportions where next to nothing falls on the mesh: by density, or else all in the nearer end bin."""
    mass = _by_density(distribution, bins, rescale=True)
    below, above = evicted(distribution, bins)
    ends = np.zeros_like(mass)
    ends[..., 0], ends[..., -1] = below, above
    return np.where(np.isnan(mass).any(axis=-1, keepdims=True), ends, mass)
