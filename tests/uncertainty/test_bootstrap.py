import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipmstats as ipm
from ipmstats.fitted.units import SamplingUnits
from ipmstats.results import unwrap
from ipmstats.streams import stream
from ipmstats.uncertainty.bootstrap.run import plan
from tests.models import perennial
from tests.uncertainty.cases import census, codes, fitted, model, one_mean


def resample(fit, draw, by=None, strata=None):
    return plan(unwrap(fit).fitted, by, strata).draw(stream(1, "bootstrap", draw))


def written_out(data, weights, *columns):
    """The resample row by row, with a new label in ``columns`` for each further copy."""
    copies = [data[weights > k] for k in range(int(weights.max()))]
    return pd.concat([x.assign(**{c: x[c] + 100_000 * k for c in columns}) for k, x in enumerate(copies)])


@pytest.mark.parametrize(
    ("by", "term", "relabelled"),
    [
        ("individual", "(1 | year)", ["id"]),
        ("individual", "C(year)", ["id"]),
        ("row", "(1 | year)", ["id"]),
        ("plot", "C(year) + (1 | plot)", ["id", "plot"]),
    ],
)
def test_a_replicate_is_a_fresh_fit_of_the_resampled_census(by, term, relabelled):
    data = census()
    data["z_next"] += 0.3 * np.sin(data["plot"])
    fit = model(term).fit(data)
    draws = fit.bootstrap(2, by=by)
    fresh = model(term).fit(written_out(data, resample(fit, 1, by).weights["plants"], *relabelled))
    np.testing.assert_allclose(draws.parameters.loc[1], fresh.parameters, atol=1e-3)
    assert draws.evaluate("lambda_s").values.loc[1, "lambda_s"] == pytest.approx(
        float(fresh.evaluate("lambda_s")), abs=1e-4
    )


@pytest.mark.parametrize("by", ["year", "year+individual"])
@pytest.mark.parametrize("term", ["C(year)", "(1 | year)"])
def test_a_resample_of_years_is_a_census_in_which_each_copy_is_a_year(by, term):
    data, fit = census(), fitted(term)
    draw = next(i for i in range(20) if resample(fit, i, by).year_counts[0] == 0)  # The reference year is lost.
    drawn, draws = resample(fit, draw, by), fit.bootstrap(draw + 2, by=by)
    weights = drawn.weights["plants"]
    copies = drawn.copies.get("plants") or [1.0 * (weights > k) for k in range(int(weights.max()))]
    # With a coefficient for each year, copies that differ share one: only random effects are split.
    table = pd.concat([written_out(data, w).assign(copy=k) for k, w in enumerate(copies)])
    changes = {}
    if term == "C(year)":
        changes = {"environment": {"chances": (table["year"].value_counts() / len(table)).to_dict()}}
    else:
        table["year"] += 100 * table["copy"]
    fresh = model(term, ids=False, **changes).fit(table)
    shared = ["survival.z", "growth.z", "fecundity.z", "establishment"]
    shared += ["growth.sd(year)"] if term != "C(year)" else []
    np.testing.assert_allclose(draws.parameters.loc[draw, shared], fresh.parameters[shared], atol=1e-3)
    merged = by == "year+individual" and term != "C(year)"  # The kernel gives two copies their mean effect.
    assert draws.evaluate("lambda").values.loc[draw, "lambda"] == pytest.approx(
        float(fresh.evaluate("lambda")), abs=2e-3 if merged else 1e-4
    )
    assert "few-units" in codes(draws)


def test_a_resample_of_years_has_no_single_year():
    draws = fitted("(1 | year)").bootstrap(4, by="year")
    result = draws.evaluate(lambda fit: fit.predict("survival", z=2, year=2001))
    assert result.failures[["code", "count"]].to_numpy().tolist() == [["years-resampled", 4]]


def test_the_standard_error_of_a_mean_follows_the_unit():
    rng = np.random.default_rng(1)
    means = rng.gamma(9, 0.1, 100)
    data = pd.DataFrame({"id": np.repeat(np.arange(100), 4), "x": np.repeat(means, 4)})
    fit, se = one_mean({"id": "id"}).fit(data), means.std() / 10
    assert fit.bootstrap(1500).parameters["births"].std() == pytest.approx(se, rel=0.06)
    assert fit.bootstrap(1500, by="row").parameters["births"].std() == pytest.approx(se / 2, rel=0.06)
    assert fit.normal_draws(1500).parameters["births"].std() == pytest.approx(se, rel=0.06)
    assert fit.delta_method("lambda").summary().loc["lambda", "se"] == pytest.approx(se, rel=1e-6)


