"""How often the hindcast warns of a right model, and of one with a slip, in simulated censuses.

    python -m benchmarks.hindcast --jobs 2
    python -m benchmarks.hindcast --censuses 10 --only years monocarp     # kinds whose names hold either word
    python -m benchmarks.hindcast --only no-shrinking --show 3            # the warnings and hindcast of one seed

"Individuals" is the number at the first census, without seeds in a bank. Later censuses have as many as survive and
are born. There are six censuses unless a kind says otherwise, and the seeds are 0 to n - 1.

The targets are to flag at most 5% of right models, and at least 90% of slips that move lambda by 0.05 with 2,000
individuals. A slip's shift is from the right model fitted to the same census. Under density dependence it is taken at a
fixed number of individuals, since lambda is 1 at any equilibrium. "Right model flagged" is that same right model: a
slip is told from it only as far as the two shares differ. "Refused or named" counts the slips that are not flagged but
raise one of the package's errors, or get another warning that points to them.
"""

from __future__ import annotations

import argparse
import itertools
import sys
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

import ipmstats as ipm
from benchmarks.hindcast_kinds import KINDS, RIGHT, SLIPS, Kind

HELD_NUMBER = 3000  # Between the first census and the equilibrium.

Verdict = Literal["flagged", "named", "refused", "passed", "crashed"]


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    growth_rate: float = np.nan


Trial = tuple[Outcome, ...]  # Of the right model, and then of the slip if there is one.


def models(kind: Kind) -> list[ipm.Model]:
    return [kind.study.model, *([kind.study.model.replace(**kind.slip)] if kind.slip else [])]


def judge(model: ipm.Model, census: pd.DataFrame, named_by: tuple[str, ...], held: bool) -> Outcome:
    fit = model.fit(census)
    result = fit.evaluate("lambda")
    codes, growth_rate = {notice.code for notice in (*fit.warnings, *result.warnings)}, float(result)
    if held:
        growth_rate = fit.replace(totals={"number": None}, covariates={"number": HELD_NUMBER}).kernel().growth_rate
    if "hindcast" in codes:
        return Outcome("flagged", growth_rate)
    if named_by:
        codes |= {notice.code for notice in fit.check().warnings}
    return Outcome("named" if codes.intersection(named_by) else "passed", growth_rate)


def trial(name: str, seed: int) -> Trial:
    warnings.simplefilter("ignore", ipm.IpmWarning)
    kind, outcomes = KINDS[name], []
    census = kind.study.census(seed, kind.individuals)
    for model, named_by in zip(models(kind), [(), kind.named_by], strict=False):
        try:
            outcomes.append(judge(model, census, named_by, held=bool(kind.slip) and kind.study.crowded))
        except ipm.IpmError:
            outcomes.append(Outcome("refused"))
        except Exception:  # A fault of the package, which should not cost the rest of a long run.
            print(f"{name}, seed {seed}:\n{traceback.format_exc()}", file=sys.stderr)
            outcomes.append(Outcome("crashed"))
    return tuple(outcomes)


def share(outcomes: tuple[Outcome, ...], *verdicts: Verdict) -> str:
    return f"{np.mean([outcome.verdict in verdicts for outcome in outcomes]):.1%}"


def mean(values: list[float], form: str) -> str:
    known = [value for value in values if np.isfinite(value)]
    return format(np.mean(known), form) if known else "none"


def first_seeds(outcomes: tuple[Outcome, ...], *verdicts: Verdict) -> str:
    return ", ".join([str(seed) for seed, outcome in enumerate(outcomes) if outcome.verdict in verdicts][:3])


def right_row(name: str, trials: list[Trial]) -> dict[str, str]:
    (right,) = zip(*trials, strict=True)
    return {
        "Kind": f"`{name}`",
        "Right model": KINDS[name].text,
        "Individuals": f"{KINDS[name].individuals:,}",
        "Flagged": share(right, "flagged"),
        "Refused": share(right, "refused"),
        "First seeds flagged": first_seeds(right, "flagged"),
    }


def slip_row(name: str, trials: list[Trial]) -> dict[str, str]:
    right, slipped = zip(*trials, strict=True)
    return {
        "Kind": f"`{name}`",
        "Slip": KINDS[name].text,
        "Right λ": mean([outcome.growth_rate for outcome in right], ".2f"),
        "Shift": mean([after.growth_rate - before.growth_rate for before, after in trials], "+.3f"),
        "Flagged": share(slipped, "flagged"),
        "Refused or named": share(slipped, "refused", "named"),
        "Missed": share(slipped, "passed"),
        "Right model flagged": share(right, "flagged"),
        "First seeds missed": first_seeds(slipped, "passed"),
    }


def markdown(rows: list[dict[str, str]]) -> str:
    lines = ["| " + " | ".join(cells) + " |" for cells in (rows[0], *(row.values() for row in rows))]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def report(trials: dict[str, list[Trial]]) -> str:
    parts = []
    for title, kinds in {"Right models": RIGHT, **SLIPS}.items():
        row = right_row if kinds is RIGHT else slip_row
        if rows := [row(name, trials[name]) for name in kinds if name in trials]:
            parts.append(f"## {title}\n\n{markdown(rows)}")
    every = [one for done in trials.values() for one in done]
    crashes = sum(outcome.verdict == "crashed" for one in every for outcome in one)
    return "\n\n".join([*parts, f"Censuses of each kind: {len(every) // len(trials)}. Crashes: {crashes}."])


def show(name: str, seed: int) -> None:
    warnings.simplefilter("ignore", ipm.IpmWarning)
    kind = KINDS[name]
    print(f"## {name}, seed {seed}: {kind.text}")
    try:
        fit = models(kind)[-1].fit(kind.study.census(seed, kind.individuals))
        print(*dict.fromkeys((*fit.warnings, *fit.evaluate("lambda").warnings)), sep="\n")
        print(fit.check().hindcast.to_string(index=False))
    except ipm.IpmError as error:
        print(f"Refused: {error}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--censuses", type=int, default=200, help="for each kind")
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="kinds whose names hold a word")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one census's warnings and hindcast instead")
    options = parser.parse_args()
    if options.censuses < 1 or options.jobs < 1 or (options.show or 0) < 0:
        parser.error("--censuses and --jobs must be at least 1, and --show at least 0")
    if not (names := [name for name in KINDS if any(word in name for word in options.only)]):
        parser.error(f"no kind matches. The kinds are {', '.join(KINDS)}")
    if options.show is not None:
        for name in names:
            show(name, options.show)
        return
    trials = {}
    with ProcessPoolExecutor(options.jobs) as pool:  # It starts no process until it is given work.
        run = pool.map if options.jobs > 1 else map
        for number, name in enumerate(names, 1):
            print(f"{number} of {len(names)}: {name}", file=sys.stderr)
            trials[name] = list(run(trial, itertools.repeat(name), range(options.censuses)))
    print(report(trials))


if __name__ == "__main__":
    main()
