"""How often a draft is right, asks, or is wrong, over many ways of writing one simulated population.

python -m benchmarks.drafts [--ways 240] [--jobs 2]    The further ways need odfpy.
python -m benchmarks.drafts --seeds 56 68   Only these generated ways.
python -m benchmarks.drafts --time CENSUS   The CPU time of 'ipmstats init', against a run of its draft.
"""

from __future__ import annotations

import argparse
import tempfile
import tomllib
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

import ipmstats as ipm
from benchmarks.census_forms import Form, population
from benchmarks.further_forms import WAYS
from benchmarks.speed import IPMSTATS, measure
from ipmstats.drafting.draft import Drafter
from ipmstats.errors import collect
from tests.censuses import model

TOLERANCE = 0.02
Way = Callable[[pd.DataFrame, Path], Path]


def right_growth_rate(plants: pd.DataFrame) -> float:
    """That of the model that made the population, fitted to its clean table."""
    ratio = f"sum(seedling) / sum(seed_count * (year < {plants['year'].max()}))"
    with collect():
        return float(model(rates={"establishment": {"estimate": ratio}}).fit(plants).evaluate("lambda"))


def outcome(way: Way, plants: pd.DataFrame, right: float) -> tuple[str, str]:
    """A verdict, and its details."""
    with tempfile.TemporaryDirectory() as name, collect() as notices:
        folder = Path(name)
        try:
            draft = Drafter(way(plants.copy(), folder).relative_to(folder).as_posix(), folder).draft()
        except ipm.IpmError as error:
            return "refuses", str(error)
        if draft.questions:
            return "asks", "; ".join(f"[{question.key}] {question.text}" for question in draft.questions)
        found = float(ipm.Model(**tomllib.loads(draft.text)).fit(data_dir=folder).evaluate("lambda"))
    verdict = "right" if abs(found - right) <= TOLERANCE else "wrong"
    return verdict, f"{found - right:+.4f} {sorted({notice.code for notice in notices})}"


def time_a_draft(census: Path, answers: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        draft = Path(name, "draft.toml")
        init = [*IPMSTATS, "init", census.resolve(), "--out", draft, *(f"--set={x}" for x in answers)]
        for _ in range(2):  # The first pair fills the caches of compiled code.
            draft.unlink(missing_ok=True)
            drafting, running = measure(*init).seconds, measure(*IPMSTATS, "run", draft).seconds
    print(f"init {drafting:.1f} s, run {running:.1f} s: {drafting / running:.2f} times as long")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ways", type=int, default=240)
    parser.add_argument("--first", type=int, default=0, help="The seed of the first way.")
    parser.add_argument("--seeds", type=int, nargs="+", help="Only the generated ways with these seeds.")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--time", type=Path, metavar="CENSUS")
    parser.add_argument("--set", action="append", default=[], help="With --time, an answer to a question.")
    options = parser.parse_args()
    if options.time:
        return time_a_draft(options.time, options.set)
    plants = population()
    right = right_growth_rate(plants)
    seeds = options.seeds or range(options.first, options.first + options.ways)
    groups: dict[str, dict[str, Way]] = {"generated": {str(seed): Form.random(seed).write for seed in seeds}}
    groups |= {} if options.seeds else {"further": WAYS}
    for group, ways in groups.items():
        found = Parallel(options.jobs)(delayed(outcome)(way, plants, right) for way in ways.values())
        for name, (verdict, details) in zip(ways, found, strict=True):
            if verdict != "right":
                print(f"{name}: {verdict}: {details}")
        gaps = [abs(float(details.split()[0])) for verdict, details in found if verdict in ("right", "wrong")]
        print(
            f"{group}: {dict(Counter(x for x, _ in found))}; largest gap from λ = {right:.4f}: "
            f"{max(gaps, default=0):.4f}"
        )


if __name__ == "__main__":
    main()
