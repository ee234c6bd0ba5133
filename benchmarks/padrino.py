"""Import and run every model of PADRINO, beside dense kernels in R.

Run: python -m benchmarks.padrino FOLDER [CSV], where the CSV has Rpadrino's lambda as ipm_id, level and agreed.
"""

import io
import resource
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import ipmstats as ipm

KEYS = ["ipm_id", "level"]


def growth_rates(model: ipm.Model, levels: Sequence[str]) -> dict[str, float]:
    """Lambda in each level, or in "" if there are none, with each environmental variable at its middle."""
    if not any(levels) and "environment" in model.to_dict():
        model = model.replace(environment={"constant": "average"})
    fit = model.fit()
    return {level: float(fit.evaluate(f"lambda(year={level!r})" if level else "lambda")) for level in levels}


def run_all(folder: str) -> pd.DataFrame:
    rows, importing, start = [], 0.0, time.process_time()
    for ipm_id, levels in ipm.datasets.padrino(folder)["levels"].items():
        try:
            before = time.process_time()
            model = ipm.Model.from_padrino(folder, ipm_id)
            importing += time.process_time() - before
            document = model.to_dict()
            split = all(path["kind"] != "unsplit" for path in document["paths"].values())
            found = growth_rates(model, levels or [""])
            rows += [(ipm_id, *pair, split, "cautions" in document["source"]) for pair in found.items()]
        except ipm.IpmError as error:
            print(f"{ipm_id}: {error}")
    table = pd.DataFrame(rows, columns=[*KEYS, "ours", "split", "cautioned"])
    table.attrs = {"seconds": time.process_time() - start, "importing": importing}
    return table


def compare(ours: pd.DataFrame, source: object, column: str) -> None:
    theirs = pd.read_csv(source, dtype={"level": str}).fillna({"level": ""}).dropna(subset=column)
    both = theirs.merge(ours, "left", KEYS)
    errors = (both["ours"] / both[column] - 1).abs()
    print(f"{column}: of {len(both)}, {(errors < 1e-3).sum()} within 0.1% and {(errors < 1e-6).sum()} within 1e-6.")
    print(both.assign(error=errors).sort_values("error", na_position="last").tail(3)[[*KEYS, column, "ours", "error"]])


def main(folder: str, reference: str | None = None) -> None:
    warnings.simplefilter("ignore", ipm.IpmWarning)
    ours = run_all(folder)
    models, seconds = ours.drop_duplicates("ipm_id"), ours.attrs["seconds"]
    print(f"{len(models)} models in {len(ours)} levels; {models['split'].sum()} split.")
    print(f"{models['cautioned'].sum()} have cautions. Unsplit: {', '.join(models['ipm_id'][~models['split']])}.")
    print(f"{seconds:.1f} s of CPU, of which {ours.attrs['importing']:.1f} s to import.")
    if reference:
        compare(ours, reference, "agreed")
    if shutil.which("Rscript"):
        script = Path(__file__).with_suffix(".R")
        printed = subprocess.run(["Rscript", script, folder], capture_output=True, text=True, check=True).stdout
        baseline = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        print(f"R takes {baseline:.1f} s of CPU, which is {baseline / seconds:.1f} times as long.")
        compare(ours, io.StringIO(printed), "dense")


if __name__ == "__main__":
    main(*sys.argv[1:])
