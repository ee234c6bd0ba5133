import numpy as np
import pytest

from ipmstats.errors import AnalysisError, LimitError, ModelError, collect
from ipmstats.model.regression import parse_regression
from ipmstats.rates.comparison import compare_rate, summed_aic
from ipmstats.rates.submodels import submodel_formulas
from ipmstats.results import unwrap
from tests.rates.regressions import COLUMNS, PLANTS, fit, spec_of, table_of


def compare(formula, family, candidates, table=PLANTS, **keys):
    with collect() as notices:
        comparison = compare_rate(spec_of(formula, family, **keys), table, candidates=candidates)
    return comparison, {notice.code for notice in notices}


def test_the_table_is_best_first_with_its_fits_and_keys():
    rivals = ["~ 1", {"sigma": "~ size"}, {"formula": "~ size + (1 | year)", "sigma": "~ size"}, "size_next ~ 1 + size"]
    comparison, codes = compare("size_next ~ size", "normal", rivals)
    table = comparison.table
    assert not codes
    assert list(table["k"]) == [5, 4, 3, 2]
    assert list(table["sigma"]) == ["~ size", "~ size", "", ""]
    k, loglik = table["k"], table["loglik"]
    np.testing.assert_allclose(table["aicc"], -2 * loglik + 2 * k * 500 / (500 - k - 1))
    np.testing.assert_allclose(table["bic"], -2 * loglik + k * np.log(500))
    np.testing.assert_allclose(table["weight"], np.exp(-table["delta"] / 2) / np.exp(-table["delta"] / 2).sum())
    assert [parse_regression("rate", content) for content in comparison.contents] == list(comparison.specs)
    assert [fit(PLANTS, **content).aic for content in comparison.contents] == pytest.approx(list(table["aic"]))


def test_candidates_with_different_gaps_share_their_rows():
    row = np.arange(500)
    gaps = {"age": np.where(row < 30, np.nan, COLUMNS["age"]), "size": np.where(row >= 480, np.nan, COLUMNS["size"])}
    comparison, codes = compare("seeds ~ size", "poisson", ["~ age"], table_of(**COLUMNS | gaps))
    assert (comparison.n, comparison.dropped, codes) == (450, 50, {"rows-dropped"})
    assert "50 rows were dropped" in str(comparison.describe())
    shared = PLANTS.take(row[30:480])
    assert list(comparison.table["aic"]) == pytest.approx(
        [fit(shared, f"seeds ~ {x}", "poisson").aic for x in ("size", "age")]
    )


def test_transformed_responses_are_compared_through_the_jacobian():
    rivals = [
        "log(size_next) ~ size",
        "log10(size_next / size) ~ size + offset(-log10(size))",
        {"family": "lognormal"},
        "size_next - size ~ size",
        "-100 * size_next ~ size",
        "sqrt(size_next) ~ size",
        "size_next**0.5 ~ size",
    ]
    comparison, _ = compare("size_next ~ size", "normal", rivals, weights="copies")
    aic = comparison.table.set_index(["formula", "family"])["aic"]
    plain, logged = (
        fit(PLANTS, "size_next ~ size", family, weights="copies").aic for family in ("normal", "lognormal")
    )
    assert [aic[rivals[i], "normal"] for i in (0, 1, 3, 4)] == pytest.approx([logged, logged, plain, plain])
    assert aic[rivals[5], "normal"] == pytest.approx(aic[rivals[6], "normal"])
    assert "through the Jacobian" in str(comparison.describe())


def test_a_shifted_count_needs_no_jacobian():
    comparison, _ = compare("seeds ~ size", "poisson", ["seeds - 1 ~ size"], where="seeds > 0")
    expected = [fit(PLANTS, f"{y} ~ size", "poisson", where="seeds > 0").aic for y in ("seeds", "seeds - 1")]
    assert list(comparison.table["aic"]) == pytest.approx(sorted(expected))


@pytest.mark.parametrize(
    ("formula", "family", "rival", "reason"),
    [
        ("seeds ~ size", "poisson", {"family": "normal"}, "probabilities and the other densities"),
        ("seeds ~ size", "poisson", {"formula": "seeds > 0 ~ size", "family": "bernoulli"}, "one-to-one"),
        ("seeds ~ size", "poisson", "clumped ~ size", "measure the same thing"),
        ("seeds ~ size", "poisson", {"weights": "copies"}, "different weights"),
        ("seeds ~ size", "poisson", "~ hight", "no column 'hight'"),
        ("seeds ~ size", "poisson", {"family": "bernoulli", "where": "age > 2"}, "bernoulli family takes only"),
        ("size_next ~ size", "normal", "(size_next - 4)**2 ~ size", "one-to-one"),
        ("size_next ~ size", "normal", "log(size_next - 3) ~ size", "is not finite in row"),
    ],
)
def test_a_candidate_that_fails_stays_with_its_reason_and_costs_no_rows(formula, family, rival, reason):
    comparison, codes = compare(formula, family, [rival])
    failed = comparison.table.iloc[1]
    assert reason in failed["problem"]
    assert reason in str(comparison.describe())
    assert np.isnan(failed["aic"])
    assert (failed["weight"], comparison.fits[1], comparison.n, codes) == (0, None, 500, {"candidate-failed"})
    assert comparison.table["aic"][0] == pytest.approx(fit(PLANTS, formula, family).aic)


