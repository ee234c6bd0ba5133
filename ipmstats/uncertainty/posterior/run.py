"""From a scenario to draws from its posterior."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, collect
from ipmstats.fitted.blocks import RegressionBlock
from ipmstats.fitted.joint_block import JointBlock
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.keys import Section, as_integer, as_number
from ipmstats.model.regression import DETECTION
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.inference import require_own_likelihood
from ipmstats.streams import stream
from ipmstats.uncertainty.coverage import covers
from ipmstats.uncertainty.dependence import coupled_draws
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.posterior import checks
from ipmstats.uncertainty.posterior.priors import Priors, priors_for
from ipmstats.uncertainty.posterior.with_detection import JointPosterior, detection_priors
from ipmstats.uncertainty.workers import Workers, draw_count

_LEAST_IN_A_CHAIN = 500
_CHECK_DRAWS = 500


class Sampled(NamedTuple):
    """arviz: the sampler's whole output. diagnostics: each parameter's R-hat and effective sample size."""

    draws: DrawSet
    arviz: Any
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
    fitted.require_estimates()
    by_rate = priors_by_rate(fitted, priors)
    if not by_rate:
        raise AnalysisError(
            "No rate is a regression, so there is nothing to sample. Use the bootstrap or normal draws."
        )
    from ipmstats.uncertainty.posterior import sampler

    length, tune = max(math.ceil(count / chains), _LEAST_IN_A_CHAIN), as_integer(tune, "tune", least=50)
    data = sampler.sample(
        [by_rate[block.rate.name] for block in fitted.blocks if isinstance(block, RegressionBlock)],
        draws=length,
        tune=tune,
        chains=chains,
        cores=min(chains, os.cpu_count() or 1) if workers.jobs == -1 else workers.jobs,
        seed=seed,
        target=target_accept,
        progress=sys.stdout.isatty() if workers.progress is None else workers.progress,
    )
    for each in fitted.joint_blocks:
        posterior = _joint_posterior(fitted, each, by_rate)
        found_in_chains = [
            posterior.chain(length, tune, stream(seed, f"posterior {each.name}", k)) for k in range(chains)
        ]
        own = np.split(
            np.array(found_in_chains)[..., each.used], np.cumsum(list(map(len, each.rates.values()))), axis=-1
        )
        for name, values in zip(each.rates, own, strict=False):
            data = sampler.with_rate(data, name, fitted.regressions[name].regression.parameter_names, values)
    with collect(forward=True) as notices:
        found = sampler.diagnose(data, list(fitted.regressions))
    vectors = np.tile(fitted.estimate, (count, 1))
    for block in fitted.blocks:
        if isinstance(block, JointBlock):
            for name, positions in block.rates.items():
                vectors[:, positions] = _spread_evenly(_stacked(data, name), count)
        elif isinstance(block, RegressionBlock):
            vectors[:, block.positions] = _parameters(data, block.rate, count)
        else:  # It has no likelihood to sample.
            vectors[:, block.positions] = block.normal_draws(count, seed)
    vectors, words = coupled_draws(fitted, vectors), covers(fitted, "from each rate's posterior")
    diagnostics = pd.DataFrame.from_dict(found, orient="index", columns=["r_hat", "ess"]).rename_axis("parameter")
    return Sampled(DrawSet.of(scenario, vectors, "posterior", seed, words, notices), data, diagnostics)


def priors_by_rate(fitted: FittedModel, given: object) -> dict[str, Priors]:
    """``given`` overrides the model's priors and the defaults, by the parameters' full names."""
    own: dict[str, dict[str, Any]] = {name: {} for name in fitted.regressions}
    for name, content in Section("priors", given or {}).content.items():
        rate, _, term = name.partition(".")
        own[fitted.regression(rate).name][term] = content
    by_rate = {name: priors_for(rate, own[name]) for name, rate in fitted.regressions.items()}
    return by_rate | {
        f"{x.name}.{DETECTION}": detection_priors(x.joint, own.get(x.name, {})) for x in fitted.joint_blocks
    }


def _joint_posterior(fitted: FittedModel, block: JointBlock, by_rate: Mapping[str, Priors]) -> JointPosterior:
    """A rate that a what-if has replaced is still a part of the likelihood, and has the default priors."""
    rates, parts = fitted.detections[block.table].rates, block.joint.problem.parts
    priors = {name: by_rate[name] if name in block.rates else priors_for(rate, {}) for name, rate in rates.items()}
    by_part = {key: priors[part.regression.spec.name] for key, part in parts.items()}
    return JointPosterior(block.joint, by_part | {"detection": by_rate[f"{block.name}.{DETECTION}"]})


def priors_in_words(fitted: FittedModel, given: object) -> pd.Series:
    by_rate = priors_by_rate(fitted, given)
    words = {f"{rate}.{name}": text for rate, priors in by_rate.items() for name, text in priors.words.items()}
    return pd.Series(words, name="prior", dtype=object).rename_axis("parameter")


def prior_check(fitted: FittedModel, name: str, given: object, seed: int) -> pd.DataFrame:
    rate, rng = fitted.regression(name), np.random.default_rng(seed)
    priors = priors_by_rate(fitted, given)[name]
    return checks.predictive_check(rate, [priors.draw(rng) for _ in range(_CHECK_DRAWS)], rng)


def posterior_check(data: Any, rate: FittedRegression, seed: int) -> pd.DataFrame:
    return checks.predictive_check(rate, draws_of(data, rate, _CHECK_DRAWS), np.random.default_rng(seed))


def draws_of(data: Any, rate: FittedRegression, most: int) -> list[checks.Draw]:
    """A rate's coefficients and all its random effects in each draw, thinned to at most ``most``."""
    from ipmstats.uncertainty.posterior.sampler import effects_name

    require_own_likelihood(rate)
    coefficients = _stacked(data, rate.name)[:, : rate.regression.coefficient_count]
    effects = [_stacked(data, effects_name(rate.name, k)) for k in range(len(rate.regression.random))]
    kept = range(0, len(coefficients), math.ceil(len(coefficients) / most))
    coefficients = rate.sample_fit.engine.constrained(coefficients[kept])
    return [(own, [effect[k] for effect in effects]) for k, own in zip(kept, coefficients, strict=True)]


def _parameters(data: Any, rate: FittedRegression, count: int) -> Array:
    """A rate's part of the parameter vector, in ``count`` draws spread evenly over the chains."""
    from ipmstats.uncertainty.posterior.sampler import effects_name

    kept = [effects_name(rate.name, k) for k, part in enumerate(rate.regression.random) if part.modes]
    values = np.hstack([x.reshape(len(x), -1) for x in (_stacked(data, name) for name in (rate.name, *kept))])
    return rate.sample_fit.engine.constrained(_spread_evenly(values, count))


def _spread_evenly(values: Array, count: int) -> Array:
    return values[np.linspace(0, len(values) - 1, count).round().astype(int)]


def _stacked(data: Any, name: str) -> Array:
    """A variable with its chains laid end to end."""
    values = data.posterior[name].values
    return values.reshape(-1, *values.shape[2:])
