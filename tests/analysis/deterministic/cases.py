"""One small model of each kind of structure, all with some eviction, and dense linear algebra to check them by."""

import numpy as np

import ipmstats as ipm
from tests.models import perennial, varying

COARSE = {"points": 12}
PLANT = {"from": "plant", "to": "plant"}


def thistle():
    """Size, age and latent quality, with fatal flowering."""
    return perennial(
        states={"z": COARSE, "age": {"type": "age", "last": 5}, "q": {"type": "latent", "sd": "quality", "points": 5}},
        parameters={"quality": 0.8, "f0": 0.2},
        rates={
            "survival": {"value": "logistic(1 + s0 + s1 * z + q - 0.2 * age)"},
            "flowering": {"value": "logistic(-4 + z + 0.3 * age)"},
        },
        paths={"stay": {"rate": "survival * (1 - flowering)"}, "recruit": {"rate": "survival * flowering * seeds"}},
    )


def seed_bank():
    return perennial(
        stages={"seed": [], "plant": ["z"]},
        parameters={"lasting": 0.5},
        rates={"germination": {"value": 0.2}},
        paths={
            "stay": PLANT,
            "recruit": PLANT,
            "bank": {"kind": "birth", "from": "plant", "to": "seed", "rate": "0.7 * seeds"},
            "wait": {"kind": "survival", "from": "seed", "to": "seed", "rate": "lasting * (1 - germination)"},
            "emerge": {
                "kind": "survival",
                "from": "seed",
                "to": "plant",
                "rate": "germination",
                "next": {"z": "recruit_size"},
            },
        },
    )


def two_traits():
    return perennial(
        states={"z": COARSE, "w": {"type": "continuous", "lower": -1, "upper": 1, "points": 6, "rule": "cdf"}},
        rates={
            "growth": {"mu": "g0 + g1 * z + w"},
            "change": {"family": "normal", "mu": "0.5 * w + 0.2 * (z_next - z)", "sigma": 0.4},
            "inherit": {"family": "normal", "mu": "0.8 * w", "sigma": 0.5},
        },
        paths={"stay": {"next": {"w": "change"}}, "recruit": {"next": {"w": "inherit"}}},
    )


def stages():
    survival = [[0.1, 0, 0], [0.4, 0.3, 0.1], [0, 0.4, 0.7]]
    return ipm.Model.from_matrices(survival, [[0, 0.5, 2], [0, 0, 0.1], [0, 0, 0]], stages=["small", "medium", "large"])


STRUCTURES = {
    "size": perennial,
    "years": varying,
    "bin_to_bin": lambda: perennial(states={"z": {"rule": "bin_to_bin", "eviction": "clamp"}}),
    "thistle": thistle,
    "seed_bank": seed_bank,
    "two_traits": two_traits,
    "stages": stages,
}


def eigen(matrix):
    """Lambda, w with sum 1, v with v . w = 1, and all the eigenvalues' moduli, greatest first."""
    values, right = np.linalg.eig(np.asarray(matrix))
    others, left = np.linalg.eig(np.asarray(matrix).T)
    w, v = np.abs(right[:, np.argmax(values.real)]), np.abs(left[:, np.argmax(others.real)])
    w /= w.sum()
    return values.real.max(), w, v / (v @ w), np.sort(np.abs(values))[::-1]


def estimates(fit, *metrics):
    return fit.evaluate(*metrics).summary()["estimate"]


def growth(fit):
    return float(fit.evaluate("lambda"))
