"""Draws from brms and Stan. The scales are checked by the densities that brms documents."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import ipmstats as ipm
from ipmstats.rates.families import get_family
from ipmstats.uncertainty.draw_files import _without_warm_up
from tests.rates.regressions import COLUMNS
from tests.uncertainty.cases import codes

DATA = pd.DataFrame(COLUMNS).assign(site=lambda d: d["site"].replace("wet", "wet-ish bog"))


@functools.cache
def fit_of(formula, family, **keys):
    rates = {"r": {"formula": formula, "family": family, **keys}}
    by_year = {"by": "year"} if "| year" in formula else None
    return ipm.Model(rates=rates, paths={"born": {"kind": "birth", "rate": 1}}, environment=by_year).fit(DATA)


def read(fit, columns, **options):
    draws = fit.draws_from({"r": pd.DataFrame(columns, index=range(3))}, **options)
    return draws.parameters.iloc[0].rename(lambda name: name.removeprefix("r.")), codes(draws)


MU = np.exp(0.4)
SCALES = [
    ("size", "normal", {"sigma": 2}, stats.norm(0.4, 2).pdf(1)),
    ("size", "truncated_normal", {"sigma": 2}, stats.truncnorm(-0.2, np.inf, 0.4, 2).pdf(1)),
    ("size", "lognormal", {"b_sigma_Intercept": 0.7}, stats.lognorm(np.exp(0.7), scale=MU).pdf(1)),
    ("size", "student_t", {"sigma": 2, "nu": 3}, stats.t(3, 0.4, 2).pdf(1)),
    ("size", "student_t", {"sigma": 2, "b_nu_Intercept": 0.7}, stats.t(1 + np.exp(0.7), 0.4, 2).pdf(1)),
    ("size", "gamma", {"shape": 3}, stats.gamma(3, scale=MU / 3).pdf(1)),
    ("size", "gamma", {"b_shape_Intercept": np.log(3)}, stats.gamma(3, scale=MU / 3).pdf(1)),
    ("size / 6", "beta", {"phi": 3}, stats.beta(3 * expit(0.4), 3 * expit(-0.4)).pdf(0.5)),
    ("cbind(fruits, 9)", "beta_binomial", {"phi": 3}, stats.betabinom(5, 3 * expit(0.4), 3 * expit(-0.4)).pmf(1)),
    ("clumped", "negative_binomial", {"shape": 3}, stats.nbinom(3, 3 / (3 + MU)).pmf(1)),
    ("clumped", "zero_inflated_poisson", {"zi": 0.2}, 0.8 * stats.poisson(MU).pmf(1)),
    ("clumped", "zero_inflated_negative_binomial", {"b_shape_Intercept": 0, "b_zi_Intercept": 1},
     expit(-1) * stats.nbinom(1, 1 / (1 + MU)).pmf(1)),
]  # fmt: skip


@pytest.mark.parametrize(("left", "name", "columns", "density"), SCALES)
def test_each_family_has_brms_density(left, name, columns, density):
    values, warned = read(fit_of(f"{left} ~ 1", name), {"b_Intercept": 0.4, "Intercept": 9, **columns})
    family = get_family(name)
    p = {x: family.inverse_link(x, np.array([eta])) for x, eta in zip(family.parameters, values, strict=True)}
    y = np.array([0.5 if name == "beta" else 1.0])
    assert np.exp(family.log_density(y, p | {"trials": np.array([5.0])})) == pytest.approx(density)
    assert not warned


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("I(size**2) + log(age + 1)", {"b_IsizeE2": "I(size**2)", "b_logageP1": "log(age + 1)"}),
        ("poly(size, 2)", {"b_polysize21": "poly(size, 2)[0]", "b_polysize22": "poly(size, 2)[1]"}),
        ("I(age > 2) + scale(size)", {"b_Iage>2TRUE": "I(age > 2)", "b_scalesize": "scale(size)"}),
        ("C(age % 2)", {"b_factorage%21": "C(age % 2)[T.1]"}),
        ("size + site:size", {"b_size": "size", "b_size:sitedry": "site[T.dry]:size",
                              "b_size.sitewetMishbog": "site[T.wet-ish bog]:size"}),
    ],
)  # fmt: skip
def test_the_names_of_terms(right, names):
    columns = {column: float(i) for i, column in enumerate(names, 1)}
    values, warned = read(fit_of(f"seeds ~ {right}", "poisson"), {"b_Intercept": 0.0, **columns})
    assert values[list(names.values())].tolist() == list(columns.values())
    assert not warned


def test_random_slopes_and_groups_that_are_not_kept():
    columns = {"b_Intercept": 0, "sd_year__Intercept": 1, "sd_year__logsize": 2, "cor_year__Intercept__logsize": 0.3}
    columns |= {
        f"r_year[{x},{term}]": x + i / 2 for x in range(2001, 2006) for i, term in enumerate(["Intercept", "logsize"])
    }
    columns |= {"sd_site__Intercept": 4, "r_site[dry,Intercept]": 5}
    values, warned = read(fit_of("seeds ~ (log(size) | year) + (1 | site)", "poisson"), columns)
    names = ["sd(log(size)|year)", "cor(Intercept,log(size)|year)", "year[2002]", "log(size)|year[2003]", "sd(site)"]
    assert values[names].tolist() == [2, 0.3, 2002, 2003.5, 4]
    assert not warned


def test_one_fit_of_a_hurdle_serves_both_rates():
    rates = {
        "some": {"formula": "clumped > 0 ~ size", "family": "bernoulli"},
        "many": {"formula": "clumped ~ 1", "family": "zero_truncated_negative_binomial", "where": "clumped > 0"},
    }
    fit = ipm.Model(rates=rates, paths={"born": {"kind": "birth", "rate": 1}}).fit(DATA)
    table = pd.DataFrame({"b_Intercept": 1, "shape": np.e, "b_hu_Intercept": 2, "b_hu_size": -3}, index=range(3))
    draws = fit.draws_from({"some": table, "many": table})
    assert draws.parameters.iloc[0].tolist() == [-2, 3, 1, 1]
    assert not codes(draws)


def test_what_cannot_be_carried_over_is_refused():
    fit = fit_of("size_next ~ 1", "student_t", nu="~ size")
    columns = {"b_Intercept": 0, "sigma": 1, "b_nu_Intercept": 0, "b_nu_size": 0}
    for names in (None, {"b_nu_Intercept": "nu.Intercept", "b_nu_size": "nu.size"}):
        with pytest.raises(ipm.DataError, match="only a constant nu"):
            read(fit, columns, names=names)
    with pytest.raises(ipm.DataError, match=r"lack r\.ns"):
        read(fit_of("seeds ~ ns(size, df=1)", "poisson"), {"b_Intercept": 0, "b_nssizedfEQ1": 0})
    with pytest.raises(ipm.DataError, match="Say which rate"):
        fit.draws_from(pd.DataFrame(columns, index=range(3)))
    with pytest.raises(ipm.DataError, match="not on the natural scale"):
        read(fit_of("size ~ 1", "normal"), {"b_Intercept": 0, "sigma": -1})


@pytest.mark.parametrize(
    ("column", "value", "name", "expected", "warns"),
    [
        ("shape", 1.2, "theta.Intercept", np.log(1.2), True),
        ("shape", 0.1, "theta.Intercept", 0.1, True),  # Its log was taken already.
        ("k", 1.2, "theta.Intercept", 1.2, True),
        ("k", 0.1, "theta.Intercept", 0.1, False),
        ("k", 1.2, "theta", np.log(1.2), False),
        ("shape", 1.2, "r.theta", np.log(1.2), False),
    ],
)
def test_names_changes_no_scale_unseen(column, value, name, expected, warns):
    fit = fit_of("clumped ~ 1", "negative_binomial")
    values, warned = read(fit, {"b_Intercept": 1, column: value}, names={column: name})
    assert values["theta.Intercept"] == pytest.approx(expected)
    assert warned == ({"draws-scale"} if warns else set())


def test_a_renamed_coefficient_is_converted_and_says_so():
    columns = {"b_Intercept": 0, "b_shape_Intercept": 2, "b_shape_area": 4}
    values, warned = read(fit_of("size ~ 1", "gamma", sigma="~ age"), columns, names={"b_shape_area": "sigma.age"})
    assert (values.tolist(), warned) == ([0, -1, -2], {"draws-scale"})


def stan_file(warm_up, thin, saved, adapted=True, draws=4):
    lines = ["# method = sample (Default)", f"#     num_warmup = {warm_up}", f"#     save_warmup = {saved}"]
    lines += [f"#     thin = {thin} (Default)", "lp__,accept_stat__,a"]
    lines += ["-9,1,99"] * len(range(0, warm_up, thin)) * (saved in ("1", "true"))
    lines += ["# Adaptation terminated", "# Step size = 0.9"] * adapted
    return "\n".join([*lines, *(f"-1,1,{i}" for i in range(draws)), "# ", "#  Elapsed Time: 0.1 seconds (Warm-up)", ""])


@given(
    st.integers(0, 9), st.integers(1, 4), st.sampled_from(["0", "1", "true", "false"]), st.booleans(), st.integers(1, 3)
)
def test_only_draws_are_left_of_any_chains(warm_up, thin, saved, adapted, chains):
    text = stan_file(warm_up, thin, saved, adapted) * chains
    lines, dropped = _without_warm_up(text.encode().splitlines(keepends=True))
    assert [int(line.split(b",")[-1]) for line in lines[1:]] == [0, 1, 2, 3] * chains
    assert dropped == text.count("99")


def test_warm_up_is_reported(tmp_path):
    fit, path = fit_of("seeds ~ 1", "poisson"), tmp_path / "output.csv"
    path.write_text(stan_file(10, 3, "true"))
    draws = fit.draws_from(path, names={"a": "r.Intercept"})
    assert draws.parameters["r.Intercept"].tolist() == [0, 1, 2, 3]
    assert ["4 rows of Stan's warm-up" in notice.message for notice in draws.warnings] == [True]
    path.write_text(stan_file(10, 3, "true", draws=0))
    with pytest.raises(ipm.DataError, match="all 4 rows are Stan's warm-up"):
        fit.draws_from(path, names={"a": "r.Intercept"})