def test_rows_are_drawn_within_years_or_other_strata():
    fit, data = fitted(ids=False), census()
    for strata, column in [(None, "year"), ("plot", "plot")]:
        weights = resample(fit, 0, strata=strata).weights["plants"]
        assert pd.Series(weights).groupby(data[column]).sum().tolist() == data.groupby(column).size().tolist()
    assert pd.Series(resample(fit, 0, strata=[]).weights["plants"]).groupby(data["year"]).sum().nunique() > 1


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 12), min_size=1, max_size=40), st.integers(0, 99))
def test_a_draw_keeps_units_whole_and_strata_at_their_size(units, seed):
    units = np.array(units)
    pool = SamplingUnits.of({"a": units}, {"a": (units % 3).astype(object)}, "plot")
    for draw in (pool.draw, pool.draw_smoothly):
        counts = pd.Series(draw(np.random.default_rng(seed))[pool.codes["a"]]).groupby(units)
        assert (counts.nunique() == 1).all()
        by_stratum = counts.first().groupby(lambda unit: unit % 3)
        np.testing.assert_allclose(by_stratum.sum(), by_stratum.size())


def two_tables(ids):
    keys = {"id": "id"} if ids else {}
    return ipm.Model(
        data={"a": keys, "b": keys},
        rates={name: {"estimate": "mean(x)", "data": name} for name in "ab"},
        paths={"recruit": {"kind": "birth", "rate": "a / b"}},
    )


def test_tables_that_share_individuals_are_resampled_together():
    data = pd.DataFrame({"id": range(50), "x": np.linspace(1, 2, 50)})
    together = two_tables(True).fit({"a": data, "b": data[::-1]}).bootstrap(20)
    np.testing.assert_allclose(together.parameters["a"], together.parameters["b"])
    assert "a and b together" in together.covers
    apart = two_tables(True).fit({"a": data, "b": data.assign(id=data["id"] + 50)})
    assert apart.bootstrap(20).evaluate("lambda").summary().loc["lambda", "se"] > 0.01
    assert apart.bootstrap(20, by={"b": "fixed"}).fixed == ("b",)


def test_tables_of_one_file_share_its_rows(tmp_path):
    data = pd.DataFrame({"x": np.linspace(1, 2, 50)})
    (tmp_path / "other").mkdir()
    for folder in (tmp_path, tmp_path / "other"):
        data.to_csv(folder / "one.csv", index=False)
    same = two_tables(False).fit({"a": tmp_path / "one.csv", "b": tmp_path / "one.csv"}).bootstrap(5).parameters
    np.testing.assert_allclose(same["a"], same["b"])
    for tables in ({"a": tmp_path / "one.csv", "b": tmp_path / "other" / "one.csv"}, {"a": data, "b": data}):
        other = two_tables(False).fit(tables).bootstrap(5).parameters
        assert not np.allclose(other["a"], other["b"])


def test_parametric_and_normal_draws_have_the_fitted_covariance():
    fit = fitted()
    for draws in (fit.bootstrap(200, by="parametric"), fit.normal_draws(200)):
        for rate in ("survival", "growth", "fecundity"):
            se = np.sqrt(fit.rates[rate].covariance.loc["z", "z"])
            assert draws.parameters[f"{rate}.z"].std() == pytest.approx(se, rel=0.15)
        assert draws.fixed == ()


def test_a_parametric_bootstrap_does_not_shrink_the_variance_among_individuals():
    data = census(300)
    data["z_next"] += np.random.default_rng(0).normal(0, 0.35, data["id"].max() + 1)[data["id"]]
    fit = model(rates={"growth": {"formula": "z_next ~ z + (1 | id)"}}).fit(data)
    drawn = fit.bootstrap(30, by="parametric").parameters["growth.sd(id)"]
    assert drawn.mean() == pytest.approx(fit.parameters["growth.sd(id)"], rel=0.08)


def test_a_replicate_depends_only_on_the_seed_and_its_number():
    fit = fitted("(1 | year)")
    pd.testing.assert_frame_equal(fit.bootstrap(9).parameters[:3], fit.bootstrap(3).parameters, check_exact=True)
    assert not fit.bootstrap(3, seed=2).parameters.equals(fit.bootstrap(3).parameters)


