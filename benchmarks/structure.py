"""Lambda, both eigenvectors and the elasticities by path, from factored kernels and from the dense matrix.

    python benchmarks/structure.py

Each case runs in a process of its own with one thread. Times are CPU seconds from the parameters to the results, and
include building the model and the checks of mesh and kernel. Imports and loading the compiled loops are left out of
the time, but not of the peak memory. The dense baseline needs about 3 GB. Exits 1 if a target is missed.
"""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

LEAST_SPEED_UP, MOST_MEGABYTES, MOST_SLOW_DOWN = 20, 500, 15
TOLERANCE = 1e-12  # That of the package's own iteration.

# The dense matrix, and the births as a distribution of recruits and a fecundity.
Dense = tuple[np.ndarray, np.ndarray, np.ndarray]


def onopordum(ages: int = 8, qualities: int = 40, sizes: int = 50) -> dict[str, Any]:
    """Ellner & Rees (2006), table 1. More ages cut the same 8 years finer, so that none is left empty."""
    years = f"(1 + (age - 1) * {8 / ages})"
    return {
        "states": {
            "size": {"type": "continuous", "lower": 0, "upper": 9.24, "points": sizes, "rule": "midpoint"},
            "age": {"type": "age", "last": ages},
            "quality": {"type": "latent", "sd": 0.82, "points": qualities},
        },
        "rates": {
            "survival": {"value": f"logistic(-1.42 + quality + 1.08 * size - 1.09 * {years})"},
            "growth": {"family": "normal", "mu": "3.24 + 0.56 * size", "sigma": "sqrt(42.47 * exp(-0.71 * mu))"},
            "flowering": {"value": f"logistic(-24.01 + 2.91 * size + 0.84 * {years})"},
            "seeds": {"value": "exp(-11.84 + 2.27 * size)"},
            "recruit_size": {"family": "normal", "mu": 1.06, "sigma": "sqrt(3.37)", "truncate": [0, np.inf]},
        },
        "paths": {
            "stay": {"kind": "survival", "rate": "survival * (1 - flowering)", "next": {"size": "growth"}},
            "recruit": {
                "kind": "birth",
                "rate": "survival * flowering * seeds * 0.025",
                "next": {"size": "recruit_size"},
            },
        },
    }


def two_traits(sizes: int = 100, qualities: int = 100) -> dict[str, Any]:
    """Size and changing quality, in the form of the paper's appendix A. It gives no values, so these are made up."""
    return {
        "states": {
            "size": {"type": "continuous", "lower": -2, "upper": 10, "points": sizes, "rule": "midpoint"},
            "quality": {"type": "continuous", "lower": -2, "upper": 2, "points": qualities, "rule": "midpoint"},
        },
        "rates": {
            "growth": {"family": "normal", "mu": "1.2 + 0.7 * size + quality", "sigma": 0.5},
            "change": {"family": "normal", "mu": "0.6 * quality", "sigma": 0.3},
            "recruit_size": {"family": "normal", "mu": 1, "sigma": 0.6},
            "recruit_quality": {"family": "normal", "mu": 0, "sigma": 0.375},
        },
        "paths": {
            "stay": {
                "kind": "survival",
                "rate": "logistic(-0.6 + 0.5 * size)",
                "next": {"size": "growth", "quality": "change"},
            },
            "recruit": {
                "kind": "birth",
                "rate": "exp(-2 + 0.3 * size)",
                "next": {"size": "recruit_size", "quality": "recruit_quality"},
            },
        },
    }


def centres(lower: float, upper: float, points: int) -> np.ndarray:
    return lower + (upper - lower) * (np.arange(points) + 0.5) / points


def logistic(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))


def normal(points: np.ndarray, mu: Any, sigma: Any) -> np.ndarray:
    """Chances on a new first axis, with sum 1."""
    density = np.exp(-((np.subtract.outer(points, mu) / sigma) ** 2) / 2)
    return density / density.sum(axis=0)


def dense_onopordum() -> Dense:
    size, age = centres(0, 9.24, 50), np.arange(1, 9)[:, None, None]
    scores, weights = np.polynomial.hermite_e.hermegauss(40)
    survival = logistic(-1.42 + 0.82 * scores[:, None] + 1.08 * size - 1.09 * age)
    flowering, mu = logistic(-24.01 + 2.91 * size + 0.84 * age), 3.24 + 0.56 * size
    growth = normal(size, mu, np.sqrt(42.47 * np.exp(-0.71 * mu)))
    fecundity = survival * flowering * np.exp(-11.84 + 2.27 * size) * 0.025
    recruits = np.zeros((8, 40, 50))
    recruits[0] = np.outer(weights / weights.sum(), normal(size, 1.06, np.sqrt(3.37)))
    matrix = np.multiply.outer(recruits, fecundity)
    for a, q in np.ndindex(7, 40):
        matrix[a + 1, q, :, a, q] = growth * survival[a, q] * (1 - flowering[a, 0])
    return matrix.reshape(16_000, 16_000), recruits.ravel(), fecundity.ravel()


