"""Totals by census: the table itself, recruitment fitted to it, and its part in every source of draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import ipmstats as ipm
from tests.censuses import BY_YEAR, as_transitions, census, growth_rate, kernel, long_run, model, warned
from tests.drafts import drafted_fit

BURSTS = np.array([0.01, 0.005, 0.2, 0.005, 0.02, 0.005, 0.15, 0.005])
PLANTS = census(1, establishment=BURSTS, plot_seeds=np.zeros(6))
SUMS = PLANTS.groupby("year")[["seed_count", "seedling"]].sum()
RATIOS = (SUMS["seedling"].shift(-1) / SUMS["seed_count"]).dropna()
COLUMNS = {"recruits": "sum(seedling)", "output": "sum(seed_count)"}
RATIO = {"estimate": "sum(recruits_next) / sum(output)", "by": "year"}
COUNT = {"formula": "recruits_next ~ 1 + (1 | year)", "family": "poisson", "per": "output"}


def with_totals(establishment, columns=COLUMNS, **keys):
    totals = {"from": "plants", "columns": columns, **keys}
    removed = model(rates={"establishment": {"value": 0}}, environment=BY_YEAR, data={"totals": totals})
    return removed.replace(rates={"establishment": {"data": "totals", **establishment}})


def true_long_run(establishment):
    return long_run([kernel(establishment=x) for x in establishment])


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_totals_are_those_of_pandas(seed):
    plants = census(seed, 60, intervals=3, plot_seeds=np.zeros(8))
    columns = COLUMNS | {"tall": "mean(size)", "n": "sum(1)"}
    fit = (
        with_totals({"estimate": "sum(recruits_next) / sum(output)"}, columns, by="plot")
        .replace(environment=None)
        .fit(plants)
    )
    found = fit.census.tables["totals"].frame.set_index(["plot", "year"]).sort_index()
    groups = plants.groupby(["plot", "year"])
    np.testing.assert_allclose(
        found[["recruits", "tall", "n"]], groups.agg(a=("seedling", "sum"), b=("size", "mean"), c=("size", "size"))
    )
    # A plot that has died out had no recruits, and that is a count.
    counts = groups.size().unstack(fill_value=0)
    np.testing.assert_allclose(found["n_next"], counts.shift(-1, axis="columns").stack(future_stack=True)[found.index])
    before = counts.where(counts > 0).shift(1, axis="columns").stack(future_stack=True)
    np.testing.assert_allclose(found["n_previous"], before[found.index])


def test_a_ratio_for_each_year():
    fit = with_totals(RATIO).fit(PLANTS)
    np.testing.assert_allclose(fit.rates["establishment"].parameters, RATIOS)
    assert fit.years == tuple(map(str, RATIOS.index))
    typed = model(
        environment=BY_YEAR, parameters={"ratio": RATIOS.to_dict()}, rates={"establishment": {"value": "ratio"}}
    )
    for name, value in typed.fit(PLANTS).evaluate("lambda_s", "sigma2", "variance_share").items():
        assert fit.evaluate("lambda_s", "sigma2", "variance_share")[name].estimate == pytest.approx(value.estimate)


def test_a_count_regression_by_plot_and_year_is_that_of_statsmodels():
    fit = with_totals(COUNT | {"formula": "recruits_next ~ C(year)"}, by="plot").fit(PLANTS)
    rows = fit.census.tables["totals"].frame.dropna(subset="recruits_next")
    reference = sm.GLM(
        rows["recruits_next"], pd.get_dummies(rows["year"], dtype=float), sm.families.Poisson(), exposure=rows["output"]
    ).fit()
    assert fit.rates["establishment"].loglik == pytest.approx(reference.llf)
    assert [fit.predict("establishment", year=year).item() for year in fit.years] == pytest.approx(
        list(np.exp(reference.params))
    )
    np.testing.assert_allclose(fit.rates["establishment"].residuals()["fitted"], reference.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("form", [RATIO, COUNT], ids=["ratio", "count"])
def test_recruitment_by_year_finds_the_true_long_run(form):
    fit = with_totals(form).fit(census(2, 4000, establishment=BURSTS))
    found, true = fit.evaluate("lambda_s", "sigma2"), true_long_run(BURSTS)
    assert found["lambda_s"].estimate == pytest.approx(true[0], abs=0.015)
    assert found["sigma2"].estimate == pytest.approx(true[1], rel=0.2)
    assert "hindcast" not in warned(fit)


@pytest.mark.parametrize("form", [RATIO, COUNT], ids=["ratio", "count"])
def test_every_source_of_draws_varies_each_years_recruitment_by_about_its_poisson_error(form, tmp_path):
    fit, poisson = with_totals(form).fit(PLANTS), 1 / np.sqrt(SUMS.loc[2004, "seedling"])

    def log_rate(fit):
        return np.log(fit.predict("establishment", year=2003).item())

    results = [
        x.evaluate(log_rate) for x in (fit.bootstrap(60), fit.bootstrap(60, by="parametric"), fit.normal_draws(200))
    ]
    for result in (*results, fit.delta_method(log_rate)):
        # Resampling individuals varies the seeds too, which are clumped in a few large plants.
        assert 0.7 * poisson < result.summary()["se"].item() < 5 * poisson, result.covers
    draws = fit.bootstrap(5)
    draws.save(tmp_path / "draws.ipm")
    pd.testing.assert_frame_equal(
        ipm.load(tmp_path / "draws.ipm").evaluate("lambda").values, draws.evaluate("lambda").values
    )


def test_resampling_years_keeps_recruits_with_the_seeds_that_made_them():
    by_year = with_totals(RATIO).fit(PLANTS).bootstrap(20, by="year").parameters.filter(like="establishment")
    np.testing.assert_allclose(by_year, np.tile(RATIOS, (20, 1)))
    # With seeds that vary widely and one true ratio, any pairing but the right one scatters the pooled ratio.
    masting = census(3, 3000, seeds=[-2, 1, -2, -1, 1, -2, 0, 1])
    pooled = with_totals({"formula": "recruits_next ~ 1", "family": "poisson", "per": "output"}).replace(
        environment=None
    )
    assert pooled.fit(masting).bootstrap(40, by="year").parameters["establishment.Intercept"].std() < 0.03


def test_resampling_plots_draws_each_plots_totals_whole():
    fit = (
        with_totals({"estimate": "mean(n)"}, {"n": "sum(plot == 0) / sum(1)"}, by="plot")
        .replace(environment=None)
        .fit(PLANTS)
    )
    times_drawn = 6 * fit.bootstrap(30, by="plot").parameters["establishment"]
    np.testing.assert_allclose(times_drawn, times_drawn.round(), atol=1e-9)
    assert times_drawn.nunique() > 1


def test_a_total_is_a_covariate_of_individuals_and_makes_the_kernel_density_dependent():
    changes = {
        "data": {"totals": {"from": "plants", "columns": {"density": "sum(1)"}}},
        "rates": {"survival": {"formula": "survived ~ size + density"}},
    }
    by_hand = PLANTS.assign(density=PLANTS.groupby("year")["size"].transform("size"))
    fit = model(**changes, totals={"density": "1"}).fit(PLANTS)
    assert fit.rates["survival"].loglik == pytest.approx(
        model(rates=changes["rates"]).fit(by_hand).rates["survival"].loglik
    )
    lagged = fit.compare("survival", candidates=["~ size + density_previous"])
    assert lagged.dropped == (PLANTS["year"] == 2001).sum()


def test_predictions_stand_in_for_output_that_was_not_counted():
    plants = census(4, 3000)
    plants["seed_count"] = plants["seed_count"].mask((plants["flowered"] == 1) & (plants["size"] < 3.8))
    filled = COLUMNS | {"output": "sum(fillna(seed_count, predicted(seeds)))"}
    fit = with_totals({"estimate": "sum(recruits_next) / sum(output)"}, filled).replace(environment=None).fit(plants)
    assert fit.parameters["establishment"] == pytest.approx(0.05, rel=0.05)
    assert warned(fit).keys().isdisjoint({"hindcast", "unequal-rows"})
    # A what-if changes the kernel, and not what the census had.
    assert fit.replace(rates={"seeds": {"value": 3}}).parameters["establishment"] == fit.parameters["establishment"]
    assert fit.replace(rates={"seeds": {"formula": "seed_count ~ 1"}}).parameters["establishment"] < 0.045


def test_a_simulated_individual_does_not_draw_a_rate_that_is_per_seed():
    fit, pooled = with_totals(COUNT).fit(PLANTS), with_totals(RATIO).fit(PLANTS)
    spreads = [float(x.evaluate("lifetime_reproduction(year=2003).variance")) for x in (fit, pooled)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.05)


@pytest.mark.parametrize(
    ("columns", "rate", "message"),
    [
        ({"size": "sum(seedling)"}, {"estimate": "mean(size)"}, "has a column 'size' too"),
        ({"x": "seedling"}, RATIO, r"inside sum\(\) or mean\(\)"),
        ({"x": "sum(predicted(sedes))"}, {"estimate": "mean(x)"}, "Did you mean 'seeds'"),
        (COLUMNS, COUNT | {"formula": "recruits_next ~ size"}, "'size' differs among the individuals"),
        (COLUMNS, COUNT | {"family": "normal"}, "in proportion"),
        (COLUMNS, {"estimate": "sum(predicted(seeds))"}, "only in the columns of a table of totals"),
        (COLUMNS, RATIO | {"data": "plants"}, "made from totals by census"),
    ],
)
def test_faults_are_named(columns, rate, message):
    with pytest.raises(ipm.IpmError, match=message):
        with_totals(rate, columns).fit(PLANTS)


def test_recruits_with_no_output_are_reported():
    plants = PLANTS.assign(seed_count=PLANTS["seed_count"] * (PLANTS["year"] != 2003))
    assert f"{SUMS.loc[2004, 'seedling']:,} of the" in warned(with_totals(COUNT).fit(plants))["no-exposure"]


@pytest.mark.parametrize("intervals", [3, 8])
@pytest.mark.parametrize("layout", ["long", "transitions"])
def test_a_draft_has_recruitment_by_year_though_seeds_were_counted_on_only_some(layout, intervals, tmp_path):
    plants = census(5, 3000, intervals, establishment=BURSTS[:intervals]).drop(columns="plot")
    plants["seed_count"] = plants["seed_count"].mask((plants["flowered"] == 1) & (plants["plant"] % 5 > 1))
    fit = drafted_fit(plants if layout == "long" else as_transitions(plants), tmp_path)
    found, true = fit.evaluate("lambda", "sigma2"), true_long_run(BURSTS[:intervals])
    assert found["lambda"].estimate == pytest.approx(
        growth_rate(kernel(establishment=BURSTS[:intervals].mean())), abs=0.02
    )
    assert found["sigma2"].estimate == pytest.approx(true[1], rel=0.25)
    assert warned(fit).keys().isdisjoint({"hindcast", "unequal-rows"})