def test_failed_replicates_are_counted_by_cause():
    fit = one_mean(estimate="sum(x) / sum(rare)").fit(pd.DataFrame({"x": 1.0, "rare": [1] + [0] * 29}))
    draws = fit.bootstrap(100)
    lost = sum(resample(fit, i).weights["rows"][0] == 0 for i in range(100))
    assert draws.failures[["rate", "code", "count"]].to_numpy().tolist() == [["births", "not-finite", lost]]
    result = draws.evaluate("lambda")
    assert result.failures["count"].tolist() == [lost] == [result.values["lambda"].isna().sum()]
    assert "many-failures" in codes(draws) & codes(result)
    assert "not-finite" in repr(result)


def test_a_level_without_rows_is_a_named_cause():
    data = census()
    data = data[(data["year"] < 2004) | (data["z_next"] == data["z_next"][data["year"] == 2004].max())]
    fit = model(environment={"by": "year"}, rates={"growth": {"formula": "z_next ~ z + C(year)"}}).fit(data)
    result = fit.bootstrap(20).evaluate("lambda", lambda draw: draw.predict("survival", z=2))
    assert result.failures[["metric", "code"]].to_numpy().tolist() == [["lambda", "not-estimable"]]
    assert "2004" in result.failures["message"][0]
    assert result.values["function.2"].notna().all()


def test_each_replicate_can_repeat_the_choice_by_aic():
    data, rivals = census(), ["seeds ~ z", "seeds ~ z + I(z**2)"]
    fit = model(rates={"fecundity": {"candidates": [{"formula": rivals[1]}]}}).fit(data)
    draws = fit.bootstrap(25, reselect=True)
    values, winners = draws.evaluate("lambda").values["lambda"], draws.choices["fecundity"]
    assert set(winners) == set(rivals)
    for draw in winners.drop_duplicates().index:
        table = written_out(data, resample(fit, draw).weights["plants"], "id")
        fits = [model(rates={"fecundity": {"formula": formula}}).fit(table) for formula in rivals]
        best = min(fits, key=lambda each: each.rates["fecundity"].aic)
        assert winners[draw] == best.rates["fecundity"].formula
        assert values[draw] == pytest.approx(float(best.evaluate("lambda")), abs=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n": 10**9}, ipm.LimitError, "past the limit of 100,000"),
        ({"n": 1}, ipm.ModelError, "at least 2"),
        ({"n": 2.5}, ipm.ModelError, "whole number"),
        ({"seed": -1}, ipm.ModelError, "seed: must be at least 0"),
        ({"jobs": 0}, ipm.ModelError, "jobs: must be at least 1"),
        ({"jobs": 10_000}, ipm.LimitError, "past the limit of 256"),
        ({"by": "plots"}, ipm.ModelError, "Did you mean 'plot'"),
        ({"by": {"plant": "row"}}, ipm.ModelError, "Did you mean 'plants'"),
        ({"by": "z_next"}, ipm.DataError, r"row \d+ of table 'plants' has no z_next"),
        ({"by": "fixed"}, ipm.ModelError, "nothing to resample"),
        ({"strata": "year"}, ipm.DataError, "in more than one stratum"),
        ({"strata": "id"}, ipm.DataError, "every resample is the same"),
        ({"strata": "site"}, ipm.ModelError, "has no column 'site'"),
        ({"by": "year", "strata": "plot"}, ipm.ModelError, "takes no strata"),
        ({"reselect": True}, ipm.ModelError, "no rate has 'candidates'"),
        ({"cluster": 3}, ipm.ModelError, "expected a Dask client"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        fitted().bootstrap(**{"n": 5} | options)


def test_what_cannot_be_resampled_is_refused():
    with pytest.raises(ipm.AnalysisError, match="No rate of this model comes from data"):
        perennial().fit().bootstrap(5)
    with pytest.raises(ipm.ModelError, match="has no ids"):
        fitted(ids=False).bootstrap(5, by="individual")
    with pytest.raises(ipm.ModelError, match="has no years"):
        one_mean().fit(pd.DataFrame({"x": [1, 2]})).bootstrap(5, by="year")
    with pytest.raises(ipm.ModelError, match="held at 2002"):
        fitted("C(year)").replace(environment={"constant": 2002}).bootstrap(5, by="year")
    with pytest.raises(ipm.IpmError, match="a given sequence"):
        fitted("C(year)").replace(environment={"sequence": "observed"}).bootstrap(5, by="year")
