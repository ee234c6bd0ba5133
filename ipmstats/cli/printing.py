"""Text for the terminal."""

from __future__ import annotations

import shutil
import sys
import textwrap
from typing import TextIO


def say(text: object, *, to: TextIO | None = None) -> None:
    """Print a block and a blank line. Sentences are wrapped for a terminal, and users' text cannot steer it."""
    to = to or sys.stdout
    safe = "".join(letter if letter == "\n" or letter.isprintable() else repr(letter)[1:-1] for letter in str(text))
    if to.isatty() and "\n" not in safe:
        safe = textwrap.fill(
            safe, min(shutil.get_terminal_size().columns, 120), break_long_words=False, break_on_hyphens=False
        )
    print(safe, end="\n\n", file=to)
