"""The posterior as a PyMC model, for users to draw, extend and sample. It works with PyMC 5 and 6.

Every variable has its prior, so the model can be simulated too. Random effects are in the coordinates of ``geometry``.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.problem import Problem
from ipmstats.uncertainty.posterior import likelihood
from ipmstats.uncertainty.posterior.extra import library
from ipmstats.uncertainty.posterior.geometry import Geometry, geometry_of, standardised_effects
from ipmstats.uncertainty.posterior.priors import SD_TAILS, correlation_root, correlations, partial_correlation_shapes
from ipmstats.uncertainty.posterior.symbols import LEAVES, Symbol, translate
from ipmstats.uncertainty.posterior.targets import Joint, Separate, Target
from ipmstats.uncertainty.posterior.to_arviz import observed_rows
from ipmstats.uncertainty.posterior.variables import RateVariables
from ipmstats.uncertainty.posterior.with_detection import AUXILIARY_SD, auxiliary_positions

pm, pt, graph = library("pymc"), library("pytensor.tensor"), library("pytensor.graph")


def _log_ndtr(x: Any) -> Any:
    """Both branches are finite everywhere, or the one that is not taken would make the gradient NaN."""
    distance = pt.switch(x < 0, -x, x) * np.sqrt(0.5)
    return pt.switch(x < 0, pt.log(pt.erfcx(distance) / 2) - distance**2, pt.log1p(-pt.erfc(distance) / 2))


# The operations that PyTensor does not know by NumPy's or SciPy's name.
_IN_PYTENSOR: dict[str, Callable[..., Any]] = {
    "add": pt.add, "subtract": pt.sub, "multiply": pt.mul, "divide": pt.true_div, "negative": pt.neg,
    "absolute": pt.abs, "less": pt.lt, "greater": pt.gt, "equal": pt.eq, "where": pt.switch, "expit": pt.sigmoid,
    "log_expit": lambda x: -pt.softplus(-x),
    "ndtr": lambda x: pt.erfc(x * -np.sqrt(0.5)) / 2,
    "log_ndtr": _log_ndtr,
    "betaln": lambda a, b: pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(a + b),
}  # fmt: skip


def pymc_model(targets: Sequence[Target], *, merge_rows: bool) -> Any:
    with pm.Model(model=None) as model:
        for target in targets:
            if isinstance(target, Joint):
                _add_joint(model, target)
            else:
                _add_separate(model, target, merge_rows)
    return model


def _in_pytensor(formula: Callable[..., Any], *inputs: Any) -> Any:
    """A formula of NumPy's functions, applied to PyTensor's variables."""

    def step(symbol: Symbol, *arguments: Any) -> Any:
        if symbol.operation in LEAVES:
            return symbol.value if symbol.operation == "input" else pt.constant(symbol.value, dtype="float64")
        return (_IN_PYTENSOR.get(symbol.operation) or getattr(pt, symbol.operation))(*arguments)

    return translate([formula(*(Symbol("input", value=x) for x in inputs))], step)[0]


class _InNumPy(graph.Op):  # type: ignore[name-defined]
    """A log-density with no formula. ``function`` gives it, and then its derivatives by each input."""

    def __init__(self, function: Callable[..., Sequence[Array]], *, by_row: bool) -> None:
        self.function, self.by_row = function, by_row

    def make_node(self, *inputs: Any) -> Any:
        value = inputs[0].type() if self.by_row else pt.dscalar()
        return graph.Apply(self, list(inputs), [value, *(x.type() for x in inputs)])

    def perform(self, node: Any, inputs: Sequence[Array], outputs: Any) -> None:
        with np.errstate(all="ignore"):
            for output, value in zip(outputs, self.function(*inputs), strict=True):
                output[0] = np.array(value, dtype=float)

    def grad(self, inputs: Sequence[Any], gradients: Sequence[Any]) -> list[Any]:
        return [gradients[0] * slope for slope in self(*inputs)[1:]]


def _product(matrix: Array, vector: Any) -> Any:
    """As a sum of products, because PyTensor's dot falls back on Python where it finds no BLAS to link."""
    return (matrix * vector).sum(axis=-1)


def _add_coefficients(model: Any, rate: RateVariables) -> Any:
    priors, names = rate.priors, rate.estimates
    found: list[Any] = [pt.constant(x, dtype="float64") for x in np.nan_to_num(rate.held)]
    sd_names = iter(rate.smooth_sds)
    for number, smooth in enumerate(priors.smooths):
        sds = [pm.HalfStudentT(next(sd_names), nu=SD_TAILS, sigma=x) for x in smooth.scales]
        z = pm.Normal(f"{rate.name}_smooth_{number}_z", shape=len(smooth.positions))
        own = z / pt.sqrt(sum(penalty / sd**2 for penalty, sd in zip(smooth.penalties, sds, strict=True)))
        for j, k in enumerate(smooth.positions):
            found[k] = pm.Deterministic(names[k], own[j])
    free = np.flatnonzero(priors.free & rate.sampled)
    is_centred = np.count_nonzero(priors.centring, axis=1) > 1
    for k in sorted(free, key=is_centred.__getitem__):
        name = f"{names[k]}_centred" if is_centred[k] else names[k]
        found[k] = pm.Normal(name, priors.means[k], priors.sds[k])
        if is_centred[k]:
            others = (priors.centring[k, j] * found[j] for j in np.flatnonzero(priors.centring[k]) if j != k)
            found[k] = pm.Deterministic(names[k], found[k] - sum(others))
    for name, (parameter, intercept) in rate.natural.items():
        inverse_link = functools.partial(rate.regression.family.inverse_link, parameter)
        pm.Deterministic(name, _in_pytensor(inverse_link, model[intercept]))
    return pt.stack(found)


