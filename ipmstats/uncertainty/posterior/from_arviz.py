"""Chains from the ArviZ data that a user sampled from the PyMC model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import DataError, listing
from ipmstats.uncertainty.posterior.chains import Chains
from ipmstats.uncertainty.posterior.nuts import STATISTICS
from ipmstats.uncertainty.posterior.targets import Joint, Target
from ipmstats.uncertainty.posterior.with_detection import auxiliary_positions

_LEAST_DRAWS = 8


def read_chains(targets: Sequence[Target], data: Any) -> Chains:
    """Other variables, such as those that the user added, are passed over."""
    posterior = getattr(data, "posterior", None)
    if posterior is None or not {"chain", "draw"} <= set(posterior.sizes):
        raise DataError("These ArviZ data have no posterior by chain and draw. Give the result of pymc.sample.")
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    variables: dict[str, Array] = {}
    if shape[1] < _LEAST_DRAWS:
        raise DataError(f"Each chain has {shape[1]} draws, and at least {_LEAST_DRAWS} are needed. Sample for longer.")
    for target in targets:
        own: dict[str, Array] = {}
        for rate in target.rates:
            own |= {name: np.full(shape, value) for name, value in rate.constants.items() if name not in posterior}
            own |= {x: _read(posterior, x) for x in (*rate.estimates, *rate.smooth_sds) if x not in own}
            for names, levels in zip(rate.effects, rate.levels, strict=True):
                own |= {name: _read(posterior, name, levels) for name in names}
        if isinstance(target, Joint):
            places = list(map(str, auxiliary_positions(target.block.joint)))
            own[target.auxiliary] = _read(posterior, target.auxiliary, places) if places else np.zeros((*shape, 0))
        variables |= target.constrained(own)
    found = getattr(data, "sample_stats", {})
    statistics = {x: 1.0 * found[x].transpose("chain", "draw").values for x in STATISTICS if x in found}
    return Chains(targets, variables, {x: y for x, y in statistics.items() if y.shape == shape}, imported=True)


def _read(posterior: Any, name: str, levels: Sequence[str] | None = None) -> Array:
    """Levels are matched by their labels."""
    if name not in posterior:
        raise DataError(
            f"The ArviZ data have no variable '{name}'. Sample the model that this fit's pymc_model() gives, and keep "
            "all its variables. For draws of only some rates, give a table."
        )
    variable = posterior[name].transpose("chain", "draw", ...)
    if variable.ndim != 2 + (levels is not None):
        wanted = "one number" if levels is None else "one number for each level"
        raise DataError(f"Variable '{name}' has the dimensions {listing(variable.dims)}. Give {wanted} in each draw.")
    values = np.asarray(variable.values, dtype=float)
    if levels is not None:
        labels = {str(label): k for k, label in enumerate(variable[variable.dims[-1]].values)}
        if missing := [level for level in levels if level not in labels]:
            raise DataError(f"Variable '{name}' lacks the levels {listing(missing)}. Sample this fit's own model.")
        values = values[..., [labels[level] for level in levels]]
    if (~np.isfinite(values) | (".sd(" in name) & (values < 0) | (".cor(" in name) & (np.abs(values) > 1)).any():
        raise DataError(f"Variable '{name}' has draws that it cannot have, such as NaN or an SD below 0. Correct them.")
    return values
