"""Warnings about models that are valid, but probably do not say what was meant."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ipmstats.census.table import Table
from ipmstats.errors import warn
from ipmstats.kernels.density import factors_of
from ipmstats.model.links import Links
from ipmstats.model.outcomes import find_transform
from ipmstats.model.states import next_names
from ipmstats.rates.ratefit import RateFit

_TRANSFORMS = ("log", "log10", "log2", "log1p", "sqrt")
_YEARS = ("year", "yr", "yeart", "census")


def check_meaning(links: Links, rate: RateFit, table: Table) -> None:
    model, spec = links.description, rate._regression.spec
    if rate.name not in links.used:
        return
    for group in spec.groups if model.environment.by is None else ():
        if (group == table.time or group.casefold() in _YEARS) and group not in links.kinds:
            warn(
                "no-year-types",
                f"rates.{rate.name} has a random effect of {group}, which the kernel holds at 0, so years do not "
                f'differ. For a kernel for each year, and for lambda_s, add [environment] with by = "{group}".',
            )
    for path in model.paths.values():
        factors = {factor.value for _, factor in factors_of(path.rate.tree) if factor.operation == "name"}
        if rate.name in factors and links.expand(spec, spec.response, model.states).tree.operation in _TRANSFORMS:
            warn(
                "transformed-mean",
                f"paths.{path.name} uses '{rate.name}', which is the mean of {spec.response} and not of the number "
                'itself. Fit the plain column with family = "lognormal", "poisson" or "negative_binomial", or undo the '
                "transform in the path's rate.",
            )
        for state, moving in path.next.items():
            if any(part.name == rate.name for _, part in links.parts(moving)):
                _check_scale(links, rate, table.columns, state)


def _check_scale(links: Links, rate: RateFit, columns: Mapping[str, np.ndarray], state: str) -> None:
    """A plain column is taken to be the trait itself, so it should look like the trait."""
    spec = rate._regression.spec
    if find_transform(links, spec, state) is not None or state not in columns or columns[state].dtype != float:
        return
    response, sizes = rate._solved.sample.problem.response, columns[state][np.isfinite(columns[state])]
    own = f"{state}_next" if spec.response.names.isdisjoint((state, *next_names(state))) else None
    differs = own in columns and np.nanmedian(np.abs(columns[own][rate._rows] - response)) > 1e-6 * np.ptp(response)
    # Recruits may well be smaller than all others, so only growth is held to the trait's range.
    astray = state in spec.variables and len(sizes) and not sizes.min() <= np.median(response) <= sizes.max()
    if differs or astray:
        warn(
            "response-scale",
            f"rates.{rate.name}: {spec.response} is taken to be the next {state} itself, but it "
            f"{f'differs from {own}' if differs else f'lies mostly outside the range of {state}'}. If it is an increment "
            f"or on another scale, write the left side from the trait, as in I({state}_next - {state}) or log({state}_next).",
        )
