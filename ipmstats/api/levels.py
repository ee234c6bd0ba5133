"""The public ``Levels``."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import pandas as pd

from ipmstats.api.draws import Draws
from ipmstats.api.fit import Fit
from ipmstats.api.level_workers import for_each_level, process_count
from ipmstats.api.metrics import MetricLike, checked_metrics
from ipmstats.api.outcome import outcome_of
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import ModelError, Notice, repeat, suggest
from ipmstats.fitted.levels import FittedLevels, LevelAccount, fit_level, read_levels
from ipmstats.fitted.model import Source
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.dependencies import Dependencies
from ipmstats.progress import shows_waits
from ipmstats.report.folder import claim_folder, claim_for, write_report
from ipmstats.report.levels import LevelResult, LevelsOutcome, failure_table, level_folders, write_levels_report
from ipmstats.report.outcome import Outcome
from ipmstats.results import Block, Result, unwrap

T = TypeVar("T")


@shows_waits
@dataclass(frozen=True, repr=False, eq=False)
class Levels(Result, Mapping[str, Fit]):
    """The fit of each species, population or other level, by its name. ``Model.fit_each`` makes one.

    It reads as a dict. With several columns, a level's name is its labels with "/" between them.

    Examples
    --------
    >>> levels = model.replace(each="half", data={"plants": {"columns": {"half": "plant % 2"}}}).fit_each()
    >>> levels["0"].evaluate("lambda")
    >>> levels.evaluate("lambda", draws=lambda fit: fit.normal_draws(20))
    """

    _levels: FittedLevels

    def _unwrap(self) -> FittedLevels:
        return self._levels

    def __getitem__(self, name: str) -> Fit:
        if name not in self._levels.fitted:
            failure = self._levels.account.failures.get(name)
            raise KeyError(f"{name!r} has no fit. {failure.message if failure else suggest(name, self, 'levels')}")
        return Fit(Scenario(self._levels.fitted[name]))

    def __iter__(self) -> Iterator[str]:
        return iter(self._levels.fitted)

    def __len__(self) -> int:
        return len(self._levels.fitted)

    @property
    def failures(self) -> pd.DataFrame:
        """A row for each level that could not be fitted, with the ``code`` and ``message`` of the reason."""
        return failure_table(self._levels.account)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings of reading the census and fitting each level."""
        return self._levels.account.warnings

    def evaluate(
        self, *metrics: MetricLike, draws: Callable[[Fit], Draws] | None = None, jobs: int = 1
    ) -> pd.DataFrame:
        """Work out metrics for each level.

        Parameters
        ----------
        *metrics : str or callable
            As in ``Fit.evaluate``.
        draws : callable, optional
            A function that gives the draws of a fit, such as ``lambda fit: fit.bootstrap(1000)``.
        jobs : int, default 1
            The number of levels to work on at once, or -1 for one on each core.

        Returns
        -------
        pandas.DataFrame
            A row for each level and metric, with intervals if there are draws. A level with no result has no row, and
            gives the warning ``level-failed``.
        """
        return self._run(metrics, draws, jobs, None, overwrite=False).table

    def report(
        self,
        folder: str | os.PathLike[str],
        *metrics: MetricLike,
        draws: Callable[[Fit], Draws] | None = None,
        jobs: int = 1,
        overwrite: bool = False,
    ) -> Path:
        """Write one report of all levels, with each level's own report and saved fit in a folder within it.

        Parameters
        ----------
        folder : str or path
            Where to write it.
        *metrics : str or callable
            As in ``evaluate``.
        draws : callable, optional
            As in ``evaluate``.
        jobs : int, default 1
            As in ``evaluate``.
        overwrite : bool, default False
            Replace the results of another run in the folder.

        Returns
        -------
        pathlib.Path
            The page.
        """
        return write_levels_report(Path(folder), self._run(metrics, draws, jobs, Path(folder), overwrite=overwrite))

    def _run(
        self,
        metrics: Sequence[MetricLike],
        draw: Callable[[Fit], Draws] | None,
        jobs: int,
        out: Path | None,
        *,
        overwrite: bool,
    ) -> LevelsOutcome:
        checked_metrics(next(iter(self.values())), metrics)
        if draw is not None and not callable(draw):
            raise ModelError("draws: expected a function of a fit, such as lambda fit: fit.bootstrap(1000).")

        def outcome(fit: Fit, folder: Path | None) -> Outcome:
            draws = draw(fit) if draw else None
            if draw and not isinstance(draws, Draws):
                raise ModelError(f"draws: the function must give draws, and not {type(draws).__name__}.")
            fit = Fit(unwrap(draws.fit).with_run(draws.seed)) if draws else fit
            if folder is not None:
                claim_folder(folder, unwrap(fit), draws.method if draws else None, overwrite=False)
            return outcome_of(fit, draws, metrics)

        if out is not None:  # The seed and the source of draws are checked in each level's folder.
            claim_for(out, self._levels.identity(DEFAULT_SEED), overwrite=overwrite)
        return run_levels(self._levels, outcome, jobs, out)

    def _blocks(self) -> Sequence[Block]:
        account = self._levels.account
        rows = {name: {rate: x.n for rate, x in fitted.rates.items()} for name, fitted in self._levels.fitted.items()}
        return [
            f"Fits for each {account.label}: {account.model.name}",
            "The rows that each rate uses:",
            pd.DataFrame.from_dict(rows, orient="index").rename_axis(account.label),
            *(f"Warning {notice}" for notice in self.warnings),
        ]


def fit_levels(dependencies: Dependencies, source: Source, jobs: int) -> Levels:
    process_count(jobs)
    fitted, account = for_each_level(read_levels(dependencies, source), lambda _, ready: fit_level(ready), jobs)
    repeat(account.warnings)
    return Levels(FittedLevels(fitted, account))


def for_each_fit(levels: FittedLevels, work: Callable[[str, Fit], T], jobs: int) -> tuple[dict[str, T], LevelAccount]:
    """The result of each level that has one. Warnings that the fitting did not give are given now."""
    results, account = for_each_level(levels, lambda name, fitted: work(name, Fit(Scenario(fitted))), jobs)
    earlier = set(levels.account.warnings)
    repeat(notice for notice in account.warnings if notice not in earlier)
    return results, account


def run_levels(
    levels: FittedLevels,
    outcome: Callable[[Fit, Path | None], Outcome],
    jobs: int,
    out: Path | None,
    command: str | None = None,
) -> LevelsOutcome:
    """Run each level. With ``out``, ``outcome`` claims the folder that it is given, and the report is written there."""
    folders = level_folders(levels.account.values) if out else {}

    def run(name: str, fit: Fit) -> LevelResult:
        folder = out and out / folders[name]
        found = outcome(fit, folder)
        if folder is not None:
            write_report(folder, found, command)
        return LevelResult.of(found, folders.get(name))

    return LevelsOutcome(*for_each_fit(levels, run, jobs))
