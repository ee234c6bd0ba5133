"""Life history against closed forms, dense linear algebra and simulated individuals."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import truncnorm

import ipmstats as ipm
from tests.analysis.deterministic.cases import STRUCTURES, eigen, estimates, seed_bank
from tests.models import perennial, varying


def matrices(survival, births):
    return ipm.Model.from_matrices(survival, births).fit()


def assert_sample(sample, mean, variance):
    """Within four standard errors."""
    sample = np.asarray(sample, dtype=float)
    for values, expected in ((sample, mean), ((sample - sample.mean()) ** 2, variance)):
        assert values.mean() == pytest.approx(expected, abs=4 * values.std() / np.sqrt(len(values)))


def test_lifespan_variance_includes_that_between_starting_states():
    fit = matrices(np.diag([0.5, 0.8]), np.zeros((2, 2)))
    assert estimates(fit, "lifespan(start={'stage1': 1, 'stage2': 1})").tolist() == pytest.approx([3.5, 13.25])
    with pytest.raises(ipm.AnalysisError, match="no recruits to start from"):
        fit.life_history()


def test_r0_with_two_kinds_of_offspring():
    assert float(matrices(np.zeros((2, 2)), np.full((2, 2), 0.6)).evaluate("R0")) == pytest.approx(1.2)


def test_three_generation_times():
    found = estimates(matrices([[0, 0], [0.5, 0]], [[1, 2], [0, 0]]), "generation_time")
    expected = {"generation_time.R0": 1.4404, "generation_time.parental_age": 1.3820, "generation_time.cohort": 1.5}
    assert found.to_dict() == pytest.approx(expected, abs=5e-5)


def test_generation_times_agree_at_replacement():
    found = estimates(matrices([[0, 0], [0.5, 0]], [[0.5, 1], [0, 0]]), "generation_time")
    assert found.tolist() == pytest.approx([1.5] * 3)


def test_a_structure_that_cycles():
    fit = matrices([[0, 0], [0.5, 0]], [[0, 4], [0, 0]])
    found = fit.evaluate("lambda", "damping_ratio", "generation_time")
    assert found.summary()["estimate"].tolist() == pytest.approx([2**0.5, 1, 2, 2, 2])
    assert "structure-cycles" in [notice.code for notice in found.warnings]
    assert "convergence_time" not in fit.project([1, 0]).transients


def test_nobody_ever_flowers():
    fit = perennial(rates={"seeds": {"value": 0}}).fit()
    assert float(fit.evaluate("R0")) == 0
    for metric in ("first_reproduction", "generation_time"):
        with pytest.raises(ipm.AnalysisError, match="undefined: nobody ever reproduces"):
            fit.evaluate(metric)
    assert estimates(fit, "lifespan").tolist() == pytest.approx(estimates(perennial().fit(), "lifespan").tolist())
    assert "nobody ever reproduces" in repr(fit.life_history())


def test_census_before_or_after_breeding():
    before, after = matrices([[0.8]], [[0.3]]), matrices([[0, 0], [0.3, 0.8]], [[0.3, 0.8], [0, 0]])
    assert before.kernel().growth_rate == pytest.approx(1.1) == after.kernel().growth_rate


def test_an_immortal_state_gives_no_lifespan():
    with pytest.raises(ipm.AnalysisError, match="never die"):
        matrices([[0, 0], [0.5, 1]], [[0, 1], [0, 0]]).evaluate("lifespan")


@pytest.mark.parametrize("name", STRUCTURES)
def test_against_the_fundamental_matrix(name):
    fit = STRUCTURES[name]().fit()
    survival, births = (fit.kernel().path(part).matrix().to_numpy() for part in ("survival", "births"))
    rate, w, v, _ = eigen(survival + births)
    n, start, each = np.linalg.inv(np.eye(len(w)) - survival), births @ w / (births @ w).sum(), births.sum(axis=0)
    history = fit.life_history()
    found, mean = history.summary(), (n @ start).sum()
    assert found["lifespan.mean"] == pytest.approx(mean)
    assert found["lifespan.variance"] == pytest.approx(((2 * n - np.eye(len(w))) @ n @ start).sum() - mean**2)
    assert found["lifetime_reproduction.mean"] == pytest.approx(each @ n @ start)
    assert found["generation_time.R0"] == pytest.approx(np.log(eigen(births @ n)[0]) / np.log(rate))
    np.testing.assert_allclose(history.life_expectancy(), n.sum(axis=0))
    table, ages = history.life_table(ages=300), np.arange(1, 301)
    offspring = (table.survivorship * table.fecundity).fillna(0)
    assert table.survivorship.sum() == pytest.approx(mean)
    assert found["generation_time.cohort"] == pytest.approx(np.average(ages, weights=offspring))
    by_age = [v @ births @ np.linalg.matrix_power(survival / rate, age - 1) @ start for age in ages[:80]]
    assert found["generation_time.parental_age"] == pytest.approx(np.average(ages[:80], weights=by_age))
    assert float(fit.evaluate("survivorship(age=3)")) == pytest.approx((survival @ survival @ start).sum())
    assert estimates(fit, *found.index).tolist() == found.tolist()


def plants(fatal, counted, shifts=(0.0,), count=100_000):
    """Lives on a continuous scale, with nothing taken from the package."""
    rng = np.random.default_rng(3)

    def sizes(mu, sigma):
        x = rng.normal(mu, sigma)
        out = (x < 0) | (x > 5)
        x[out] = truncnorm.rvs(-mu[out] / sigma[out], (5 - mu[out]) / sigma[out], mu[out], sigma[out], random_state=rng)
        return x

    who, z, age = np.arange(count), sizes(np.ones(count), np.full(count, 0.7)), 0
    life, offspring = np.zeros(count), np.zeros(count)
    first_age, first_size, passage = (np.full(count, np.nan) for _ in range(3))
    while len(who):
        age, shift = age + 1, rng.choice(shifts, len(who))
        life[who] = age
        passage[who] = np.where(np.isnan(passage[who]) & (z > 3.03), age - 1, passage[who])
        survives = rng.random(len(who)) < expit(-0.6 + 0.5 * z + shift)
        flowers = (rng.random(len(who)) < expit(-3 + z + 3 * shift)) & (survives | (not fatal))
        mean = 20 * np.exp(-1.5 + 0.3 * z)
        born = rng.binomial(rng.negative_binomial(2, 2 / (2 + mean)), 0.6) if counted else rng.poisson(0.6 * mean)
        offspring[who] += flowers * born
        new = flowers & np.isnan(first_age[who])
        first_age[who[new]], first_size[who[new]] = age, z[new]
        stays = survives & ~(flowers & fatal)
        who, mu = who[stays], (1.2 + 0.7 * z + 0.5 * shift)[stays]
        z = sizes(mu, 0.6 * np.exp(-0.05 * mu))
    return life, offspring, first_age, first_size, passage


def flowering_model(fatal, counted, years=False):
    chance = "logistic(-3 + z + 3 * shift)" if years else "logistic(-3 + z)"
    mean = "20 * exp(f0 + 0.3 * z)"
    return (varying if years else perennial)(
        states={"z": {"points": 100}},
        rates={
            "flowering": {"value": chance} if fatal else {"family": "bernoulli", "mu": chance},
            "seeds": {"family": "negative_binomial", "mu": mean, "theta": 2} if counted else {"value": mean},
        },
        paths={
            "stay": {"rate": "survival * (1 - flowering)" if fatal else "survival"},
            "recruit": {"rate": ("survival * " if fatal else "") + "flowering * seeds * 0.6"},
        },
    )


@pytest.mark.parametrize(
    ("fatal", "counted", "years"),
    [(True, False, False), (True, True, False), (False, True, False), (False, False, True)],
)
def test_against_simulated_plants(fatal, counted, years):
    life, offspring, age, size, passage = plants(fatal, counted, (-0.5, 0.1, 0.6) if years else (0.0,))
    history = flowering_model(fatal, counted, years).fit().life_history()
    found = history.summary()
    for sample, name in [
        (life, "lifespan"),
        (offspring, "lifetime_reproduction"),
        (age, "first_reproduction.age"),
        (size, "first_reproduction.z"),
    ]:
        assert_sample(sample[~np.isnan(sample)], found[f"{name}.mean"], found[f"{name}.variance"])
    chance = found["first_reproduction.chance"]
    assert_sample(~np.isnan(age), chance, chance * (1 - chance))
    chance, mean, variance = history.passage_time("z > 3.03")
    assert_sample(passage[~np.isnan(passage)], mean, variance)
    assert_sample(~np.isnan(passage), chance, chance * (1 - chance))
    assert "Reproducing means flowering." in history.assumptions


@pytest.mark.parametrize(
    "model", [seed_bank(), flowering_model(False, True), flowering_model(True, False)], ids=["bank", "counted", "fatal"]
)
def test_against_the_simulator(model):
    fit = model.replace(rates={"survival": {"value": "0.6 * logistic(s0 + s1 * z)"}}).fit().replace(scale={"f0": 1.5})
    census = fit.simulate(individuals=30_000, years=20, start="recruits", confined=True, seed=2)
    lives, found = census[census["id"] <= 30_000].groupby("id"), fit.life_history().summary()
    assert_sample(lives.size(), found["lifespan.mean"], found["lifespan.variance"])
    assert_sample(
        lives["offspring"].sum(), found["lifetime_reproduction.mean"], found["lifetime_reproduction.variance"]
    )


def one_class(rates, stay, breed):
    paths = {"stay": {"kind": "survival", "rate": stay}, "breed": {"kind": "birth", "rate": breed}}
    return ipm.Model(rates=rates, paths=paths).fit()


def test_fatal_flowering_in_closed_form():
    fit = one_class({"s": {"value": 0.8}, "p": {"value": 0.25}}, "s * (1 - p)", "s * p * 6")
    # Half flower in the end, and leave a Poisson number with mean 6.
    found = estimates(fit, "lifetime_reproduction", "first_reproduction")
    assert found.tolist() == pytest.approx([3, 0.5 * 42 - 9, 0.5, 2.5, 3.75])
    # With no events, each of a geometric number of years gives a Poisson number with mean 1.2.
    assert float(fit.evaluate("lifetime_reproduction(events=[]).variance")) == pytest.approx(3 + 1.44 * 3.75)


def test_one_calf_at_a_time_and_counted_eggs():
    calves = one_class({"p": {"value": 0.4}}, "0.5", "p")
    assert float(calves.evaluate("lifetime_reproduction(events=['p']).variance")) == pytest.approx(2 * 0.24 + 2 * 0.16)
    eggs = one_class({"eggs": {"family": "poisson", "mu": 2}}, "0.5", "0.1 * eggs")
    for fit, yearly in ((eggs, 1 - np.exp(-2)), (calves, 1 - np.exp(-0.4))):
        assert float(fit.evaluate("first_reproduction.chance")) == pytest.approx(yearly / (1 - 0.5 * (1 - yearly)))
    assert "eggs above 0" in eggs.life_history().assumptions


def test_passage_to_a_stage():
    fit = seed_bank().fit()
    found = estimates(fit, "passage_time(to='plant', start='seed')")
    assert found.tolist() == pytest.approx([0.2 / 0.6, 1 / 0.6, 0.4 / 0.36])
    assert fit.life_history(start={"z": 4}).passage_time("stage == 'plant'").tolist() == pytest.approx([1, 0, 0])
    assert (
        float(fit.evaluate("passage_time(to='exp(z) > exp(2)').mean"))
        == fit.life_history().passage_time("z > 2")["mean"]
    )
    with pytest.raises(ipm.AnalysisError, match="nobody from this start ever reaches 'seed'"):
        fit.life_history(start="plant").passage_time("seed")


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ("passage_time(to='plnt')", "to: 'plnt' is not a state or a stage. Did you mean 'plant'"),
        ("passage_time(to=\"stage == 'sed'\")", "to: there is no stage 'sed'"),
        ("passage_time(to='z + 1')", "not true or false"),
        ("passage_time(to=3)", "give a stage, or a condition"),
        ("lifespan(start='recruit')", "Did you mean 'recruits'"),
        ("lifespan(start={'size': 2})", r"start\.size"),
        ("lifespan(start={'z': 200})", "every value is outside the limits, 0 to 5"),
        ("lifespan(start={'z': 2, 'stage': 'seed'})", "no stage allows z = 2.0, stage = seed"),
        ("lifetime_reproduction(events=['seed'])", "events: no path's rate uses 'seed'"),
        ("lifetime_reproduction(events=['seeds'])", "not between 0 and 1"),
        ("survivorship(age=0)", "age: must be at least 1"),
    ],
)
def test_bad_options(metric, message):
    with pytest.raises(ipm.ModelError, match=message):
        seed_bank().replace(parameters={"f0": 0}).fit().evaluate(metric)
