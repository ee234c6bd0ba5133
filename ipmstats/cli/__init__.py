"""The commands. Nothing heavy is imported until one of them runs."""

from __future__ import annotations


def main() -> None:
    from ipmstats.cli.commands import app

    app(prog_name="ipmstats")
