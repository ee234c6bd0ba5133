"""Independent streams of random numbers from one seed."""

from __future__ import annotations

import numpy as np


def stream(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """The random numbers for one purpose and one draw. Renaming a purpose changes every seeded result from it."""
    return np.random.default_rng([seed, int.from_bytes(purpose.encode()), number])
