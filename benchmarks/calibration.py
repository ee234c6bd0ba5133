"""Simulation-based calibration of the posterior (Talts et al. 2018).

    python benchmarks/calibration.py [--simulations 300]

Parameters are drawn from a prior, and a small data set from them, by code that shares nothing with the package. If
the posterior is right, the rank of each true value among its draws is uniform. So is that of the log-likelihood,
which also tells a posterior from the prior (Modrák et al. 2025).
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import ipmstats as ipm

ROWS, YEARS, DRAWS, BINS = 96, 6, 99, 10
X, YEAR = np.linspace(-1.5, 1.5, ROWS), np.arange(ROWS) % YEARS
SD_SCALE = 0.5


class Case(NamedTuple):
    """priors: each coefficient's mean and SD. law: that of the rows, from the parameters and the line."""

    rate: dict[str, str]
    priors: dict[str, tuple[float, float]]
    law: Callable[[Any, np.ndarray], Any]


CASES = {
    "mixed logistic": Case(
        {"formula": "y ~ x + (1 | year)", "family": "bernoulli"},
        {"Intercept": (0, 0.8), "x": (0.5, 0.7)},
        lambda p, line: stats.bernoulli(special.expit(line)),
    ),
    "heteroscedastic normal": Case(
        {"formula": "y ~ x + (1 | year)", "family": "normal", "sigma": "~ x"},
        {"Intercept": (1, 1), "x": (0.8, 0.5), "sigma.Intercept": (-0.5, 0.5), "sigma.x": (0, 0.4)},
        lambda p, line: stats.norm(line, np.exp(p["sigma.Intercept"] + p["sigma.x"] * X)),
    ),
    "negative binomial": Case(
        {"formula": "y ~ x", "family": "negative_binomial"},
        {"Intercept": (1.5, 0.6), "x": (0.5, 0.4), "theta.Intercept": (0.7, 0.7)},
        lambda p, line: stats.nbinom(np.exp(p["theta.Intercept"]), special.expit(p["theta.Intercept"] - line)),
    ),
}


def ranks(case: Case, seed: int) -> tuple[dict[str, int], set[str]]:
    """Those of one simulation, and the codes of its warnings."""
    rng = np.random.default_rng(seed)
    true = {name: rng.normal(*prior) for name, prior in case.priors.items()}
    priors = {f"r.{name}": {"mean": mean, "sd": sd} for name, (mean, sd) in case.priors.items()}
    if mixed := "year" in case.rate["formula"]:
        true["sd(year)"], priors["r.sd(year)"] = SD_SCALE * abs(rng.standard_t(3)), {"scale": SD_SCALE}
        true |= {f"year[{k}]": rng.normal(0, true["sd(year)"]) for k in range(YEARS)}

    def law(p: Any) -> Any:
        effects = np.hstack([p[f"year[{k}]"] for k in range(YEARS)])[..., YEAR] if mixed else 0
        return case.law(p, p["Intercept"] + p["x"] * X + effects)

    y = law(true).rvs(random_state=rng)
    model = ipm.Model(
        rates={"r": case.rate}, environment={"by": "year"}, paths={"born": {"kind": "birth", "rate": "r"}}
    )
    fit = model.fit(pd.DataFrame({"x": X, "year": YEAR, "y": y}))
    posterior = fit.posterior(DRAWS, priors=priors, chains=2, tune=200, seed=seed, progress=False)
    drawn = {name: posterior.parameters[[f"r.{name}"]].to_numpy() for name in true}
    found = {name: int((drawn[name] < x).sum()) for name, x in true.items() if name == "year[0]" or "[" not in name}
    own, others = ((getattr(each, "logpdf", None) or each.logpmf)(y).sum(axis=-1) for each in (law(true), law(drawn)))
    return found | {"log-likelihood": int((others < own).sum())}, {notice.code for notice in posterior.warnings}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--simulations", type=int, default=300)
    count, chances = parser.parse_args().simulations, []
    warnings.simplefilter("ignore", ipm.IpmWarning)
    for name, case in CASES.items():
        found, codes = zip(*(ranks(case, seed) for seed in range(count)), strict=True)
        warned = dict(Counter(code for own in codes for code in own))
        print(f"{name}, {count} simulations; warnings: {warned}")
        for quantity, own in pd.DataFrame(found).items():
            bins = np.bincount(own * BINS // (DRAWS + 1), minlength=BINS)
            chances.append(stats.chisquare(bins).pvalue)
            print(f"  {quantity:16} {bins}  p = {chances[-1]:.3f}", flush=True)
    passed = min(chances) > 0.05 / len(chances)
    print(f"The least of {len(chances)} p-values is {min(chances):.3f}: {'passed' if passed else 'FAILED'} at 5%.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
