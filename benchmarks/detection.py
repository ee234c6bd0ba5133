"""Bias and coverage of lambda where individuals are missed, and what detection costs.

python -m benchmarks.detection --out FILE [--studies 100]   Results are added to FILE, so a run can be resumed.
python -m benchmarks.detection --speed
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.speed import IPMSTATS, measure
from ipmstats.errors import collect
from ipmstats.model.document import as_toml
from tests.censuses import FIRST, MODEL, census, growth_rate, kernel
from tests.detection.studies import GIVEN_BIRTHS, first_seen, sighted, study, with_detection

INDIVIDUALS, INTERVALS, SLOPE = 500, 6, 0.7
CELLS = [("given", chance, slope) for chance in (0.3, 0.6, 0.9) for slope in (0.0, SLOPE)]
CELLS += [("marked", 0.6, SLOPE), ("first seen", 0.6, 0.0), ("first seen", 0.6, SLOPE)]


def one_study(cell: int, number: int) -> dict[str, Any]:
    (births, chance, slope), last = CELLS[cell], FIRST + INTERVALS
    detection = "~ size" if slope else "~ 1"
    marked = {"establishment": {"estimate": f"sum(seedling) / sum(seed_count * (year < {last}))"}}
    model = with_detection(detection, rates=GIVEN_BIRTHS if births == "given" else marked)
    model = first_seen(detection, last) if births == "first seen" else model
    with collect() as notices:
        fit = model.fit(study(1000 * cell + number, INDIVIDUALS, INTERVALS, chance, slope))
        found = fit.delta_method("lambda")
    own, overall = found.summary().loc["lambda"], found.overall.loc["lambda"]
    truth = growth_rate(kernel())
    return {
        "cell": cell,
        "number": number,
        "error": own["estimate"] - truth,
        "se": own["se"],
        "held": bool(own["lower"] <= truth <= own["upper"]),
        "held overall": bool(overall["lower"] <= truth <= overall["upper"]),
        "tests": fit.rates["survival"].check_detection()["p"].tolist(),
        "warnings": sorted({notice.code for notice in notices}),
    }


def accuracy(out: Path, studies: int) -> None:
    done = [json.loads(line) for line in out.read_text().splitlines()] if out.exists() else []
    have = {(each["cell"], each["number"]) for each in done}
    for number, cell in ((n, c) for n in range(studies) for c in range(len(CELLS)) if (c, n) not in have):
        done.append(one_study(cell, number))
        with out.open("a") as file:
            print(json.dumps(done[-1]), file=file)
    results = pd.DataFrame(done)
    table = results.groupby("cell").agg(
        studies=("error", "size"), bias=("error", "mean"), sd=("error", "std"), se=("se", "median"),
        held=("held", "mean"), overall=("held overall", "mean"),
    )  # fmt: skip
    print(table.set_axis(pd.MultiIndex.from_tuples(CELLS, names=["births", "seen", "slope"])).round(4))
    print("Tests of fit that fail at 5%:", (pd.DataFrame(results["tests"].tolist()) < 0.05).mean().tolist())
    print(results[["held", "held overall"]].mean(), results["warnings"].explode().value_counts(), sep="\n")


def speed() -> None:
    """CPU seconds of 'ipmstats run', with size on 100 points over 10 censuses."""
    with tempfile.TemporaryDirectory() as name:
        for founders in (2000, 21_000):
            plants = sighted(census(0, founders, 9), 0, 0.6, SLOPE)
            plants.to_csv(Path(name, "census.csv"), index=False)
            for detection in ({}, {"detection": "~ size"}):
                rates = MODEL["rates"] | {"survival": MODEL["rates"]["survival"] | detection}
                rates["establishment"] = {"estimate": "sum(seedling) / sum(seed_count * (year < 2010))"}
                data = {"plants": MODEL["data"]["plants"] | {"file": "census.csv"}}
                states = {"size": MODEL["states"]["size"] | {"points": 100}}
                path = Path(name, "model.toml")
                path.write_text(as_toml(MODEL | {"data": data, "states": states, "rates": rates}))
                usage = min(measure(*IPMSTATS, "run", path) for _ in range(2))
                print(
                    f"{plants['plant'].nunique():,} histories, {'with' if detection else 'without'} detection: "
                    f"{usage.seconds:.1f} s, {usage.megabytes:.0f} MB"
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("detection.jsonl"))
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    speed() if options.speed else accuracy(options.out, options.studies)


if __name__ == "__main__":
    main()
