"""Resamples that have no rows at the reference level of a covariate.

Their intercept and contrasts cannot be estimated, but their sums can, and those are all that a kernel at another level
needs. So the reference keeps a trace of its rows, and the coefficients are unknown only where it is asked for itself.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.description import Description
from ipmstats.rates.regression import Regression


def held_levels(model: Description) -> dict[str, set[str]]:
    """The values at which the model, its stages and its paths hold each covariate."""
    held: dict[str, set[str]] = {}
    for covariates in (
        model.covariates,
        *(x.covariates for x in model.stages.values()),
        *(x.covariates for x in model.paths.values()),
    ):
        for name, value in covariates.items():
            held.setdefault(name, set()).add(level_label(value))
    return held


def reference_level(regression: Regression, column: str) -> str | None:
    """None unless the column is a factor whose coefficients are differences from one level."""
    for factor, basis in regression.bases.items():
        if factor.column == column and basis.levels and "Intercept" in regression.linear["mu"].design.names:
            return basis.levels[basis.omitted_level]
    return None


def is_at_reference(vital: VitalRates, rate: str, column: str, covariates: Mapping[str, Array]) -> bool:
    if rate not in vital.regressions:
        return False
    levels = (
        map(level_label, covariates[column]) if column in covariates else held_levels(vital.description).get(column)
    )
    return reference_level(vital.regressions[rate], column) in (levels or ())


def without_references(vital: VitalRates, vector: Array, lacking: Iterable[tuple[str, str]]) -> Array:
    """The vector with NaN for each coefficient that rests on the reference level of these rates and columns."""
    unknown = np.zeros(len(vector), dtype=bool)
    for rate, column in lacking:
        for part in vital.regressions[rate].linear.values() if rate in vital.regressions else ():
            others = [frozenset(x for x in term if x.column != column) for term in part.design.terms]
            contrasted = {rest for rest, term in zip(others, part.design.terms, strict=True) if len(rest) < len(term)}
            unknown[vital.layout.slices[rate]][part.coefficients] |= np.array(
                [rest in contrasted for rest in others], dtype=bool
            )
    return np.where(unknown, np.nan, vector) if unknown.any() else vector
