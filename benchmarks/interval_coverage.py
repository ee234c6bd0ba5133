"""How often the 95% intervals hold the truth, in censuses that are simulated from a known model.

    python -m benchmarks.interval_coverage --out coverage.jsonl --jobs 2     # resumes if the file is there
    python -m benchmarks.interval_coverage --out coverage.jsonl --table      # only print what is done
    python -m benchmarks.interval_coverage --out coverage.jsonl --only bursts ess --censuses 20

There are two truths: that of the process that made the years, which the overall interval claims to hold, and that of
the observed years taken as the only ones, which the interval from the draws claims to hold. A census that gives no
interval counts as a miss. "Width" is the overall interval's median width over that of a t interval built from the true
scatter of the estimates. "Mean" is the mean estimate over the truth.
"""

from __future__ import annotations

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import t

import ipmstats as ipm
from benchmarks import coverage_censuses as censuses
from benchmarks.records import add_records, read_records

DRAWS = 79  # The fewest for a 95% interval.


class Cell(NamedTuple):
    """run_years: the length of each long run."""

    years: int
    individuals: int
    effects: str
    metric: str = "lambda_s"
    source: str = "bootstrap"
    censuses: int = 300
    run_years: int = 1000

    @property
    def name(self) -> str:
        return f"{self.metric.partition('(')[0]}-{self.source}-{self.effects}-{self.years}x{self.individuals}"


CELLS = [
    *itertools.starmap(Cell, itertools.product((4, 8, 20), (100, 1000), ("weak", "strong"))),
    Cell(8, 1000, "bursts"),
    Cell(8, 1000, "strong", "sigma2", censuses=150, run_years=5000),
    Cell(8, 1000, "strong", censuses.RISK, censuses=100),
    Cell(8, 1000, "thistle", "ess", "normal", censuses=100, run_years=300),
    Cell(8, 100, "strong", source="posterior", censuses=100),
]


def one_census(cell: Cell, number: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", ipm.IpmWarning)
    rng = np.random.default_rng([cell.individuals, cell.years, list(censuses.YEAR_SDS).index(cell.effects), number])
    effects = censuses.effects_at(rng.standard_normal((cell.years, 3)), cell.effects)
    record: dict[str, Any] = {"cell": cell.name, "census": number}
    record["observed"] = censuses.observed_truth(effects) if cell.metric == "lambda_s" else None
    try:
        fit = censuses.model(cell.effects == "thistle").fit(censuses.simulate(rng, cell.individuals, effects))
        if cell.source == "posterior":
            draws = fit.posterior(DRAWS, seed=number, chains=2, tune=150, progress=False)
        elif cell.source == "normal":
            draws = fit.normal_draws(DRAWS, seed=number)
        else:
            draws = fit.bootstrap(DRAWS, seed=number, progress=False)
        result = draws.evaluate(cell.metric, years=cell.run_years, progress=False)
        if cell.metric == "sigma2":
            record["from_modes"] = float(fit.replace(environment={"covariance": "modes"}).evaluate("sigma2"))
    except ipm.IpmError:
        return record
    record |= result.overall.iloc[0][["estimate", "lower", "upper"]].to_dict()
    return record | result.summary().iloc[0][["lower", "upper"]].add_prefix("draws_").to_dict()


def row(cell: Cell, rows: pd.DataFrame) -> dict[str, object]:
    truth = censuses.process_truth(cell.effects)[cell.metric]

    def held(prefix: str, value: Any) -> str:
        return f"{((rows[f'{prefix}lower'] <= value) & (value <= rows[f'{prefix}upper'])).mean():.1%}"

    width = (rows["upper"] - rows["lower"]).median() / (2 * t.ppf(0.975, cell.years - 1) * rows["estimate"].std())
    modes = f" ({rows['from_modes'].mean() / truth:.2f} from modes)" if cell.metric == "sigma2" else ""
    return {
        "Metric": cell.metric.partition("(")[0],
        "Draws": cell.source,
        "Years": cell.years,
        "Individuals": f"{cell.individuals:,}",
        "Year effects": cell.effects,
        "Censuses": len(rows),
        "Truth": f"{truth:.4g}",
        "Mean": f"{rows['estimate'].mean() / truth:.3f}{modes}",
        "Overall holds it": held("", truth),
        "Width": f"{width:.2f}",
        "Draws hold it": held("draws_", truth),
        "Draws hold the observed years'": held("draws_", rows["observed"]) if rows["observed"].notna().all() else "",
    }


def table(records: list[dict[str, Any]]) -> str:
    by_cell = dict(list(pd.DataFrame(records).groupby("cell")))
    rows = [row(cell, by_cell[cell.name]) for cell in CELLS if cell.name in by_cell]
    lines = ["| " + " | ".join(map(str, cells)) + " |" for cells in (rows[0], *(each.values() for each in rows))]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="a line of JSON for each census")
    parser.add_argument("--censuses", type=int, help="for each cell, in place of its own number")
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="cells whose names hold a word")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--table", action="store_true", help="print the table so far, and run nothing")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ipm.IpmWarning)
    done = {(record["cell"], record["census"]) for record in read_records(options.out)}
    cells = [cell for cell in CELLS if not options.table and any(word in cell.name for word in options.only)]
    work = [(cell, k) for cell in cells for k in range(options.censuses or cell.censuses) if (cell.name, k) not in done]
    work.sort(key=lambda each: each[1])
    add_records(options.out, one_census, work, options.jobs)
    records = read_records(options.out)
    print(table(records) if records else "Nothing has been run yet.")


if __name__ == "__main__":
    main()
