"""Chains as ArviZ data: an ``InferenceData`` for ArviZ 0, and a ``DataTree`` for ArviZ 1."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ipmstats.arrays import Array
from ipmstats.census.sightings import SEEN
from ipmstats.errors import AnalysisError, LimitError, ModelError, suggest
from ipmstats.streams import stream
from ipmstats.uncertainty.posterior.chains import Chains
from ipmstats.uncertainty.posterior.extra import library
from ipmstats.uncertainty.posterior.likelihood import row_parameters
from ipmstats.uncertainty.posterior.targets import Joint, Separate, Target
from ipmstats.uncertainty.posterior.variables import RateVariables, Variables, one_by_one
from ipmstats.uncertainty.posterior.with_detection import auxiliary_positions
from ipmstats.uncertainty.workers import progress_bar
from ipmstats.version import __version__

az = library("arviz")

GROUPS = ("log_likelihood", "posterior_predictive", "prior", "prior_predictive")
MAX_CELLS = 250_000_000
_OLD_ARVIZ = int(az.__version__.partition(".")[0]) < 1
_SAMPLES = ("chain", "draw")
_STATISTIC_TYPES = {"diverging": bool, "n_steps": int, "tree_depth": int}


def arviz_data(
    chains: Chains,
    groups: Collection[str] = (),
    rates: Sequence[str] | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Any:
    """``rates`` are those whose rows are wanted, and ``draws`` is the most in each chain."""
    for group in (group for group in groups if group not in GROUPS):
        raise ModelError(f"to_arviz: there is no group '{group}' to add. {suggest(str(group), GROUPS, 'groups')}")
    chains, wanted = _thinned(chains, draws), _with_rows(chains, rates, groups)
    observed = xr.Dataset({target.name: observed_rows(target) for target in wanted})
    by_row = [group for group in GROUPS if group in groups and group != "prior"]
    if (cells := len(by_row) * math.prod(chains.shape) * sum(observed.sizes.values())) > MAX_CELLS:
        raise LimitError(
            f"to_arviz: every row in every draw makes {cells:,} numbers, which is past the limit of {MAX_CELLS:,}. "
            "Ask for one rate, as in rates='growth', or for fewer draws in each chain, as in draws=100."
        )
    found = {"posterior": _parameters(chains, chains.variables), "observed_data": observed}
    if chains.statistics:
        statistics = chains.statistics.items()
        found["sample_stats"] = _dataset(
            {x: (_SAMPLES, y.astype(_STATISTIC_TYPES.get(x, float))) for x, y in statistics}
        )
    prior = _from_prior(chains, seed) if any(group.startswith("prior") for group in groups) else {}
    if prior:
        found["prior"] = _parameters(chains, prior)
    for group in by_row:
        variables, own = prior if group == "prior_predictive" else chains.variables, {}
        for target in (x for x in wanted if group == "log_likelihood" or isinstance(x, Separate)):
            rows = _by_row(target, variables, group, stream(seed, f"{group} {target.name}"))
            own[target.name] = ((*_SAMPLES, *observed[target.name].dims), rows)
        if own:
            found[group] = _dataset(own).assign_coords(observed[list(own)].coords)
    return _of_groups(found)


def _of_groups(groups: dict[str, Any]) -> Any:
    made = {"inference_library": "ipmstats", "inference_library_version": __version__, "sample_dims": list(_SAMPLES)}
    groups = {name: group.assign_attrs(made) for name, group in groups.items()}
    return az.InferenceData(**groups) if _OLD_ARVIZ else xr.DataTree.from_dict(groups)


def _dataset(variables: dict[str, Any]) -> Any:
    data = xr.Dataset(variables)
    return data.assign_coords({name: np.arange(data.sizes[name]) for name in _SAMPLES})


def _thinned(chains: Chains, draws: int | None) -> Chains:
    length = chains.shape[1]
    kept = np.linspace(0, length - 1, min(draws or length, length)).round().astype(int)
    variables, statistics = ({x: y[:, kept] for x, y in each.items()} for each in (chains.variables, chains.statistics))
    return replace(chains, variables=variables, statistics=statistics)


def _with_rows(chains: Chains, rates: Sequence[str] | None, groups: Collection[str]) -> list[Target]:
    """The rows of a joint likelihood are releases, and go by the name of survival."""
    if rates is None:
        wanted = list(chains.targets)
    else:
        by_name = {rate.name: target for target in chains.targets for rate in target.rates}
        for name in (name for name in rates if name not in by_name):
            raise ModelError(f"rates: there is no sampled rate '{name}'. {suggest(str(name), by_name, 'rates')}")
        wanted = list(dict.fromkeys(by_name[name] for name in rates))
    joint = [target for target in wanted if isinstance(target, Joint)]
    if joint and (rates or joint == wanted) and any(group.endswith("predictive") for group in groups):
        raise AnalysisError(
            f"rates.{joint[0].name}: rates that are fitted together with detection have no predictive groups. "
            "Ask for other rates, or simulate whole histories with fit.simulate."
        )
    return wanted


def _from_prior(chains: Chains, seed: int) -> dict[str, Array]:
    if chains.imported:
        raise AnalysisError(
            "to_arviz: these draws were imported, so their priors are not known here. "
            "Use pymc.sample_prior_predictive on the model that made them."
        )
    found = (x.from_prior(stream(seed, f"prior {x.name}"), math.prod(chains.shape)) for x in chains.targets)
    return {name: x.reshape(*chains.shape, *x.shape[1:]) for own in found for name, x in own.items()}


def _parameters(chains: Chains, variables: Variables) -> Any:
    """Each parameter by its name, and then the same gathered in a variable for each rate and each random term."""
    named: dict[str, Any] = {}
    gathered: dict[str, Any] = {}
    labels: dict[str, Any] = {}
    for target in chains.targets:
        for rate in target.rates:
            named |= _named(rate, variables)
            draws, regression = rate.draw(variables), rate.regression
            labels[f"{rate.name}_parameter"] = list(regression.parameter_names[: regression.estimate_count])
            gathered[rate.name] = ((*_SAMPLES, f"{rate.name}_parameter"), draws.estimates)
            for k, (part, levels) in enumerate(zip(regression.random, rate.levels, strict=True)):
                own = {rate.level_dimension(k): list(levels), f"{rate.name}_{k}_term": list(part.design.names)}
                labels, gathered[f"{rate.name}_effects_{k}"] = labels | own, ((*_SAMPLES, *own), draws.effects[k])
        if isinstance(target, Joint):
            named |= {x: (_SAMPLES, y) for x, y in target.auxiliary_parameters(variables[target.auxiliary]).items()}
            if len(places := auxiliary_positions(target.block.joint)):
                dimension = f"{target.auxiliary}_coordinate"
                labels[dimension] = places
                gathered[target.auxiliary] = ((*_SAMPLES, dimension), variables[target.auxiliary])
    return _dataset(named | gathered).assign_coords(labels)


def _named(rate: RateVariables, variables: Variables) -> dict[str, Any]:
    found: dict[str, Any] = {x: (_SAMPLES, variables[x]) for x in (*rate.estimates, *rate.smooth_sds)}
    for name, (parameter, intercept) in rate.natural.items():
        found[name] = (_SAMPLES, rate.regression.family.inverse_link(parameter, variables[intercept]))
    for k, names in enumerate(rate.effects):
        found |= {name: ((*_SAMPLES, rate.level_dimension(k)), variables[name]) for name in names}
    return {name: x for name, x in found.items() if name not in rate.constants}


def observed_rows(target: Target) -> Any:
    """The responses, labelled by their rows in the tidy table. That of a release is whether it was next seen alive."""
    if isinstance(target, Joint):
        problem = target.block.joint.problem
        released = np.flatnonzero(problem.releases.chosen)
        y, rows = 1 * (problem.steps.record[problem.step_of[released]] == SEEN), problem.study.sightings.own[released]
    else:
        fit = target.rate.priors.rate
        y, rows = fit.sample_fit.sample.problem.response, fit.rows
        y = y if fit.regression.family.support == "continuous" else y.astype(np.int64)
    return xr.DataArray(y, {f"{target.name}_row": rows})


def _by_row(target: Target, variables: Variables, group: str, rng: np.random.Generator) -> Array:
    """(chains, draws, rows), filled draw by draw."""
    shape, y = next(iter(variables.values())).shape[:2], observed_rows(target).values
    each = _of_releases(target, variables) if isinstance(target, Joint) else _of_rows(target, variables, group, rng)
    found = np.empty((math.prod(shape), len(y)), float if group == "log_likelihood" else y.dtype)
    with np.errstate(all="ignore"), progress_bar(f"{group} of {target.name}", 0, len(found), None) as advance:
        for k in range(len(found)):
            found[k] = each(k)
            advance(1)
    return found.reshape(*shape, -1)


def _of_rows(target: Separate, variables: Variables, group: str, rng: np.random.Generator) -> Callable[[int], Array]:
    sample, draws = target.rate.priors.rate.sample_fit.sample, one_by_one(target.rate.draw(variables))
    problem, parameters = sample.problem, functools.partial(row_parameters, sample.problem)
    if group == "log_likelihood":
        return lambda k: sample.weights * problem.family.log_density(problem.response, parameters(*draws[k][:2]))
    return lambda k: problem.family.sample(rng, parameters(*draws[k][:2]))


def _of_releases(target: Joint, variables: Variables) -> Callable[[int], Array]:
    problem, (terms, constant) = target.block.joint.problem, target.coordinates()
    x = constant + sum(variables[name].reshape(-1, matrix.shape[1]) @ matrix.T for name, matrix in terms)
    rows = np.flatnonzero(problem.releases.chosen)
    return lambda k: problem.releases.counts[rows] * problem.likelihood(x[k]).logs[problem.step_of[rows]]


def leave_one_out(log_likelihood: Array) -> tuple[Array, Array]:
    """From (chains, draws, rows), each row's PSIS-LOO log predictive density and its Pareto k."""
    groups = {
        "posterior": xr.Dataset({"total": (_SAMPLES, log_likelihood.sum(axis=-1))}),
        "log_likelihood": xr.Dataset({"y": ((*_SAMPLES, "row"), log_likelihood)}),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = az.loo(_of_groups(groups), pointwise=True)
    return np.asarray(result.loo_i if _OLD_ARVIZ else result.elpd_i), np.asarray(result.pareto_k)
