"""Text for the terminal, and for files that must not be overwritten."""

from __future__ import annotations

import shutil
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from ipmstats.errors import Notice, StorageError
from ipmstats.report.ranking import effect_in_words, ranked


def say(text: object, *, to: TextIO | None = None) -> None:
    """Print a block and a blank line. Sentences are wrapped for a terminal, and users' text cannot steer it."""
    to = to or sys.stdout
    safe = "".join(letter if letter == "\n" or letter.isprintable() else repr(letter)[1:-1] for letter in str(text))
    if to.isatty() and "\n" not in safe:
        safe = textwrap.fill(
            safe, min(shutil.get_terminal_size().columns, 120), break_long_words=False, break_on_hyphens=False
        )
    print(safe, end="\n\n", file=to)


def say_warnings(notices: Iterable[Notice], *, brief: bool) -> None:
    """Print to standard error, largest effect first. With ``brief``, routine notices are only named."""
    serious, routine = ranked(notices)
    for notice in serious:
        effect = effect_in_words(notice)
        say(f"Warning {notice}{f' This {effect}.' if effect else ''}", to=sys.stderr)
    if not brief:
        for notice in routine:
            say(f"Notice {notice}", to=sys.stderr)
    elif routine:
        codes = ", ".join(dict.fromkeys(f"[{notice.code}]" for notice in routine))
        say(f"Routine notices: {codes}. The report (--out) and --json give each in full.", to=sys.stderr)


def taken(out: Path) -> StorageError:
    return StorageError(f"{out}: this exists already, and is left as it is. Name another file with --out.")


def write_new(out: Path, text: str) -> None:
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise taken(out) from None
    except OSError as error:
        raise StorageError(f"{out}: this cannot be written ({error.strerror}). Name another file with --out.") from None
