"""Whether chains have mixed: rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021).

They are those of ArviZ, which takes longer to import than most posteriors take to sample.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ipmstats.arrays import Array
from ipmstats.errors import listing, warn

_WORST_RHAT, _LEAST_ESS = 1.01, 400


def _normal_scores(chains: Array) -> Array:
    _, codes, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[codes].reshape(chains.shape)


def _r_hat(chains: Array) -> float:
    return np.sqrt(1 - 1 / chains.shape[1] + chains.mean(axis=1).var(ddof=1) / chains.var(axis=1, ddof=1).mean())


def _effective_size(chains: Array) -> float:
    """By Geyer's initial monotone sequence."""
    if not np.ptp(chains):
        return chains.size
    n, means = chains.shape[1], chains.mean(axis=1, keepdims=True)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(chains - means, 2 * n)) ** 2)[:, :n].mean(axis=0) / n
    correlations = 1 - (covariances[0] * n / (n - 1) - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1.0
    pairs = correlations[: (n - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    count = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(correlations[2 * count], 0.0)
    return chains.size / max(time, 1 / np.log10(chains.size))


def diagnose(names: Sequence[str], values: Array) -> pd.DataFrame:
    """From (chains, draws, parameters), R-hat and the lesser of the bulk and tail sizes of those that vary."""
    half, found = values.shape[1] // 2, {}
    for name, whole in zip(names, np.moveaxis(values, -1, 0), strict=True):
        if np.ptp(whole) > 0:
            chains = np.vstack([whole[:, :half], whole[:, -half:]])
            bulk, folded = _normal_scores(chains), _normal_scores(np.abs(chains - np.median(chains)))
            tails = (1.0 * (chains <= end) for end in np.quantile(whole, [0.05, 0.95]))
            with np.errstate(all="ignore"):
                found[name] = (max(_r_hat(bulk), _r_hat(folded)), min(map(_effective_size, (bulk, *tails))))
    table = pd.DataFrame(list(found.values()), list(found), ["r_hat", "ess"], dtype=float)
    return table.rename_axis("parameter")


def have_mixed(table: pd.DataFrame) -> bool:
    return not ((table["r_hat"] > _WORST_RHAT) | (table["ess"] < _LEAST_ESS)).any()


def warn_of_faults(table: pd.DataFrame, divergences: int, remedy: str) -> None:
    if poor := [f"{name} ({x:.3f})" for name, x in table["r_hat"].items() if x > _WORST_RHAT]:
        warn("r-hat", f"The chains disagree: R-hat is above {_WORST_RHAT} for {listing(poor, 5)}. {remedy}")
    if poor := [f"{name} ({x:.0f})" for name, x in table["ess"].items() if x < _LEAST_ESS]:
        warn("effective-size", f"The effective sample size is under {_LEAST_ESS} for {listing(poor, 5)}. {remedy}")
    if divergences:
        warn(
            "divergences",
            f"{divergences:,} transitions diverged, so the draws may be biased. Raise target_accept to 0.99, or give "
            "the SDs of random effects tighter priors.",
        )
