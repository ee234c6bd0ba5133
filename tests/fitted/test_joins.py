"""Ratios whose sides are over different rows, and the average over plots."""

import re

import numpy as np
import pytest
from scipy import integrate, stats

from ipmstats.rates.families import get_family
from ipmstats.rates.families.group_average import GROUP_SD, GroupAverage
from tests.censuses import as_transitions, census, growth_rate, kernel, model, warned
from tests.drafts import drafted_fit

PLANTS = census(1, 2000)
FLOWERED = PLANTS["flowered"] == 1
TRUE = growth_rate(kernel())


def both_values(message):
    return [float(x) for x in re.findall(r"\d\.\d{3}", message)[:2]]


@pytest.mark.parametrize(
    "uncounted",
    [PLANTS["plant"] % 5 > 1, PLANTS["size"] < 3.5, PLANTS["year"].isin([2003, 2004])],
    ids=["some", "small", "years"],
)
def test_seeds_that_were_counted_on_only_some_plants(uncounted):
    fit = model().fit(PLANTS.assign(seed_count=PLANTS["seed_count"].mask(FLOWERED & uncounted)))
    expected = [float(fit.evaluate("lambda")), float(model().fit(PLANTS).evaluate("lambda"))]
    assert both_values(warned(fit)["unequal-rows"]) == pytest.approx(expected, abs=0.004)


def test_the_same_in_a_table_of_totals():
    totals = {"from": "plants", "columns": {"recruits": "sum(seedling)", "output": "sum(seed_count)"}}
    rate = {"data": "totals", "formula": "recruits_next ~ 1", "family": "poisson", "per": "output"}
    plants = PLANTS.assign(seed_count=PLANTS["seed_count"].mask(FLOWERED & (PLANTS["plant"] % 2 > 0)))
    message = warned(model(data={"totals": totals}, rates={"establishment": rate}).fit(plants))["unequal-rows"]
    assert both_values(message)[1] == pytest.approx(TRUE, abs=0.015)


@pytest.mark.parametrize("blank", [~FLOWERED, PLANTS["year"] == 2009], ids=["none to count", "last census"])
def test_blanks_that_leave_nothing_out_give_no_warning(blank):
    plants = PLANTS.assign(seed_count=PLANTS["seed_count"].mask(blank))
    fit = model(rates={"establishment": {"estimate": "sum(seedling) / sum(seed_count)"}}).fit(plants)
    assert "unequal-rows" not in warned(fit)


def test_a_share_whose_numerator_skips_the_rows_that_its_denominator_counts():
    fit = model(rates={"survival": {"estimate": "sum(survived) / sum(notna(size))"}}).fit(PLANTS)
    message = warned(fit)["unequal-rows"]
    mended = fit.replace(rates={"survival": {"where": re.search('where = "(.*?)"', message)[1]}})
    assert both_values(message)[1] == pytest.approx(float(mended.evaluate("lambda")), abs=6e-4)
    assert mended.parameters["survival"] == pytest.approx(as_transitions(PLANTS)["surv"].mean())
    assert "unequal-rows" not in warned(mended)


EFFECTS = 0.9 * stats.norm.ppf((np.arange(30) + 0.5) / 30)
PLOTS = census(2, 3000, plot_seeds=EFFECTS - np.log(np.exp(EFFECTS).mean()))
BY_PLOT = {"formula": "seed_count ~ size + (1 | plot)"}


def test_an_effect_of_zero_is_not_the_average_plot():
    at_zero, averaged = (model(rates={"seeds": BY_PLOT | keys}).fit(PLOTS) for keys in ({}, {"groups": "average"}))
    values = [float(fit.evaluate("lambda")) for fit in (at_zero, averaged)]
    assert values[1] == pytest.approx(TRUE, abs=0.012) and values[0] < TRUE - 0.025
    assert both_values(warned(at_zero)["group-effects"]) == pytest.approx(values, abs=6e-4)
    ratio = averaged.predict("seeds", size=3) / at_zero.predict("seeds", size=3)
    assert ratio.item() == pytest.approx(np.exp(at_zero.parameters["seeds.sd(plot)"] ** 2 / 2))
    chosen = at_zero.replace(rates={"seeds": {"groups": "zero"}})
    assert all(
        "group-effects" not in warned(fit) for fit in (averaged, chosen, at_zero.replace(covariates={"plot": 3}))
    )


def test_a_draft_averages_over_plots_only_where_they_differ(tmp_path):
    fit = drafted_fit(PLOTS, tmp_path)
    document = fit.model.to_dict()
    assert [name for name, rate in document["rates"].items() if rate.get("groups") == "average"] == ["fecundity"]
    assert float(fit.evaluate("lambda")) == pytest.approx(TRUE, abs=0.012)


@pytest.mark.parametrize("family", ["normal", "student_t"])
def test_the_average_kernel_is_the_mean_of_the_kernels_of_plots(family):
    rng = np.random.default_rng(3)
    plants = PLOTS.assign(size=PLOTS["size"] + rng.normal(0, 1, 30)[PLOTS["plot"]] * 0.6)
    growth = {"formula": "size_next ~ size + (1 | plot)", "family": family, "groups": "average"}
    fit = model(rates={"growth": growth}, states={"size": {"eviction": "none"}}).fit(plants)
    p, (nodes, weights) = fit.parameters, np.polynomial.hermite_e.hermegauss(15)
    zero = fit.replace(rates={"growth": {"groups": "zero"}})
    each = [
        zero.replace(parameters={"growth.Intercept": p["growth.Intercept"] + x * p["growth.sd(plot)"]}) for x in nodes
    ]
    mean = np.average([x.kernel().surface() for x in each], axis=0, weights=weights)
    assert p["growth.sd(plot)"] > 0.1
    np.testing.assert_allclose(fit.kernel().surface(), mean, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "link", "p", "at"),
    [
        ("bernoulli", "logit", {"mu": 0.9}, lambda u: stats.bernoulli(1 / (1 + np.exp(-u) / 9))),
        ("bernoulli", "cloglog", {"mu": 0.5}, lambda u: stats.bernoulli(1 - 0.5 ** np.exp(u))),
        ("poisson", None, {"mu": 2.0}, lambda u: stats.poisson(2 * np.exp(u))),
        ("gamma", None, {"mu": 3.0, "sigma": 0.5}, lambda u: stats.gamma(4, scale=0.75 * np.exp(u))),
    ],
)
def test_the_average_over_groups_against_integration(name, link, p, at):
    family, p = GroupAverage(get_family(name, link)), {key: np.asarray(x) for key, x in (p | {GROUP_SD: 0.5}).items()}

    def average(function):
        return integrate.quad(lambda u: function(at(u)) * stats.norm.pdf(u, 0, 0.5), -4, 4)[0]

    mean, square = average(lambda x: x.mean()), average(lambda x: x.var() + x.mean() ** 2)
    found = [family.mean(p), family.variance(p), family.cdf(np.array(0.7), p)]
    np.testing.assert_allclose(found, [mean, square - mean**2, average(lambda x: x.cdf(0.7))], rtol=1e-4)
    sample = family.sample(np.random.default_rng(1), {key: np.full(40_000, x) for key, x in p.items()})
    assert family.quantile(np.array(0.8), p) == pytest.approx(np.quantile(sample, 0.8), rel=0.02)
