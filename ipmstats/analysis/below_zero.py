"""The warning that a model sends individuals to negative values of a trait that is positive."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.eviction import growth_by_handling, growth_in_words, losses
from ipmstats.errors import largest_change, warn
from ipmstats.kernels.positive_traits import logged_by_rates
from ipmstats.kernels.structure import Structure
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import Trait, next_names

# The share of a path that matters. A log that happens to be positive in the data may rightly send a few below 0.
_SHARE = {"raw": 1e-3, "positive": 0.05}
_NOTICEABLE = 1e-3  # A share of lambda.


def check_positive_traits(kernel: ConstantKernel) -> None:
    structure = kernel.kernels.structure
    meshes = structure.space.meshes
    for state, mesh in meshes.items():
        if mesh.scale == "any" or mesh.upper <= 0:
            continue
        from_zero = {**meshes, state: replace(mesh, lower=0.0)}
        shares = {
            loss.path: float(loss.below @ loss.flow / loss.flow.sum())
            for loss in losses(kernel, {state: from_zero[state]})
            if loss.flow.any()
        }
        shares = {path: share for path, share in shares.items() if share > _SHARE[mesh.scale]}
        if not shares:
            continue
        rates = growth_by_handling(kernel, from_zero if mesh.lower < 0 else meshes, only=state)
        known = [kernel.growth_rate, *(rate for rate in rates.values() if np.isfinite(rate))]
        if len(known) > 1 and np.ptp(known) <= _NOTICEABLE * kernel.growth_rate:
            continue
        worth = f"The mesh cuts them off at {mesh.lower:g}, and lambda is {growth_in_words(rates)}."
        if mesh.lower < 0:
            worth = f"They live on in the mesh, which starts at {mesh.lower:g}, and lambda is {known[0]:.4f}."
            worth += f" With lower = 0 it is {growth_in_words(rates)}." if len(known) > 1 else ""
        largest = sorted(shares, key=shares.__getitem__, reverse=True)[:3]
        sent = " and ".join(f"{shares[path]:.1%} of path '{path}'" for path in largest)
        warn(
            "below-zero",
            f"states.{state}: no {state} in the data is negative, but at the stable structure the model sends {sent} "
            f"below zero. {worth} The true value may lie outside these, since the fitted distribution has the wrong "
            f"shape. {'Model' if mesh.scale == 'raw' else 'Unless it is a logarithm already, model'} the log of "
            f"{state}: {_how_to_log(structure, state)}",
            effect=largest_change(kernel.growth_rate, known[1:]),
        )


def _how_to_log(structure: Structure, state: str) -> str:
    model, changes = structure.description, []
    for name, table in model.tables.items():
        used = {state} if table.layout != "transitions" else set(table.columns)
        for rate in model.estimated.values():
            if isinstance(rate, RegressionSpec) and model.table_of(rate) == name:
                used |= set(rate.columns)
        # Other layouts take the next value from the next census, and so from the logged column.
        names = (state, *next_names(state)) if table.layout == "transitions" else (state,)
        columns = [f'{column} = "log({table.columns.get(column, column)})"' for column in names if column in used]
        if columns:
            changes.append(f"{' and '.join(columns)} among the 'columns' of [data.{name}]")
    steps = [f"put {', and '.join(changes) or 'its log in the data'}"]
    if logged_by_rates(structure.vital, state):
        steps.append(f"write {state} for log({state}) in the formulas")
    trait = model.states[state]
    if isinstance(trait, Trait) and (trait.lower, trait.upper) != (None, None):
        steps.append("remove the limits of the state")
    return f"{', and '.join(steps)}. Convert any value of {state} that the model names. If some are 0, use log1p."
