"""Small fitted models, drawn at random across structure, family, environment and density dependence.

Each is held to a dense kernel built here, and to simulated individuals. IPMSTATS_TEST_COMBINATIONS asks for other
seeds, as in "2 3 4".
"""

import os
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import ipmstats as ipm
from ipmstats.analysis.metrics.registry import built_in
from tests.models import radius, value
from tests.uncertainty.cases import census, model

Z = 1 + 7 / 12 * (np.arange(12) + 0.5)
YEARS = [2001, 2002, 2003, 2004]
ENVIRONMENTS = {
    "constant": {"constant": 2003},
    "independent": {},
    "weighted": {"chances": dict(zip(YEARS, (0.1, 0.2, 0.3, 0.4), strict=True))},
    "markov": {"autocorrelation": 0.6},
    "sequence": {"sequence": [2001, 2004, 2004, 2002]},
}
GROWTH = {
    "normal": lambda mu, sigma, _: stats.norm(mu, sigma),
    "lognormal": lambda mu, sigma, _: stats.lognorm(sigma, scale=mu * np.exp(-(sigma**2) / 2)),
    "gamma": lambda mu, sigma, _: stats.gamma(sigma**-2, scale=mu * sigma**2),
    "student_t": lambda mu, sigma, nu: stats.t(nu, mu, sigma),
}
OPTIONS = {
    "solve": "name='establishment', target=1",
    "population_quantile": "quantile=0.5",
    "survivorship": "age=2",
    "passage_time": "to='z > 5'",
    "transient": "start='recruits'",
    "projected_population": "start=100, years=3",
    "year_contribution": "year=2002",
    "forecast": "start=100, years=5",
    "extinction_risk": "start=100, threshold=80, years=5",
    "viable_population": "threshold=10, years=5",
}


class Combination(NamedTuple):
    structure: str
    growth: str
    seeds: str
    year: str
    environment: str
    crowded: bool


def drawn(seed):
    """Five combinations, among which every option comes up."""
    rng = np.random.default_rng(seed)
    options = (
        ["size", "age", "quality", "bank"], list(GROWTH), ["poisson", "negative_binomial", "zero_inflated_poisson"],
        ["C(year)", "(1 | year)"], list(ENVIRONMENTS), [False, True],
    )  # fmt: skip
    columns = [rng.permutation(np.resize(rng.permutation(each), 5)).tolist() for each in options]
    return [Combination(*row) for row in zip(*columns, strict=True)]


def fit_of(case):
    data, rng = census(plants=200), np.random.default_rng(1)
    data["z_next"] += rng.standard_t(4, len(data)).clip(-5, 5) * 0.3 + 2.5
    data["z"] += 2.5
    data["seeds"] = rng.poisson(3 * data["seeds"]) * (rng.random(len(data)) < 0.8)
    survival = "survival * " + {"age": "(1 - 0.1 * age)", "quality": "logistic(2 + q)"}.get(case.structure, "1")
    births = "3 * fecundity * establishment" + " / (1 + n / 20000)" * case.crowded
    result = model(
        case.year,
        states={"z": {"lower": 1, "upper": 8, "points": len(Z)}},
        environment={"by": "year", **ENVIRONMENTS[case.environment]},
        rates={"growth": {"family": case.growth}, "fecundity": {"family": case.seeds}},
        paths={"recruit": {"rate": births}},
        totals={"n": "1"},
    )
    changes = {
        "size": {},
        "age": {"states": {"age": {"type": "age", "last": 3, "absorbing": True}}},
        "quality": {"states": {"q": {"type": "latent", "sd": 1, "points": 3}}},
        "bank": {
            "stages": {"plant": ["z"], "seed": []},
            "paths": {
                "stay": {"from": "plant", "to": "plant"},
                "recruit": {"from": "plant", "to": "seed", "next": None},
                "wait": {"kind": "survival", "from": "seed", "to": "seed", "rate": 0.3},
                "emerge": {
                    "kind": "survival",
                    "from": "seed",
                    "to": "plant",
                    "rate": 0.6,
                    "next": {"z": "recruit_size"},
                },
            },
        },
    }
    return result.replace(**changes[case.structure]).replace(paths={"stay": {"rate": survival}}).fit(data)


