"""Working through draws in batches: in this process, in local processes, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import importlib.util
import pickle
import tempfile
import threading
import uuid
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from ipmstats.errors import AnalysisError, LimitError, ModelError, collect
from ipmstats.model.keys import as_integer
from ipmstats.progress import waiting
from ipmstats.uncertainty.batches import Batch
from ipmstats.uncertainty.checkpoints import Checkpoint

MAX_DRAWS = 100_000
MAX_NUMBERS = 100_000_000
MAX_JOBS = 256
_BATCH = 25
_FEWEST_BATCHES = 8
_CONNECT_SECONDS = 10

Task: TypeAlias = Callable[[range], Batch]
Finished: TypeAlias = Generator[tuple[range, Batch], None, None]

# A worker unpacks a task once. Each thread has its own copy, since a task keeps scratch space.
_held = threading.local()


def draw_count(n: object, width: int) -> int:
    """The number of draws, each of ``width`` numbers, if it is within the limits."""
    count = as_integer(n, "the number of draws", least=2)
    most = min(MAX_DRAWS, MAX_NUMBERS // max(width, 1))
    if count > most:
        reason = "" if most == MAX_DRAWS else f" for {width:,} numbers in each"
        raise LimitError(f"the number of draws: {count:,} is past the limit of {most:,}{reason}. Ask for fewer.")
    return count


@dataclass(frozen=True)
class Workers:
    """``jobs`` is a number of processes, or -1 for one on each core. ``cluster`` is a Dask address or client."""

    jobs: int = 1
    cluster: object = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if as_integer(self.jobs, "jobs") < 1 and self.jobs != -1:
            raise ModelError(f"jobs: must be at least 1, or -1 for every core, not {self.jobs}.")
        if self.jobs > MAX_JOBS:
            raise LimitError(f"jobs: {self.jobs:,} is past the limit of {MAX_JOBS}. Use a cluster for more.")

    def run(self, task: Task, count: int, label: str, checkpoint: Checkpoint | None = None) -> Batch:
        """The task's rows for draws 0 to ``count`` - 1. They do not depend on who works them out."""
        size = min(_BATCH, -(-count // _FEWEST_BATCHES))
        ranges = [range(start, min(start + size, count)) for start in range(0, count, size)]
        done = {draws: batch for draws in ranges if checkpoint and (batch := checkpoint.read(draws))}
        if left := [draws for draws in ranges if draws not in done]:
            with (
                progress_bar(label, sum(map(len, done)), count, self.progress) as advance,
                contextlib.closing(self._finish(task, left)) as finished,
            ):
                for draws, batch in finished:
                    if checkpoint:
                        checkpoint.write(draws, batch)
                    done[draws] = batch
                    advance(len(draws))
        return Batch.join([done[draws] for draws in ranges])

    def _finish(self, task: Task, ranges: list[range]) -> Finished:
        if self.cluster is not None:
            return _on_cluster(task, ranges, self.cluster)
        return _here(task, ranges) if self.jobs == 1 else _in_processes(task, ranges, int(self.jobs))


def _one_thread() -> contextlib.AbstractContextManager[object]:
    """BLAS sums in another order with more threads, and workers would fight over the cores."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _here(task: Task, ranges: list[range]) -> Finished:
    with _one_thread():
        for draws in ranges:
            yield draws, task(draws)


def _pack(task: Task) -> bytes:
    """For transport to the workers of this run, lambdas included. It is never kept."""
    from joblib import wrap_non_picklable_objects

    try:
        return pickle.dumps(wrap_non_picklable_objects(task, keep_wrapper=False))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ModelError(
            f"jobs: a function of yours cannot be sent to other processes ({error}). "
            "Open files and connections inside the function, or use jobs=1."
        ) from None


def _work(name: str, fetch: Callable[[str], bytes], draws: range) -> tuple[range, Batch]:
    if getattr(_held, "name", None) != name:
        with collect():
            _held.task, _held.name = pickle.loads(fetch(name)), name
    with _one_thread():
        return draws, _held.task(draws)


def _from_file(name: str) -> bytes:
    return Path(name).read_bytes()


def _in_processes(task: Task, ranges: list[range], jobs: int) -> Finished:
    from concurrent.futures.process import BrokenProcessPool

    import joblib

    with tempfile.TemporaryDirectory(prefix="ipmstats-") as folder:
        path = Path(folder, "task")
        try:
            path.write_bytes(_pack(task))
        except OSError as error:
            raise AnalysisError(
                f"jobs: the workers' data cannot be written to {folder} ({error.strerror}). "
                "Free some space there, set TMPDIR, or use jobs=1."
            ) from None
        count = min(joblib.effective_n_jobs(jobs), len(ranges))
        parallel = joblib.Parallel(count, return_as="generator_unordered", batch_size=1)
        try:
            yield from parallel(joblib.delayed(_work)(str(path), _from_file, draws) for draws in ranges)
        except BrokenProcessPool:
            raise AnalysisError(
                "jobs: a worker died, most likely for lack of memory. Use fewer jobs; with a checkpoint the run "
                "resumes where it stopped.",
                code="worker-lost",
            ) from None


def _from_plugin(name: str) -> bytes:
    from distributed import get_worker

    return get_worker().plugins[name].packed


def _on_cluster(task: Task, ranges: list[range], cluster: object) -> Finished:
    try:
        import distributed
    except ImportError:
        raise ModelError(
            'cluster: this needs Dask. Install it with: pip install "ipmstats[cluster]"', code="missing-extra"
        ) from None

    class Cargo(distributed.WorkerPlugin):
        """A plugin reaches each worker once, those that join later too, and is not lost with any of them."""

        def __init__(self, packed: bytes) -> None:
            self.packed = packed

    with contextlib.ExitStack() as stack:
        client: Any = cluster
        if not isinstance(cluster, distributed.Client):
            if not isinstance(cluster, str) and not hasattr(cluster, "scheduler_address"):
                raise ModelError(f"cluster: expected a Dask client or a scheduler's address, not {cluster!r}.")
            try:
                client = stack.enter_context(
                    distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise ModelError(f"cluster: no Dask scheduler answers at {cluster} ({error}). Check it.") from None
        name = f"ipmstats-{uuid.uuid4().hex}"
        client.register_plugin(Cargo(_pack(task)), name=name)
        stack.callback(client.unregister_worker_plugin, name)
        futures = [client.submit(_work, name, _from_plugin, draws, pure=False) for draws in ranges]
        stack.callback(client.cancel, futures)
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except distributed.KilledWorker:
            raise AnalysisError(
                "cluster: the same draws brought down several workers, most likely for lack of memory. "
                "Give each worker more.",
                code="worker-lost",
            ) from None


@contextlib.contextmanager
def progress_bar(label: str, done: int, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    if show is False:
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (label, progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    # Without ipywidgets, rich draws no bar in a notebook, and warns each time.
    drawable = importlib.util.find_spec("ipywidgets") is not None if console.is_jupyter else console.is_terminal
    hidden = show is None and not drawable
    bar = progress.Progress(
        progress.SpinnerColumn("line"), *columns,
        console=console, disable=hidden, transient=not show, redirect_stdout=False,
    )  # fmt: skip
    with waiting(label if hidden else None), bar:
        line = bar.add_task(label, total=total, completed=done)
        yield lambda count: bar.advance(line, count)
