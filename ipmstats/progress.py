"""A line on standard error that says what a long wait is for, in a terminal or a notebook. Short waits show nothing."""

from __future__ import annotations

import contextlib
import functools
import inspect
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

DELAY, _REFRESH = 2.0, 0.25  # Seconds.

_labels: list[str | None] = []  # Of the waits in hand, the innermost last. None hides the line.
_lock = threading.RLock()
_width = 0  # Of the line that is showing.


@contextlib.contextmanager
def waiting(label: str | None) -> Iterator[None]:
    """Show the label, with the time, once the outermost wait has lasted ``DELAY``.

    A label of None hides the line throughout the block, which may then print, ask or draw a bar of its own.
    """
    if threading.current_thread() is not threading.main_thread() or multiprocessing.parent_process():
        yield
        return
    finished, outermost = threading.Event(), not _labels
    with _lock:
        _labels.append(label)
        if label is None:
            _show("")
    try:
        if outermost and label and _is_watched():
            threading.Thread(target=_refresh, args=(finished, time.monotonic()), daemon=True).start()
        yield
    finally:
        with _lock:
            finished.set()
            _labels.pop()
            if outermost:
                _show("")


def counted(items: Collection[T], label: str) -> Iterator[T]:
    """The items, with the wait in hand showing which has been reached."""
    if not _labels or _labels[-1] is None or threading.current_thread() is not threading.main_thread():
        yield from items
        return
    # The label is borrowed, and not added, so that a loop left by an error leaves nothing behind.
    depth, before = len(_labels) - 1, _labels[-1]
    for position, item in enumerate(items, 1):
        _labels[depth] = f"{label} {position:,} of {len(items):,}"
        yield item
    _labels[depth] = before


def shows_waits(cls: type[T]) -> type[T]:
    """Make each public method of a class a wait, which ``progress=False`` hides."""

    def wrap(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(*arguments: Any, **options: Any) -> Any:
            with waiting(None if options.get("progress") is False else f"Working on {method.__name__}"):
                return method(*arguments, **options)

        return call

    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, wrap(member))
    return cls


def _is_watched() -> bool:
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):  # There is no standard error, or it is closed.
        return False


def _refresh(finished: threading.Event, began: float) -> None:
    pause = DELAY
    while not finished.wait(pause):
        with _lock:
            if not finished.is_set() and None not in _labels:
                _show(f"{_labels[-1]}... {time.monotonic() - began:.0f} s")
        pause = _REFRESH


def _show(text: str) -> None:
    """Replace the line. The cursor stays at its start, so that anything else printed goes over it."""
    global _width
    if text or _width:
        with contextlib.suppress(OSError, ValueError):
            print(f"\r{text:{_width}}\r", end="", file=sys.stderr, flush=True)
    _width = len(text)
