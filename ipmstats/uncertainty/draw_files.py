"""Reading a table of draws, without the warm-up that Stan may have saved in it."""

from __future__ import annotations

import io
import math
import os
import re
from collections.abc import Iterable

import pandas as pd

from ipmstats.errors import DataError, ModelError, warn

_SETTING = re.compile(rb"#\s*(save_warmup|num_warmup|warmup|thin|algorithm)\s*=\s*(\w{1,18})")


def read_draws(source: object) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, (str, os.PathLike)):
        raise ModelError("Give draws as a DataFrame, the path of a CSV file, or a dict of those by rate.")
    try:
        with open(source, "rb") as file:
            lines, dropped = _without_warm_up(file)
        table = pd.read_csv(io.BytesIO(b"".join(lines)), comment="#")
    except (OSError, ValueError) as error:
        raise DataError(f"{source}: the draws cannot be read ({error}). Give a CSV file with a header.") from None
    if dropped and table.empty:
        raise DataError(f"{source}: all {dropped:,} rows are Stan's warm-up. Let the sampler finish.")
    if dropped:
        warn("warm-up-dropped", f"{source}: {dropped:,} rows of Stan's warm-up are left out, and {len(table):,} kept.")
    return table


def _without_warm_up(lines: Iterable[bytes]) -> tuple[list[bytes], int]:
    """The header and the draws, with the number of rows dropped. Chains may follow each other, each with its header."""
    kept: list[bytes] = []
    settings: dict[bytes, bytes] = {}
    dropped, left, first = 0, 0, 1  # The rows of warm-up still to come, and where this chain starts.
    for line in filter(bytes.strip, lines):
        if setting := _SETTING.match(line):
            settings[setting[1]] = setting[2]
        elif line.startswith(b"# Adaptation terminated"):  # This marks the end, even where the settings are gone.
            dropped, left = dropped + len(kept[first:]), 0
            del kept[first:]
        elif line.startswith(b"#"):
            continue
        elif not kept or line == kept[0]:
            kept = kept or [line]
            left, first = _warm_up_rows(settings), len(kept)
        elif left:
            dropped, left = dropped + 1, left - 1
        else:
            kept.append(line)
    return kept, dropped


def _warm_up_rows(settings: dict[bytes, bytes]) -> int:
    if settings.get(b"save_warmup") not in (b"1", b"true") or settings.get(b"algorithm", b"").lower() == b"fixed_param":
        return 0
    iterations = int(settings.get(b"num_warmup", settings.get(b"warmup", b"0")))
    return math.ceil(iterations / max(int(settings.get(b"thin", b"1")), 1))
