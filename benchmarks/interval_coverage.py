"""How often each method's 95% interval holds the truth, in censuses that are simulated from a known model.

    python benchmarks/interval_coverage.py --out coverage.jsonl                  # resumes if the file is there
    python benchmarks/interval_coverage.py --out coverage.jsonl --table          # only print what is done
    python benchmarks/interval_coverage.py --out coverage.jsonl --methods posterior --censuses 25 --designs 100x5
    python benchmarks/interval_coverage.py --out coverage.jsonl --ess --methods individual --designs 1000x5

There are two truths: that of the years that were observed, taken as the only year types, and that of the process
that made those years. The default bootstrap, normal draws and the delta method claim only the first.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import ipmstats as ipm

METHODS = ("individual", "bca", "normal", "delta", "year", "year+individual", "parametric", "posterior")
YEAR_SDS = np.array([0.3, 0.12])  # In the logit of survival, and in mean growth.
RUN_YEARS = 300
# Sizes are recorded to this step at the start of a year, as with a ruler. Equal rows make the refits quick.
STEP = 0.5


def structure(ess: bool) -> dict[str, Any]:
    """For the ESS, flowering is fatal and recruits are limited, as in a thistle."""
    sections: dict[str, Any] = {
        "states": {"z": {"type": "continuous", "lower": -1.5, "upper": 6, "points": 15, "rule": "midpoint"}},
        "paths": {
            "stay": {"kind": "survival", "rate": "survival", "next": {"z": "growth"}},
            "recruit": {"kind": "birth", "rate": "fecundity", "next": {"z": "recruit_size"}},
        },
    }
    if ess:
        sections["totals"] = {"seed_rain": "survival * flowering * exp(2 * z)"}
        sections["paths"]["stay"]["rate"] = "survival * (1 - flowering)"
        sections["paths"]["recruit"]["rate"] = "survival * flowering * exp(2 * z) * 30 / seed_rain"
    return sections


def fitted_model(ess: bool) -> ipm.Model:
    births = {"flowering": {"formula": "flowered ~ z", "family": "bernoulli", "fixed": {"z": 3}}}
    return ipm.Model(
        **structure(ess),
        data={"plants": {"id": "id", "time": "year"}},
        environment={"by": "year"},
        evolution={"parameters": ["flowering.Intercept"]} if ess else None,
        rates={
            "survival": {"formula": "survived ~ z + (1 | year)", "family": "bernoulli"},
            "growth": {"formula": "z_next ~ z + (1 | year)", "family": "normal"},
            "recruit_size": {"family": "normal", "mu": 1, "sigma": 0.5},
            **(births if ess else {"fecundity": {"formula": "recruits ~ z", "family": "poisson"}}),
        },
    )


def truth(effects: np.ndarray, chances: np.ndarray, ess: bool, years: int) -> dict[str, float]:
    """The metrics of the true rates, with a year type for each row of ``effects``."""
    model = ipm.Model(
        **structure(ess),
        environment={"by": "year", "chances": dict(enumerate(chances / chances.sum()))},
        parameters={"s": dict(enumerate(effects[:, 0])), "g": dict(enumerate(effects[:, 1])), "threshold": -8},
        evolution={"parameters": ["threshold"]} if ess else None,
        rates={
            "survival": {"value": "logistic(-0.3 + 0.6 * z + s)"},
            "growth": {"family": "normal", "mu": "1 + 0.6 * z + g", "sigma": 0.5},
            "recruit_size": {"family": "normal", "mu": 1, "sigma": 0.5},
            "flowering" if ess else "fecundity": {
                "value": "logistic(threshold + 3 * z)" if ess else "exp(0.4 * z - 2)"
            },
        },
    )
    values = model.fit().evaluate(*metrics(ess), years=years)
    return {name: value.estimate for name, value in zip(metrics(ess), values.values(), strict=True)}


@functools.cache
def process_truth(ess: bool) -> dict[str, float]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    effects = np.array(list(itertools.product(nodes, nodes))) * YEAR_SDS
    return truth(effects, np.outer(weights, weights).ravel(), ess, 100_000)


def metrics(ess: bool) -> tuple[str, ...]:
    return ("ess",) if ess else ("lambda", "lambda_s")


def simulate(rng: np.random.Generator, plants: int, effects: np.ndarray) -> pd.DataFrame:
    """``plants`` are followed each year. One that dies is replaced by a recruit."""
    ids, z, tables = np.arange(plants), rng.normal(1.8, 0.8, plants), []
    for year, (s, g) in enumerate(effects):
        z = np.round(z / STEP) * STEP
        survived, grown = rng.random(plants) < expit(-0.3 + 0.6 * z + s), rng.normal(1 + 0.6 * z + g, 0.5)
        columns = {"id": ids, "year": year, "z": z, "survived": survived, "z_next": np.where(survived, grown, np.nan)}
        columns |= {"recruits": rng.poisson(np.exp(0.4 * z - 2)), "flowered": rng.random(plants) < expit(3 * z - 8)}
        tables.append(pd.DataFrame(columns))
        ids = np.where(survived, ids, (year + 1) * plants + np.arange(plants))
        z = np.where(survived, grown, rng.normal(1, 0.5, plants))
    return pd.concat(tables, ignore_index=True)


def intervals(fit: ipm.Fit, method: str, count: int, seed: int, ess: bool) -> Any:
    if method == "delta":
        return fit.delta_method(*metrics(ess), years=RUN_YEARS)
    if method == "normal":
        draws = fit.normal_draws(count, seed=seed)
    elif method == "posterior":
        draws = fit.posterior(count, seed=seed, chains=2, tune=150)
    else:
        draws = fit.bootstrap(count, by=None if method == "bca" else method, seed=seed, progress=False)
    interval = "bca" if method == "bca" else "percentile"
    return draws.evaluate(*metrics(ess), interval=interval, years=RUN_YEARS, progress=False)


def one_census(design: str, number: int, methods: list[str], count: int, ess: bool) -> list[dict[str, Any]]:
    plants, years = map(int, design.split("x"))
    rng = np.random.default_rng([plants, years, number])
    effects = rng.normal(0, YEAR_SDS, (years, 2))
    fit = fitted_model(ess).fit(simulate(rng, plants, effects))
    observed, records = truth(effects, np.ones(years), ess, 5000), []
    for method in methods:
        try:
            ends = intervals(fit, method, count, number, ess).summary()[["lower", "upper"]].to_numpy()
        except ipm.IpmError:  # No interval is a miss.
            ends = np.full((len(metrics(ess)), 2), np.nan)
        for metric, (lower, upper) in zip(metrics(ess), ends, strict=True):
            records.append(
                {"design": design, "census": number, "method": method, "metric": metric, "lower": lower}
                | {"upper": upper, "observed": observed[metric], "process": process_truth(ess)[metric]}
            )
    return records


def table(records: list[dict[str, Any]]) -> str:
    frame, lines = pd.DataFrame(records), []
    for kind in ("observed", "process"):
        frame[kind] = (frame["lower"] <= frame[kind]) & (frame[kind] <= frame["upper"])
    for ess, part in frame.groupby(frame["metric"] == "ess"):
        columns = list(itertools.product(("observed", "process"), metrics(bool(ess))))
        heads = ["Method", "Individuals", "Years", "Censuses", *(f"{m}, {kind}" for kind, m in columns)]
        lines += ["| " + " | ".join(heads) + " |", "|---" * len(heads) + "|"]
        for method, design in itertools.product(METHODS, part["design"].unique()):
            if len(rows := part[(part["method"] == method) & (part["design"] == design)]):
                shares = [f"{rows.loc[rows['metric'] == m, kind].mean():.1%}" for kind, m in columns]
                lines.append(f"| {' | '.join([method, *design.split('x'), str(rows['census'].nunique()), *shares])} |")
        lines.append("")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="a line of JSON for each census")
    parser.add_argument("--censuses", type=int, default=100, help="for each design")
    parser.add_argument("--designs", nargs="+", default=["100x5", "100x20", "1000x5", "1000x20"], help="plants x years")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["individual", "normal", "delta", "year"])
    parser.add_argument("--draws", type=int, default=119, help="(draws + 1) / 40 is best a whole number")
    parser.add_argument("--ess", action="store_true", help="the ESS of a model with fatal flowering")
    parser.add_argument("--table", action="store_true", help="print the table so far, and run nothing")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ipm.IpmWarning)
    lines = options.out.read_text().splitlines() if options.out.exists() else []
    records = [record for line in lines if line.endswith("]") for record in json.loads(line)]
    done = {(r["design"], r["census"], r["method"], r["metric"] == "ess") for r in records}
    for number, design in itertools.product(range(0 if options.table else options.censuses), options.designs):
        if methods := [m for m in options.methods if (design, number, m, options.ess) not in done]:
            new = one_census(design, number, methods, options.draws, options.ess)
            with options.out.open("a") as file:
                file.write("\n" + json.dumps(new))  # A line that a kill cuts short is skipped.
            records += new
    print(table(records) if records else "Nothing has been run yet.")


if __name__ == "__main__":
    main()
