"""The normal approximation: draws from it, and the directions along which the delta method differentiates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import FitError, listing, warn
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.uncertainty.bootstrap import stream
from ipmstats.uncertainty.units import Pool


def bayesian_bootstrap(pool: Pool, rates: Mapping[FittedEstimate, str], count: int, seed: int) -> Array:
    """(count, rates): ``estimate`` rates, each given with its table, under shared Dirichlet weights."""
    rng, values = stream(seed, f"estimates of {listing(pool.codes)}"), np.full((count, len(rates)), np.nan)
    sums = [replace(rate.sums, terms=_by_unit(rate, pool, table)) for rate, table in rates.items()]
    for row in values:
        weights = pool.draw_smoothly(rng)
        row[:] = [each.value(weights) for each in sums]
    return values


def estimate_covariance(pool: Pool, rates: Mapping[FittedEstimate, str]) -> Array:
    """The sum over units of the products of their influences, each centred in its stratum."""
    influences = []
    for rate, table in rates.items():
        terms = _by_unit(rate, pool, table)
        totals, influence = terms.sum(axis=-1, keepdims=True), np.zeros(len(pool))
        for place in np.ndindex(terms.shape[:2]):
            step = np.zeros_like(totals)
            step[place] = 1e-6 * np.abs(terms[place]).sum() or 1.0
            up, down = (replace(rate.sums, terms=totals + s).value(np.ones(1)) for s in (step, -step))
            influence += terms[place] * (up - down) / (2 * step.sum())
        influences.append(influence - np.bincount(pool.first, influence)[pool.first] / pool.sizes)
    return np.array(influences) @ np.array(influences).T


def _by_unit(rate: FittedEstimate, pool: Pool, table: str) -> Array:
    return np.array([[np.bincount(pool.codes[table], row, len(pool)) for row in kind] for kind in rate.sums.terms])


def principal_directions(covariance: Array) -> Array:
    """Rows d such that the sum of d d' is the covariance. Parameters that have no variance do not move."""
    sds = np.sqrt(np.nan_to_num(np.diag(covariance), posinf=0.0).clip(0))
    scale = np.where(sds > 0, sds, np.inf)
    sizes, axes = np.linalg.eigh(np.nan_to_num(covariance, posinf=0.0, neginf=0.0) / np.outer(scale, scale))
    kept = sizes > 1e-14
    return (axes[:, kept] * np.sqrt(sizes[kept])).T * sds


def normal_values(rate: FittedRegression, count: int, seed: int) -> Array:
    try:
        return rate.normal_draws(stream(seed, f"normal {rate.name}"), count)
    except np.linalg.LinAlgError:
        raise FitError(f"rates.{rate.name}: the fit has no covariance to draw from. Use the bootstrap.") from None


def warn_if_not_normal(rates: Iterable[FittedRegression | FittedEstimate]) -> None:
    doubtful = [
        f"{rate.name} ({notice.code})"
        for rate in rates
        if isinstance(rate, FittedRegression)
        for notice in rate.warnings
        if notice.code in ("separation", "no-convergence", "zero-variance")
    ]
    if doubtful:
        warn(
            "not-normal",
            f"The likelihood is far from normal in {listing(dict.fromkeys(doubtful))}, so these standard errors and "
            "intervals cannot be trusted. Use the bootstrap or a posterior.",
        )
