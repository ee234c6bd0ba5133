"""Measure penalised smooths: their speed beside mgcv's, the coverage of their bands, and their AIC beside a line's.

    python benchmarks/smooths.py speed DATA_FOLDER
    python benchmarks/smooths.py coverage [--sets N]
    python benchmarks/smooths.py aic [--sets N]

Set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1. Times are CPU seconds from a loaded table to estimates with their
covariance, with the libraries imported: the median of 5 fits, but of 1 for gam. The other two use simulated data.
"""

from __future__ import annotations

import argparse
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from fits import CENSUS
from scipy.special import expit

from ipmstats.census.load import load_census
from ipmstats.census.table import TidyTable
from ipmstats.errors import collect
from ipmstats.model.regression import parse_regression
from ipmstats.model.tables import parse_table
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.fitting import fit_regression

GRID = np.linspace(0.1, 5.9, 50)
CURVES = {
    "wave": lambda x: np.sin(1.5 * x),
    "plateau": lambda x: 2 * expit(3 * (x - 2)) - 1,
    "slight bend": lambda x: 0.4 * (x - 3) - 0.04 * (x - 3) ** 2,
    "line": lambda x: 0.4 * (x - 3),
}
# How each kind of response is drawn around a curve, and fitted with a term in the place of {}.
KINDS = {
    "survival": (lambda rng, f, b: 1.0 * (rng.random(len(f)) < expit(f)), {"formula": "y ~ {}", "family": "bernoulli"}),
    "survival by year": (
        lambda rng, f, b: 1.0 * (rng.random(len(f)) < expit(f + b)),
        {"formula": "y ~ {} + (1 | year)", "family": "bernoulli"},
    ),
    "growth": (lambda rng, f, b: rng.normal(f, 0.5), {"formula": "y ~ {}", "family": "normal"}),
    "its SD": (lambda rng, f, b: rng.normal(0, np.exp(f)), {"formula": "y ~ x", "family": "normal", "sigma": "~ {}"}),
    "counts": (lambda rng, f, b: rng.poisson(np.exp(f)), {"formula": "y ~ {}", "family": "poisson"}),
}


def fit(columns: dict[str, np.ndarray], keys: dict[str, str], term: str) -> FittedRegression:
    table = TidyTable("plants", "plants", columns, np.arange(len(columns["y"])))
    with collect():
        return fit_regression(parse_regression("rate", {key: x.format(term) for key, x in keys.items()}), table)


def simulate(kind: str, curve: str, n: int, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng([seed, n])
    x, year = rng.uniform(0, 6, n), rng.integers(10, size=n)
    return {"x": x, "year": year, "y": KINDS[kind][0](rng, CURVES[curve](x), rng.normal(0, 0.4, 10)[year])}


def coverage(sets: int) -> None:
    print(f"The share of 95% bands that hold the curve, averaged along it, in {sets} sets of 500 rows")
    print(f"{'':18}" + "".join(f"{curve:>13}" for curve in CURVES))
    for kind, (_, keys) in KINDS.items():
        shares, parameter = dict.fromkeys(CURVES, 0.0), "sigma" if "sigma" in keys else "mu"
        for curve, truth in CURVES.items():
            for seed in range(sets):
                rate = fit(simulate(kind, curve, 500, seed), keys, "s(x)")
                x, own = (
                    rate.regression.design({"x": GRID}).fixed[parameter],
                    rate.regression.linear[parameter].coefficients,
                )
                se = np.sqrt((x @ rate.covariance[own, own] * x).sum(axis=1))
                shares[curve] += np.mean(np.abs(x @ rate.values[own] - truth(GRID)) < 1.96 * se) / sets
        print(f"{kind:18}" + "".join(f"{share:13.1%}" for share in shares.values()), flush=True)


def aic(sets: int) -> None:
    cases = [("line", 100), ("line", 1000), ("plateau", 1000)]
    print(f"The share of {sets} sets in which the smooth beats the line by over 2 units of AIC")
    print(f"{'':18}" + "".join(f"{f'{curve}, {n}':>15}" for curve, n in cases))
    for kind, (_, keys) in KINDS.items():
        shares = []
        for curve, n in cases:
            tables = (simulate(kind, curve, n, seed) for seed in range(sets))
            shares.append(np.mean([fit(each, keys, "x").aic - fit(each, keys, "s(x)").aic > 2 for each in tables]))
        print(f"{kind:18}" + "".join(f"{share:15.1%}" for share in shares), flush=True)


def speed(folder: Path) -> None:
    with collect():
        census = load_census({"plants": parse_table("plants", CENSUS)}, folder=folder).tables["plants"].columns
    # Sizes are counts of shoots, so many rows are alike and are merged. A little noise makes them all differ.
    jittered = census["size"] + np.random.default_rng(1).normal(0, 0.01, len(census["size"]))
    for name, response, size, keys, peers in (
        ("survival", "survived", census["size"], {"family": "bernoulli"}, {"gam": 1, "bam": 5}),
        ("growth", "size_next", census["size"], {"family": "normal", "sigma": "~ {}"}, {"gam": 1}),
        ("survival", "survived", jittered, {"family": "bernoulli"}, {"gam": 1, "bam": 5}),
        ("growth", "size_next", jittered, {"family": "normal", "sigma": "~ {}"}, {"gam": 1}),
    ):
        kept = np.isfinite(census[response] + size)
        columns, times = {"y": census[response][kept], "x": size[kept], "year": census["year"][kept]}, []
        for _ in range(5):
            start = time.process_time()
            fit(columns, {"formula": "y ~ {} + (1 | year)", **keys}, "s(x)").covariance  # noqa: B018
            times.append(time.process_time() - start)
        ours = statistics.median(times)
        print(f"{name}, {kept.sum():,} rows with {len(np.unique(size[kept])):,} sizes: {ours:.3f} s", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            pd.DataFrame(columns).to_csv(table := Path(scratch, "table.csv"), index=False)
            for peer, repeats in peers.items():
                command = ["Rscript", Path(__file__).with_suffix(".R"), table, f"{name}.{peer}"]
                theirs = statistics.median(float(subprocess.check_output(command)) for _ in range(repeats))
                print(f"    {peer}: {theirs:.2f} s, {theirs / ours:.1f} times as long", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("speed", "coverage", "aic"))
    parser.add_argument("data", type=Path, nargs="?", help="the folder of field data, for speed")
    parser.add_argument("--sets", type=int, default=200, help="the number of simulated data sets in each case")
    options = parser.parse_args()
    if options.what != "speed":
        return {"coverage": coverage, "aic": aic}[options.what](options.sets)
    if options.data is None:
        parser.error("speed needs the folder of field data")
    speed(options.data)


if __name__ == "__main__":
    main()
