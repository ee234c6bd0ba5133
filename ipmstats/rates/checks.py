"""Checks of a fitted rate against its own rows. Random effects are at their conditional modes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.parts import own_rows
from ipmstats.errors import AnalysisError, ModelError, suggest
from ipmstats.model.keys import as_integer
from ipmstats.model.operations import is_missing, is_text
from ipmstats.rates.bases import label_levels

if TYPE_CHECKING:
    import pandas as pd

    from ipmstats.rates.fitted_regression import FittedRegression

SIMULATIONS = 399
# A column of whole numbers with no more values than this, such as the year, is not binned.
_MOST_LEVELS = 50


def _generator(seed: int) -> np.random.Generator:
    """A random stream that differs from the one that simulates data with the same seed.

    If they were the same, randomised residuals would be correlated with simulated covariates.
    """
    return np.random.default_rng([as_integer(seed, "seed", least=0), *b"checks"])


def quantile_residuals(fit: FittedRegression, seed: int) -> Array:
    """The normal quantile of F(y), or of a uniform draw from F(y - 1) to F(y) (Dunn and Smyth 1996)."""
    from scipy.special import ndtri

    family, y, p = fit.regression.family, fit.sample_fit.sample.problem.response, fit.sample_fit.row_parameters()
    below, above = family.cdf(y, p), family.sf(y, p)
    if family.support != "continuous":
        u = _generator(seed).random(len(y))
        below = u * below + (1 - u) * family.cdf(y - 1, p)
        above = u * above + (1 - u) * family.sf(y - 1, p)
    # The smaller tail is the accurate one.
    tail_quantile = ndtri(np.maximum(np.minimum(below, above), np.finfo(float).tiny))
    return np.where(below < above, tail_quantile, -tail_quantile)


def residuals(fit: FittedRegression, seed: int) -> pd.DataFrame:
    import pandas as pd

    sample, spec = fit.sample_fit.sample, fit.regression.spec
    table = sample.rows.table
    names = sorted(spec.variables.union(spec.categorical, [table.time] if table.time else []))
    results = {
        "observed": sample.problem.response,
        "fitted": fit.regression.family.mean(fit.sample_fit.row_parameters()),
        "residual": quantile_residuals(fit, seed),
    }
    index = pd.Index(own_rows(table.rows[sample.rows.positions]), name="row")
    return pd.DataFrame(sample.rows.columns(names) | results, index=index, copy=True)


class _Bins:
    """The fitted rows, sorted into the levels of a column or into bins of about equal numbers."""

    def __init__(self, fit: FittedRegression, by: str | None, bins: int) -> None:
        import pandas as pd

        sample = fit.sample_fit.sample
        bins = min(as_integer(bins, "bins", least=1), fit.n)
        if by is None:
            x = fit.regression.family.mean(fit.sample_fit.row_parameters())
        elif by in sample.rows.table.columns:
            x = sample.rows.columns([by])[by]
        else:
            known = suggest(by, sample.rows.table.columns, "columns")
            raise ModelError(f"by: {sample.rows.table.source} has no column '{by}'. {known}")
        present = ~is_missing(x)
        x = x[present]
        if is_text(x) or by in fit.regression.spec.categorical or _has_few_values(x, bins):
            labels, codes = label_levels(x)
        else:
            edges = np.unique(np.quantile(x, np.linspace(0, 1, bins + 1)[:-1]))
            codes = np.unique(np.searchsorted(edges, x, side="right"), return_inverse=True)[1]
            labels = tuple(f"{x[codes == c].min():.4g} to {x[codes == c].max():.4g}" for c in range(codes.max() + 1))
        self.codes = np.full(fit.n, len(labels))
        self.codes[present] = codes
        self.index = pd.Index([*labels, *([] if present.all() else ["missing"])], name=by or "fitted")
        self._weights = sample.weights
        self.sizes = np.bincount(self.codes, self._weights)
        self.columns = {"n": np.bincount(self.codes)}
        if not is_text(x):
            placed = np.full(fit.n, np.nan)
            placed[present] = x
            self.columns["centre"] = self.means(placed)

    def means(self, x: Array) -> Array:
        return np.bincount(self.codes, self._weights * x) / self.sizes


def _has_few_values(x: Array, bins: int) -> bool:
    distinct = np.unique(x)
    return len(distinct) <= bins or (len(distinct) <= _MOST_LEVELS and bool((distinct % 1 == 0).all()))


def calibration(fit: FittedRegression, by: str | None, bins: int) -> pd.DataFrame:
    """Compare observed and expected means by bin. ``se`` is that of the observed mean, if the fit is right."""
    import pandas as pd

    binned, family, p = _Bins(fit, by, bins), fit.regression.family, fit.sample_fit.row_parameters()
    observed, expected = binned.means(fit.sample_fit.sample.problem.response), binned.means(family.mean(p))
    se = np.sqrt(binned.means(family.variance(p)) / binned.sizes)
    with np.errstate(all="ignore"):
        columns = {"observed": observed, "expected": expected, "se": se, "z": (observed - expected) / se}
    return pd.DataFrame(binned.columns | columns, index=binned.index)


def counts(fit: FittedRegression, seed: int) -> pd.DataFrame:
    """Test for overdispersion and excess zeros by simulation.

    ``p`` is the share of simulated data sets with a value at least as high as the observed one.
    """
    import pandas as pd

    family = fit.regression.family
    if family.support != "count":
        raise AnalysisError(
            f"rates.{fit.name}: overdispersion and excess zeros are checked for counts, and this is {fit.family}. "
            "Use check_calibration(), or check_shape() for a continuous rate."
        )
    p, weights = fit.sample_fit.row_parameters(), fit.sample_fit.sample.weights
    mean, variance = family.mean(p), np.maximum(family.variance(p), np.finfo(float).tiny)

    def statistics(y: Array) -> list[float]:
        return [np.average((y - mean) ** 2 / variance, weights=weights), weights @ (y == 0)]

    rng = _generator(seed)
    observed = np.array(statistics(fit.sample_fit.sample.problem.response))
    simulated = np.array([statistics(family.sample(rng, p)) for _ in range(SIMULATIONS)])
    columns = {
        "observed": observed,
        "expected": [1.0, weights @ family.cdf(np.zeros(fit.n), p)],
        "p": (1 + (simulated >= observed).sum(axis=0)) / (1 + SIMULATIONS),
    }
    return pd.DataFrame(columns, index=["dispersion", "zeros"])


def shape(fit: FittedRegression, by: str | None, bins: int) -> pd.DataFrame:
    """If the fit is right, the SD of the residuals is 1 and their skew and excess kurtosis are 0.

    For n normal values the three have standard errors near sqrt(1 / 2n), sqrt(6 / n) and sqrt(24 / n).
    """
    import pandas as pd

    if fit.regression.family.support != "continuous":
        raise AnalysisError(
            f"rates.{fit.name}: spread, skew and tails are checked for continuous rates, and this is {fit.family}. "
            "Use check_calibration(), or check_counts() for counts."
        )
    binned, r = _Bins(fit, by, bins), quantile_residuals(fit, 0)
    centred = r - binned.means(r)[binned.codes]
    second, third, fourth = (binned.means(centred**power) for power in (2, 3, 4))
    with np.errstate(all="ignore"):
        columns = {
            "sd": np.sqrt(second),
            "sd_se": np.sqrt(0.5 / binned.sizes),
            "skew": third / second**1.5,
            "skew_se": np.sqrt(6 / binned.sizes),
            "excess_kurtosis": fourth / second**2 - 3,
            "excess_kurtosis_se": np.sqrt(24 / binned.sizes),
        }
    return pd.DataFrame(binned.columns | columns, index=binned.index)
