"""Censuses with missed visits and lost individuals, simulated from known rates."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from tests.models import perennial

KEYS = {"layout": "long", "id": "plant", "time": "year", "alive": "status == 'ok'", "dead": "status == 'dead'"}
WIDE = {"layout": "wide", "measures": {"z": "z{year}", "status": "status{year}"}}
ABSENT_DIE = {"unseen": "not-found", "lost": "dead"}
SURVIVAL = {"formula": "survived ~ z", "family": "bernoulli", "value": None}


def census(seed, *, missed=0.0, code=None, unrecorded=0.0, hidden=0.0, plants=4000):
    """Survival is that of ``perennial``. A plant is ``missed`` whatever its fate, but ``hidden`` only if it lives.

    A missed plant has the status ``code``, or no row. A death is recorded at the next visit, unless ``unrecorded``.
    """
    rng, rows = np.random.default_rng(seed), []
    z, alive, listed = rng.uniform(0, 5, plants), np.ones(plants, bool), np.ones(plants, bool)
    for year in range(2001, 2007):
        visited = (rng.random(plants) >= missed) | (year == 2001)
        status = np.where(visited, np.where(alive, "ok", "dead"), code)
        unseen = np.where(alive, rng.random(plants) < hidden * (year > 2001), rng.random(plants) < unrecorded)
        status[visited & unseen] = None
        sizes = np.where(status == "ok", z, np.nan)
        rows.append(pd.DataFrame({"plant": range(plants), "year": year, "z": sizes, "status": status})[listed])
        listed = listed & (alive | ~visited)
        alive, z = alive & (rng.random(plants) < expit(-0.6 + 0.5 * z)), rng.normal(1.2 + 0.7 * z, 0.5)
    return pd.concat(rows).dropna(subset="status")


def widened(frame):
    sheet = frame.pivot(index="plant", columns="year")
    return sheet.set_axis([f"{name}{year}" for name, year in sheet.columns], axis=1).reset_index()


def run(frame, *, survival=SURVIVAL, sections=None, **keys):
    """The fit, its lambda, and the fullest warning of lost individuals."""
    model = perennial(data={"plants": KEYS | keys}, rates={"survival": survival}, **(sections or {}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(widened(frame) if keys.get("layout") == "wide" else frame)
        value = float(fit.evaluate("lambda"))
    said = [str(each.message) for each in caught if getattr(each.message, "code", "") == "lost-individuals"]
    assert all(max(said, key=len).startswith(message) for message in said)
    return fit, value, max(said, key=len, default="")


@pytest.fixture(scope="module")
def truth():
    return float(perennial().fit().evaluate("lambda"))


@pytest.mark.parametrize(
    ("code", "keys"),
    [
        (None, {}),
        (None, {"lost": "dead"}),
        (None, WIDE),
        (None, WIDE | {"lost": "dead", "unseen": "unvisited"}),
        ("NV", {"unvisited": "status == 'NV'"}),
        ("NV", WIDE | {"unvisited": "status == 'NV'", "lost": "dead"}),
    ],
)
def test_missed_visits_leave_lambda_unbiased_and_raise_no_doubt(truth, code, keys):
    results = [run(census(seed, missed=0.3, code=code), **keys) for seed in range(4)]
    # One census has an SD of about 0.007, and counting the unvisited survivors adds 0.05.
    assert np.mean([value for _, value, _ in results]) == pytest.approx(truth, abs=0.008)
    assert not any(said for _, _, said in results)


def test_the_unvisited_are_counted_by_what_is_learnt_later():
    frame = pd.concat([census(0), pd.DataFrame(
        [(-1, 2001, 1, "ok"), (-1, 2006, 1, "ok"), (-2, 2001, 1, "ok"), (-2, 2003, None, "dead"), (-3, 2005, 1, "ok")],
        columns=["plant", "year", "z", "status"],
    ).astype({"z": float})])  # fmt: skip
    counts = run(frame)[0].census.tables["plants"].counts
    assert {what: n for what, n in counts.items() if what.startswith("not visited")} == {
        "not visited at the next census, so of unknown fate": 3,
        "not visited, and seen alive later": 1,
        "not visited, and recorded dead later": 1,
        "not visited, and never seen again": 1,
    }


@pytest.mark.parametrize(
    ("field", "keys", "words", "remedy"),
    [
        ({"unrecorded": 0.4}, {}, 'with unseen = "not-found" and lost = "dead"', ABSENT_DIE),
        ({"unrecorded": 0.4}, {"lost": "dead"}, 'with unseen = "not-found"', {"unseen": "not-found"}),
        ({"unrecorded": 0.4}, WIDE, 'with unseen = "not-found" and lost = "dead"', ABSENT_DIE),
        ({"unrecorded": 0.4}, {"unseen": "not-found"}, 'with lost = "dead"', {"lost": "dead"}),
        ({"missed": 0.3, "code": "NV"}, {}, "with their status as 'unvisited'", {"unvisited": "status == 'NV'"}),
        ({"missed": 0.3}, WIDE | {"lost": "dead"}, 'with unseen = "unvisited"', {"unseen": "unvisited"}),
    ],
)
def test_a_wrong_reading_is_warned_of_with_the_value_that_its_remedy_gives(truth, field, keys, words, remedy):
    frame = census(1, **field)
    fit, value, said = run(frame, **keys)
    _, mended, after = run(frame, **keys | remedy)
    assert "lost-individuals" in [notice.code for notice in fit.warnings]
    assert f"Lambda is {value:.3f} as it stands" in said
    assert f"{mended:.3f} {words}" in said
    assert abs(mended - truth) < 0.015 < abs(value - truth)
    assert not after


def test_survivors_that_hide_are_told_from_missed_visits():
    frame = census(2, hidden=0.3)
    _, value, said = run(frame)
    other = run(frame, unseen="not-found")[1]
    assert f'{other:.3f} with unseen = "not-found"' in said
    assert other > value + 0.03


def test_a_few_losses_are_warned_of_only_if_they_move_lambda():
    fit, _, said = run(census(3, unrecorded=0.04), unseen="not-found")
    assert "lost-individuals" not in [notice.code for notice in fit.warnings]
    assert "Lambda is" in said
    assert not run(census(3, unrecorded=0.004), unseen="not-found")[2]


def test_other_readings_reach_derived_columns_and_estimates():
    frame, survival = census(4, unrecorded=0.4), {"estimate": "1 - mean(died)", "value": None}
    keys = {"survival": survival, "columns": {"died": "1 - survived"}, "where": "year > 2001", "unseen": "not-found"}
    assert f'{run(frame, **keys, lost="dead")[1]:.3f} with lost = "dead"' in run(frame, **keys)[2]


@pytest.mark.parametrize("term", ["C(year)", "(1 | year)"])
def test_another_reading_may_leave_a_year_with_no_fates(term):
    frame = census(5)
    frame.loc[frame["year"] == 2003, ["z", "status"]] = np.nan, "NV"
    keys = {"survival": SURVIVAL | {"formula": f"survived ~ z + {term}"}, "sections": {"environment": {"by": "year"}}}
    mended = run(frame, **keys, unvisited="status == 'NV'")[1]
    assert re.search(rf"{mended:.3f} with their status", run(frame, **keys)[2])
