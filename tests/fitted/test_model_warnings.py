"""Models that are valid, but probably not what was meant."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ipmstats as ipm
from tests.models import perennial, value, varying


@pytest.fixture(scope="module")
def fit():
    return ipm.Model.from_file(ipm.datasets.example("perennial")).fit()


def codes(fit):
    return {notice.code for notice in fit.warnings}


def test_a_sound_model_has_none(fit):
    assert not codes(fit)


def test_a_year_effect_without_year_types(fit):
    assert codes(fit.replace(environment=None)) == {"no-year-types"}


def test_the_mean_of_a_log_as_a_number_of_offspring(fit):
    logged = {"formula": "log(seed_count + 1) ~ size", "family": "normal"}
    assert codes(fit.replace(rates={"seeds": logged})) == {"transformed-mean"}
    assert not codes(fit.replace(rates={"seeds": logged}, paths={"recruit": {"rate": "flowering * exp(seeds) / 20"}}))


def test_an_increment_made_in_the_spreadsheet(fit):
    census = fit.census.tables["plants"].frame.assign(gain=lambda rows: rows["size_next"] - rows["size"])
    model = fit.model.replace(data={"plants": {"layout": None, "columns": None}})
    assert codes(model.replace(rates={"growth": {"formula": "gain ~ size"}}).fit(census)) == {"response-scale"}


def test_what_ifs_that_miss(fit):
    with pytest.warns(ipm.IpmWarning, match="no-effect"):
        fit.replace(covariates={"site": "north"})
    with pytest.raises(ipm.ModelError, match=r"growth\.sigma\.Intercept.*use scale"):
        fit.replace(parameters={"growth.sigma": 0.8})
    with pytest.raises(ipm.ModelError, match="The what-if scales survival"):
        fit.replace(scale={"survival": 1.2}).evaluate("lambda")


def test_a_function_may_change_its_argument():
    def survival(z):
        z *= 0.5
        return expit(z - 0.6)

    assert value(perennial(rates={"survival": survival}).fit(), "lambda") == pytest.approx(
        value(perennial().fit(), "lambda")
    )


def test_blanks_that_mean_none_in_some_years(fit):
    census = fit.census.tables["plants"].frame
    census.loc[(census["year"] > 2015) & (census["flowered"] == 0), "flowered"] = np.nan
    patchy = fit.model.replace(data={"plants": {"layout": None, "columns": None}}).fit(census)
    assert "uneven-gaps" in {notice.code for notice in patchy.check().warnings}


def as_transitions(fit, **rates):
    return fit.model.replace(data={"plants": {"layout": None, "columns": None}}, rates=rates), fit.census.tables[
        "plants"
    ].frame


def test_counts_that_do_not_suit_their_family(fit):
    model, census = as_transitions(fit)
    assert codes(model.fit(census.assign(seed_count=census["seed_count"] * 5))) == {"overdispersion"}
    few = np.random.default_rng(1).poisson(1.0, len(census)).astype(float)
    assert codes(model.fit(census.assign(seed_count=np.where(few > 0, few, np.nan)))) == {"no-zeros"}


def test_a_category_of_numbers_is_never_a_slope_unasked(fit):
    model, census = as_transitions(fit, flowering={"formula": "flowered ~ size + year"})
    with pytest.raises(ipm.ModelError, match=r"Write C\(year\).*or I\(year\)"):
        model.fit(census.astype({"year": "category"}))
    slope = model.replace(rates={"flowering": {"formula": "flowered ~ size + I(year)"}})
    assert slope.fit(census.astype({"year": "category"})).rates["flowering"].k == 3


def test_an_sd_that_no_kernel_uses(fit, recwarn):
    fit.replace(scale={"growth.sd(year)": 2}, environment={"effects": "new"})
    assert not recwarn
    with pytest.warns(ipm.IpmWarning, match="no-effect"):
        fit.replace(scale={"growth.sd(year)": 2})


def test_a_what_if_on_a_coefficient_is_not_carried_into_candidates(fit):
    with pytest.raises(ipm.AnalysisError, match="Choose the candidate first"):
        fit.replace(parameters={"survival.size": 0.3}).compare("survival").best()


def test_a_misspelt_stage_in_an_expression():
    with pytest.raises(ipm.ModelError, match="Did you mean 'individual'"):
        perennial(totals={"n": "stage == 'indivdual'"})


def test_a_year_in_other_units(fit):
    model, census = as_transitions(fit)
    assert "odd-year" not in {notice.code for notice in fit.check().warnings}
    census.loc[census["year"] == 2015, "size"] += np.log(10)
    assert "odd-year" in {notice.code for notice in model.fit(census).check().warnings}


def test_recruits_are_not_taken_for_growth(reference_fit):
    fit = reference_fit("dracocephalum")
    choice = fit.compare("growth", submodels=True)
    assert [choice.choose(k).rates["growth"].n for k in (0, 1)] == [280, 280]
    assert "growth-without-size" in codes(fit.replace(rates={"growth": {"formula": "sizeNext ~ 1"}}))


def test_the_dead_with_a_next_size_of_zero(fit):
    model, census = as_transitions(fit)
    assert "dead-with-size" in codes(
        model.fit(census.assign(size_next=census["size_next"].mask(census["survived"] == 0, 0)))
    )


def test_ages_that_disagree_with_the_state(fit):
    model, census = as_transitions(fit, flowering={"formula": "flowered ~ size + age"})
    census["age"] = census.groupby("plant").cumcount()
    assert codes(model.replace(states={"age": {"type": "age", "last": 9}}).fit(census)) == {"age-range"}
    assert not codes(model.replace(states={"age": {"type": "age", "first": 0, "last": 9}}).fit(census))


def test_a_forgotten_factor(fit):
    forgotten = fit.replace(paths={"recruit": {"rate": "seeds * establishment"}}).check()
    assert any("uses flowering" in notice.message for notice in forgotten.warnings)


def test_a_rate_that_changes_form_keeps_its_bounds():
    model = perennial(rates={"recruit_size": {"truncate": [0, 9]}}).replace(
        rates={"recruit_size": {"formula": "z ~ 1"}}
    )
    assert model.to_dict()["rates"]["recruit_size"] == {"family": "normal", "truncate": [0, 9], "formula": "z ~ 1"}


def test_a_covariate_of_the_environment_that_nothing_uses():
    with pytest.warns(ipm.IpmWarning, match="no-effect.*uses rain"):
        varying(environment={"covariates": {"rain": {"mean": 0, "sd": 1}}}).fit().evaluate("lambda")


def test_a_negative_sd_of_quality():
    model = perennial(states={"q": {"type": "latent", "sd": "s0"}}, rates={"survival": {"value": "logistic(q)"}})
    with pytest.raises(ipm.ModelError, match=r"states\.q\.sd: s0 is -0\.6"):
        model.fit().evaluate("lambda")


def test_methods_that_understate_a_risk():
    with pytest.warns(ipm.IpmWarning, match="risk-understated.*last individual"):
        varying().fit().extinction(2, threshold=1, years=3, replicates=10)
    with pytest.warns(ipm.IpmWarning, match="risk-understated.*dips"):
        varying(environment={"sequence": [1, 11]}).fit().extinction(100, threshold=90, years=3, method="diffusion")


def test_an_estimate_compares_and_formats_and_a_year_can_be_named():
    fit = varying().fit()
    poor, mean = fit.evaluate("lambda(year=1)", "lambda").values()
    assert 0 < poor < mean and f"{poor:.5f}" == f"{fit.kernel(1).growth_rate:.5f}"


def outlying(fit):
    """The warning of outlying counts, and the filter that it advises."""
    assert "overdispersion" not in codes(fit)
    (message,) = (notice.message for notice in fit.warnings if notice.code == "outlying-counts")
    assert "family =" not in message
    return message, tomllib.loads(re.search(r'where = ".*"', message)[0])["where"]


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "zero_inflated_poisson"])
def test_a_total_with_recruits_and_next_to_no_output_is_named(family):
    rng = np.random.default_rng(1)
    rows = pd.MultiIndex.from_product([range(2000, 2008), ["Low", "O'Hara", "Top", "Wet"]], names=["year", "plot"])
    census = pd.DataFrame({"seeds": 20.0, "new": rng.poisson(10, len(rows))}, index=rows)
    census.loc[(2003, "O'Hara"), "seeds"] = 1e-6
    totals = {"from": "plants", "by": "plot", "columns": {"recruits": "sum(new)", "output": "sum(seeds)"}}
    rate = {"data": "totals", "formula": "recruits_next ~ 1", "family": family, "per": "output"}
    model = ipm.Model(
        data={"plants": {"time": "year"}, "totals": totals},
        rates={"establishment": rate},
        paths={"stay": {"kind": "survival", "rate": 0.5}, "recruit": {"kind": "birth", "rate": "establishment"}},
    )
    message, where = outlying(fit := model.fit(census.reset_index()))
    assert "year 2003 and plot O'Hara" in message
    mended = fit.replace(rates={"establishment": {"where": where}})
    assert mended.rates["establishment"].n == fit.rates["establishment"].n - 1
    assert "outlying-counts" not in codes(mended)
    assert float(mended.evaluate("lambda")) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_rows_that_carry_the_dispersion_are_named(family):
    counts = np.random.default_rng(1).poisson(5, 300)
    counts[[10, 20]] = 999, 700
    model = ipm.Model(
        data={"plants": {}},
        rates={"seeds": {"formula": "count ~ 1", "family": family, "where": "count > 0 or count == 0"}},
        paths={"recruit": {"kind": "birth", "rate": "seeds"}},
    )
    message, where = outlying(fit := model.fit(pd.DataFrame({"count": counts})))
    assert "999 in row 11" in message and "700 in row 21" in message
    mended = fit.replace(rates={"seeds": {"where": where}})
    assert float(mended.evaluate("lambda")) == pytest.approx(np.delete(counts, [10, 20]).mean())
