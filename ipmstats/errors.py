"""Every error and warning that the package gives."""

from __future__ import annotations

import difflib
import inspect
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


class IpmError(Exception):
    """The base class of every error that the package raises.

    The message starts with the place of the fault, where there is one, and gives the remedy.

    Parameters
    ----------
    message : str
        What went wrong.
    code : str, optional
        A short name for the cause; by default that of the class.

    Attributes
    ----------
    code : str
        The name of the cause. Failed bootstrap replicates are counted by it.

    Examples
    --------
    >>> try:
    ...     ipm.datasets.example("unknown")
    ... except ipm.IpmError as error:
    ...     print(error.code)
    bad-data
    """

    code = "error"

    def __init__(self, message: str, *, code: str | None = None) -> None:
        super().__init__(message)
        if code is not None:
            self.code = code


class ModelError(IpmError):
    """The model, or an argument, is not valid.

    Examples are an unknown key in a model file, and a formula that cannot be parsed.

    Attributes
    ----------
    code : str
        The cause: "bad-model", or a more exact one such as "unfitted-level".
    """

    code = "bad-model"


class DataError(IpmError):
    """A census cannot be read, or does not suit the model.

    Examples are a missing file, and a response that the rate's family cannot have.

    Attributes
    ----------
    code : str
        The cause: "bad-data", or a more exact one such as "not-a-number" or "duplicate-ids".
    """

    code = "bad-data"


class FitError(IpmError):
    """A rate cannot be fitted.

    Examples are a refit that does not converge, and responses that are fitted exactly.

    Attributes
    ----------
    code : str
        The cause: "fit-failed", or a more exact one such as "no-convergence" or "no-spread".
    """

    code = "fit-failed"


class AnalysisError(IpmError):
    """The result that was asked for does not exist for this model, or could not be found.

    Examples are the generation time where nobody reproduces, and a comparison of fits to different data.

    Attributes
    ----------
    code : str
        The cause: "no-result", or a more exact one such as "undefined" or "not-comparable".
    """

    code = "no-result"


class LimitError(IpmError):
    """The input is past a stated limit.

    Examples are a file with too many rows, and a mesh with too many points.

    Attributes
    ----------
    code : str
        The cause: "past-limit".
    """

    code = "past-limit"


class StorageError(IpmError):
    """Results cannot be saved or loaded.

    Examples are a file that exists already, and a saved file that is damaged.

    Attributes
    ----------
    code : str
        The cause: "storage", or a more exact one such as "damaged".
    """

    code = "storage"


class IpmWarning(UserWarning):
    r"""Something that may change how a result should be read.

    The package starts each message with the code in square brackets, so that one kind can be filtered.

    Parameters
    ----------
    message : str
        What was noticed.
    code : str, default "warning"
        A short name for the kind of warning.

    Attributes
    ----------
    code : str
        The kind of warning, such as "separation".

    Examples
    --------
    >>> import warnings
    >>> warnings.filterwarnings("error", r"\[separation\]", ipm.IpmWarning)
    """

    def __init__(self, message: str, code: str = "warning") -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class Notice:
    """A warning as it is kept in the ``warnings`` of a fit or result. As text it is "[code] message".

    Attributes
    ----------
    code : str
        The kind of warning, such as "separation".
    message : str
        What was noticed, without the code.
    effect : float or None
        Where a check has measured it, the share by which a result would move under the other reading: 0.02 is 2%.
    effect_on : str
        That result: "lambda", "lambda_s", "population" or "survival".

    Examples
    --------
    >>> codes = [notice.code for notice in fit.warnings]
    """

    code: str
    message: str
    effect: float | None = field(default=None, compare=False, repr=False)
    effect_on: str = field(default="lambda", compare=False, repr=False)

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


_collector: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)
_PACKAGE = os.path.dirname(__file__) + os.sep


def largest_change(value: float, others: Iterable[float]) -> float | None:
    """How far the furthest of the others lies from a value, as a share of it: the ``effect`` of a warning."""
    changes = [abs(float(other) / value - 1) for other in others if value and math.isfinite(other)]
    return max(changes, default=None)


def warn(code: str, message: str, *, effect: float | None = None, effect_on: str = "lambda") -> None:
    """Hand a warning to the innermost ``collect`` block, or else to Python's warnings."""
    notices = _collector.get()
    if notices is None:
        warnings.warn(IpmWarning(f"[{code}] {message}", code), stacklevel=_callers_level())
    elif not any(notice.code == code and notice.message.startswith(message) for notice in notices):
        # A check may go on from a warning of the reading, to say what it does to the result. Only that one is kept.
        notices[:] = [notice for notice in notices if not (notice.code == code and message.startswith(notice.message))]
        notices.append(
            Notice(code, message, float(effect) if effect is not None and math.isfinite(effect) else None, effect_on)
        )


@contextmanager
def collect(*, forward: bool = False) -> Iterator[list[Notice]]:
    """Gather the block's warnings, each once. With ``forward`` they are also passed on at its end."""
    notices: list[Notice] = []
    token = _collector.set(notices)
    try:
        yield notices
    finally:
        _collector.reset(token)
        if forward:
            repeat(notices)


def collected() -> list[Notice]:
    """The warnings of the innermost ``collect`` block so far."""
    return list(_collector.get() or ())


def repeat(notices: Iterable[Notice]) -> None:
    """Give warnings that were collected earlier."""
    for notice in notices:
        warn(notice.code, notice.message, effect=notice.effect, effect_on=notice.effect_on)


def _callers_level() -> int:
    """The stack level, seen from ``warn``, of the first frame outside the package."""
    level, frame = 0, inspect.currentframe()  # This function's own frame is inside the package, and is level 0.
    while frame and (frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") == "contextlib"):
        level, frame = level + 1, frame.f_back
    return level


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items for a message, cut short where there are many."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest if words else "none"


# These are good names for columns, so they cannot have R's meaning.
_R_CONSTANTS = {"T": "TRUE", "F": "FALSE", "NA": "is.na(x) or ifelse(test, x, NA)", "pi": "3.141592653589793"}


def suggest(name: object, known: Iterable[object], kind: str = "names", most: int = 24) -> str:
    """The remedy for an unknown name: the nearest known one, and the choices."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    guess = f"Did you mean '{folded[near[0]]}'? " if near else ""
    if str(name) in _R_CONSTANTS and kind in ("names", "columns"):
        guess += f"For R's {name}, write {_R_CONSTANTS[str(name)]}. "
    return f"{guess}Known {kind}: {listing(choices, most)}."
