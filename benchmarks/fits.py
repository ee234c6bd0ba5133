"""Time the Heliconia fits beside R's, each in a process of its own with one thread.

    python benchmarks/fits.py REFERENCE_FOLDER [--fit NAME]... [--without-r]

The folder holds heliconia.R, and the field data lie in 'data' beside it. Times are CPU seconds from a loaded
table to estimates with their covariance, for the first fit in a process, with the libraries imported.
Memory is the peak of the whole process, reading the census included. R's fits take several minutes in all.
"""

from __future__ import annotations

import argparse
import importlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

CENSUS = {
    "file": "heliconia/HDP_survey.csv",
    "layout": "long",
    "id": "plant_id",
    "time": "year",
    "alive": "census_status == 'measured'",
    "dead": "census_status == 'dead'",
    "columns": {"size": "log(shts * ht)", "flowers": "fillna(infl, 0)"},
}
# Each takes the approximation that R's fit has. A normal response needs none.
FITS = {
    "survival": {"formula": "survived ~ size + (1 | year)", "family": "bernoulli", "method": "laplace"},
    "growth": {"formula": "size_next ~ size + (1 | year)", "family": "normal", "sigma": "~ size"},
    "flowering": {"formula": "flowers > 0 ~ size + (1 | year)", "family": "bernoulli", "method": "laplace"},
    "extra_flowers": {"formula": "I(flowers - 1) ~ size", "family": "poisson", "where": "flowers > 0"},
    "recruit_size": {"formula": "size ~ 1", "family": "normal", "where": "recorded_sdlg"},
    "survival_crossed": {"formula": "survived ~ size + (1 | year) + (1 | plot_id)", "family": "bernoulli"},
    "flowering_individual_quadrature": {
        "formula": "flowers > 0 ~ size + (1 | plant_id)",
        "family": "bernoulli",
        "points": 25,
    },
}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def time_our_fit(reference: Path, name: str) -> None:
    from ipmstats.census.load import load_census
    from ipmstats.errors import collect
    from ipmstats.model.regression import parse_regression
    from ipmstats.model.tables import parse_table
    from ipmstats.rates.fitting import fit_regression
    from ipmstats.rates.summary import summarise

    for library in ("scipy.linalg", "scipy.sparse", "scipy.special"):
        importlib.import_module(library)
    spec = parse_regression(name, FITS[name])
    with collect():
        tables = {"plants": parse_table("plants", CENSUS)}
        census = load_census(tables, folder=reference.parent / "data", used={"plants": spec.columns})
        start = time.process_time()
        fit = fit_regression(spec, census.tables["plants"])
        summarise(fit, 0.95)
    print(json.dumps({"seconds": time.process_time() - start, "loglik": fit.loglik}))


def measure(command: list[str]) -> dict[str, float]:
    """What a process prints on its last line, and its peak memory."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | ONE_THREAD) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(command)}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return json.loads(output.splitlines()[-1]) | {"megabytes": megabytes}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("reference", type=lambda text: Path(text).resolve(), help="the folder with heliconia.R")
    parser.add_argument("--fit", action="append", choices=FITS, help="time only this fit; may be repeated")
    parser.add_argument("--without-r", action="store_true", help="time only ipmstats")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not (options.reference / "heliconia.R").is_file():
        parser.error(f"there is no heliconia.R in {options.reference}")
    if options.child:
        return time_our_fit(options.reference, options.child)
    if not options.without_r and not shutil.which("Rscript"):
        parser.error("Rscript was not found. Install R with lme4 and glmmTMB, or pass --without-r")
    heading = "" if options.without_r else f"{'R s':>9}{'R MB':>7}{'ratio':>8}{'loglik - R':>12}"
    print(f"{'fit':32}{'ours s':>9}{'MB':>7}{heading}")
    for name in options.fit or FITS:
        ours = measure([sys.executable, __file__, str(options.reference), "--child", name])
        line = f"{name:32}{ours['seconds']:9.3f}{ours['megabytes']:7.0f}"
        if not options.without_r:
            r = measure(["Rscript", str(Path(__file__).with_suffix(".R")), str(options.reference), name])
            line += f"{r['seconds']:9.3f}{r['megabytes']:7.0f}{r['seconds'] / ours['seconds']:8.1f}"
            line += f"{ours['loglik'] - r['loglik']:12.4f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
