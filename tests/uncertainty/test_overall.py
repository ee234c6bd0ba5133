"""The overall interval, against Student's t and against jackknives that are worked by hand."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ipmstats as ipm
from ipmstats.uncertainty.overall.interval import LeftOut, Overall
from ipmstats.uncertainty.overall.omissions import Jackknife
from ipmstats.uncertainty.overall.scales import ANY, POSITIVE, SHARE
from tests import censuses
from tests.uncertainty.cases import codes, fitted

YEAR_MEANS = [0.9, 1.1, 0.8, 1.25, 1.0]


def sheet(means=YEAR_MEANS, plots=(0.0,), each=40, sd=0.05):
    """Individuals that each multiply by ``x``, so that lambda is its mean."""
    rows = pd.MultiIndex.from_product([range(len(means)), range(len(plots)), range(each)]).to_frame(index=False)
    year, plot = rows[0].to_numpy(), rows[1].to_numpy()
    x = np.array(means)[year] + np.array(plots)[plot] + np.random.default_rng(0).normal(0, sd, len(rows))
    return pd.DataFrame({"year": 2001 + year, "plot": plot, "x": x})


def mean_model(data=None, rate=None, **changes):
    return ipm.Model(
        data=data or {"rows": {"time": "year"}},
        stages={"adult": []},
        rates={"r": rate or {"estimate": "mean(x)"}},
        paths={"stay": {"kind": "survival", "rate": "0.5"}, "born": {"kind": "birth", "rate": "r - 0.5"}},
    ).replace(**changes)


def mean(fit):
    return fit.kernel().growth_rate


@functools.cache
def by_year():
    return mean_model(rate={"formula": "x ~ C(year)", "family": "normal"}, environment={"by": "year"}).fit(sheet())


@pytest.mark.parametrize("table", [{"time": "year"}, {}], ids=["time", "only a column called year"])
def test_a_mean_over_years_gets_students_interval_without_year_effects(table):
    rows = sheet()
    result = mean_model({"rows": table}).fit(rows).bootstrap(100).evaluate(mean)
    means = rows.groupby("year")["x"].mean()
    expected = stats.t.interval(0.95, 4, means.mean(), stats.sem(means))
    row = result.overall.loc["mean"]
    assert [row["lower"], row["upper"], row["se"], row["df"]] == pytest.approx([*expected, stats.sem(means), 4])
    assert row["years"] > 0.99
    assert result.probability("mean", below=0.9, overall=True) == pytest.approx(
        stats.ttest_1samp(means, 0.9, alternative="greater").pvalue
    )
    assert "census for longer" in repr(result)
    assert repr(result).index("overall") < repr(result).index("observed years only")


def test_lambda_s_of_one_stage_gets_students_interval_for_the_mean_of_logs():
    logs = np.log(sheet().groupby("year")["x"].mean())
    found = by_year().normal_draws(10).evaluate("lambda_s").overall.loc["lambda_s"]
    assert [found["lower"], found["upper"]] == pytest.approx(
        np.exp(stats.t.interval(0.95, 4, logs.mean(), stats.sem(logs)))
    )


def test_it_is_the_same_from_any_source_and_number_of_draws():
    fit = by_year()
    sources = [
        fit.bootstrap(2),
        fit.bootstrap(100),
        fit.bootstrap(20, by="year"),
        fit.bootstrap(5, by="parametric"),
        fit.normal_draws(5),
        fit.draws_from(fit.normal_draws(5).parameters),
    ]
    results = [*(draws.evaluate("lambda") for draws in sources), fit.delta_method("lambda")]
    for result in results:
        pd.testing.assert_frame_equal(result.overall, results[0].overall)


def test_it_is_no_narrower_than_the_draws_when_years_agree_by_chance():
    rows = sheet([1.0] * 4, sd=0.1)
    rows["x"] += 1 - rows.groupby("year")["x"].transform("mean")
    fit = mean_model().fit(rows)
    result = fit.bootstrap(200).evaluate(mean)
    assert result.overall[["se", "lower", "upper"]].equals(result.summary()[["se", "lower", "upper"]])
    assert "tagging more" in repr(result)
    few = fit.bootstrap(2).evaluate(mean).overall.loc["mean"]
    assert few["upper"] - few["lower"] == pytest.approx(2 * 1.96 * stats.sem(rows["x"]), rel=0.4)


@pytest.mark.parametrize(
    ("rate", "by"), [(None, "plot"), ({"formula": "x ~ (1 | plot)", "family": "normal"}, None)], ids=["by", "random"]
)
def test_plots_count_where_they_are_the_sampled_units(rate, by):
    rows = sheet(plots=np.linspace(-0.3, 0.3, 8), each=10)
    row = mean_model(rate=rate).fit(rows).bootstrap(5, by=by).evaluate(mean).overall.loc["mean"]
    years, plots = (stats.sem(rows.groupby(column)["x"].mean()) ** 2 for column in ("year", "plot"))
    assert row["se"] == pytest.approx(np.sqrt(years + plots), rel=0.02)
    assert row["plots"] == pytest.approx(plots / (years + plots), abs=0.02)


def test_a_table_without_years_adds_its_own_error_and_is_named():
    sown = pd.DataFrame({"y": np.random.default_rng(1).normal(0, 1, 400)})
    model = mean_model(
        {"rows": {"time": "year"}, "sown": {}},
        {"estimate": "mean(x)", "data": "rows"},
        rates={"extra": {"estimate": "mean(y)", "data": "sown"}},
        paths={"born": {"rate": "r + extra"}},
    )
    result = model.fit({"rows": sheet([1.0] * 30, each=5, sd=0.01), "sown": sown}).bootstrap(2).evaluate(mean)
    assert result.overall.loc["mean", "se"] == pytest.approx(stats.sem(sown["y"]), rel=0.35)
    assert "differences among years in extra" in repr(result)


def test_recruits_are_left_out_with_the_seeds_that_made_them():
    plants = censuses.census(0, 400, seeds=np.linspace(-0.7, 0.7, 8), establishment=[0.03, 0.07] * 4)
    totals = plants.groupby("year")[["seedling", "seed_count"]].sum().to_numpy()
    recruits, seeds = totals[1:, 0], totals[:-1, 1]
    # The last census starts no interval, so nothing goes with it.
    ratios = np.append((recruits.sum() - recruits) / (seeds.sum() - seeds), recruits.sum() / seeds.sum())
    result = censuses.model().fit(plants).bootstrap(2).evaluate(lambda fit: fit.parameters["establishment"])
    assert result.overall[["se", "df"]].iloc[0].tolist() == pytest.approx([np.sqrt(7 / 8 * 9 * ratios.var()), 7])


class TestNoInterval:
    def test_one_named_year(self):
        draws = by_year().bootstrap(5)
        result = draws.evaluate("lambda", "lambda(year=2002)", "year_lambda", lambda fit: mean(fit))
        assert result.overall["reason"].str.contains("one named year").fillna(False).tolist() == [0, *[1] * 6, 0]
        assert "2002" in draws.replace(environment={"constant": 2002}).evaluate("lambda").overall["reason"].item()
        with pytest.raises(ipm.AnalysisError, match="one named year"):
            result.probability("lambda(year=2002)", below=1, overall=True)

    def test_a_year_that_is_held_as_a_covariate(self):
        model = mean_model(rate={"formula": "x ~ C(year)", "family": "normal"}, covariates={"year": 2003})
        assert "2003" in model.fit(sheet()).bootstrap(5).evaluate("lambda").overall["reason"].item()

    @pytest.mark.parametrize("years", [1, 2])
    def test_too_few_years(self, years):
        result = mean_model().fit(sheet(YEAR_MEANS[:years])).bootstrap(5).evaluate("lambda")
        assert result.overall[["se", "lower", "upper"]].isna().all(axis=None)
        assert f"from {years} of them" in repr(result)

    def test_draws_that_an_earlier_release_saved(self):
        draws = ipm.load(Path(__file__).parents[1] / "api" / "saved" / "draws-format-1.ipm")
        assert "saved without" in draws.evaluate("lambda").overall["reason"].item()

    def test_a_metric_that_needs_one_of_the_years(self):
        def fragile(fit):
            return mean(fit) if mean(fit) > 0.97 else np.nan

        assert "without 2004" in by_year().bootstrap(5).evaluate(fragile).overall["reason"].item()


def test_saved_draws_give_a_new_metric_its_overall_interval(tmp_path):
    draws = fitted("(1 | year)").bootstrap(5)
    draws.save(tmp_path / "draws.ipm")
    what_if = {"scale": {"survival": 0.9}, "environment": {"covariance": "joint"}}
    found = ipm.load(tmp_path / "draws.ipm").replace(**what_if).evaluate("R0", "sigma2").overall
    pd.testing.assert_frame_equal(found, draws.replace(**what_if).evaluate("R0", "sigma2").overall)
    assert found["se"].gt(0).all()


def test_contrasts_pair_their_years():
    draws, means = by_year().bootstrap(5), sheet().groupby("year")["x"].mean()
    result = draws.evaluate("lambda")
    halved = draws.replace(scale={"r": 0.8}).evaluate("lambda")
    assert halved.contrast("lambda", other=result).overall["se"].item() == pytest.approx(0.2 * stats.sem(means))
    assert halved.contrast("lambda", other=result, ratio=True).overall["se"].item() == pytest.approx(0, abs=1e-9)
    later = by_year().model.fit(sheet().eval("year = year + 10")).bootstrap(5).evaluate("lambda")
    apart = later.contrast("lambda", other=result, paired=False).overall.loc["contrast"]
    assert [apart["se"], apart["df"]] == pytest.approx([np.sqrt(2) * stats.sem(means), 8])


def test_intervals_stay_within_each_metrics_range():
    def margin(fit):
        return mean(fit) - 0.93

    draws, risk = by_year().bootstrap(5), "extinction_risk(start=100, threshold=50, years=20)"
    found = draws.evaluate("sigma2", risk, margin).overall
    assert found["lower"].gt(0).tolist() == [True, True, False]
    assert found.loc[risk, "upper"] < 1
    assert draws.evaluate(margin, ranges={"margin": (0, None)}).overall["lower"].item() > 0
    for ranges, message in [
        ({"other": (0, 1)}, "not among"),
        ({"margin": 1}, "a lower and"),
        ({"margin": (1, 2)}, "Widen"),
    ]:
        with pytest.raises(ipm.ModelError, match=message):
            draws.evaluate(margin, ranges=ranges)


@pytest.mark.parametrize(
    ("environment", "words"),
    [
        ({"sequence": "observed"}, "sequence is kept"),
        ({"autocorrelation": 0.4}, "taken as known"),
        ({"classes": {"bad": [2003], "good": [2001, 2002, 2004, 2005]}, "transitions": "observed"}, "transitions"),
    ],
)
def test_years_in_order_say_what_is_assumed(environment, words):
    independent = by_year().bootstrap(2).evaluate("lambda_s").overall["se"].item()
    result = by_year().replace(environment=environment).bootstrap(2).evaluate("lambda_s")
    assert result.overall["se"].item() == pytest.approx(independent, rel=0.25)
    assert words in repr(result)


@pytest.mark.parametrize(
    ("means", "code"),
    [
        ([1.0, 1.03, 0.97, 0.6, 1.02, 0.99, 1.01, 0.98], "influential-year"),
        ([1.2, 1.14, 1.1, 1.02, 1.0, 0.93, 0.9, 0.86], "year-trend"),
        ([1.2, 0.9, 1.1, 0.86, 1.0, 1.14, 0.93, 1.02], None),
    ],
)
def test_unlike_years_are_named(means, code):
    result = mean_model().fit(sheet(means)).bootstrap(100).evaluate("lambda")
    assert {"influential-year", "year-trend"} & set(codes(result)) == {code} - {None}
    if code == "influential-year":
        row = result.overall.loc["lambda"]
        assert "without 2004" in repr(result)
        assert row["estimate"] - row["lower"] > 1.2 * (row["upper"] - row["estimate"])


@given(
    st.lists(st.floats(0.05, 0.95), min_size=3, max_size=12).filter(lambda x: np.ptp(x) > 1e-3),
    st.sampled_from([ANY, POSITIVE, SHARE]),
    st.floats(0.1, 0.9),
)
def test_the_chance_below_each_limit_is_its_tail(values, scale, level):
    years = Jackknife("years", [str(k) for k in range(len(values))], len(values))
    estimate = float(np.mean(values))
    overall = Overall(estimate, scale, [LeftOut(years, estimate + (np.array(values) - estimate) / len(values))])
    lower, upper = overall.limits(level, None)
    assert scale.lower < lower < estimate < upper < scale.upper
    assert [overall.below(x, None) for x in (lower, upper)] == pytest.approx([(1 - level) / 2, (1 + level) / 2])


def test_a_risk_of_nought_is_not_taken_as_certain():
    risk = "extinction_risk(start=1000, threshold=20, years=20)"
    result = by_year().bootstrap(5).evaluate("lambda_s", risk)
    low = result.overall.loc["lambda_s", "lower"] / result.overall.loc["lambda_s", "estimate"]
    assert result.overall.loc[risk, ["estimate", "lower"]].tolist() == [0, 0]
    assert result.overall.loc[risk, "upper"] > float(by_year().replace(scale={"r": low}).evaluate(risk)) > 0.3
    assert result.probability(risk, above=0.2, overall=True) > 0.025
    assert "end of its range" in result.contrast(risk, "lambda_s").overall["reason"].item()


def test_plots_are_left_out_within_their_strata():
    rows = sheet([1.0] * 4, plots=[-0.33, -0.28, -0.31, -0.24, 0.25, 0.36, 0.3, 0.27], sd=0.01)
    rows["site"] = rows["plot"] // 4
    found = mean_model().fit(rows).bootstrap(5, by="plot", strata="site").evaluate(mean).overall.loc["mean"]
    errors = rows.groupby(["site", "plot"])["x"].mean().groupby("site").sem()
    assert [found["se"], found["df"]] == pytest.approx([np.hypot(*errors) / 2, 6], rel=0.02)


def test_sites_share_the_years_that_they_have_in_common():
    means = [0.9, 1.1, 0.8, 1.25, 1.2, 0.75, 1.0]
    first, second = (mean_model().fit(sheet(x)).bootstrap(2).evaluate("lambda") for x in (means, means[:-1]))
    assert first.contrast("lambda", other=second, paired=False).overall["se"].item() < 0.25 * stats.sem(means)


def test_stray_rows_and_years_that_never_come_do_not_count():
    rows = sheet(YEAR_MEANS[:3], each=200).head(403)
    assert "from 2 of them" in repr(mean_model().fit(rows).bootstrap(2).evaluate("lambda"))
    assert "from 2 of" in repr(
        by_year().replace(environment={"sequence": [2002, 2004]}).bootstrap(2).evaluate("lambda")
    )