def dense_two_traits() -> Dense:
    size, quality = centres(-2, 10, 100), centres(-2, 2, 100)
    moves = normal(size, 1.2 + 0.7 * size[:, None] + quality, 0.5) * logistic(-0.6 + 0.5 * size[:, None])
    matrix = (moves[:, None] * normal(quality, 0.6 * quality, 0.3)[:, None]).reshape(10_000, 10_000)
    recruits = np.outer(normal(size, 1, 0.6), normal(quality, 0, 0.375)).ravel()
    fecundity = np.repeat(np.exp(-2 + 0.3 * size), 100)
    for row, share in zip(matrix, recruits, strict=True):
        row += share * fecundity
    return matrix, recruits, fecundity


def iterate(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    vector = np.full(len(matrix), 1 / len(matrix))
    while True:
        image = matrix @ vector
        vector, before = image / image.sum(), vector
        if np.abs(vector - before).sum() < TOLERANCE:
            return image.sum(), vector


def by_dense(build: Callable[[], Dense]) -> list[float]:
    matrix, recruits, fecundity = build()
    (growth, w), (_, v) = iterate(matrix), iterate(matrix.T)
    v /= v @ w
    return [growth, (v @ recruits) * (fecundity @ w) / growth, w.max(), v.max()]


def by_factors(sections: dict[str, Any]) -> list[float]:
    import ipmstats as ipm

    kernel = ipm.Model(**sections).fit().kernel()
    w, v = kernel.stable_structure(), kernel.reproductive_value()
    return [kernel.growth_rate, kernel.elasticity()["recruit"], w.max(), v.max()]


CASES: dict[str, Callable[[], list[float]]] = {
    "onopordum": lambda: by_factors(onopordum()),
    "onopordum dense": lambda: by_dense(dense_onopordum),
    "two traits": lambda: by_factors(two_traits()),
    "two traits dense": lambda: by_dense(dense_two_traits),
    "ages": lambda: by_factors(onopordum(ages=80)),
    "qualities": lambda: by_factors(onopordum(qualities=400)),
}


def measure(case: str) -> dict[str, Any]:
    """The dense baseline runs once, and the others three times, of which the median is kept."""
    warnings.simplefilter("ignore")
    dense, times = case.endswith("dense"), []
    if not dense:
        by_factors(onopordum(3, 3, 10))
    for _ in range(1 if dense else 3):
        start = time.process_time()
        results = CASES[case]()
        times.append(time.process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": float(np.median(times)), "megabytes": peak / 1e6, "results": results}


def in_new_process(case: str) -> dict[str, Any]:
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return json.loads(subprocess.check_output([sys.executable, __file__, case], env=os.environ | threads))


def main() -> bool:
    found, met = {case: in_new_process(case) for case in CASES}, []
    for case in ("onopordum", "two traits"):
        ours, dense = found[case], found[f"{case} dense"]
        np.testing.assert_allclose(ours["results"], dense["results"], rtol=1e-8)
        speed_up = dense["seconds"] / ours["seconds"]
        met.append(speed_up >= LEAST_SPEED_UP and ours["megabytes"] < MOST_MEGABYTES)
        print(
            f"{case}: lambda {ours['results'][0]:.6f} in {ours['seconds']:.3f} s and {ours['megabytes']:.0f} MB; dense "
            f"{dense['seconds']:.1f} s and {dense['megabytes']:.0f} MB; {speed_up:.0f} times faster "
            f"(target: {LEAST_SPEED_UP} times, under {MOST_MEGABYTES} MB)"
        )
    for case in ("ages", "qualities"):
        slow_down = found[case]["seconds"] / found["onopordum"]["seconds"]
        met.append(slow_down <= MOST_SLOW_DOWN)
        print(
            f"onopordum, 10 times the {case}: {found[case]['seconds']:.3f} s and {found[case]['megabytes']:.0f} MB; "
            f"{slow_down:.1f} times the time (target: at most {MOST_SLOW_DOWN})"
        )
    return all(met)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1])))
    else:
        sys.exit(0 if main() else 1)