def by_hand(case, fit, year):
    """The survival matrix, and the birth matrix at low density."""
    mean = {rate: np.ravel(fit.predict(rate, z=Z, year=year)) for rate in ("survival", "growth", "fecundity")}
    p = fit.parameters
    spread = np.exp([p["growth.sigma.Intercept"], p.get("growth.nu.Intercept", 0)])
    grown = GROWTH[case.growth](mean["growth"], *spread).pdf(Z[:, None])
    born = stats.norm.pdf(Z, p["recruit_size.Intercept"], np.exp(p["recruit_size.sigma.Intercept"]))[:, None]
    seeds = 3 * mean["fecundity"] * p["establishment"]
    stay, births = grown / grown.sum(axis=0) * mean["survival"], born / born.sum() * seeds
    if case.structure == "age":
        ageing = np.array([[0, 0, 0], [0.9, 0, 0], [0, 0.8, 0.7]])
        return np.kron(ageing, stay), np.kron(np.outer([1, 0, 0], np.ones(3)), births)
    if case.structure == "quality":
        chances = 1 / (1 + np.exp(-2 - np.sqrt(3) * np.array([-1, 0, 1])))
        return np.kron(np.diag(chances), stay), np.kron(np.outer([1, 4, 1], np.ones(3)) / 6, births)
    if case.structure == "bank":
        survive = np.block([[stay, 0.6 * born / born.sum()], [np.zeros((1, len(Z))), 0.3]])
        return survive, np.vstack([np.zeros((len(Z), len(Z) + 1)), np.append(seeds, 0)])
    return stay, births


def years_by_hand(case, length):
    rng, settings = np.random.default_rng(3), ENVIRONMENTS[case.environment]
    if case.environment in ("constant", "sequence"):
        return np.resize(next(iter(settings.values())), length)
    years = rng.choice(YEARS, length, p=[*settings["chances"].values()] if "chances" in settings else None)
    for t in np.flatnonzero(rng.random(length) < settings.get("autocorrelation", 0)):
        years[t] = years[t - 1]
    return years


def numbers_by_hand(case, matrices, start, years):
    """The log of numbers at each census."""
    logs, shares = [np.log(start.sum())], start / start.sum()
    for year in years:
        stay, births = matrices[year]
        shares = stay @ shares + births @ shares / (1 + np.exp(logs[-1]) / 20000 if case.crowded else 1)
        logs.append(logs[-1] + np.log(shares.sum()))
        shares /= shares.sum()
    return np.array(logs)


SEEDS = os.environ.get("IPMSTATS_TEST_COMBINATIONS", "1").split()
CASES = [case for seed in SEEDS for case in drawn(int(seed))]


@pytest.fixture(scope="module", params=CASES, ids=lambda case: "-".join(map(str, case)))
def built(request):
    fit = fit_of(request.param)
    return request.param, fit, {year: by_hand(request.param, fit, year) for year in YEARS}


def test_the_long_run_against_a_dense_kernel(built):
    case, fit, matrices = built
    logs = numbers_by_hand(case, matrices, np.ones(len(matrices[2001][0])), years_by_hand(case, 21000))[1000:]
    batches = (np.exp(logs[1:]) if case.crowded else np.diff(logs)).reshape(50, -1).mean(axis=1)
    name = "population" if case.crowded else "log_lambda_s"
    found = fit.evaluate(name)[name]
    error = np.hypot(batches.std(ddof=1) / 50**0.5, found.mc_se or 0)
    assert found.estimate == pytest.approx(batches.mean(), rel=1e-6, abs=4 * error)
    if not case.crowded:
        assert fit.kernel(2002).growth_rate == pytest.approx(radius(sum(matrices[2002])), rel=1e-8)


def test_individuals_against_a_dense_kernel(built):
    case, fit, matrices = built
    years = years_by_hand(case, 4).tolist()
    counts = fit.simulate(individuals=20000, sequence=years, start="recruits", confined=True).groupby("year").size()
    newborns = matrices[2001][1][:, 0]
    expected = numbers_by_hand(case, matrices, 20000 * newborns / newborns.sum(), years)
    np.testing.assert_allclose(counts, np.exp(expected), rtol=0.04)


def test_each_metric_is_a_number_or_is_refused(built):
    _, fit, _ = built
    refused = {}
    for name in built_in():
        try:
            result = fit.evaluate(f"{name}({OPTIONS.get(name, '')})", years=200)
        except ipm.IpmError as error:
            refused[name] = str(error)
        else:
            assert np.isfinite(result.summary()["estimate"]).all(), name
    assert len(refused) < len(built_in()) / 2, refused
    assert not [name for name, message in refused.items() if "Write it as" in message]


def test_each_source_of_draws_agrees_with_the_delta_method(built):
    case, fit, _ = built
    name = "population" if case.crowded else "lambda_s"
    error = fit.delta_method(name, years=200).summary()["se"].iloc[0]
    normal = fit.normal_draws(8)
    sources = [normal, fit.draws_from(normal.parameters), *(fit.bootstrap(8, by=by) for by in (None, "parametric"))]
    for draws in sources:
        values = draws.evaluate(name, years=200).values[name]
        assert 0.3 * error < values.std() < 2.5 * error, draws.method
        assert values.mean() == pytest.approx(value(fit, name), abs=2.5 * error), draws.method
