"""Two workers against one, and memory against the number of replicates. Run it on a quiet machine with two cores.

python benchmarks/workers.py [MODEL --data-dir DIR] [--replicates 4000]
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import ipmstats as ipm


def fitted(model: str, data_dir: str | None) -> ipm.Fit:
    warnings.simplefilter("ignore", ipm.IpmWarning)
    return ipm.Model.from_file(model, data_dir=data_dir).fit()


def run(fit: ipm.Fit, metric: str, replicates: int, jobs: int) -> tuple[float, pd.DataFrame]:
    start = time.perf_counter()
    values = fit.bootstrap(replicates, jobs=jobs, progress=False).evaluate(metric, jobs=jobs, progress=False).values
    return time.perf_counter() - start, values


def peak_megabytes(model: str, data_dir: str | None, metric: str, replicates: int) -> float:
    run(fitted(model, data_dir), metric, replicates, 1)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", nargs="?", default=str(ipm.datasets.example("perennial")))
    parser.add_argument("--data-dir")
    parser.add_argument("--metric", default="lambda_s")
    parser.add_argument("--replicates", type=int, default=4000)
    options = parser.parse_args()
    count = options.replicates

    # First, since a new process starts with its parent's peak.
    peaks = {}
    for replicates in (max(count // 10, 2), count):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            job = fresh.submit(peak_megabytes, options.model, options.data_dir, options.metric, replicates)
            peaks[replicates] = job.result()
    fit = fitted(options.model, options.data_dir)
    print("| Replicates | Peak memory, MB | The draws themselves, MB |\n|---|---|---|")
    for replicates, peak in peaks.items():
        print(f"| {replicates:,} | {peak:.0f} | {8e-6 * replicates * len(fit.parameters):.1f} |")

    run(fit, options.metric, 2, 1)
    one, expected = run(fit, options.metric, count, 1)
    print(f"\n| Workers | Seconds for {count:,} replicates | Speed against one | Same draws |\n|---|---|---|---|")
    print(f"| 1 | {one:.1f} | | |")
    for label in ("2, with their start", "2, already started"):
        seconds, values = run(fit, options.metric, count, 2)
        print(f"| {label} | {seconds:.1f} | {one / seconds:.2f} | {values.equals(expected)} |")


if __name__ == "__main__":
    main()
