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
    """By bisection, outward from the middle of the mesh, as far as the transform is defined and monotone."""
    if transform is None:
        return response
    middle, reach = (mesh.lower + mesh.upper) / 2, _REACH * (mesh.upper - mesh.lower)
    at_middle = to_response(transform, middle, states)
    sign = np.sign(to_response(transform, middle + 1e-3 * mesh.width, states) - at_middle)
    way = np.where(sign * (response - at_middle) > 0, 1.0, -1.0)
    near, far = np.full(way.shape, middle), middle + way * reach
    at_near = np.broadcast_to(at_middle, way.shape)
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