def _add_effects(model: Any, rate: RateVariables, k: int, coefficients: Any, geometry: Geometry | None) -> list[Any]:
    """One random term. With no geometry, its effects are plainly non-centred."""
    part, scales, names = rate.regression.random[k], rate.priors.scales[k], rate.effects[k]
    size, dimension = len(scales), rate.level_dimension(k)
    model.add_coord(dimension, list(rate.levels[k]))
    sds = [pm.HalfStudentT(x, nu=SD_TAILS, sigma=y) for x, y in zip(rate.estimates[part.sds], scales, strict=True)]
    shapes = partial_correlation_shapes(size)
    partials = 2 * pm.Beta(f"{rate.name}_{k}_partial", shapes, shapes, shape=len(shapes)) - 1 if size > 1 else None
    root = correlation_root(partials, size)
    for name, correlation in zip(rate.estimates[part.correlations], correlations(root), strict=True):
        pm.Deterministic(name, correlation)
    information, pull = np.zeros((len(rate.levels[k]), size, size)), [0.0] * size
    if geometry is not None:
        own, change = geometry.levels[k], coefficients - geometry.estimate
        information, pull = (
            own.information,
            [own.pull[:, i] - _product(own.coupling[:, i], change) for i in range(size)],
        )
    a = [[sds[i] * root[i][j] if j <= i else 0.0 for j in range(size)] for i in range(size)]

    def coordinate(i: int, mean: Any, sd: Any) -> Any:
        return pm.Normal(rate.estimates[part.sds][i].replace(".sd(", ".z(", 1), mean, sd, dims=dimension)

    effects = standardised_effects(a, information, pull, coordinate)
    return [pm.Deterministic(name, x, dims=dimension) for name, x in zip(names, effects, strict=True)]


def _add_separate(model: Any, target: Separate, merge_rows: bool) -> None:
    rate, sample = target.rate, target.rate.priors.rate.sample_fit.sample
    merged, coefficients = likelihood.Likelihood(sample.problem), _add_coefficients(model, rate)
    rows, geometry = merged.rows.without_empty(), geometry_of(merged, rate.priors)
    problem = rows.problem if merge_rows else sample.problem
    own = likelihood.by_predictor(problem, coefficients)
    inputs = [_product(design, own[k]) for k, design in likelihood.input_designs(problem)]
    for k, term in enumerate(problem.random):
        for column, effects in zip(term.design.T, _add_effects(model, rate, k, coefficients, geometry), strict=True):
            inputs[term.predictor] += column * effects[term.codes]
    if merge_rows:
        density = _log_density(problem, rows.weights, rows.spread, pt.constant(rows.response), *inputs)
        pm.Potential(rate.name, density.sum())
        return
    observed = observed_rows(target)
    model.add_coord(observed.dims[0], observed[observed.dims[0]].values)
    pm.CustomDist(
        rate.name,
        *inputs,
        logp=functools.partial(_log_density, problem, sample.weights, None),
        random=functools.partial(_simulate, problem),
        observed=observed.values,
        dtype=str(observed.dtype),
        dims=observed.dims,
    )


def _log_density(problem: Problem, weights: Array, spread: Array | None, y: Any, *inputs: Any) -> Any:
    def in_numpy(y: Array, *inputs: Array) -> list[Array]:
        value, slopes = likelihood.log_density_and_slopes(problem, y, inputs)
        return [value, np.full_like(y, np.nan), *slopes]

    def formula(y: Any, *inputs: Any) -> Any:
        return likelihood.log_density_formula(problem, y, inputs, spread)

    y = pt.cast(y, "float64")
    if likelihood.has_formula(problem.family):
        return weights * _in_pytensor(formula, y, *inputs)
    return weights * _InNumPy(in_numpy, by_row=True)(y, *inputs)[0]


def _simulate(problem: Problem, *inputs: Array, rng: np.random.Generator, size: Any = None) -> Array:
    with np.errstate(all="ignore"):
        eta = likelihood.predictors_from(problem, [np.broadcast_to(x, size or x.shape) for x in inputs])
        return problem.family.sample(rng, likelihood.natural_parameters(problem, eta))


def _add_joint(model: Any, target: Joint) -> None:
    joint = target.block.joint
    for rate in target.rates:
        coefficients = _add_coefficients(model, rate)
        for k in range(len(rate.levels)):
            _add_effects(model, rate, k, coefficients, None)
    if len(places := auxiliary_positions(joint)):
        model.add_coord(f"{target.auxiliary}_coordinate", places)
        auxiliary = pm.Normal(target.auxiliary, 0, AUXILIARY_SD, dims=f"{target.auxiliary}_coordinate")
        for name, value in target.auxiliary_parameters(auxiliary).items():
            pm.Deterministic(name, value)

    def of_histories(x: Array) -> list[Any]:
        found = joint.problem.likelihood(x, joint.weights)
        return [np.nan_to_num(joint.weights @ found.logs, nan=-np.inf), found.gradient]

    terms, constant = target.coordinates()
    x = constant + sum(_product(matrix, model[name]) for name, matrix in terms)
    pm.Potential(target.name, _InNumPy(of_histories, by_row=False)(x)[0])
