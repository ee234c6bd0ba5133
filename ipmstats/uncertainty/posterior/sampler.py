"""The one module that uses PyMC and ArviZ. It works with PyMC 5 and 6, and is imported only when needed."""

from __future__ import annotations

import itertools
import logging
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ipmstats.arrays import Array
from ipmstats.errors import FitError, IpmError, listing, warn
from ipmstats.uncertainty.posterior.geometry import Levels, SmoothAxes, geometry_of
from ipmstats.uncertainty.posterior.likelihood import Likelihood
from ipmstats.uncertainty.posterior.priors import (
    SD_TAILS,
    Priors,
    SmoothPrior,
    correlation_root,
    partial_correlation_shapes,
)

try:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz as az
        import pymc as pm
        import pytensor.tensor as pt
        from pytensor.graph.basic import Apply
        from pytensor.graph.op import Op
except ImportError as error:
    raise IpmError(
        f"Posteriors need PyMC and ArviZ ({error}). Install them with: pip install 'ipmstats[bayes]', "
        "or in a clone: pip install '.[bayes]'",
        code="missing-extra",
    ) from None

_WORST_RHAT, _LEAST_ESS = 1.01, 400
_OLD_ARVIZ = int(az.__version__.partition(".")[0]) < 1


class _LogLikelihood(Op):
    """The families' own log-likelihood and gradient, as a node of a PyMC model."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [pt.dscalar(), *(x.type() for x in inputs)])

    def perform(self, node: Any, inputs: Sequence[Array], outputs: Any) -> None:
        for output, value in zip(outputs, self.likelihood(*inputs), strict=True):
            output[0] = value

    def grad(self, inputs: Sequence[Any], gradients: Sequence[Any]) -> list[Any]:
        return [gradients[0] * slope for slope in self(*inputs)[1:]]


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum((pt.mul(a, b) for a, b in zip(left, right, strict=True)), pt.constant(0.0, dtype="float64"))


def _effects(a: list[list[Any]], levels: Levels, moved: Any, z: Any) -> tuple[Any, Any]:
    """A term's effects, as ``geometry`` defines them, and their log prior with its Jacobian.

    The matrices are tiny, so they are written out entry by entry, each entry a vector over the levels.
    """
    every, columns = range(len(a)), list(zip(*a, strict=True))
    pull = [levels.pull[:, i] - moved[:, i] for i in every]
    informed = [[_dot(list(levels.information[:, i].T), column) for i in every] for column in columns]
    lower: list[list[Any]] = []
    solved: list[Any] = []
    for i in every:
        lower.append([])
        for j in range(i + 1):
            rest = float(i == j) + _dot(columns[i], informed[j]) - _dot(lower[i][:j], lower[j][:j])
            lower[i].append(pt.sqrt(rest) if i == j else rest / lower[j][j])
        solved.append((_dot(columns[i], pull) - _dot(lower[i][:i], solved)) / lower[i][i])
    u: list[Any] = []
    for i in reversed(every):
        u.insert(0, (solved[i] + z[:, i] - _dot([row[i] for row in lower[i + 1 :]], u)) / lower[i][i])
    density = -sum((0.5 * u[i] ** 2 + pt.log(lower[i][i])).sum() for i in every)
    return pt.stack([_dot(row, u) for row in a], axis=1), density


def _smooth(prior: SmoothPrior, axes: SmoothAxes, sds: Any, z: Any) -> tuple[Any, Any]:
    """What a smooth adds to the coefficients, and the log prior of its own with the Jacobian."""
    spread = (axes.information + (axes.penalties.T / sds**2).sum(axis=1)) ** -0.5
    w = spread * (z + spread * axes.pull)
    own, precision = (axes.axes * w).sum(axis=1), (prior.penalties.T / sds**2).sum(axis=1)
    return (axes.moves * w).sum(axis=1), (0.5 * (pt.log(precision) - precision * own**2) + pt.log(spread)).sum()


def _add_rate(model: Any, priors: Priors) -> dict[str, Any]:
    """Add one regression to the model, and give starting values for its variables."""
    rate, free = priors.rate, priors.free
    name, regression, sample = rate.name, rate.regression, rate.sample_fit.sample
    likelihood = Likelihood(sample.problem)
    geometry = geometry_of(likelihood, priors)
    # Sums of products, because PyTensor's dot falls back on Python where it finds no BLAS to link.
    coefficients = geometry.centre + (geometry.root * pm.Flat(f"{name}_standard", shape=int(free.sum()))).sum(axis=1)
    of_smooths, starts = [], {}
    for k, (smooth, axes) in enumerate(zip(priors.smooths, geometry.smooths, strict=True)):
        sds = pm.HalfStudentT(f"{name}_smooth_sd_{k}", nu=SD_TAILS, sigma=smooth.scales, shape=len(smooth.scales))
        starts[sds.name] = 0.2 * smooth.scales
        move, own = _smooth(smooth, axes, sds, pm.Flat(f"{name}_smooth_{k}", shape=len(smooth.positions)))
        coefficients = coefficients + move
        of_smooths.append(own)
    centred = (priors.centring[free] * coefficients).sum(axis=1)
    density = sum(of_smooths, -0.5 * (((centred - priors.means[free]) / priors.sds[free]) ** 2).sum())
    values, effects = [coefficients], []
    for k, (part, scales, levels) in enumerate(zip(regression.random, priors.scales, geometry.levels, strict=True)):
        size, count = len(scales), len(sample.levels[part.group])
        sds = pm.HalfStudentT(f"{name}_sd_{k}", nu=SD_TAILS, sigma=scales, shape=size)
        starts[sds.name] = np.maximum(rate.values[part.sds], 0.05 * scales)
        z = pm.Flat(f"{name}_standard_{k}", shape=(count, size))
        values.append(sds)
        shapes = partial_correlation_shapes(size)
        partials = 2 * pm.Beta(f"{name}_partial_{k}", shapes, shapes, shape=len(shapes)) - 1 if size > 1 else None
        root = correlation_root(partials, size)
        values += [_dot(root[i], root[j])[None] for i, j in itertools.combinations(range(size), 2)]
        moved = (levels.coupling * (coefficients - geometry.estimate)).sum(axis=-1)
        effect, own = _effects([[x * sds[i] for x in row] for i, row in enumerate(root)], levels, moved, z)
        density += own
        dims = (f"{name}_{k}_level", f"{name}_{k}_term")
        model.add_coords(dict(zip(dims, (sample.levels[part.group], part.design.names), strict=True)))
        effects.append(pm.Deterministic(effects_name(name, k), effect, dims=dims))
    model.add_coords({f"{name}_parameter": regression.parameter_names[: regression.estimate_count]})
    pm.Deterministic(name, pt.concatenate(values), dims=f"{name}_parameter")
    pm.Potential(f"{name}_prior", density)
    pm.Potential(f"{name}_likelihood", _LogLikelihood(likelihood)(coefficients, *effects)[0])
    return starts


def effects_name(rate: str, term: int) -> str:
    return f"{rate}_effects_{term}"


def sample(
    priors: Sequence[Priors],
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int,
    seed: int,
    target: float,
    progress: bool,
) -> Any:
    """ArviZ data with a variable for each rate's parameters, and one for each of its random terms; None if no rates."""
    if not priors:
        return None
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)  # Its messages are replaced by warnings of ours.
    try:
        with pm.Model() as model, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            starts = {name: value for each in priors for name, value in _add_rate(model, each).items()}
            return pm.sample(
                draws, tune=tune, chains=chains, cores=cores, random_seed=seed, initvals=starts, nuts_sampler="pymc",
                init="jitter+adapt_diag", target_accept=target, progressbar=progress, compute_convergence_checks=False,
                var_names=[variable.name for variable in model.deterministics],
            )  # fmt: skip
    except (pm.exceptions.SamplingError, FloatingPointError) as error:
        raise FitError(f"The sampler could not run: {error}. Simplify the rates, or give tighter priors.") from None
    finally:
        logger.setLevel(level)


