"""Starting populations, projections, transients and equilibria."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipmstats as ipm
from ipmstats.errors import collect
from tests.analysis.deterministic.cases import STRUCTURES, eigen, estimates, seed_bank, stages, thistle
from tests.models import Z, perennial, perennial_by_hand, varying

P, F = perennial_by_hand()


def start_of(fit, start, *by):
    return fit.project(start, years=1).numbers(*by).loc[0]


@pytest.mark.parametrize("name", STRUCTURES)
def test_projection_and_transients_against_matrix_powers(name):
    fit = STRUCTURES[name]().fit()
    matrix = fit.kernel().matrix().to_numpy()
    rate, w, _, _ = eigen(matrix)
    course = [np.random.default_rng(1).random(len(w))]
    for _ in range(300):
        course.append(matrix @ course[-1])
    projection = fit.project(course[0], years=6)
    np.testing.assert_allclose(projection.numbers(), course[:7], atol=1e-12)
    sizes = np.sum(course, axis=1) / course[0].sum() / rate ** np.arange(301)
    distances = np.array([np.abs(n / n.sum() - w).sum() / 2 for n in course])
    expected = [sizes[1], sizes.max(), sizes.min(), sizes[-1], distances[0], np.flatnonzero(distances > 0.01)[-1] + 1]
    assert projection.transients.tolist() == pytest.approx(expected)
    assert "reactivity" in repr(projection)


def test_ways_to_give_a_start():
    fit = stages().fit()
    individuals = pd.DataFrame({"stage": ["large"] * 3 + ["small"] * 2, "tag": list("abcde")})
    counts = {"large": 3, "small": 2}
    for start in (individuals, pd.Series(counts), counts, [2, 0, 3], individuals["stage"].value_counts()):
        assert start_of(fit, start).tolist() == [2, 0, 3]
    assert fit.project(100, years=3).population.tolist() == pytest.approx(
        100 * fit.kernel().growth_rate ** np.arange(4)
    )
    found = estimates(fit, f"projected_population(start={counts}, years=4)", f"transient(start={counts}).inertia")
    assert found.tolist() == pytest.approx(
        [fit.project(counts).population[4], fit.project(counts).transients["inertia"]]
    )


@pytest.mark.parametrize("model", [thistle(), seed_bank()], ids=["thistle", "seed_bank"])
def test_a_margin_is_a_start(model):
    fit = model.fit()
    stable = fit.kernel().stable_structure
    for by in ((), ("z",), fit.kernel().states[:1]):
        np.testing.assert_allclose(start_of(fit, stable(*by)), stable(), atol=1e-12)


def test_what_a_start_leaves_open_or_outside_is_reported():
    fit = thistle().fit()
    with collect() as notices:
        start = start_of(fit, pd.DataFrame({"z": [0.1, 4.9, 7.0], "age": [1, np.nan, 2]}), "z")
    assert start.iloc[[0, -1]].tolist() == pytest.approx([1, 2])
    messages = {notice.code: notice.message for notice in notices}
    assert "age for 1, q for 3 of 3 individuals" in messages["start-filled-in"]
    assert messages["start-outside"].startswith("1 of the starting individuals have z outside its limits, 0 to 5")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 5), min_size=1, max_size=20))
def test_placing_individuals_keeps_their_number_and_sizes(sizes):
    start = start_of(_PLAIN, pd.DataFrame({"z": sizes}))
    assert start.sum() == len(sizes)
    assert abs(start @ Z - sum(sizes)) <= 0.1001 * len(sizes)


_PLAIN = perennial().fit()


def test_the_observed_population_is_the_last_census():
    census = _PLAIN.simulate(individuals=300, years=3, confined=True)[["id", "year", "z"]]
    fit = perennial(
        data={"plants": {"layout": "long", "id": "id", "time": "year"}},
        rates={"survival": {"formula": "survived ~ z", "family": "bernoulli"}},
    ).fit(census)
    last = census[census["year"] == 4]
    with collect() as notices:
        np.testing.assert_array_equal(start_of(fit, "observed"), np.histogram(last["z"], 25, (0, 5))[0])
    assert f"the {len(last)} individuals of table 'plants' with year 4" in notices[-1].message


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (-5, "must be above 0"),
        ([1, 2], "each of the 26 cells"),
        (pd.DataFrame({"size": [1.0]}), "no column for any of stage, z"),
        (pd.DataFrame({"z": ["big"]}), r"start\.z: expected numbers"),
        (pd.DataFrame({"z": []}), "not all 0"),
        (pd.Series([1.0, 2.0]), "name each level"),
        (pd.Series({"seed": -1.0, "plant": 3.0}), "not negative"),
        (pd.Series({"seeds": 1.0}), "Did you mean 'seed'"),
        (None, "is not a start"),
    ],
)
def test_bad_starts(start, message):
    with pytest.raises(ipm.ModelError, match=message):
        seed_bank().fit().project(start)


def test_limits():
    with pytest.raises(ipm.DataError, match="'observed' needs exactly one table with z"):
        _PLAIN.project("observed")
    with pytest.raises(ipm.LimitError, match="past the limit"):
        _PLAIN.project(1, years=10**9)
    with pytest.raises(ipm.LimitError, match="too large to count"):
        _PLAIN.project(1, years=50_000)


def crowded():
    """Density slows growth and lowers recruitment, through a total whose weights rest on another."""
    return perennial(
        totals={"cover": "z", "rain": "seeds"},
        parameters={"f0": 0},
        rates={
            "growth": {"mu": "g0 + g1 * z - 0.002 * cover"},
            "seeds": {"value": "exp(f0 + 0.3 * z - 0.003 * cover)"},
        },
        paths={"recruit": {"rate": "seeds / (1 + 0.01 * rain)"}},
    )


def crowded_year(n):
    cover = Z @ n
    mu, seeds = 1.2 + 0.7 * Z - 0.002 * cover, np.exp(0.3 * Z - 0.003 * cover)
    moves = np.exp(-(((Z[:, None] - mu) / (0.6 * np.exp(-0.05 * mu))) ** 2) / 2)
    rain = seeds @ n
    return moves / moves.sum(axis=0) @ (P.sum(axis=0) * n) + F[:, 0] / F[:, 0].sum() * rain / (1 + 0.01 * rain)


def test_density_dependence_against_a_map_written_by_hand():
    fit, course = crowded().fit(), [np.ones(25)]
    for _ in range(200):
        course.append(crowded_year(course[-1]))
    projection, found, n = fit.project(course[0], years=5), fit.equilibrium(), course[-1]
    np.testing.assert_allclose(projection.numbers(), course[:6], atol=1e-10)
    np.testing.assert_allclose(projection.totals["cover"], np.array(course[:6]) @ Z)
    np.testing.assert_allclose(found.numbers(), n, atol=1e-7)
    assert found.totals["cover"] == pytest.approx(Z @ n)
    jacobian = np.array([crowded_year(n + h) - crowded_year(n - h) for h in 1e-4 * np.eye(25)]) / 2e-4
    assert found.outcome == "stable"
    assert float(fit.evaluate("jacobian_radius")) == abs(found.eigenvalue)
    assert abs(found.eigenvalue) == pytest.approx(np.abs(np.linalg.eigvals(jacobian)).max(), rel=1e-6)
    with pytest.raises(ipm.AnalysisError, match="under density dependence"):
        _ = projection.transients


def ricker(r):
    paths = {"breed": {"kind": "birth", "rate": "exp(r - N / 100)"}}
    return ipm.Model(parameters={"r": r}, totals={"N": "1"}, paths=paths).fit()


@pytest.mark.parametrize(
    ("r", "outcome", "period"),
    [(0.5, "stable", None), (1.99, "stable", None), (2.2, "cycles", 2), (2.6, "cycles", 4), (2.9, "fluctuates", None)],
)
def test_the_ricker_map(r, outcome, period):
    found = ricker(r).equilibrium()
    assert (found.outcome, found.period) == (outcome, period)
    assert found.population == pytest.approx(100 * r)
    assert found.eigenvalue == pytest.approx(1 - r, abs=1e-7)
    if period == 2:  # The two points of the cycle lie either side of the equilibrium.
        assert sum(found.extremes) == pytest.approx(200 * r)
        assert "cycle every 2 years" in repr(found)


def test_extinction_is_reported_as_such():
    with pytest.warns(ipm.IpmWarning, match="dies out"):
        found = ricker(-0.2).equilibrium()
    assert (found.outcome, found.population) == ("extinct", 0)
    assert found.eigenvalue == pytest.approx(np.exp(-0.2))
    assert ricker(-0.2).project(50, years=1).population[1] == pytest.approx(50 * np.exp(-0.7))


def test_no_equilibrium_without_density_or_with_varying_years():
    with pytest.raises(ipm.AnalysisError, match="Nothing limits this population"):
        _PLAIN.equilibrium()
    fit = varying(totals={"N": "1"}, paths={"recruit": {"rate": "3 * seeds / (1 + N / 50)"}}).fit()
    with pytest.raises(ipm.AnalysisError, match="The years differ"):
        fit.equilibrium()
    assert fit.equilibrium(year=1).population < fit.equilibrium(year=11).population


def test_onopordum_with_a_fixed_number_of_recruits(models_dir):
    fit = ipm.Model.from_file(models_dir / "onopordum_limited.toml").fit()
    found = fit.equilibrium()
    assert (found.outcome, found.population) == ("stable", pytest.approx(4.750769, rel=1e-5))
    assert found.numbers("age")[1] == pytest.approx(2.25)
    # The Jacobian is the survival kernel alone, and nobody outlives the last age: a disturbance is gone in 8 years.
    assert abs(found.eigenvalue) < 0.1
    assert fit.project(1000, years=8).population[8] == pytest.approx(found.population)
