"""The field data against R 4.2.2, lme4 1.1.31 and glmmTMB 1.1.5. field_fits.json has R's calls and results."""

import functools
import json
from pathlib import Path

import pytest

from ipmstats.census.load import load_census
from ipmstats.model.expression import Expression
from ipmstats.model.rates import Aggregate
from ipmstats.model.tables import parse_table
from ipmstats.rates.comparison import compare_rate
from ipmstats.rates.estimates import fit_estimate
from tests.rates.regressions import fit, spec_of

R = json.loads(Path(__file__).with_name("field_fits.json").read_text())
TABLES = {
    "fates": {"file": "carlina/Carlina survive or died.txt"},
    "flowering": {"file": "carlina/Carlina survive or flower.FRE"},
    "growth": {"file": "carlina/CRLNAGRW.TXT"},
    "crypt": {"file": "cryptantha/dataIPMpackCryptantha.csv.gz"},
    "heli": {
        "file": "heliconia/HDP_survey.csv",
        "layout": "long",
        "id": "plant_id",
        "time": "year",
        "alive": "census_status == 'measured'",
        "dead": "census_status == 'dead'",
        "columns": {"size": "log(shts * ht)", "flowers": "fillna(infl, 0)"},
    },
}
LAPLACE, QUADRATURE = {"method": "laplace"}, {"points": 25}
OURS = {
    "carlina.flowering": ("flowering", "flow ~ z + age", "bernoulli", {}),
    "carlina.flowering_size_only": ("flowering", "flow ~ z", "bernoulli", {}),
    "carlina.flowering_random_year": ("flowering", "flow ~ z + age + (1 | yeart)", "bernoulli", LAPLACE),
    "carlina.survival": ("fates", "I(1 - die) ~ z + C(yeart)", "bernoulli", {}),
    "carlina.survival_random_year": ("fates", "I(1 - die) ~ z + (1 | yeart)", "bernoulli", LAPLACE),
    "carlina.growth": ("growth", "lst1 ~ lst + C(yeart)", "normal", {}),
    "carlina.growth_random_year": ("growth", "lst1 ~ lst + (1 | yeart)", "normal", {}),
    "carlina.growth_random_slope": ("growth", "lst1 ~ lst + (lst | yeart)", "normal", {}),
    "carlina.growth_heteroscedastic": ("growth", "lst1 ~ lst + C(yeart)", "normal", {"sigma": "~ lst"}),
    "cryptantha.survival_individual_laplace": ("crypt", "surv ~ log(size) + C(year) + (1 | ID)", "bernoulli", LAPLACE),
    "cryptantha.survival_individual_quadrature": (
        "crypt",
        "surv ~ log(size) + C(year) + (1 | ID)",
        "bernoulli",
        QUADRATURE,
    ),
    "cryptantha.flowering_individual_quadrature": ("crypt", "fec0 ~ log(size) + (1 | ID)", "bernoulli", QUADRATURE),
    "cryptantha.rosettes_negative_binomial": ("crypt", "fec1 ~ log(size)", "negative_binomial", {}),
    "cryptantha.rosettes_truncated": ("crypt", "fec1 ~ log(size)", "zero_truncated_poisson", {"where": "fec1 > 0"}),
    "heliconia.survival": ("heli", "survived ~ size + (1 | year)", "bernoulli", LAPLACE),
    "heliconia.growth": ("heli", "size_next ~ size + (1 | year)", "normal", {"sigma": "~ size"}),
    "heliconia.flowering": ("heli", "flowers > 0 ~ size + (1 | year)", "bernoulli", LAPLACE),
    "heliconia.extra_flowers": ("heli", "I(flowers - 1) ~ size", "poisson", {"where": "flowers > 0"}),
    "heliconia.recruit_size": ("heli", "size ~ 1", "normal", {"where": "recorded_sdlg"}),
    "heliconia.survival_crossed": ("heli", "survived ~ size + (1 | year) + (1 | plot_id)", "bernoulli", {}),
    "heliconia.flowering_individual_quadrature": (
        "heli",
        "flowers > 0 ~ size + (1 | plant_id)",
        "bernoulli",
        QUADRATURE,
    ),
}


@pytest.fixture(scope="module")
def field(data_dir):
    return functools.cache(
        lambda name: load_census({name: parse_table(name, TABLES[name])}, folder=data_dir).tables[name]
    )


def in_our_names(entry):
    def rename(name):
        if name.startswith("factor("):
            return name.replace("factor(", "C(").replace(")", ")[T.") + "]"
        return name.replace("(Intercept)", "Intercept")

    values = {rename(name): x for name, x in entry["coefficients"].items()}
    values |= {f"sigma.{rename(name)}": x for name, x in entry.get("log_sigma", {}).items()}
    for group, sds in entry.get("random_sd", {}).items():
        values |= {f"sd({name}|{group})".replace("(Intercept)|", ""): x for name, x in sds.items()}
    return values


@pytest.mark.parametrize("name", R)
def test_each_fit_is_rs(field, name):
    table, formula, family, keys = OURS[name]
    rate, theirs = fit(field(table), formula, family, **keys), R[name]
    assert (rate.n, rate.k) == (theirs["n"], theirs["k"])
    assert rate.loglik == pytest.approx(theirs["loglik"], abs=0.01)
    assert rate.aic == pytest.approx(theirs["aic"], abs=0.02)
    assert not rate.warnings
    ours = rate.summary().table
    for parameter, value in in_our_names(theirs).items():
        estimate, se = ours.loc[parameter, ["estimate", "se"]]
        assert estimate == pytest.approx(value, abs=max(se / 100, 1e-3)), parameter


def test_heliconia_establishment_is_rs(field):
    ratio = Expression.parse("sum(recorded_sdlg) / sum(flowers * (year < 2009))", "estimate", aggregates=True)
    assert fit_estimate(Aggregate("establishment", ratio, None, None, None), field("heli")).value == pytest.approx(
        1.36917, abs=1e-5
    )


def test_the_statistics_of_childs_et_al_2004(field):
    flowering = fit(field("flowering"), "flow ~ z + age", "bernoulli").sequential_tests()
    survival = fit(field("fates"), "1 - die ~ z + C(yeart)", "bernoulli").sequential_tests()
    growth = fit(field("growth"), "lst1 ~ lst + C(yeart)", "normal").sequential_tests()
    assert list(flowering["chi_square"]) == pytest.approx([139.86, 19.37], abs=0.005)
    assert list(survival.loc["C(yeart)", ["df", "chi_square"]]) == pytest.approx([15, 211.27], abs=0.005)
    assert list(growth["F"]) == pytest.approx([919.80, 13.74], abs=0.005)


def test_carlina_flowering_candidates(field):
    spec = spec_of("flow ~ z + age", "bernoulli", candidates=[{"formula": "flow ~ z"}, {"formula": "flow ~ z * age"}])
    aic = compare_rate(spec, field("flowering")).table.set_index("formula")["aic"]
    assert list(aic[["flow ~ z + age", "flow ~ z"]]) == pytest.approx([459.58, 476.95], abs=0.005)