def with_rate(data: Any, rate: str, names: Sequence[str], values: Array) -> Any:
    """The data with a rate that was sampled elsewhere, as (chains, draws, parameters)."""
    dimension = f"{rate}_parameter"
    labels = {"chain": range(len(values)), "draw": range(values.shape[1]), dimension: list(names)}
    if data is None:
        return _arviz_data(posterior=xr.Dataset({rate: xr.DataArray(values, labels, list(labels))}))
    data.posterior[rate] = xr.DataArray(values, labels, list(labels))
    return data


def _arviz_data(**groups: Any) -> Any:
    return az.InferenceData(**groups) if _OLD_ARVIZ else xr.DataTree.from_dict(groups)


def diagnose(data: Any, rates: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Each sampled parameter's R-hat and effective sample size. Poor ones, and divergences, are warnings."""
    found, kept = {}, data.posterior.sizes["chain"] * data.posterior.sizes["draw"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for rate in rates:
            values = data.posterior[rate]
            for name, chains in zip(values[f"{rate}_parameter"].values, np.moveaxis(values.values, -1, 0), strict=True):
                if np.ptp(chains) > 0:
                    ess = min(az.ess(chains, method="bulk"), az.ess(chains, method="tail", prob=(0.05, 0.95)))
                    found[f"{rate}.{name}"] = (float(az.rhat(chains, method="rank")), float(ess))
    if poor := [f"{name} ({rhat:.3f})" for name, (rhat, _) in found.items() if rhat > _WORST_RHAT]:
        warn(
            "r-hat",
            f"The chains disagree: R-hat is above {_WORST_RHAT} for {listing(poor, 5)}. Ask for over {kept:,} draws.",
        )
    if poor := [f"{name} ({ess:.0f})" for name, (_, ess) in found.items() if ess < _LEAST_ESS]:
        warn(
            "effective-size",
            f"The effective sample size is under {_LEAST_ESS} for {listing(poor, 5)}. Ask for over {kept:,} draws.",
        )
    if hasattr(data, "sample_stats") and (divergent := int(data.sample_stats["diverging"].sum())):
        warn(
            "divergences",
            f"{divergent:,} transitions diverged, so the draws may be biased. Raise target_accept to 0.99, or give "
            "the SDs of random effects tighter priors.",
        )
    return found


def leave_one_out(log_likelihood: Array) -> tuple[Array, Array]:
    """From (chains, draws, rows), each row's PSIS-LOO log predictive density and its Pareto k."""
    groups = {
        "posterior": xr.Dataset({"total": (("chain", "draw"), log_likelihood.sum(axis=-1))}),
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "row"), log_likelihood)}),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = az.loo(_arviz_data(**groups), pointwise=True)
    return np.asarray(result.loo_i if _OLD_ARVIZ else result.elpd_i), np.asarray(result.pareto_k)
