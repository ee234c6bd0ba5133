"""Bias and coverage of the growth rate where individuals are missed, and what detection costs.

python -m benchmarks.detection --out FILE [--studies 100] [--jobs 2]   Results are added to FILE, so a run can resume.
python -m benchmarks.detection --speed

"Width" is the overall interval's median width over that of a t interval built from the true scatter of the estimates.
"""

from __future__ import annotations

import argparse
import functools
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import t

import ipmstats as ipm
from benchmarks.coverage_censuses import HORIZON, RISK, balanced_scores, log_numbers, risk_of
from benchmarks.interval_coverage import DRAWS
from benchmarks.records import add_records, read_records
from benchmarks.speed import IPMSTATS, measure
from ipmstats.errors import collect
from ipmstats.model.document import as_toml
from tests.censuses import FIRST, MODEL, census, growth_rate, kernel, long_run
from tests.detection.studies import GIVEN_BIRTHS, first_seen, sighted, with_detection

INDIVIDUALS, INTERVALS, SLOPE = 500, 6, 0.7
# Of the year effects on the logit of survival, on mean growth, on the log of establishment, and on detection's logit.
SURVIVAL_SD, GROWTH_SD, RECRUITS_SD, DETECTION_SD = 0.3, 0.1, 0.3, 0.4


class Cell(NamedTuple):
    """years: "alike", or how the model treats years that differ. effort: whether detection differs among them too."""

    births: str
    seen: float
    slope: float
    years: str = "alike"
    metric: str = "lambda"
    effort: bool = False


CELLS = [Cell("given", seen, slope) for seen in (0.3, 0.6, 0.9) for slope in (0.0, SLOPE)]
CELLS += [Cell("marked", 0.6, SLOPE), Cell("first seen", 0.6, 0.0), Cell("first seen", 0.6, SLOPE)]
CELLS += [Cell("given", seen, SLOPE, "random", "lambda_s") for seen in (0.3, 0.6, 0.9)]
CELLS += [Cell("given", 0.6, 0.0, "random", "lambda_s", effort=True), Cell("given", 0.6, 0.0, "fixed", "lambda_s")]
CELLS += [Cell("given", 0.3, 0.0, "pooled"), Cell("first seen", 0.6, SLOPE, "pooled")]
CELLS += [Cell("given", 0.6, 0.0, "random", metric) for metric in ("sigma2", RISK)]


def year_effects(cell: Cell, scores: np.ndarray) -> dict[str, np.ndarray]:
    """The arguments of ``census`` and ``kernel``, from three standard normals for each year."""
    recruits = {} if cell.births == "given" else {"establishment": 0.05 * np.exp(RECRUITS_SD * scores[2])}
    return {"survival": SURVIVAL_SD * scores[0], "growth": GROWTH_SD * scores[1], **recruits}


@functools.cache
def truth(cell: Cell) -> float:
    """Of the process that makes the years. For a model that pools them, it is lambda of the mean kernel."""
    if cell.years == "alike":
        return growth_rate(kernel())
    kernels = [kernel(**year_effects(cell, each)) for each in balanced_scores(200)]
    if cell.metric == RISK:
        return risk_of(log_numbers(np.array(kernels), HORIZON, 10 * len(kernels)))
    if cell.years == "pooled":
        return growth_rate(np.mean(kernels, axis=0))
    lambda_s, sigma2 = long_run(kernels)
    return sigma2 if cell.metric == "sigma2" else lambda_s


def model_of(cell: Cell) -> ipm.Model:
    last = FIRST + INTERVALS
    detection = ("~ size" if cell.slope else "~ 1") + " + (1 | year)" * cell.effort
    if cell.births == "first seen":
        return first_seen(detection, last)
    if cell.births == "marked":
        marked = {"estimate": f"sum(seedling) / sum(seed_count * (year < {last}))"}
        return with_detection(detection, rates={"establishment": marked})
    if cell.metric == "lambda":
        return with_detection(detection, rates=GIVEN_BIRTHS)
    terms, covariance = (
        ("size + C(year)", {}) if cell.years == "fixed" else ("size + (1 | year)", {"covariance": "joint"})
    )
    rates = GIVEN_BIRTHS | {"growth": {"formula": f"size_next ~ {terms}"}}
    return with_detection(detection, f"survived ~ {terms}", rates, environment={"by": "year", **covariance})


def one_study(position: int, number: int) -> dict[str, Any]:
    cell, seed = CELLS[position], 1000 * position + number
    rng = np.random.default_rng([seed, 2])
    by_year = {} if cell.years == "alike" else year_effects(cell, rng.standard_normal((3, INTERVALS)))
    effort = rng.normal(0, DETECTION_SD * cell.effort, INTERVALS + 1)
    plants = sighted(census(seed, INDIVIDUALS, INTERVALS, **by_year), seed, cell.seen, cell.slope, effort)
    with collect() as notices:
        fit = model_of(cell).fit(plants)
        if cell.metric.startswith("lambda"):
            found = fit.delta_method(cell.metric, years=1000)
        else:
            found = fit.normal_draws(DRAWS, seed=number).evaluate(cell.metric, years=2000, progress=False)
    own, overall = found.summary().iloc[0], found.overall.iloc[0]
    return {
        "cell": position,
        "number": number,
        "error": own["estimate"] - truth(cell),
        "width": overall["upper"] - overall["lower"],
        "held": bool(own["lower"] <= truth(cell) <= own["upper"]),
        "held overall": bool(overall["lower"] <= truth(cell) <= overall["upper"]),
        "tests": fit.rates["survival"].check_detection()["p"].tolist(),
        "warnings": sorted({notice.code for notice in notices}),
    }


def accuracy(out: Path, studies: int, jobs: int) -> None:
    have = {(each["cell"], each["number"]) for each in read_records(out)}
    work = [(cell, number) for number in range(studies) for cell in range(len(CELLS)) if (cell, number) not in have]
    add_records(out, one_study, work, jobs)
    results = pd.DataFrame(read_records(out)).join(pd.DataFrame(CELLS), on="cell")
    table = results.groupby(["cell", *Cell._fields]).agg(
        studies=("error", "size"), bias=("error", "mean"), sd=("error", "std"), width=("width", "median"),
        held=("held", "mean"), overall=("held overall", "mean"),
    )  # fmt: skip
    table["width"] /= 2 * t.ppf(0.975, INTERVALS - 1) * table["sd"]
    print(table.round(4).to_string())
    results = results[results["metric"].str.startswith("lambda")]
    for alike, own in results.groupby(results["years"] == "alike"):
        print(f"\nYears {'are alike' if alike else 'differ'}:", own[["held", "held overall"]].mean().round(3).to_dict())
        print("Tests of fit that fail at 5%:", (pd.DataFrame(own["tests"].tolist()) < 0.05).mean().round(3).tolist())
        print("Warnings:", own["warnings"].explode().value_counts().to_dict())
    print("\nAll of lambda and lambda_s:", results[["held", "held overall"]].mean().round(3).to_dict())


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
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    speed() if options.speed else accuracy(options.out, options.studies, options.jobs)


if __name__ == "__main__":
    main()