def test_candidates_must_be_a_list():
    with pytest.raises(ModelError, match="candidates: expected a list"):
        compare("seeds ~ size", "poisson", "~ 1")


@pytest.mark.parametrize(
    ("terms", "keys", "expected"),
    [
        ("a * b", {}, ["1", "a", "b", "a + b", "a + b + a:b"]),
        ("I(a**3) + a + I(a**2)", {}, ["1", "a", "a + I(a**2)", "I(a**3) + a + I(a**2)"]),
        ("a + b + (a | g)", {}, ["a + (a | g)", "a + b + (a | g)"]),
        ("C(a) + b + offset(c)", {"fixed": {"C(a)[T.2]": 0}}, ["C(a) + offset(c)", "C(a) + b + offset(c)"]),
        ("a + b", {"offset": "c"}, ["1", "a", "b", "a + b"]),
        ("0 + a + b", {}, ["0 + a", "0 + b", "0 + a + b"]),
    ],
)
def test_submodels_respect_marginality(terms, keys, expected):
    assert sorted(submodel_formulas(spec_of(f"y ~ {terms}", "poisson", **keys))) == sorted(f"y ~ {x}" for x in expected)


def test_all_submodels_are_fitted_up_to_a_limit():
    table = compare_rate(spec_of("seeds ~ size * age * trials", "poisson"), PLANTS, submodels=True).table
    assert len(table) == 19  # The third Dedekind number, less the model with no intercept.
    assert "size" in table["formula"][0]
    with pytest.raises(LimitError, match="more than 256 submodels"):
        submodel_formulas(spec_of("y ~ a * b * c * d * e * f * g * h", "poisson"))


def test_the_choice_is_redone_under_bootstrap_weights():
    rows, rivals = (
        np.random.default_rng(1).integers(500, size=500),
        ["log(size_next) ~ size", "~ size + age", "~ nothing"],
    )
    comparison, _ = compare("size_next ~ size", "normal", rivals, where="age > 1")
    fresh, _ = compare("size_next ~ size", "normal", rivals, PLANTS.take(rows), where="age > 1")
    values, aic = comparison.refit(np.bincount(rows, minlength=500) * 1.0)
    np.testing.assert_allclose(aic, fresh.table.set_index("formula")["aic"][comparison.table["formula"]])
    assert values[-1] is None


def test_whole_models_are_compared_only_on_the_same_data():
    def fitted(*arguments, **keys):
        return unwrap(fit(*arguments, **keys))

    survival, growth = fitted(PLANTS, "survived ~ size", "bernoulli"), fitted(PLANTS, "size_next ~ size", "normal")
    other = [fitted(PLANTS, "log(size_next) ~ size", "normal"), fitted(PLANTS, "survived ~ 1", "bernoulli")]
    assert summed_aic([survival, growth]).aic == pytest.approx(survival.aic + growth.aic)
    expected = fitted(PLANTS, "size_next ~ size", "lognormal").aic + other[1].aic
    assert summed_aic(other, [survival, growth]).aic == pytest.approx(expected)
    rescaled = table_of(**COLUMNS | {"size_next": np.log(COLUMNS["size_next"])})
    for rest in (
        [],
        [fitted(PLANTS, "size_next ~ size", "normal", where="age > 1")],
        [fitted(rescaled, "size_next ~ size", "normal")],
    ):
        with pytest.raises(AnalysisError, match=r"Only the other has: rate \(size_next, 500 rows\)"):
            summed_aic([survival, *rest], [survival, growth])


def test_a_straight_smooth_takes_no_weight_and_another_idle_term_keeps_its_own():
    # Residuals of +1 and -1 at every x leave nothing for a curve, a spread or a group to explain.
    x = np.repeat(np.linspace(0, 1, 40), 2)
    table = table_of(x=x, y=0.5 * x + np.tile([1.0, -1.0], 40), g=np.repeat(np.arange(40.0) % 5, 2))
    without = compare("y ~ x", "normal", ["~ 1"], table)[0].table
    found = compare("y ~ x", "normal", ["~ s(x)", "~ 1"], table)[0].table
    (line,) = found.index[found["aic"] == without.set_index("formula").loc["y ~ x", "aic"]][:1]
    (repeat,) = found.index[found["note"] != ""]
    assert (found["note"][repeat], found["weight"][repeat]) == (f"same fit as {line}", 0) and repeat > line
    np.testing.assert_allclose(found["weight"].drop(repeat), without["weight"])
    idle = compare("y ~ x", "normal", ["~ x + (1 | g)"], table)[0].table
    assert idle["weight"][1] / idle["weight"][0] == pytest.approx(np.exp(-1), rel=1e-3)


def test_different_fits_with_one_aic_share_the_weight():
    a, b = np.random.default_rng(1).normal(size=(2, 40))
    table = table_of(x=np.append(a, b), z=np.append(b, a), y=np.tile(a + b, 2))
    found = compare("y ~ x", "normal", ["~ z"], table)[0].table
    assert "note" not in found and list(found["weight"]) == pytest.approx([0.5, 0.5])
