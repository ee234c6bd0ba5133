"""The commands. Nothing heavy is imported until one of them runs."""

from __future__ import annotations

import atexit
import gc


def main() -> None:
    # The libraries make a million objects that last, and searching them for cycles is a tenth of a short run. So the
    # collector waits until a command has imported them, and never looks at those.
    gc.disable()
    atexit.register(gc.freeze)
    from ipmstats.cli.commands import app

    app(prog_name="ipmstats")
