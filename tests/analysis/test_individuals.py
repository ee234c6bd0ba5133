"""The simulator of individuals and the kernels are built apart, so each checks the other."""

import numpy as np
import pytest

import ipmstats as ipm
from ipmstats.analysis.individuals.population import simulate_numbers
from ipmstats.results import unwrap
from tests.models import perennial, value, varying

DRAWN = {
    "survival": {"family": "bernoulli", "mu": "logistic(s0 + s1 * z)"},
    "flowering": {"family": "bernoulli", "mu": "logistic(z - 3)"},
    "seeds": {"family": "poisson", "mu": "exp(2 + 0.3 * z)"},
}
MONOCARP = {
    "rates": DRAWN,
    "paths": {
        "stay": {"rate": "survival * (1 - flowering)"},
        "recruit": {"rate": "survival * flowering * seeds * 0.2"},
    },
}
BANK = {
    "stages": {"plant": ["z"], "seed": []},
    "paths": {
        "stay": {"from": "plant", "to": "plant"},
        "recruit": {"from": "plant", "to": "seed", "next": None, "rate": "3 * seeds"},
        "wait": {"kind": "survival", "from": "seed", "to": "seed", "rate": 0.4},
        "emerge": {"kind": "survival", "from": "seed", "to": "plant", "rate": 0.2, "next": {"z": "recruit_size"}},
    },
}
MODELS = {
    "size": perennial(),
    "clamp": perennial(states={"z": {"eviction": "clamp"}}),
    "lost": perennial(states={"z": {"eviction": "none"}}),
    "monocarp": perennial(**MONOCARP),
    "not linear in the draws": perennial(
        rates=DRAWN, paths={"stay": {"rate": "1.1 * survival"}, "recruit": {"rate": "sqrt(seeds) / 9"}}
    ),
    "bank": perennial(**BANK),
    "age and quality": perennial(
        states={"age": {"type": "age", "last": 4}, "q": {"type": "latent", "sd": 1}},
        rates={"survival": {"value": "logistic(s0 + s1 * z + q - 0.1 * age)"}},
    ),
    "two traits": perennial(
        states={"w": {"type": "continuous", "lower": -1, "upper": 1, "points": 20, "rule": "midpoint"}},
        rates={
            "survival": {"value": "logistic(s0 + s1 * z + 2 * w)"},
            "change": {"family": "normal", "mu": "0.5 * w + 0.3 * (z_next - z)", "sigma": 0.3},
            "inherit": {"family": "normal", "mu": "0.8 * w", "sigma": 0.3},
        },
        paths={"stay": {"next": {"w": "change"}}, "recruit": {"next": {"w": "inherit"}}},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_mean_numbers_grow_at_lambda(name):
    fit = MODELS[name].fit()
    demography = unwrap(fit).demography()
    counts = simulate_numbers(demography, 1000 * demography.mean_kernel.stable_structure, 6, 60, seed=1)[:, -1] / 1000
    assert counts.mean() == pytest.approx(value(fit, "lambda") ** 6, abs=4 * counts.std() / 60**0.5)
    assert counts.std() / 60**0.5 < 0.02 * counts.mean()


def test_each_replicate_has_its_own_years():
    demography = unwrap(varying().fit()).demography()
    logs = np.log(
        simulate_numbers(demography, 300 * demography.mean_kernel.stable_structure, 10, 150, seed=2)[:, -1] / 300
    )
    assert logs.mean() / 10 == pytest.approx(
        np.log(value(varying().fit(), "lambda_s")), abs=4 * logs.std() / 150**0.5 / 10
    )
    assert logs.std() > 0.25


def test_density_dependence_holds_individuals_at_the_equilibrium():
    fit = perennial(totals={"n": "1"}, paths={"recruit": {"rate": "2 * seeds / (1 + n / 1000)"}}).fit()
    counts = fit.simulate(individuals=1000, years=80, confined=True).groupby("year").size()
    assert counts[30:].mean() == pytest.approx(value(fit, "population"), rel=0.03)


def test_the_census_tells_death_from_fatal_flowering():
    census = perennial(**MONOCARP).fit().simulate(individuals=3000, years=3)
    past = census[census["year"] < 4]
    assert (past["survived"] == past["survival"] * (1 - past["flowering"])).all()
    assert (past["offspring"] <= past["survival"] * past["flowering"] * past["seeds"]).all()
    assert past["offspring"].sum() == census["recruit"].sum() > 1000
    assert census.loc[census["year"] == 4, ["survived", "z_next"]].isna().all(axis=None)
    assert not census.duplicated(["id", "year"]).any()


def test_a_cohort_starts_as_recruits_and_a_seed_repeats():
    fit = perennial().fit()
    census = fit.simulate(individuals=4000, years=1, start="recruits", seed=3)
    assert census.loc[census["year"] == 1, "z"].agg(["mean", "std"]).tolist() == pytest.approx([1, 0.7], abs=0.04)
    assert census.equals(fit.simulate(individuals=4000, years=1, start="recruits", seed=3))


def test_a_sequence_of_years_is_followed_and_checked():
    fit = varying().fit()
    census = fit.simulate(individuals=50, sequence=[10, 10, 1, 11])
    assert census.groupby("year")["year_type"].first().dropna().tolist() == ["10", "10", "1", "11"]
    with pytest.raises(ipm.ModelError, match="sequence: 2 is not one of the model's year types"):
        fit.simulate(sequence=[1, 2])
    with pytest.raises(ipm.LimitError, match="limit"):
        fit.simulate(individuals=10**9)
