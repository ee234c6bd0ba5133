"""The cost of long runs: gradients against plain runs, time against years, and memory.

    python benchmarks/stochastic.py MODELS_FOLDER [DATA_FOLDER]

MODELS_FOLDER holds onopordum_stochastic.toml. With DATA_FOLDER, carlina.toml and heliconia.toml are timed too.
"""

from __future__ import annotations

import resource
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import ipmstats as ipm
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.stochastic.sensitivity import by_parameter
from ipmstats.results import unwrap


def seconds(work: Callable[[Demography], object], demography: Demography, years: int) -> float:
    """The least CPU time of two runs, each from nothing but the parameters."""
    times = []
    for _ in range(2):
        fresh, start = replace(demography, length=years), time.process_time()
        work(fresh)
        times.append(time.process_time() - start)
    return min(times)


def plain(demography: Demography) -> object:
    return demography.run.log_growth_rate()


def main(models: Path, data: Path | None) -> None:
    warnings.simplefilter("ignore", ipm.IpmWarning)
    fits = {"onopordum_stochastic": ipm.Model.from_file(models / "onopordum_stochastic.toml").fit()}
    start = time.process_time()
    fits["onopordum_stochastic"].evaluate("elasticity", years=100_000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    print(
        f"100,000 years of Onopordum with elasticities: {time.process_time() - start:.1f} s, {peak:.0f} MB (target 500)"
    )
    for name in ("carlina", "heliconia") if data else ():
        fits[name] = ipm.Model.from_file(models / f"{name}.toml", data_dir=data).fit()
    for name, fit in fits.items():
        demography = unwrap(fit).demography()
        runs = {years: seconds(plain, demography, years) for years in (5_000, 10_000, 20_000)}
        print(f"{name}: {demography.structure.space.size:,} cells, {len(fit.parameters)} parameters")
        for years, taken in runs.items():
            print(f"  {years:>6,} years: {taken:.3f} s, {1e6 * taken / years:.1f} us a year")
        ratio = seconds(by_parameter, demography, 5_000) / runs[5_000]
        print(f"  run and gradient for all parameters: {ratio:.1f} plain runs (target 5)", flush=True)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]) if len(sys.argv) > 2 else None)
