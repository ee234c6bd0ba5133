"""The stochastic life table response experiment: why log lambda_s differs between two fits."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.environments.choose import random_year_rates
from ipmstats.analysis.stochastic.preconditions import require_unlimited
from ipmstats.analysis.stochastic.sensitivity import derivatives, parameter_perturbation, rate_scaling, year_entries
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, listing

_NODES = 4


def log_rate(demography: Demography) -> float:
    return demography.years.mean(demography.run.log_growth).estimate


def contributions(reference: Demography, other: Demography) -> dict[str, float]:
    """Parts that sum to the other's log lambda_s less the reference's.

    The gradient is integrated along the straight line between the two parameter vectors, in the reference's years.
    "environment" is the step from there to the other's own years, covariates and mesh; "remainder" is what the
    integration leaves.
    """
    for demography in (reference, other):
        require_unlimited(demography, "A stochastic life table response experiment")
    vital, theirs = reference.structure.vital, other.structure.vital.layout
    if lacking := sorted(set(vital.layout.names) ^ set(theirs.names)):
        raise ModelError(
            f"other: the two fits must have the same parameters, and only one has {listing(lacking)}. "
            "Fit the same model, over the same years, to both."
        )
    end = other.parameters[[theirs.positions[name] for name in vital.layout.names]]
    factors = {
        name: (reference.scaled.get(name, 1.0), other.scaled.get(name, 1.0))
        for name in sorted({*reference.scaled, *other.scaled})
    }
    perturbations = {
        name: parameter_perturbation(vital, *part)
        for name, part in _directions(reference, end - reference.parameters).items()
    }
    perturbations |= {f"scale {name}": rate_scaling(name) for name, (first, last) in factors.items() if first != last}
    found = dict.fromkeys(perturbations, 0.0)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    for share, weight in zip((nodes + 1) / 2, weights / 2, strict=True) if perturbations else ():
        scaled = {name: first + share * (last - first) for name, (first, last) in factors.items()}
        between = replace(reference, parameters=(1 - share) * reference.parameters + share * end, scaled=scaled)
        for name, slope in derivatives(between, perturbations).items():
            if (rate := name.removeprefix("scale ")) != name:
                slope *= (factors[rate][1] - factors[rate][0]) / scaled[rate]
            found[name] += weight * slope
    arrived = log_rate(replace(reference, parameters=end, scaled=other.scaled))
    remainder = arrived - log_rate(reference) - math.fsum(found.values())
    return {**found, "environment": log_rate(other) - arrived, "remainder": remainder}


def _directions(reference: Demography, difference: Array) -> dict[str, tuple[str, Array]]:
    """The difference in parts: by owner and, for what varies by year, by its mean and its variability."""
    vital, types = reference.structure.vital, reference.types[0]
    by = vital.description.environment.by
    parts: dict[str, tuple[str, Array]] = {}
    for owner, entries in vital.layout.slices.items():
        whole, spread = np.zeros((2, len(difference)))
        whole[entries] = difference[entries]
        if owner in vital.year_positions:
            years = year_entries(vital, owner)
            spread[years] = whole[years] - types.chances @ whole[years]
            if owner in random_year_rates(vital):
                sizes = [k for k, name in enumerate(vital.layout.names) if name.endswith((f"({by})", f"|{by})"))]
                sizes = [k for k in sizes if vital.layout.names[k].startswith((f"{owner}.sd(", f"{owner}.cor("))]
                spread[sizes] = whole[sizes]
            parts |= {f"{owner}.mean": (owner, whole - spread), f"{owner}.variability": (owner, spread)}
        else:
            parts[owner] = (owner, whole)
    return {name: part for name, part in parts.items() if np.abs(part[1]).max(initial=0.0) > 1e-14}
