"""Printed output, as the manual shows it."""

import re
import textwrap

WIDTH = 100
PANDAS_OPTIONS = ("display.width", 120, "display.max_columns", 20, "display.max_colwidth", 80)


def wrapped(output: str) -> str:
    """Wrap long sentences as a terminal would, and leave the rows of tables and of TOML whole."""
    lines = [line.rstrip() for line in output.strip("\n").splitlines()]
    return "".join(
        (line if re.search(r"\S  |^\w+ = ", line) else textwrap.fill(line, WIDTH, break_on_hyphens=False)) + "\n"
        for line in lines
    )
