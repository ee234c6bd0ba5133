"""The public interface as lines of text. Run this file to add what is new to the list."""

import dataclasses
import importlib
import inspect
import pkgutil
from pathlib import Path

import typer.main

import ipmstats as ipm
from ipmstats.analysis.metrics.registry import built_in
from ipmstats.cli.commands import app
from ipmstats.errors import Notice
from ipmstats.results import Estimate, Plottable, Result

LIST = Path(__file__).with_suffix(".txt")


def arguments(function, skip=1):
    """Each argument by itself, so that adding one changes no line. Positional ones have their position."""
    for position, each in enumerate(list(inspect.signature(function).parameters.values())[skip:]):
        name = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "") + each.name
        place = f"{position}: " if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD) else ""
        yield f"({place}{name}{'' if each.default is each.empty else f'={each.default!r}'})"


def subclasses(base):
    return {each for child in base.__subclasses__() for each in (child, *subclasses(child))}


def members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in sorted({*dir(cls), *fields}):
        if not name.startswith("_"):
            member = getattr(cls, name, None)
            yield f"{cls.__name__}.{name}"
            if inspect.isfunction(member) or inspect.ismethod(member):
                yield from (f"{cls.__name__}.{name}{x}" for x in arguments(member, inspect.isfunction(member)))


def lines():
    for module in pkgutil.walk_packages(ipm.__path__, "ipmstats."):
        if not module.name.endswith(("__main__", ".pymc_model", ".to_arviz")):  # One would run; two need PyMC.
            importlib.import_module(module.name)
    functions = {name: getattr(ipm, name) for name in ipm.__all__}
    functions |= {f"datasets.{name}": getattr(ipm.datasets, name) for name in ipm.datasets.__all__}
    for name, each in functions.items():
        yield f"ipmstats.{name}"
        yield from (f"ipmstats.{name}{x}" for x in (arguments(each, 0) if inspect.isfunction(each) else ()))
    for cls in (Estimate, Notice, *subclasses(Result)):
        if cls is not Plottable:
            yield from members(cls)
    for name, metric in built_in().items():
        yield f"metric {name}"
        yield from (f"metric {name}{x}" for x in arguments(metric))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {option}" for parameter in command.params for option in parameter.opts)


if __name__ == "__main__":
    LIST.write_text(
        "\n".join(sorted({*lines(), *LIST.read_text(encoding="utf-8").splitlines()})) + "\n", encoding="utf-8"
    )
