"""Running the chains of each part of a posterior, and running them on until they have mixed."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass

import joblib
import numpy as np

from ipmstats.arrays import Array
from ipmstats.streams import stream
from ipmstats.uncertainty.posterior.diagnostics import diagnose, have_mixed
from ipmstats.uncertainty.posterior.nuts import STATISTICS
from ipmstats.uncertainty.posterior.targets import Sampler, Target
from ipmstats.uncertainty.posterior.variables import RateVariables, Variables
from ipmstats.uncertainty.workers import Workers, progress_bar

MOST_THINNING = 8
# How the statistics of the parts make those of the whole.
_COMBINED: dict[str, Callable[..., Array]] = {"tree_depth": np.max, "acceptance_rate": np.mean, "step_size": np.min}


@dataclass(frozen=True, eq=False)
class Chains:
    """Variables and statistics have leading axes of chains and draws. ``diverging`` is a count.

    imported: whether the user sampled them, perhaps under other priors than those of the targets.
    """

    targets: Sequence[Target]
    variables: Variables
    statistics: Mapping[str, Array]
    imported: bool = False

    @property
    def rates(self) -> dict[str, RateVariables]:
        return {rate.name: rate for target in self.targets for rate in target.rates}

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.variables.values())).shape[:2]


def run_chains(
    targets: Sequence[Target], *, count: int, length: int, tune: int, target_accept: float, seed: int, workers: Workers
) -> Chains:
    variables: dict[str, Array] = {}
    statistics = []
    for target in targets:
        streams = [stream(seed, f"posterior {target.name}", k) for k in range(count)]
        with progress_bar(f"Compiling {target.name}", 0, 1, workers.progress) as advance:
            samplers = target.samplers(streams, tune, target_accept)
            advance(1)
        found = _until_mixed(target, samplers, length, tune, workers)
        statistics.append({name: found.pop(name) for name in STATISTICS if name in found})
        variables |= found
    statistics = [own for own in statistics if own]
    whole = {x: _COMBINED.get(x, np.sum)([own[x] for own in statistics], axis=0) for x in STATISTICS if statistics}
    return Chains(targets, variables, whole)


def _until_mixed(
    target: Target, samplers: Sequence[Sampler], length: int, tune: int, workers: Workers
) -> dict[str, Array]:
    """Each doubling of the chains also doubles their thinning, so that all parts keep the same number of draws."""
    jobs, thinning = joblib.effective_n_jobs(int(workers.jobs)) if target.in_threads else 1, 1
    found = _advance(samplers, length, 1, jobs, f"Sampling {target.name}", tune, workers.progress)
    names = list(map(str, target.positions))
    while thinning < MOST_THINNING and not have_mixed(diagnose(names, target.vector(found))):
        thinning *= 2
        more = _advance(samplers, length // 2, thinning, jobs, f"Running {target.name} on", 0, workers.progress)
        old = {name: x[:, (length - 1) % 2 :: 2] for name, x in found.items()}
        if "diverging" in found:
            old["diverging"] = np.add.reduceat(found["diverging"], range(0, length, 2), axis=1)
        found = {name: np.concatenate([old[name], more[name]], axis=1) for name in found}
    return found


def _advance(
    samplers: Sequence[Sampler], count: int, thinning: int, jobs: int, label: str, tune: int, show: bool | None
) -> dict[str, Array]:
    """Always in other threads, since an interruption that arrived within a compiled function would be lost."""
    stopped = threading.Event()
    with progress_bar(label, 0, len(samplers) * (tune + count), show) as advance, ThreadPoolExecutor(jobs) as pool:

        def tick(done: int) -> None:
            if stopped.is_set():
                raise CancelledError
            advance(done)

        try:
            found = list(pool.map(lambda sampler: sampler(count, thinning, tick), samplers))
        finally:
            stopped.set()
    return {name: np.array([chain[name] for chain in found]) for name in found[0]}
