"""From the scale of a fitted response, such as an increment or a log, back to the trait."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ipmstats.arrays import Array
from ipmstats.kernels.space import Mesh
from ipmstats.model.outcomes import Transform

_REACH = 100  # How many times the mesh's range is searched beyond each limit.


def to_response(transform: Transform | None, trait: Array | float, states: Mapping[str, Array]) -> Array:
    if transform is None:
        return np.asarray(trait, dtype=float)
    return transform.response.evaluate({**states, transform.column: trait})


def to_trait(transform: Transform | None, response: Array, states: Mapping[str, Array], mesh: Mesh) -> Array:
    """By bisection, outward from a point where the transform is defined, as far as it is defined and monotone."""
    if transform is None:
        return response
    start, at_start, sign = _starting_points(transform, states, mesh)
    way = np.where(sign * (response - at_start) > 0, 1.0, -1.0)
    near, far = np.broadcast_to(start, way.shape), (mesh.lower + mesh.upper) / 2 + way * _reach(mesh)
    at_near = np.broadcast_to(at_start, way.shape)
    for _ in range(64):
        trial = (near + far) / 2
        at_trial = to_response(transform, trial, states)
        short = (way * sign * (response - at_trial) >= 0) & (way * sign * (at_trial - at_near) >= 0)
        near, far, at_near = (
            np.where(short, trial, near),
            np.where(short, far, trial),
            np.where(short, at_trial, at_near),
        )
    return near


def _reach(mesh: Mesh) -> float:
    return _REACH * (mesh.upper - mesh.lower)


def _starting_points(transform: Transform, states: Mapping[str, Array], mesh: Mesh) -> tuple[Array, Array, Array]:
    """For each individual, a value of the trait where the transform is defined, with its value and direction there.

    The middle of the mesh will not always do: the log of an increment is defined only above the present size.
    """
    middle, step = (mesh.lower + mesh.upper) / 2, 1e-3 * mesh.width
    beside = [states[name] + side * step for name in sorted(transform.response.names - {transform.column})
              for side in (2, -2)]  # fmt: skip
    beyond = middle + _reach(mesh) * np.array([0.01, -0.01, 0.9, -0.9])
    start = value = sign = np.array(np.nan)
    trials: list[Array | float] = [middle, mesh.upper, mesh.lower, *beside, *mesh.centres, *beyond]
    for trial in trials:
        at_trial = to_response(transform, trial, states)
        with np.errstate(invalid="ignore"):
            rise = to_response(transform, trial + step, states) - at_trial
        new = np.isnan(start) & np.isfinite(rise)
        start, value = np.where(new, trial, start), np.where(new, at_trial, value)
        sign = np.where(new, np.sign(rise), sign)
        if not np.isnan(start).any():
            break
    return np.where(np.isnan(start), middle, start), value, sign
