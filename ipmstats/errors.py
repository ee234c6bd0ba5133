"""Every error and warning that the package gives."""

from __future__ import annotations

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class IpmError(Exception):
    """Base of every error. ``code`` names the cause, so that failed replicates can be counted by it."""

    code = "error"

    def __init__(self, message: str, *, code: str | None = None) -> None:
        super().__init__(message)
        if code is not None:
            self.code = code


class ModelError(IpmError):
    """The model, or an argument, is not valid."""

    code = "bad-model"


class DataError(IpmError):
    """A census cannot be read, or does not suit the model."""

    code = "bad-data"


class FitError(IpmError):
    """A rate cannot be fitted."""

    code = "fit-failed"


class AnalysisError(IpmError):
    """The result that was asked for does not exist for this model, or could not be found."""

    code = "no-result"


class LimitError(IpmError):
    """The input is past a stated limit."""

    code = "past-limit"


class StorageError(IpmError):
    """Results cannot be saved or loaded."""

    code = "storage"


class IpmWarning(UserWarning):
    """Something that may change how a result should be read. ``code`` names the kind."""

    def __init__(self, message: str, code: str = "warning") -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class Notice:
    """A warning as it is kept on a result."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


_collector: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)
_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(code: str, message: str) -> None:
    """Hand a warning to the innermost ``collect`` block, or else to Python's warnings."""
    notices = _collector.get()
    if notices is None:
        warnings.warn(IpmWarning(f"[{code}] {message}", code), stacklevel=_callers_level())
    elif (notice := Notice(code, message)) not in notices:
        notices.append(notice)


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
        warn(notice.code, notice.message)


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


def suggest(name: object, known: Iterable[object], kind: str = "names", most: int = 24) -> str:
    """The remedy for an unknown name: the nearest known one, and the choices."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    guess = f"Did you mean '{folded[near[0]]}'? " if near else ""
    return f"{guess}Known {kind}: {listing(choices, most)}."
