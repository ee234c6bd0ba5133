"""Structured and density-dependent models in varying environments."""

import numpy as np

from tests.models import YEAR_EFFECTS, perennial_by_hand, varying

PARTS = np.array([perennial_by_hand(shift) for shift in YEAR_EFFECTS.values()])
KERNELS = PARTS.sum(axis=1)


def limited(**changes):
    """Density scales the births."""
    return varying(totals={"crowd": "1"}, paths={"recruit": {"rate": "2 * seeds / (1 + 0.01 * crowd)"}}).replace(
        **changes
    )


def stunted():
    """Density slows growth, so the kernels are rebuilt every year."""
    return limited(rates={"growth": {"mu": "g0 + g1 * z + 0.5 * shift - 0.001 * crowd"}}, states={"z": {"points": 10}})


def aged():
    """Size, age and a latent quality."""
    return varying(
        states={
            "z": {"points": 10},
            "age": {"type": "age", "first": 1, "last": 4},
            "q": {"type": "latent", "sd": "0.5", "points": 3},
        },
        rates={"survival": {"value": "logistic(s0 + s1 * z + shift + q - 0.1 * age)"}},
        environment={"autocorrelation": 0.5},
    )


def forward_and_back(rows):
    """By dense matrices: the structure and the reproductive value at the start of each year, with v . n = 1."""
    structures, values = np.full((len(rows) + 1, 25), 1 / 25), np.ones((len(rows) + 1, 25))
    for t, row in enumerate(rows):
        structures[t + 1] = KERNELS[row] @ structures[t] / (KERNELS[row] @ structures[t]).sum()
    for t in reversed(range(len(rows))):
        values[t] = values[t + 1] @ KERNELS[rows[t]]
        values[t] /= values[t] @ structures[t]
    return structures, values


def within(found, expected, error=0.0):
    """Whether an estimate is within four combined standard errors."""
    return abs(found.estimate - expected) < 4 * np.hypot(found.mc_se, error)
