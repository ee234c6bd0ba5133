"""The array type, and the one spelling of the levels of a column."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]


def level_label(value: object) -> str:
    """One spelling for a level of a year or a group: 1998, 1998.0 and '1998' are the same year."""
    if isinstance(value, (float, np.floating)) and float(value).is_integer():
        return str(int(value))
    return str(value)
