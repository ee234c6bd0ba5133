"""Weakly informative priors, scaled to the data, and the user's own."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import ModelError, listing, suggest
from ipmstats.model.keys import Section
from ipmstats.model.regression import DETECTION
from ipmstats.rates.engine.problem import Problem
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.regression import Regression
from ipmstats.rates.sample import Sample
from ipmstats.uncertainty.posterior.likelihood import by_predictor

_WIDTH = 2.5
SD_TAILS = 3  # The degrees of freedom of the half-t prior on an SD.
LKJ = 2.0


class Draw(NamedTuple):
    """Of one regression, with any leading axes.

    estimates: the coefficients, SDs and correlations. effects: (levels, q) for each random term.
    """

    estimates: Array
    effects: Sequence[Array]
    smooth_sds: Array


class SmoothPrior(NamedTuple):
    """The penalised coefficients of one curve, which are normal with the precisions ``sds**-2 @ penalties``.

    The penalties are scaled so that an SD is about how far the curve strays from a straight line. Each SD has a name,
    and the scale of its half-t prior.
    """

    positions: Array
    penalties: Array
    names: tuple[str, ...]
    scales: Array


@dataclass(frozen=True, eq=False)
class Priors:
    """``centring @ coefficients`` is normal with ``means`` and ``sds``, so an intercept's prior is at the mean row.

    free: the coefficients that are sampled, but for those of ``smooths``. scales: those of the SDs of each random term.
    """

    rate: FittedRegression
    centring: Array
    means: Array
    sds: Array
    free: Array
    scales: tuple[Array, ...]
    words: Mapping[str, str]
    smooths: tuple[SmoothPrior, ...]

    @property
    def precision(self) -> Array:
        whitened = (self.centring / self.sds[:, None])[self.free][:, self.free]
        return whitened.T @ whitened

    def draw(self, rng: np.random.Generator, held: Array, levels: Sequence[int]) -> Draw:
        """``held`` has the coefficients that are not sampled, and ``levels`` the number in each random term."""
        coefficients, of_smooths = np.nan_to_num(held), [np.zeros(0)]
        for smooth in self.smooths:
            of_smooths.append(smooth.scales * np.abs(rng.standard_t(SD_TAILS, len(smooth.scales))))
            coefficients[smooth.positions] = rng.normal(0, (of_smooths[-1] ** -2 @ smooth.penalties) ** -0.5)
        centred = rng.normal(self.means, self.sds) - self.centring[:, ~self.free] @ coefficients[~self.free]
        coefficients[self.free] = np.linalg.solve(self.centring[self.free][:, self.free], centred[self.free])
        estimates, effects = [coefficients], []
        for count, scales in zip(levels, self.scales, strict=True):
            shapes = partial_correlation_shapes(len(scales))
            root = correlation_root(2 * rng.beta(shapes, shapes) - 1, len(scales))
            sds = scales * np.abs(rng.standard_t(SD_TAILS, len(scales)))
            estimates += [sds, np.array(correlations(root))]
            effects.append(rng.standard_normal((count, len(scales))) @ np.transpose(root) * sds)
        return Draw(np.concatenate(estimates), effects, np.concatenate(of_smooths))


def log_sd_density(log_sd: Any, scale: Any) -> Any:
    """The half-t prior as a density of the log of the SD, less a constant."""
    return log_sd - (SD_TAILS + 1) / 2 * np.log1p((np.exp(log_sd) / scale) ** 2 / SD_TAILS)


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """Of numbers or symbols."""
    pairs = zip(left, right, strict=True)
    return sum((a * b for a, b in pairs if not any(isinstance(x, float) and x == 0 for x in (a, b))), 0.0)


def correlations(root: Sequence[Sequence[Any]]) -> list[Any]:
    """Those of a Cholesky factor, in the order of the parameters."""
    return [dot(a, b) for a, b in itertools.combinations(root, 2)]


def partial_correlation_shapes(size: int) -> Array:
    """Partial correlations that are 2 Beta(a, a) - 1 with these shapes make an LKJ correlation matrix."""
    return np.array([LKJ + (size - 2 - column) / 2 for row in range(size) for column in range(row)])


def correlation_root(partials: Any, size: int) -> list[list[Any]]:
    """The rows of the Cholesky factor, from partial correlations that are numbers or symbols."""
    rows, position = [], 0
    for row in range(size):
        entries, left = [], 1.0
        for _ in range(row):
            entries.append(partials[position] * left**0.5)
            left, position = left - entries[-1] ** 2, position + 1
        rows.append([*entries, left**0.5, *[0.0] * (size - row - 1)])
    return rows


def priors_for(rate: FittedRegression, given: Mapping[str, Any]) -> Priors:
    """``given`` overrides the priors in the model, which override the defaults. Both are by the rate's own names."""
    regression, sample = rate.regression, rate.sample_fit.sample
    sample = Sample.build(regression, sample.rows) if sample.tangent else sample  # Priors are for the yearly design.
    problem, names, count = sample.problem, regression.parameter_names, regression.coefficient_count
    starts = problem.family.start(problem.response, sample.weights, problem.known)
    # A link other than the identity is already on a scale at which 1 is a large effect.
    unit = (float(np.std(starts[0])) or 1.0) if regression.spec.link == "identity" else 1.0
    centring, means, sds = np.eye(count), np.zeros(count), np.empty(count)
    rows = rate.sample_fit.row_parameters()
    for k, (predictor, positions) in enumerate(
        zip(problem.predictors, by_predictor(problem, np.arange(count)), strict=True)
    ):
        design = predictor.design + (0.0 if predictor.by_mu is None else rows["mu"][:, None] * predictor.by_mu)
        spreads, width = design.std(axis=0), _WIDTH * (unit if k == 0 else 1.0)
        constant = spreads <= 1e-12 * np.abs(design).max(axis=0)
        sds[positions] = width / np.where(constant, 1.0, spreads)
        level = np.average(starts[k] - (0.0 if predictor.offset is None else predictor.offset), weights=sample.weights)
        if intercepts := np.flatnonzero(constant & (design[0] == 1)).tolist():
            centring[positions[intercepts[0]], positions] = design.mean(axis=0)
            means[positions[intercepts[0]]] = level
        else:  # The coefficients must carry the level themselves.
            sds[positions] = np.hypot(sds[positions], _WIDTH * level / np.maximum(np.abs(design).max(axis=0), 1e-300))
    scales = np.zeros(regression.estimate_count)
    for part, term in zip(regression.random, problem.random, strict=True):
        scales[part.sds] = (1.0 if term.predictor else unit) / np.where(
            np.ptp(term.design, axis=0) > 0, term.design.std(axis=0), 1.0
        )
    free = np.array([note not in ("fixed", "left out") for note in rate.sample_fit.record.notes[:count]])
    smooths = tuple(_smooth_priors(regression, problem, free, unit))
    for smooth in smooths:
        free[smooth.positions] = False
    of_smooths = {name: smooth.scales[j : j + 1] for smooth in smooths for j, name in enumerate(smooth.names)}
    known = [name for k, name in enumerate(names[: regression.estimate_count]) if scales[k] or (k < count and free[k])]
    for name, content in {**regression.spec.priors, **given}.items():
        if regression.detection and name.startswith(f"{DETECTION}."):
            continue
        place = f"rates.{rate.name}.priors.{name}"
        if name not in (allowed := [*known, *of_smooths]):
            raise ModelError(
                f"{place}: there is no such parameter with a prior. {suggest(name, allowed, 'parameters')}"
            )
        k = len(names) if name in of_smooths else names.index(name)
        keys = Section(place, content, ("mean", "sd") if k < count else ("scale",))
        if (width := keys.number("sd" if k < count else "scale")) <= 0:
            raise ModelError(f"{place}: the width of a prior must be above 0. To hold a coefficient, use 'fixed'.")
        if k < count:
            centring[k], means[k], sds[k] = np.eye(count)[k], keys.number("mean", 0.0), width
        elif name in of_smooths:
            of_smooths[name][:] = width
        else:
            scales[k] = width
    words = {}
    for k, name in enumerate(names[: regression.estimate_count]):
        if k >= count:
            words[name] = f"half-t({SD_TAILS}, scale {scales[k]:.3g})" if scales[k] else f"LKJ({LKJ:g})"
        else:
            where = ", at the mean of the covariates" if np.count_nonzero(centring[k]) > 1 else ""
            words[name] = f"normal({means[k]:.3g}, {sds[k]:.3g}){where}" if free[k] else f"held at {rate.values[k]:.3g}"
    for smooth in smooths:
        words |= {names[k]: f"normal about 0, as {listing(smooth.names)} allows" for k in smooth.positions}
    words |= {name: f"half-t({SD_TAILS}, scale {scale[0]:.3g})" for name, scale in of_smooths.items()}
    return Priors(
        rate, centring, means, sds, free, tuple(scales[part.sds] for part in regression.random), words, smooths
    )


def _smooth_priors(regression: Regression, problem: Problem, free: Array, unit: float) -> Iterator[SmoothPrior]:
    if not regression.curves:
        return
    design = np.hstack([predictor.design for predictor in problem.predictors])
    for curve in regression.curves:
        own = curve.penalties.any(axis=0) & free[curve.columns]
        positions, penalties = curve.columns.start + np.flatnonzero(own), curve.penalties[:, own]
        penalties = penalties[penalties.any(axis=1)]
        if not len(penalties):
            continue
        squares = (design[:, positions] ** 2).sum(axis=0) / design[:, positions].any(axis=1).sum()
        variances = (squares / np.where(penalties > 0, penalties, np.inf)).sum(axis=1, keepdims=True)
        names = tuple(f"sd({curve.name})" + f"[{j}]" * (len(penalties) > 1) for j in range(len(penalties)))
        scale = _WIDTH * (unit if positions[0] < regression.linear["mu"].coefficients.stop else 1.0)
        yield SmoothPrior(positions, penalties * variances, names, np.full(len(names), scale))
