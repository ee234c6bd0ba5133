"""What goes into a report, and the folder that it is written to."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import json
import os
import platform
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ipmstats
from ipmstats.api.core import FitCore, MetricLike
from ipmstats.api.draws import Draws
from ipmstats.api.outcome import Outcome
from ipmstats.api.resampling import data_hash, identity_of
from ipmstats.errors import ModelError, StorageError, collect, listing
from ipmstats.model.document import as_toml
from ipmstats.rates.results import RateFit
from ipmstats.storage import written_whole
from ipmstats.uncertainty.checkpoints import Checkpoint

if TYPE_CHECKING:
    from ipmstats.report.page import Section

CHECKPOINTS = "checkpoints"
_OURS = ("report.html", "results.json", "fit.ipm", "draws.ipm", "tables", "figures", CHECKPOINTS)


class ReportMethods(FitCore):
    def report(
        self, folder: str | os.PathLike[str], *metrics: MetricLike, draws: Draws | None = None, overwrite: bool = False
    ) -> Path:
        """Write one HTML report, with its tables as CSV, its figures and the saved fit. Gives the page's path.

        ``draws`` of this fit give the metrics intervals. Other results in the folder stay, unless ``overwrite``.
        """
        if draws is not None and (draws.fit._fitted, draws.fit._edits, draws.fit._scaled) != (
            self._fitted,
            self._edits,
            self._scaled,
        ):
            raise ModelError("draws: these are of another fit. Use draws.fit.report(...), or draws.replace(...).")
        fit = self if draws is None else dataclasses.replace(self, _seed=draws.seed)
        claim(Path(folder), fit, draws.method if draws else None, overwrite=overwrite)
        return write_report(Path(folder), Outcome.of(fit, draws, metrics))


def claim(folder: Path, fit: Any, method: str | None, *, overwrite: bool) -> None:
    """Make sure that the folder is free, or holds an earlier part of this same run."""
    present = [folder / name for name in _OURS if os.path.lexists(folder / name)]
    ours = (folder / CHECKPOINTS / "results").is_dir()
    if present and not ours and present != [folder / CHECKPOINTS]:
        raise StorageError(
            f"{folder}: it has {listing(path.name for path in present)}, which no run here wrote. Use another folder."
        )
    try:
        for path in present if overwrite and ours else ():
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    except OSError as error:
        raise StorageError(
            f"{folder}: the old results cannot be removed ({error.strerror}). Use another folder."
        ) from None
    identity = identity_of(fit._fitted, fit._seed) | {"what-ifs": [fit._edits, fit._scaled], "source of draws": method}
    try:
        Checkpoint(folder / CHECKPOINTS, "results", identity)
    except StorageError as error:
        if error.code != "changed-run":
            raise
        differences = str(error).partition("differs in its ")[2].partition(", so")[0]
        raise StorageError(
            f"{folder}: this holds a run that differs in its {differences}, and nothing was overwritten. Use another "
            "folder, or replace that run with --overwrite (overwrite=True in Python).",
            code=error.code,
        ) from None


def write_report(folder: Path, outcome: Outcome, command: str | None = None, notes: Sequence[str] = ()) -> Path:
    from ipmstats.report.page import render

    # The numbers are saved first, so that nothing about a picture can lose them.
    with collect():
        outcome.fit.save(folder / "fit.ipm", overwrite=True)
        if outcome.draws:
            outcome.draws.save(folder / "draws.ipm", overwrite=True)
    with written_whole(folder / "results.json") as file:
        file.write(json.dumps(outcome.to_json(), indent=1).encode())
    for name, content in render(outcome.fit.model.name, outcome.headline(), _sections(outcome, command, notes)):
        with written_whole(folder / name) as file:
            file.write(content)
    return folder / "report.html"


def _sections(outcome: Outcome, command: str | None, notes: Sequence[str]) -> list[Section]:
    from ipmstats.report.equations import equations
    from ipmstats.report.page import Figure, Section, Table, Verbatim

    fit, intervals = outcome.fit, outcome.intervals

    def figure(name: str, caption: str, result: Any, kind: str, **options: Any) -> Figure:
        return Figure(name, caption, lambda ax: (result() if callable(result) else result).plot(kind, ax=ax, **options))

    audit = fit.check()
    answer = Section("The answer", [*notes, Table("metrics", outcome.table.dropna(axis="columns", how="all"))])
    answer.items.append(f"{fit._fitted.environment.describe()} mc_se is the error of simulating the years.")
    pictures = Section("Pictures of the answer")
    if intervals is not None:
        answer.items += [intervals.covers, *([f"Held fixed: {listing(intervals.fixed)}."] if intervals.fixed else [])]
        if len(intervals.failures):
            answer.items.append(Table("failures", intervals.failures, "Draws that failed:"))
        pictures.items.append(figure("draws", "The draws behind the interval.", intervals, "histogram"))
    if outcome.ess is not None:
        answer.items += [x if isinstance(x, str) else Table("ess", x) for x in outcome.ess._blocks()]
        pictures.items.append(
            figure(
                "fitness landscape", "The fitness of rare mutants where the ESS is resident.", outcome.ess, "landscape"
            )
        )
    if len(fit.years) > 1 and not fit.model._dependencies.density_dependent:
        pictures.items.append(figure("lambda by year", "λ if one year's rates held for ever.", fit, "years"))
    data = Section(
        "The data",
        [
            Table(f"audit {name}", table, title)
            for name, title, table in audit._tables()
            if len(table) and name not in _OF_KERNELS
        ],
    )
    rates = [Section("The rates", [Table("rates", fit.summary())] if fit.rates else [])]
    for name, rate in fit.rates.items():
        blocks: list[Any] = [x if isinstance(x, str) else Table(f"rate {name}", x) for x in rate._blocks()]
        if isinstance(rate, RateFit):
            blocks.append(figure(f"{name} fit", f"{name}: the fit over the data.", rate, "fit"))
            kind = "residuals" if rate._fit.regression.ranges else "qq"
            blocks.append(
                figure(
                    f"{name} residuals", f"{name}: residuals, which are standard normal if the fit holds.", rate, kind
                )
            )
        rates.append(Section(name, blocks, minor=True))
    kernels = Section(
        "The kernels",
        [
            figure("life cycle", "The stages and paths.", fit, "life_cycle"),
            figure("kernel", "The mean kernel: next year's individuals for each of this year's.", fit.kernel, "kernel"),
            figure(
                "elasticity", "Where a proportional change in the mean kernel moves λ most.", fit.kernel, "elasticity"
            ),
            figure("structure", "The structure that the mean kernel leads to.", fit, "structure"),
            *(
                Table(f"audit {name}", table, title)
                for name, title, table in audit._tables()
                if len(table) and name in _OF_KERNELS
            ),
        ],
    )
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("numpy", "scipy", "pandas", "numba"))
    again = Section(
        "To repeat this run",
        [
            *([Verbatim(command)] if command else []),
            f"Seed {outcome.seed}. ipmstats {ipmstats.__version__}, Python {platform.python_version()}, {versions}.",
            f"SHA-256 of the tidy data: {data_hash(fit._fitted) or 'the model uses none'}.",
            f'ipmstats.load("{"draws" if outcome.draws else "fit"}.ipm") opens the results for new metrics. The model '
            "was:",
            Verbatim(as_toml(fit.model.to_dict())),
        ],
    )
    warnings = Section("Warnings", list(dict.fromkeys([*outcome.warnings, *audit.warnings])) or ["There are none."])
    model = Section("The equations", [Verbatim(equations(fit._fitted.vital, fit.parameters.to_dict()))])
    for section in (model, again) if fit._what_if else ():
        section.items.append(f"On top of that comes the what-if: {fit._what_if}. The rates above are shown as fitted.")
    return [answer, warnings, pictures, data, *rates, kernels, model, again]


_OF_KERNELS = ("mesh", "eviction", "convergence", "extrapolation")
