"""Whole models with detection, on simulated studies with a known truth."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import ipmstats as ipm
from tests.censuses import BY_YEAR, FIRST, census, growth_rate, kernel, model, warned
from tests.detection.studies import GIVEN_BIRTHS, first_seen, sighted, study, with_detection
from tests.drafts import draft_for, fit_of

TRUTH = growth_rate(kernel())
WHOLE = census(0, 2000)
SEEN, BY_SIZE = sighted(WHOLE, 0), sighted(WHOLE, 0, slope=0.7)
SMALL = study(1, 300)


def lambda_of(fit):
    return float(fit.evaluate("lambda"))


def near_truth(rate, **true):
    errors = np.sqrt(pd.Series(np.diag(rate.covariance), rate.parameters.index))
    return all(abs(rate.parameters[name] - x) < 3 * errors[name] for name, x in true.items())


@pytest.fixture(scope="module")
def complete():
    """Lambda from the same population, with nobody missed."""
    return lambda_of(model().fit(WHOLE))


def test_absence_taken_as_death_is_noticed():
    message = warned(model().fit(SEEN))["imperfect-detection"]
    assert float(re.search(r"seen is about (0.\d+)", message)[1]) == pytest.approx(0.6, abs=0.03)
    assert 'detection = "~ 1" to [rates.survival]' in message
    assert "imperfect-detection" not in warned(model().fit(WHOLE))
    assert "last interval" in warned(model(data={"plants": {"unseen": "dormant"}}).fit(SEEN))["imperfect-detection"]


@pytest.mark.parametrize("make", [with_detection, first_seen])
def test_rates_and_recruits_are_recovered_where_the_small_are_missed(make, complete):
    fit = make("~ size").fit(BY_SIZE)
    assert near_truth(fit.rates["survival"], Intercept=-0.6, size=0.64, **{"detection.size": 0.7})
    assert near_truth(fit.rates["growth"], Intercept=0.95, size=0.75)
    assert near_truth(fit.rates["recruit_size"], Intercept=1.2)
    assert fit.rates["establishment"].value == pytest.approx(0.05, rel=0.08)
    assert lambda_of(fit) == pytest.approx(complete, abs=0.015)
    assert not warned(fit)


def test_the_hindcast_finds_a_wrong_part_and_passes_a_right_one():
    assert not warned(with_detection("~ size", rates=GIVEN_BIRTHS).fit(BY_SIZE))
    wrong = with_detection("~ size", rates=GIVEN_BIRTHS | {"establishment": {"value": 0.08}})
    assert "recruits" in warned(wrong.fit(BY_SIZE))["hindcast"]


def test_individuals_that_are_all_found_on_arrival_are_not_corrected_as_if_missed(complete):
    plants = pd.concat([WHOLE.drop_duplicates("plant"), SEEN]).drop_duplicates(["plant", "year"])
    fit = with_detection().fit(plants)
    assert set(warned(fit)) == {"never-missed"} and lambda_of(fit) == pytest.approx(complete, abs=0.012)
    confirmed = with_detection(data={"plants": {"never_missed": 1}}).fit(plants)
    assert not warned(confirmed) and lambda_of(confirmed) == lambda_of(fit)


def test_recruitment_by_year_comes_from_corrected_totals():
    bursts = np.array([0.02, 0.1, 0.03, 0.05, 0.12, 0.02, 0.05, 0.04])
    plants = study(2, 2000, slope=0.7, establishment=bursts)
    totals = {"from": "plants", "columns": {"recruits": "sum(recruit)", "output": "sum(seed_count)"}}
    rate = {"data": "totals", "formula": "recruits_next ~ 1 + (1 | year)", "family": "poisson", "per": "output"}
    changed = first_seen("~ size", environment=BY_YEAR).replace(data={"totals": totals}, rates={"establishment": rate})
    fit = changed.fit(plants)
    found = fit.rates["establishment"].predict({"year": FIRST + np.arange(8)})["mean"]
    assert found.to_numpy() == pytest.approx(bursts, rel=0.15, abs=0.008)
    errors = [
        x.summary().loc["lambda", "se"] for x in (fit.delta_method("lambda"), fit.bootstrap(40).evaluate("lambda"))
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.4)


def test_recorded_deaths_removals_and_unsurveyed_plots_are_used_rightly():
    rng, whole = np.random.default_rng(0), census(5, 2500, plot_seeds=np.zeros(4))
    last = whole.drop_duplicates("plant", keep="last").query("year < 2009")
    found_dead = last[rng.random(len(last)) < 0.4].assign(year=lambda x: x["year"] + 1, size=np.nan, status="dead")
    plants = pd.concat([sighted(whole, 5).assign(status="alive"), found_dead], ignore_index=True)
    plants = plants[(plants["plot"] != 0) | ~plants["year"].isin([2003, 2006])].sort_values("year")
    plants["taken"] = (plants["status"] == "alive") & (rng.random(len(plants)) < 0.1)
    plants = plants[plants.groupby("plant")["taken"].cumsum() == plants["taken"]]
    keys = {"alive": "status == 'alive'", "dead": "status == 'dead'", "removed": "taken", "plot": "plot"}
    fit = with_detection(data={"plants": keys}, rates=GIVEN_BIRTHS).fit(plants)
    true = {"Intercept": -0.6, "size": 0.64, "detection.Intercept": logit(0.6), "recovery.first": logit(0.4)}
    assert near_truth(fit.rates["survival"], **true)
    assert "lost-individuals" not in warned(fit)


def animals(seed, count=2500):
    """Survival depends on sex, age and breeding, which changes. Detection depends on breeding and on effort."""
    rng, effort, frames = np.random.default_rng(seed), [0.0, -1.0, 0.5, 1.0, -0.5, 0.0, 0.8], []
    male, age, breeds = rng.random(count) < 0.5, rng.integers(1, 6, count), rng.random(count) < 0.4
    alive = np.ones(count, dtype=bool)
    for t, work in enumerate(effort):
        seen = alive & (rng.random(count) < expit(-0.3 + 1.2 * breeds + 0.6 * work))
        columns = {"sex": np.where(male, "m", "f"), "age": age + t, "state": np.where(breeds, "pair", "lone")}
        frames.append(pd.DataFrame({"bird": range(count), "year": t, "effort": work, **columns})[seen])
        alive &= rng.random(count) < expit(1.8 - 0.4 * male - 0.15 * (age + t) + 0.6 * breeds)
        breeds = rng.random(count) < np.where(breeds, 0.8, 0.3)
    return pd.concat(frames, ignore_index=True)


def birds(survival, detection):
    rate = {"formula": f"survived ~ {survival}", "family": "bernoulli", "detection": f"~ {detection}"}
    return ipm.Model(data={"birds": {"layout": "long", "id": "bird", "time": "year"}}, rates={"survival": rate})


def test_age_stage_and_covariates_are_followed_while_unseen():
    rate = birds("sex + age + state", "state + effort").fit(animals(0)).rates["survival"]
    true = {
        "sex[T.m]": -0.4,
        "age": -0.15,
        "state[T.pair]": 0.6,
        "detection.state[T.pair]": 1.2,
        "detection.effort": 0.6,
    }
    assert near_truth(rate, Intercept=1.8, **true)
    # Those that breed are easier to see and go on breeding, which a model without that takes for trap response.
    assert birds("sex + age", "effort").fit(animals(0, 8000)).rates["survival"].check_detection()["z"].iloc[1] > 2


def test_transients_are_noticed():
    passing = SEEN.drop_duplicates("plant").sample(frac=0.4, random_state=0).assign(plant=lambda x: -1 - x["plant"])
    assert "transients" in warned(with_detection().fit(pd.concat([SEEN, passing])))["detection-fit"]


def test_a_confounded_year_is_in_no_kernel():
    fit = with_detection("~ C(year)", "survived ~ size + C(year)", environment=BY_YEAR).fit(SEEN)
    assert list(fit.years) == [str(year) for year in range(2001, 2008)]
    assert "year from 2008" in warned(fit)["confounded"] and "separation" not in warned(fit)
    assert lambda_of(fit) == pytest.approx(TRUTH, abs=0.04)
    assert fit.bootstrap(4).evaluate("lambda").values.notna().all(axis=None)


def test_a_variance_of_nought_is_put_down_to_its_own_rate():
    same = pd.concat([SMALL.assign(plant=2 * SMALL["plant"] + k, plot=k) for k in (0, 1)])
    fit = with_detection(rates={"growth": {"formula": "size_next ~ size + (1 | plot)"}}).fit(same)
    assert "in growth (zero-variance), so" in repr(fit.normal_draws(2).warnings)


def test_a_year_that_is_left_out_does_not_reach_the_estimates():
    plants = study(6, 2000, survival=[0, 0, 0, -2, 0, 0, 0, 0])
    rates = {"survival": {"formula": "survived ~ size", "detection": "~ 1", "where": "year != 2004"}}
    assert near_truth(with_detection(rates=rates).fit(plants).rates["survival"], Intercept=-0.6, size=0.64)


def test_candidates_are_compared_on_the_same_histories():
    fit = with_detection().fit(sighted(census(7, 500), 7, slope=0.7))
    found = fit.compare(
        "survival", candidates=[{"detection": "~ size"}, "~ 1", {"where": "plant > 100"}], metrics="lambda"
    ).table
    assert found["detection"][0] == "~ size" and found["delta"][1] > 10 and "other sightings" in found["problem"][3]
    assert fit.compare("growth", candidates=["~ 1"]).table["formula"][0] == "size_next ~ size"
    with pytest.raises(ipm.AnalysisError, match="same data"):
        ipm.compare_models({"with": with_detection().fit(SMALL), "without": model().fit(SMALL)})
    both = ipm.compare_models({formula: with_detection(formula).fit(SMALL) for formula in ("~ 1", "~ size")})
    assert both["k"].max() == both["k"].min() + 1


def test_a_smooth_finds_a_curve_in_detection():
    chance = expit(1.2 - 0.5 * (WHOLE["size"] - 2.5) ** 2)
    plants = WHOLE[np.random.default_rng(0).random(len(WHOLE)) < chance]
    found = with_detection("~ s(size)").fit(plants).rates["survival"].predict_detection({"size": [1.5, 2.5, 4]})
    assert found["mean"].to_numpy() == pytest.approx(expit(1.2 - 0.5 * np.array([1, 0, 2.25])), abs=0.04)


def test_sources_of_draws_agree_and_are_saved(tmp_path):
    fit = first_seen("~ size").fit(study(8, 400, slope=0.7))
    draws = fit.bootstrap(100)
    errors = [x.evaluate("lambda").summary().loc["lambda", "se"] for x in (draws, fit.normal_draws(300))]
    assert errors == pytest.approx([fit.delta_method("lambda").summary().loc["lambda", "se"]] * 2, rel=0.25)
    draws.save(tmp_path / "draws")
    loaded = ipm.load(tmp_path / "draws")
    assert loaded.evaluate("lambda").overall.equals(draws.evaluate("lambda").overall)
    assert loaded.fit.rates["survival"].summary().table.equals(fit.rates["survival"].summary().table)


def test_the_posterior_matches_an_integral_over_a_grid():
    from tests.detection.test_likelihood import histories, m_array_loglik

    seen = histories(2, [0.7] * 5, [0.5] * 5, count=8)
    priors = {"Intercept": {"mean": 0, "sd": 1.5}, "detection.Intercept": {"mean": 0.5, "sd": 1}}
    rate = {"formula": "survived ~ 1", "family": "bernoulli", "detection": "~ 1", "priors": priors}
    frame = pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen]})
    draws = ipm.Model(data={"birds": {"layout": "strings"}}, rates={"survival": rate}).fit(frame).posterior(2000)
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 4, 45)] * 2), axis=-1).reshape(-1, 2)
    logs = np.array([m_array_loglik(seen, *np.repeat(expit(x)[:, None], 5, axis=1)) for x in grid])
    weights = np.exp(logs - logs.max() - (((grid - [0, 0.5]) / [1.5, 1]) ** 2).sum(axis=1) / 2)
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    assert (draws.parameters.mean() - mean).abs().max() < 0.15 * sd.min()
    assert draws.parameters.std().to_numpy() == pytest.approx(sd, rel=0.1)


def test_what_ifs_keep_the_joint_fit():
    fit = with_detection("~ size").fit(SMALL)
    given = fit.replace(rates={"survival": {"value": 0.7}})
    assert given.rates["growth"].parameters.equals(fit.rates["growth"].parameters)
    assert given.bootstrap(4).evaluate("lambda").values["lambda"].std() > 0
    plain = fit.replace(rates={"survival": {"detection": None}})
    assert plain.parameters.to_numpy() == pytest.approx(model().fit(SMALL).parameters.to_numpy())


def test_a_simulated_census_has_only_sightings():
    fit = with_detection("~ size + (1 | year)", "survived ~ size + (1 | year)", environment=BY_YEAR).fit(BY_SIZE)
    seen, whole = (fit.simulate(individuals=1500, years=4, detection=x) for x in (True, False))
    assert "survived" not in seen
    assert len(seen) == pytest.approx(fit.rates["survival"].predict_detection(whole[["size"]])["mean"].sum(), rel=0.04)


def test_a_draft_has_detection(tmp_path, complete):
    draft = draft_for(BY_SIZE.drop(columns="plot"), tmp_path, unseen="not-found")
    assert 'detection = "~ size"' in draft.text
    assert lambda_of(fit_of(draft, tmp_path)) == pytest.approx(complete, abs=0.02)
    assert not draft_for(SEEN.drop(columns="plot"), tmp_path).questions


def test_a_draft_asks_where_the_absent_come_back_small(tmp_path):
    after_gap = SEEN.groupby("plant")["year"].diff() > 1
    plants = SEEN.drop(columns="plot").assign(size=SEEN["size"] - 0.6 * after_gap)
    (question,) = (x for x in draft_for(plants, tmp_path).questions if x.key == "unseen")
    assert question.candidates[0].value == "dormant"


@pytest.mark.parametrize("by", ["row", "year", "year+individual", "parametric"])
def test_a_resampling_that_would_cut_histories_is_refused(by):
    with pytest.raises(ipm.ModelError, match="whole histories"):
        with_detection().fit(SMALL).bootstrap(10, by=by)


TWICE = SMALL[SMALL.duplicated("plant")].iloc[0]
ITS_FIRST = (SMALL["plant"] == TWICE["plant"]) & ~SMALL.duplicated("plant")


@pytest.mark.parametrize(
    ("changes", "plants", "message"),
    [
        ({"data": {"plants": {"removed": "gone"}}}, SMALL.assign(gone=ITS_FIRST), rf"id {TWICE['plant']:.0f}\)"),
        ({"data": {"plants": {"dead": "gone"}}}, SMALL.assign(gone=ITS_FIRST), rf"id {TWICE['plant']:.0f}\)"),
        ({"detection": "~ noise"}, SMALL.assign(noise=np.arange(len(SMALL)) ** 0.5), "'noise' changes within"),
        ({"survival": "flowered ~ size"}, SMALL, "survival itself"),
        ({"rates": {"growth": {"where": "size > 2"}}}, SMALL, "cannot be applied"),
        ({"rates": {"survival": {"detection": "~ 1", "where": "size > 2"}}}, SMALL, "whole individuals"),
        ({"data": {"plants": {"unseen": "dormant"}}}, SMALL, "dormancy"),
        ({"survival": "survived ~ 1"}, SMALL[SMALL["year"] < 2003], "three censuses"),
        ({}, SMALL.drop_duplicates("plant"), "seen twice"),
    ],
)
def test_what_cannot_be_fitted_is_refused(changes, plants, message):
    with pytest.raises(ipm.IpmError, match=message):
        with_detection(**changes).fit(plants)


def recruitment(fit):
    return [fit.rates["establishment"].value, *fit.rates["recruit_size"].parameters]


def test_a_where_on_years_gives_the_recruits_of_a_census_that_is_cut():
    rates = {"establishment": {"estimate": "sum(recruit * (year > 2004)) / sum(seed_count * (year < 2009))"}}
    late = first_seen().replace(rates=rates)
    cut, filtered = (
        late.fit(SEEN[SEEN["year"] > 2003]),
        late.replace(data={"plants": {"where": "year > 2003"}}).fit(SEEN),
    )
    assert recruitment(filtered) == pytest.approx(recruitment(cut), rel=0.04) and not warned(filtered)


def test_a_census_without_sizes_leaves_recruits_as_they_were():
    unmeasured = first_seen().fit(SEEN.assign(size=SEEN["size"].mask(SEEN["year"] == 2004)))
    assert recruitment(unmeasured) == pytest.approx(recruitment(first_seen().fit(SEEN)), rel=0.04)


def test_growth_on_each_side_of_a_skipped_census_is_confounded():
    rates = GIVEN_BIRTHS | {"growth": {"formula": "size_next ~ size + C(year)"}}
    fit = with_detection(rates=rates, environment=BY_YEAR).fit(SEEN[SEEN["year"] != 2004])
    assert "growth.C(year)[T.2003]" in warned(fit)["confounded"] and "2003" not in fit.years


def test_weather_in_a_skipped_census_can_be_filled_in():
    plants = SMALL[SMALL["year"] != 2004].assign(rain=lambda x: x["year"] % 3)
    with pytest.raises(ipm.DataError, match="rain_filled"):
        with_detection(survival="survived ~ size + rain").fit(plants)
    filled = {"plants": {"columns": {"rain_filled": "where(year == 2004, 0, rain)"}}}
    assert near_truth(
        with_detection(survival="survived ~ size + rain_filled", data=filled).fit(plants).rates["survival"],
        rain_filled=0,
    )


@pytest.mark.parametrize("term", ["seedling", "I(1 - seedling)", "C(seedling)", "I(age == 0)", "I(age > 0)"])
def test_the_detection_of_newborns_is_not_made_up(term):
    with pytest.raises(ipm.AnalysisError, match="never seen again"):
        with_detection(f"~ {term}").fit(
            sighted(
                WHOLE.assign(
                    age=WHOLE.groupby("plant").cumcount() + 1 - WHOLE.groupby("plant")["seedling"].transform("max")
                ),
                0,
            ).query("plant % 5 == 0")
        )


def test_sex_that_is_learnt_later_does_not_select_survivors():
    plants = SEEN.assign(male=(SEEN["plant"] % 2).where(SEEN.duplicated("plant")))
    assert near_truth(with_detection(survival="survived ~ size + male").fit(plants).rates["survival"], Intercept=-0.6)


def test_a_small_plot_in_which_nobody_was_seen_was_searched():
    fit = with_detection(data={"plants": {"plot": "box"}}).fit(SEEN.assign(box=SEEN["plant"] % 700))
    assert near_truth(fit.rates["survival"], **{"detection.Intercept": logit(0.6)}) and "small-plots" in warned(fit)


def test_young_that_are_all_found_are_noticed_and_can_be_declared(complete):
    plants = pd.concat([WHOLE[WHOLE["seedling"] == 1], SEEN]).drop_duplicates(["plant", "year"])
    assert "never_missed" in warned(with_detection().fit(plants))["detection-fit"]
    declared = with_detection(data={"plants": {"never_missed": "seedling"}}).fit(plants)
    assert not warned(declared) and lambda_of(declared) == pytest.approx(complete, abs=0.015)


@pytest.mark.parametrize("formula", ["~ 1", "~ size + C(year)"])
def test_detection_is_drawn(formula):
    ax = with_detection(formula).fit(SMALL).rates["survival"].plot("detection")
    assert np.median(ax.lines[0].get_ydata()) == pytest.approx(0.6, abs=0.12)


def test_two_workers_give_the_draws_of_one():
    fit = first_seen("~ size").fit(SMALL)
    assert fit.bootstrap(6, jobs=2).parameters.equals(fit.bootstrap(6, jobs=1).parameters)


def test_normal_draws_of_recruitment_match_the_bootstrap_beside_random_effects():
    plants = sighted(census(3, 400), 3, by_year=0.5 * np.random.default_rng(0).normal(size=9))
    fit = first_seen("~ size + (1 | year)").fit(plants)
    normal, resampled = (x.parameters["establishment"].std() for x in (fit.normal_draws(400), fit.bootstrap(40)))
    assert normal == pytest.approx(resampled, rel=0.4)
