"""From a scenario to draws from its posterior."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmstats.errors import ModelError, collect
from ipmstats.fitted.blocks import RegressionBlock
from ipmstats.fitted.joint_block import JointBlock
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.keys import as_integer, as_number
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.inference import require_own_likelihood
from ipmstats.uncertainty.coverage import covers
from ipmstats.uncertainty.dependence import coupled_draws
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.posterior import checks
from ipmstats.uncertainty.posterior.chains import MOST_THINNING, Chains, run_chains
from ipmstats.uncertainty.posterior.diagnostics import diagnose, warn_of_faults
from ipmstats.uncertainty.posterior.priors import Draw
from ipmstats.uncertainty.posterior.targets import priors_by_rate, targets_of
from ipmstats.uncertainty.posterior.variables import RateVariables, one_by_one
from ipmstats.uncertainty.workers import Workers, draw_count

_LEAST_IN_A_CHAIN = 500
_CHECK_DRAWS = 500


class Sampled(NamedTuple):
    """diagnostics: each parameter's R-hat and effective sample size."""

    draws: DrawSet
    chains: Chains
    diagnostics: pd.DataFrame


def sample(
    scenario: Scenario,
    n: int,
    seed: int,
    workers: Workers,
    *,
    priors: object,
    chains: int,
    tune: int,
    target_accept: float,
) -> Sampled:
    fitted = scenario.require_estimate()
    count, chains = draw_count(n, len(fitted.estimate)), as_integer(chains, "chains", least=2)
    if not 0 < as_number(target_accept, "target_accept") < 1:
        raise ModelError(f"target_accept: must lie between 0 and 1, not {target_accept}.")
    length, tune = max(math.ceil(count / chains), _LEAST_IN_A_CHAIN), as_integer(tune, "tune", least=50)
    targets = targets_of(fitted, priors)
    found = run_chains(
        targets, count=chains, length=length, tune=tune, target_accept=target_accept, seed=seed, workers=workers
    )
    remedy = (
        f"The chains were run on to {MOST_THINNING} times their length, which is the limit. Ask for over "
        f"{chains * length:,} draws, or simplify the rate."
    )
    return _summarise(scenario, found, count, seed, "from each rate's posterior", remedy)


def take_back(scenario: Scenario, data: Any, names: object, seed: int) -> Sampled:
    """From the ArviZ data that a user sampled from the PyMC model."""
    from ipmstats.uncertainty.posterior.from_arviz import read_chains

    if names:
        raise ModelError("names: the variables of ArviZ data are known by their own names. Rename them in the data.")
    fitted = scenario.require_estimate()
    chains = read_chains(targets_of(fitted, None), data)
    count = draw_count(math.prod(chains.shape), len(fitted.estimate))
    return _summarise(scenario, chains, count, seed, "from the posterior that was imported", "Sample for longer.")


def _summarise(scenario: Scenario, chains: Chains, count: int, seed: int, source: str, remedy: str) -> Sampled:
    fitted = scenario.fitted
    vectors, names, tables = np.tile(fitted.estimate, (count, 1)), fitted.vital.layout.names, []
    kept = np.linspace(0, math.prod(chains.shape) - 1, count).round().astype(int)
    for target in chains.targets:
        values = target.vector(chains.variables)
        vectors[:, target.positions] = values[np.unravel_index(kept, chains.shape)]
        tables.append(diagnose([names[k] for k in target.positions], values))
    for block in fitted.blocks:
        if not isinstance(block, (JointBlock, RegressionBlock)):  # It has no likelihood to sample.
            vectors[:, block.positions] = block.normal_draws(count, seed)
    diagnostics = pd.concat(tables)
    with collect(forward=True) as notices:
        warn_of_faults(diagnostics, int(np.sum(chains.statistics.get("diverging", 0))), remedy)
    draws = DrawSet.of(scenario, coupled_draws(fitted, vectors), "posterior", seed, covers(fitted, source), notices)
    return Sampled(draws, chains, diagnostics)


def priors_in_words(fitted: FittedModel, given: object) -> pd.Series:
    by_rate = priors_by_rate(fitted, given)
    words = {f"{rate}.{name}": text for rate, priors in by_rate.items() for name, text in priors.words.items()}
    return pd.Series(words, name="prior", dtype=object).rename_axis("parameter")


def prior_check(fitted: FittedModel, name: str, given: object, seed: int) -> pd.DataFrame:
    rate, rng = fitted.regression(name), np.random.default_rng(seed)
    draws = RateVariables.of(priors_by_rate(fitted, given)[name]).from_prior(rng, _CHECK_DRAWS)
    return checks.predictive_check(rate, draws, rng)


def posterior_check(chains: Chains, rate: FittedRegression, seed: int) -> pd.DataFrame:
    return checks.predictive_check(rate, draws_of(chains, rate, _CHECK_DRAWS), np.random.default_rng(seed))


def draws_of(chains: Chains, rate: FittedRegression, most: int) -> list[Draw]:
    """A rate's coefficients and all its random effects in each draw, thinned to at most ``most``."""
    require_own_likelihood(rate)
    return one_by_one(chains.rates[rate.name].draw(chains.variables), most)
