"""Ways in which a real census departs from the plain one, under a model with totals and under the draft."""

import functools

import numpy as np
import pytest

import ipmstats as ipm
from tests import censuses
from tests.drafts import drafted_fit

BURSTS = (0.01, 0.15, 0.01, 0.02, 0.15, 0.01, 0.02, 0.03)
TOTALS = {"from": "plants", "columns": {"recruits": "sum(seedling)", "output": "sum(seed_count)"}}


@functools.cache
def plants(establishment=0.05):
    return censuses.census(0, 1000, plot_seeds=np.zeros(6), establishment=establishment)


def with_totals(formula="recruits_next ~ 1 + (1 | year)", per="output", **changes):
    rate = {"data": "totals", "estimate": None, "formula": formula, "family": "poisson", "per": per}
    model = censuses.model(data={"totals": TOTALS}, rates={"establishment": rate}, environment=censuses.BY_YEAR)
    return model.replace(**changes)


@pytest.fixture
def drafted(tmp_path):
    return functools.partial(drafted_fit, folder=tmp_path)


def growth_rate(fit):
    return float(fit.evaluate("lambda"))


@pytest.mark.parametrize("where", ["isna(size_next) or abs(size_next - size) < 0.8", "survived == 1 or size > 1.5"])
def test_a_tables_filter_on_the_outcome_is_seen_through(where):
    assert "plants.where" in censuses.warned(with_totals(data={"plants": {"where": where}}).fit(plants()))["hindcast"]


def test_recruits_that_are_a_year_out_are_noticed():
    assert "recruits_next" in censuses.warned(with_totals("recruits ~ 1 + (1 | year)").fit(plants(BURSTS)))["hindcast"]
    assert "hindcast" not in censuses.warned(with_totals().fit(plants(BURSTS)))


def test_an_offset_in_place_of_per():
    model = with_totals("recruits_next ~ offset(log(output))", None)
    with pytest.raises(ipm.ModelError, match='per = "output"'):
        model.fit(plants()).evaluate("lambda")
    assert "hindcast" not in censuses.warned(model.replace(covariates={"output": 1}).fit(plants()))


def test_totals_by_the_year_are_those_by_census():
    by_year = with_totals(data={"totals": {"by": "year"}}).fit(plants())
    assert growth_rate(by_year) == growth_rate(with_totals().fit(plants()))


@pytest.mark.parametrize("absent", ["year > 2004", "year < 2005", "year in [2003, 2006]"])
def test_plots_that_come_and_go(absent, drafted):
    table = plants().query(f"not (plot < 3 and {absent})")
    assert 'by = "plot"' in censuses.warned(with_totals().fit(table))["unsurveyed-plots"]
    fit = drafted(table)
    assert growth_rate(fit) == pytest.approx(growth_rate(drafted(plants())), abs=0.012)
    assert not {"unsurveyed-plots", "hindcast"} & censuses.warned(fit).keys()


def test_a_census_at_which_nobody_looked_for_seedlings(drafted):
    table = plants()
    table = table[~table["plant"].isin(table.query("year == 2005 and seedling == 1")["plant"])]
    fit = drafted(table.assign(seedling=table["seedling"].where(table["year"] != 2005)))
    assert growth_rate(fit) == pytest.approx(growth_rate(drafted(plants())), abs=0.008)
    assert "hindcast" not in censuses.warned(fit)


def test_a_marked_recruit_that_has_only_a_next_size(drafted):
    rows = censuses.as_transitions(plants(BURSTS).drop(columns="plot"))
    marked = drafted(rows.assign(seedling=1 * rows["size"].isna()))
    assert growth_rate(marked) == pytest.approx(growth_rate(drafted(rows)))


def test_fatal_flowering_is_drafted(drafted):
    fit = drafted(censuses.census(0, 2000, fatal=True, establishment=0.15))
    dying = 1 - 1 / (1 + np.exp(4.8 - 1.35 * censuses.SIZES))
    staying = censuses.kernel(establishment=0)
    truth = censuses.growth_rate(staying * dying + censuses.kernel(establishment=0.15) - staying)
    assert growth_rate(fit) == pytest.approx(truth, abs=0.015)
    assert "hindcast" not in censuses.warned(fit)
