"""Doing one piece of work for each level, here or in other processes, so that a level's failure is its own."""

from __future__ import annotations

import contextlib
import io
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from ipmstats.errors import AnalysisError, FitError, IpmError, ModelError, Notice, StorageError, collect
from ipmstats.fitted.levels import FittedLevels, LevelAccount
from ipmstats.fitted.model import FittedModel
from ipmstats.progress import waiting
from ipmstats.uncertainty.workers import Workers

T = TypeVar("T")
Work = Callable[[str, FittedModel], T]


class _Attempt(NamedTuple):
    name: str
    result: Any
    failure: Notice | None
    notices: list[Notice]


def process_count(jobs: int) -> int:
    if Workers(jobs).jobs > 0:
        return int(jobs)
    import joblib

    return int(joblib.effective_n_jobs(jobs))


def for_each_level(levels: FittedLevels, work: Work[T], jobs: int) -> tuple[dict[str, T], LevelAccount]:
    """The result of each level that has one, and the account with this work's failures and warnings."""
    count = min(process_count(jobs), len(levels.fitted))
    if count > 1:
        done = {each.name: each for each in _in_processes(work, levels.fitted, count)}
        attempts = [done[name] for name in levels.fitted]
    else:
        attempts = [_attempt(work, name, fitted) for name, fitted in levels.fitted.items()]
    failures = {each.name: each.failure for each in attempts if each.failure}
    account = levels.account.after(failures, {each.name: each.notices for each in attempts})
    return {each.name: each.result for each in attempts if not each.failure}, account


def _attempt(work: Work[T], name: str, fitted: FittedModel) -> _Attempt:
    from threadpoolctl import threadpool_limits

    with collect() as notices, threadpool_limits(1):  # BLAS sums in another order with more threads.
        try:
            return _Attempt(name, work(name, fitted), None, notices)
        except StorageError:
            raise
        except IpmError as error:
            return _Attempt(name, None, Notice(error.code, str(error)), notices)
        except (ArithmeticError, ValueError) as error:  # NumPy and SciPy, on data that are degenerate.
            return _Attempt(name, None, Notice(FitError.code, f"{type(error).__name__}: {error}"), notices)


def _quiet_attempt(work: Work[T], name: str, fitted: FittedModel) -> _Attempt:
    """Without progress bars, which several processes would draw over each other."""
    with contextlib.redirect_stderr(io.StringIO()):
        return _attempt(work, name, fitted)


def _in_processes(work: Work[T], levels: Mapping[str, FittedModel], count: int) -> Iterator[_Attempt]:
    from concurrent.futures.process import BrokenProcessPool

    import joblib
    from rich.console import Console
    from rich.progress import track

    parallel = joblib.Parallel(count, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    console = Console(stderr=True)
    try:
        finished = parallel(joblib.delayed(_quiet_attempt)(work, name, fitted) for name, fitted in levels.items())
        with waiting(None):
            yield from track(
                finished, "Levels", len(levels), console=console, transient=True, disable=not console.is_terminal
            )
    except pickle.PicklingError:
        raise ModelError("jobs: a function of yours cannot be sent to other processes. Use jobs=1.") from None
    except BrokenProcessPool:
        raise AnalysisError(
            "jobs: a worker died, most likely for lack of memory. Use fewer jobs.", code="worker-lost"
        ) from None
