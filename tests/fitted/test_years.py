"""Year types are intervals: rates line up with them, a bad year stays, and no unbounded coefficient is averaged."""

import re

import numpy as np
import pytest

import ipmstats as ipm
from tests.censuses import BY_YEAR, as_transitions, census, growth_rate, kernel, long_run, model, warned

GOOD = np.array([1, -1, 1, 1, -1, -1, 1, -1])
YEARS = tuple(map(str, range(2001, 2009)))


def by_year(term, *rates, **changes):
    formulas = {name: {"formula": f"{model().to_dict()['rates'][name]['formula']} + {term}"} for name in rates}
    return model(environment=BY_YEAR, rates=formulas).replace(**changes)


@pytest.mark.parametrize("term", ["(1 | year)", "C(year)"])
@pytest.mark.parametrize("layout", ["long", "transitions"])
def test_the_size_of_recruits_belongs_to_the_interval_that_made_them(term, layout):
    plants = census(1, 3000, survival=0.5 * GOOD, recruit_size=0.6 * GOOD)
    described = by_year(term, "survival", "recruit_size")
    if layout == "transitions":  # Each recruit is flagged on the first row that has its size.
        plants = as_transitions(plants).dropna(subset="size").merge(plants[["plant", "year", "seedling"]])
        described = described.replace(data={"plants": {"layout": None}}, rates={"establishment": {"value": 0.05}})
        plants = plants.rename(columns={"surv": "survived"})
    fit = described.fit(plants)
    assert fit.years == YEARS
    known = slice(None) if layout == "long" else slice(-1)  # The last interval's recruits are not in that table.
    true = [growth_rate(kernel(survival=0.5 * x, recruit_size=0.6 * x)) for x in GOOD]
    np.testing.assert_allclose([fit.kernel(year).growth_rate for year in YEARS][known], true[known], atol=0.035)
    assert ("year-filled-in" in warned(fit)) == (layout == "transitions")


def test_a_covariate_of_the_environment_lines_up_too():
    plants = census(2, 2000, recruit_size=0.6 * GOOD)
    plants["rain"] = np.append(GOOD, 0)[plants["year"] - 2001]
    environment = BY_YEAR | {"covariates": {"rain": {"column": "rain"}}}
    fit = model(environment=environment, rates={"recruit_size": {"formula": "size ~ rain"}}).fit(plants)
    assert fit.parameters["recruit_size.rain"] == pytest.approx(0.6, abs=0.04)


def test_a_table_of_recruits_whose_years_were_moved_back_is_not_moved_again():
    plants = census(3, recruit_size=0.6 * GOOD)
    recruits = plants.query("seedling == 1").assign(year=lambda rows: rows["year"] - 1)
    rates = {name: {"data": "plants"} for name in model().to_dict()["rates"]} | {"recruit_size": {"data": "new"}}
    fit = by_year("C(year)", "recruit_size", data={"new": {}}, rates=rates).fit({"plants": plants, "new": recruits})
    np.testing.assert_allclose([fit.predict("recruit_size", year=x).item() for x in YEARS], 1.2 + 0.6 * GOOD, atol=0.15)


def test_resampled_years_take_their_own_recruits():
    fit = by_year("C(year)", "survival", "recruit_size").fit(census(4, recruit_size=0.6 * GOOD))

    def variance_of_recruits(fit):
        return np.exp(2 * fit.parameters["recruit_size.sigma.Intercept"])

    def by_year_sizes(fit):
        return fit.parameters.filter(like="recruit_size.C(year)")

    result = fit.bootstrap(20, by="year").evaluate(variance_of_recruits, by_year_sizes, "lambda").values
    assert result.notna().all(axis=None)
    assert result["variance_of_recruits"].between(0.2, 0.3).all()


DROUGHT = np.array([0, 0, 0, 1, 0, 0, 0, 0])


@pytest.mark.parametrize("term", ["(1 | year)", "C(year)"])
@pytest.mark.parametrize("seeds", ["filtered", "blank"])
def test_a_year_in_which_nobody_flowered_stays(term, seeds, tmp_path):
    plants = census(5, 3000, survival=-1.5 * DROUGHT, flowering=-40 * DROUGHT)
    described = by_year(term, "survival", "flowering", "seeds")
    if seeds == "blank":
        plants["seed_count"] = plants["seed_count"].where(plants["flowered"] == 1)
        described = described.replace(rates={"seeds": {"where": None}})
    fit = described.fit(plants)
    true = long_run([kernel(survival=-1.5 * x, flowering=-40 * x) for x in DROUGHT])[0]
    assert fit.years == YEARS and "2004" in warned(fit)["year-filled-in"]
    assert float(fit.evaluate("lambda_s")) == pytest.approx(true, abs=0.015)
    assert "unequal-rows" not in warned(fit)
    fit.save(tmp_path / "fit.ipm")
    assert ipm.load(tmp_path / "fit.ipm").evaluate("lambda_s")["lambda_s"] == fit.evaluate("lambda_s")["lambda_s"]


def test_a_year_with_no_recruits_stays():
    fit = by_year("(1 | year)", "survival", "recruit_size").fit(census(6, establishment=0.06 * (1 - DROUGHT)))
    assert fit.years == YEARS and "recruit_size has nothing to fit in 2004" in warned(fit)["year-filled-in"]


@pytest.mark.parametrize("how", ["not recorded", "left out by the model"])
def test_a_year_that_is_dropped_says_what_that_does_to_lambda_s(how):
    plants = census(7, 2000, survival=-1.5 * DROUGHT)
    described = by_year("(1 | year)", "survival", "flowering", rates={"establishment": {"value": 0.05}})
    kept = float(described.fit(plants).evaluate("lambda_s"))
    if how == "not recorded":
        plants["flowered"] = plants["flowered"].mask(plants["year"] == 2004)
    else:
        described = described.replace(rates={"flowering": {"where": "year != 2004"}})
    fit = described.fit(plants)
    message = warned(fit)["years-left-out"]
    assert "2004" not in fit.years and "to be expected" not in message
    values = re.search(r"Without 2004, lambda_s is ([\d.]+)\. It would be ([\d.]+) with", message).groups()
    assert list(map(float, values)) == pytest.approx([float(fit.evaluate("lambda_s")), kept], abs=0.003)


@pytest.mark.parametrize("year", [0, 3], ids=["the reference year", "another"])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_an_average_year_does_not_depend_on_where_a_search_stopped(year, link):
    plants = census(8, 150, survival=40 * (np.arange(8) == year))
    fit = by_year("C(year)", "survival", rates={"survival": {"link": link}}).fit(plants)
    average = fit.replace(environment={"constant": "average"})
    assert float(average.evaluate("lambda")) == pytest.approx(float(fit.evaluate("lambda")), abs=1e-6)
    assert str(2001 + year) in warned(average)["unbounded-average"]
    assert (
        fit.replace(environment={"constant": "average"}).bootstrap(10).evaluate("lambda").summary()["se"].item() < 0.04
    )


def test_bounded_years_are_still_averaged_on_the_scale_of_the_link():
    fit = by_year("C(year)", "survival").fit(census(9, survival=GOOD))
    average, p = fit.replace(environment={"constant": "average"}), fit.parameters
    eta = p["survival.Intercept"] + p.filter(like="C(year)").sum() / 8 + 2 * p["survival.size"]
    assert average.predict("survival", size=2).item() == pytest.approx(1 / (1 + np.exp(-eta)))
    assert "unbounded-average" not in warned(average)
