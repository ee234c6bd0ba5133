"""Models that are valid, but probably not what was meant."""

import numpy as np
import pytest
from scipy.special import expit

import ipmstats as ipm
from tests.models import perennial, value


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
    with pytest.warns(ipm.IpmWarning, match="unused-covariate"):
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
