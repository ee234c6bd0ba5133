"""The overall interval where individuals are missed, so that no year can simply be deleted."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import ipmstats as ipm
from ipmstats.results import unwrap
from ipmstats.uncertainty.overall import design, omissions
from ipmstats.uncertainty.overall.interval import LeftOut, Overall, contrast
from ipmstats.uncertainty.overall.omissions import INDIVIDUALS, SUBSAMPLES, YEARS, Jackknife
from ipmstats.uncertainty.workers import Workers
from tests.censuses import BY_YEAR, FIRST, census, model
from tests.detection.studies import GIVEN_BIRTHS, first_seen, study, with_detection
from tests.detection.test_likelihood import CENSUSES, SEEN, by_m_array, histories, simplest_fit

INTERVALS = CENSUSES - 1


def refits(fit, source=YEARS):
    found = omissions.omissions_of(unwrap(fit), None, Workers(progress=False))
    sources = np.concatenate([[each.source] * len(each.labels) for each in found.jackknives])
    return pd.DataFrame(found.refits.vectors[sources == source], columns=fit.parameters.index)


def test_a_year_that_is_left_out_has_its_own_survival_in_the_m_array():
    found = expit(refits(simplest_fit(SEEN))["survival.Intercept"])
    for year in range(INTERVALS):
        own = [int(t == year) for t in range(INTERVALS)]
        assert found[year] == pytest.approx(by_m_array(SEEN, own, [2] * INTERVALS)[1][year - 1], abs=3e-4)


def test_where_none_is_missed_it_is_the_plain_jackknife():
    plants = census(3, 600, 4, survival=[0.5, -0.5, 0, 0.2], growth=[0, 0.2, -0.2, 0])
    rates = GIVEN_BIRTHS | {"survival": {"detection": "~ 1", "fixed": {"detection.Intercept": 20}}}
    plain, joint = model(rates=GIVEN_BIRTHS).fit(plants), model(rates=rates).fit(plants)
    expected = refits(plain)
    # Slopes and the SD of growth lose that year too, and not the intercepts alone.
    assert ((refits(joint)[expected.columns] - expected).abs().max() <= 0.03 * expected.std() + 1e-9).all()


TOTALS = {"from": "plants", "columns": {"recruits": "sum(recruit)", "output": "sum(seed_count)"}}
BY_TOTALS = {"data": "totals", "formula": "recruits_next ~ 1", "family": "poisson", "per": "output"}


@pytest.mark.parametrize("changes", [{}, {"data": {"totals": TOTALS}, "rates": {"establishment": BY_TOTALS}}])
def test_a_subsample_gives_the_jackknife_of_a_census_without_those_individuals(changes):
    plants, described = study(4, 500, 4, slope=0.7), first_seen("~ size", FIRST + 4).replace(**changes)
    fit = described.fit(plants)
    fitted = unwrap(fit).fitted
    by_year = omissions._without_years(fitted, design.dated_tables(fitted, design.years_by_rate(fitted, {})), 4)
    kept = omissions._in_subsamples(fitted, {}, *by_year)[1].resamples[0].within["plants"]
    assert kept.mean() == pytest.approx(0.9, abs=0.03)
    expected = refits(described.fit(plants[plants["plant"].isin(fitted.table("growth").columns["plant"][kept])]))
    # The part of each year's refit that is due to the subsample is small, so it is that which is compared.
    # The smaller census has another mesh of hidden sizes, on which recruits are told apart a little differently.
    found, expected = (each - refits(fit) for each in (refits(fit, SUBSAMPLES)[:5], expected))
    assert ((found - expected).std() <= 0.2 * expected.std() + 1e-9).all()


def test_subsamples_find_how_often_the_jackknife_counts_the_individuals():
    """An efficient estimate moves, when a year is left out, with a variance that is the rise in its own."""
    found, expected, cuts = [], [], []
    for seed in range(10):
        seen = histories(seed, [0.8] * INTERVALS, [0.4] * INTERVALS)
        overall = unwrap(simplest_fit(seen).delta_method("lambda")).overall.by_metric["lambda"]
        variances = {
            each.jackknife.source: overall._variances(each.jackknife.source, np.asarray)[0][0]
            for each in overall.left_out
        }
        found.append(variances[SUBSAMPLES] / (overall.estimate * (1 - overall.estimate)) ** 2)
        cuts.append(overall._parts(np.asarray)[0][0][0] / variances[YEARS])
        whole = by_m_array(seen, [0] * INTERVALS, [1] * INTERVALS)[3][0, 0]
        rises = [
            by_m_array(seen, own.tolist(), [2] * INTERVALS)[3][0, 0] - whole for own in np.eye(INTERVALS, dtype=int)
        ]
        expected.append((INTERVALS - 1) / INTERVALS * sum(rises))
    assert np.mean(found) == pytest.approx(np.mean(expected), rel=0.25)
    assert np.mean(expected) > 1.5 * whole and np.mean(cuts) < 0.8


@pytest.mark.parametrize("term", ["", "+ (1 | year)", "+ C(year)"])
def test_years_that_differ_keep_their_variance(term):
    survival = np.array([0.6, -0.6, 0.0, 0.9, -0.3, -0.6])
    plants, formula = census(5, 1000, 6, survival=survival), f"survived ~ size {term}"
    sections = {"environment": BY_YEAR} if term else {}
    whole = model(rates=GIVEN_BIRTHS | {"survival": {"formula": formula}}, **sections).fit(plants)
    seen = with_detection("~ 1", formula, GIVEN_BIRTHS, **sections).fit(study(5, 1000, 6, 0.7, survival=survival))
    found, expected = (each.delta_method("lambda").overall.loc["lambda"] for each in (seen, whole))
    assert found["se"] == pytest.approx(expected["se"], rel=0.25) and found["years"] > 0.8


def overall_of(years, subsamples=None, individuals=1.0):
    """One whose jackknives have these variances."""
    variances = {YEARS: years, INDIVIDUALS: individuals} | ({} if subsamples is None else {SUBSAMPLES: subsamples})
    pairs = {source: np.sqrt(x) * np.array([-1.0, 1.0]) for source, x in variances.items()}
    return Overall(0.0, left_out=[LeftOut(Jackknife(x, [f"{x} a", f"{x} b"], 2), own) for x, own in pairs.items()])


@given(st.floats(0.01, 100), st.floats(0, 100))
def test_no_more_is_taken_off_than_individuals_can_explain(years, subsamples):
    variance = overall_of(years, subsamples).spread.se ** 2
    assert max(years - 2, years / 3) - 1e-9 <= variance <= years + 1e-9
    if 1 <= subsamples <= min(years, 3):
        assert variance == pytest.approx(years - subsamples + 1)


def test_a_contrast_is_corrected_only_if_both_sides_are():
    nothing, own = overall_of(0.0, 0.0, 0.0), overall_of(10.0, 3.0)
    for paired in (True, False):
        assert contrast(own, nothing, ratio=False, paired=paired).spread.se ** 2 == pytest.approx(8)
        assert contrast(own, overall_of(0.0, None, 0.0), ratio=False, paired=paired).spread.se ** 2 == pytest.approx(10)


def test_a_rate_that_fails_in_a_subsample_alone_leaves_the_variance_whole():
    plants = study(7, 300, 4)
    rare = plants.drop_duplicates("plant").groupby("year").head(1)["plant"][:2]
    plants["rare"] = plants["plant"].isin(rare) & ~plants["plant"].duplicated()
    fit = with_detection(rates=GIVEN_BIRTHS | {"seeds": {"formula": "seed_count + 1 ~ 1", "where": "rare"}}).fit(plants)
    assert refits(fit, SUBSAMPLES).empty and len(refits(fit)) == 5


def test_a_chance_of_survival_has_limits_under_1():
    survival = [0.99, 0.7, 0.99, 0.99, 0.9]
    row = simplest_fit(histories(1, survival, [0.7] * INTERVALS, 40)).delta_method("lambda").overall.iloc[0]
    assert row["upper"] < 1 < row["estimate"] + 2.57 * row["se"]


def test_detection_has_intervals_from_draws():
    fit = with_detection("~ size + C(year)", rates=GIVEN_BIRTHS).fit(study(2, 300, 4, slope=0.7))
    expected = fit.rates["survival"].predict_detection({"size": [1, 3], "year": 2003})

    def seen(fit):
        return fit.predict("survival.detection", size=[1, 3], year=2003)

    found = fit.normal_draws(400).evaluate(seen).band("seen")
    assert found["estimate"].to_numpy() == pytest.approx(expected["mean"])
    assert found[["lower", "upper"]].to_numpy() == pytest.approx(expected[["lower", "upper"]].to_numpy(), abs=0.02)
    with pytest.raises(ipm.ModelError, match="does not depend on 'sise'"):
        fit.predict("survival.detection", sise=1, year=2003)
    assert simplest_fit(SEEN).predict("survival.detection").item() == pytest.approx(
        by_m_array(SEEN, [0] * INTERVALS, [1] * INTERVALS)[2][0]
    )
