"""The cost of replicates, of the ESS, of large censuses and of starting up, each as a ratio to a baseline.

    python benchmarks/speed.py FOLDER [--release CHECKOUT] [--only heliconia carlina release scaling start]

FOLDER holds data/, models/ and reference/, with the R baselines. CHECKOUT is a copy of an earlier commit, against
which the first demo and two analyses by year are timed. Both sides run in turn on one core, and times are CPU seconds.
A replicate's cost is the difference between two runs of the command with different --bootstrap.
"""

from __future__ import annotations

import argparse
import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

IPMSTATS = [sys.executable, "-m", "ipmstats"]
PROJECT = Path(__file__).resolve().parents[1]
# The R scripts read the clock, which on a busy machine would flatter the ratios.
CPU_TIME_IN_R = "system.time <- function(work) c(elapsed = sum(base::system.time(work)[1:2]))"


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def measure(*command: object, folder: Path | None = None, **variables: object) -> Usage:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        environment = os.environ | {name: str(value) for name, value in variables.items()}
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors, cwd=folder, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        output.seek(0), errors.seek(0)
        if status:
            sys.exit(f"{command} failed:\n{errors.read()}")
        return Usage(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, output.read())


def in_fresh_process(part: str, path: Path, **variables: object) -> tuple[dict[str, float], float]:
    usage = measure(sys.executable, "-W", "ignore", __file__, path, "--inner", part, **variables)
    return json.loads(usage.output), usage.megabytes


def replicate(folder: Path, model: str, counts: tuple[int, int], *options: str) -> tuple[float, float]:
    command = [*IPMSTATS, "run", folder / f"models/{model}.toml", "--data-dir", folder / "data", "--jobs", 1, *options]
    _, few, many = (measure(*command, "--bootstrap", count) for count in (2, *counts))  # The first fills the caches.
    return (many.seconds - few.seconds) / (counts[1] - counts[0]), many.megabytes


def in_r(folder: Path, script: str) -> float:
    return float(measure("Rscript", "-e", f"{CPU_TIME_IN_R}; source('{script}')", folder=folder / "reference").output)


def show(work: str, ours: float, baseline: float, megabytes: float) -> None:
    print(
        f"{work}: {ours * 1e3:,.1f} ms against {baseline:.1f} s in R, {baseline / ours:,.0f} times faster; "
        f"{megabytes:.0f} MB",
        flush=True,
    )


def heliconia(folder: Path) -> None:
    baseline = in_r(folder, "baseline.R")
    for work, options in (("lambda_s", ["--metric", "lambda_s"]), ("the default metrics", [])):
        seconds, megabytes = replicate(folder, "heliconia", (20, 2020), *options)
        show(f"A Heliconia replicate with {work}", seconds, baseline, megabytes)


def carlina(folder: Path) -> None:
    baseline = in_r(folder, "baseline_ess.R")
    seconds, megabytes = replicate(folder, "carlina", (10, 160), "--metric", "ess")
    show("A Carlina replicate with its ESS", seconds, baseline, megabytes)
    found, megabytes = in_fresh_process("ess", folder)
    show("The Carlina ESS with its verdict", found["ess"], baseline, megabytes)


def release(folder: Path, checkout: Path) -> None:
    """The demo starts with empty caches for numba and matplotlib, and with the bytecode that installing leaves."""
    found = []
    for project in (checkout, PROJECT):
        measure(sys.executable, "-m", "compileall", "-q", project / "ipmstats")
        with tempfile.TemporaryDirectory() as scratch:
            variables = {"PYTHONPATH": project, "NUMBA_CACHE_DIR": f"{scratch}/numba", "MPLCONFIGDIR": f"{scratch}/mpl"}
            demo = measure(*IPMSTATS, "demo", "--out", "demo", folder=Path(scratch), **variables)
            found.append({"The first demo": (demo.seconds, demo.megabytes)})
            for part in ("ess_by_year", "variance_contribution"):
                seconds, megabytes = in_fresh_process(part, folder, **variables)
                found[-1][part] = seconds[part], megabytes
    for work, (ours, megabytes) in found[1].items():
        theirs = found[0][work][0]
        print(
            f"{work}: {ours:.2f} s against {theirs:.1f} s, {theirs / ours:.1f} times faster; {megabytes:.0f} MB",
            flush=True,
        )


def scaling(folder: Path) -> None:
    import numpy as np

    import ipmstats as ipm

    truth, results = ipm.Model.from_file(ipm.datasets.example("perennial_truth")).fit(), []
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (66_000, 660_000):
            census = truth.simulate(individuals=rows // 8, sequence=truth.years).head(rows)
            census = census.assign(
                leaf_area=np.exp(census["size"]).round(2), seed_count=census["flowering"] * census["seeds"]
            ).rename(columns={"id": "plant", "flowering": "flowered", "recruit": "seedling"})
            assert len(census) == rows
            census[["plant", "year", "leaf_area", "flowered", "seed_count", "seedling"]].to_csv(
                f"{scratch}/c.csv", index=False
            )
            results.append(in_fresh_process("census", Path(scratch, "c.csv")))
    (small, _), (large, megabytes) = results
    for work in small:
        print(f"660,000 simulated rows against 66,000, {work}: {large[work]:.3g} s against {small[work]:.3g} s, "
              f"{large[work] / small[work]:.1f} times the time; {megabytes:.0f} MB")  # fmt: skip


def start(folder: Path) -> None:
    def best(*command: object) -> float:
        return min(measure(*command).seconds for _ in range(7))

    baseline = best(sys.executable, "-c", "import pandas")
    for work, command in (
        ("ipmstats --help", [*IPMSTATS, "--help"]),
        ("import ipmstats", [sys.executable, "-c", "import ipmstats"]),
    ):
        print(f"{work}: {best(*command) / baseline:.2f} of the time of importing pandas ({baseline:.2f} s)")


def inner(part: str, path: Path) -> dict[str, float]:
    """Times that leave out importing and compiling, for which like work is first done once."""
    import ipmstats as ipm

    def timed(work: Callable[[], object]) -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    if part != "census":
        species = "cryptantha" if part == "variance_contribution" else "carlina"
        model = ipm.Model.from_file(path / f"models/{species}.toml", data_dir=path / "data")
        model.fit().evaluate("lambda" if species == "cryptantha" else "ess")
        fit = model.fit()
        if part == "ess":
            return {part: timed(fit.ess)}
        fit.evaluate("lambda")  # The checks of the kernels come with the first result.
        return {part: timed(fit.ess_by_year if part == "ess_by_year" else lambda: fit.evaluate(part))}
    model = ipm.Model.from_file(ipm.datasets.example("perennial"))
    model.fit().bootstrap(2).evaluate("lambda_s")
    fitting = timed(lambda: model.fit(path))
    gc.collect()  # So that the peak memory is that of one fit.
    fit = model.fit(path)
    _, few, many = (timed(lambda n=n: fit.bootstrap(n).evaluate("lambda_s")) for n in (2, 2, 22))
    return {"reading and fitting": fitting, "a replicate": (many - few) / 20}


def main() -> None:
    parts = {part.__name__: part for part in (heliconia, carlina, release, scaling, start)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--release", type=Path, metavar="CHECKOUT")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--inner", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inner:
        print(json.dumps(inner(options.inner, options.folder)))
        return
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for name in options.only:
        if name != "release":
            parts[name](options.folder.resolve())
        elif options.release:
            release(options.folder.resolve(), options.release.resolve())
        else:
            print("The comparison with an earlier commit is left out, as it needs --release.")


if __name__ == "__main__":
    main()
