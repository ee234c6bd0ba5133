"""How an estimate, or a rate fitted to totals, moves with the regressions of the same individuals.

Recruits per seed divide by the seeds that were counted, and the regression of seeds predicts those same seeds. Their
errors cancel in the kernel. A bootstrap keeps that by refitting both to one resample; draws that take each block by
itself need it put back. For each coefficient we find the smallest reweighting of the individuals that moves it, from
their scores, and see how far that reweighting moves the estimate. A regression of totals has a likelihood of its own,
given those totals, so it follows only the rates whose predictions are in them. Whatever is corrected for the
individuals that were missed follows the parameters of that correction too.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from ipmstats.arrays import Array
from ipmstats.errors import collect
from ipmstats.fitted.blocks import ParameterBlock, RefitError, RegressionBlock, TableResample
from ipmstats.fitted.joint_block import JointBlock
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.units import SamplingUnits, default_units
from ipmstats.uncertainty.bootstrap.replicates import Replicates, ResampledTables

_WEIGHT_STEP = 0.1  # The most that a finite difference changes any individual's weight.
_STEP = 0.01  # That for a coefficient, in standard errors.


class Dependence(NamedTuple):
    """positions: the parameters that follow others. slopes: (positions, all parameters).
    own: the share of each one's own error that the others do not explain, in standard deviations.
    ratios: whether they are estimates, which are moved on the log scale so that they stay positive.
    """

    positions: Array
    slopes: Array
    own: Array
    ratios: bool


class _Scores(NamedTuple):
    """Of the coefficients of some regressions' means. by_unit: (units, positions)."""

    positions: Array
    by_unit: sparse.csc_array
    information: Array


def coupled_draws(fitted: FittedModel, vectors: Array) -> Array:
    """Draws in which each block was drawn by itself, with the dependence among them."""
    estimate = fitted.estimate
    changes, vectors = np.nan_to_num(vectors - estimate), vectors.copy()
    for positions, slopes, own, ratios in _dependences(fitted):
        centre, drawn, pull = estimate[positions], vectors[:, positions], changes @ slopes.T
        vectors[:, positions] = centre + own * (drawn - centre) + pull
        for j in np.flatnonzero(ratios & (drawn > 0).all(axis=0) & (centre > 0)):
            moved = centre[j] * (drawn[:, j] / centre[j]) ** own[j] * np.exp(pull[:, j] / centre[j])
            vectors[:, positions[j]] = np.minimum(moved, 1.0 if drawn[:, j].max() <= 1 else np.inf)
    return vectors


def coupled_directions(fitted: FittedModel, directions: Array) -> Array:
    """The same, to first order, for changes of the vector."""
    coupled = directions.copy()
    for positions, slopes, own, _ in _dependences(fitted):
        coupled[:, positions] = own * directions[:, positions] + directions @ slopes.T
    return coupled


def _dependences(fitted: FittedModel) -> list[Dependence]:
    if "dependences" not in fitted.memo:
        with collect(), np.errstate(all="ignore"):
            fitted.memo["dependences"] = list(_find(fitted)) if fitted.census else []
    found: list[Dependence] = fitted.memo["dependences"]
    return found


def _find(fitted: FittedModel) -> Iterator[Dependence]:
    model, layout = fitted.description, fitted.vital.layout
    regressions = [x for x in fitted.blocks if isinstance(x, RegressionBlock) and x.table not in fitted.totals]
    pools = default_units(fitted.sampled_tables(fitted.rates), model.environment.by)
    for block in (block for block in fitted.blocks if block not in fitted.joint_blocks):
        if isinstance(block, RegressionBlock) and block in regressions and not block.rate.is_corrected:
            continue
        rates = {layout.owners[position] for position in block.positions}
        tables = {model.sampled_table(model.estimated[name]) for name in rates}
        for units in (units for units in pools if tables & units.codes.keys()):
            leaders = [x for x in regressions if x.table in units.codes and x.rate.name in fitted.dependencies.used]
            try:
                yield _dependence(fitted, block, units, leaders)
            except RefitError:  # It stays independent, which errs on the wide side.
                continue


def _dependence(
    fitted: FittedModel, block: ParameterBlock, units: SamplingUnits, leaders: list[RegressionBlock]
) -> Dependence:
    predicted, rng = Replicates.predicted_rates(fitted), np.random.default_rng(0)
    joint = [each for each in fitted.joint_blocks if each.table in units.codes]

    def refit(weights: Array, vector: Array) -> Array:
        sampled: Mapping[str, TableResample] = {
            name: TableResample(weights[codes]) for name, codes in units.codes.items()
        }
        return block.refit(ResampledTables(dict(sampled), fitted.totals, predicted, vector, joint), rng)

    estimate, even = fitted.estimate, np.ones(len(units))
    centre, slopes = refit(even, estimate), np.zeros((len(block.positions), len(estimate)))
    own, is_regression = np.ones(len(centre)), isinstance(block, RegressionBlock)
    if (leaders or joint) and not is_regression:
        positions, scores, information = _scores(leaders, joint, units)
        covariances = []
        for column in range(len(positions)):
            direction = scores[:, [column]].toarray().ravel()
            step = _WEIGHT_STEP / (np.abs(direction).max() or 1.0)
            covariances.append((refit(even + step * direction, estimate) - centre) / step)
        covariance = np.nan_to_num(np.array(covariances).T)
        by_score = covariance @ _inverse((scores.T @ scores).toarray())
        slopes[:, positions] = by_score @ information
        own = np.sqrt(1 - np.nan_to_num((by_score * covariance).sum(axis=1) / np.diag(block.covariance)).clip(0, 1))
    of_totals = fitted.table_name(fitted.vital.layout.owners[block.positions[0]]) in fitted.totals
    direct = {*(predicted if of_totals else ()), *(rate for each in joint for rate in each.rates)}
    for rate in sorted(direct):
        span = fitted.vital.layout.slices[rate]
        errors = np.sqrt(np.diag(fitted.regressions[rate].covariance))
        for position, error in zip(range(span.start, span.stop), errors, strict=True):
            if (step := min(_STEP * error, _STEP)) > 0:
                moved = estimate + step * (np.arange(len(estimate)) == position)
                slopes[:, position] += np.nan_to_num(refit(even, moved) - centre) / step
    if isinstance(block, RegressionBlock):  # Its SDs and correlations must stay valid.
        slopes[block.rate.regression.coefficient_count : block.rate.regression.estimate_count] = 0.0
    return Dependence(block.positions, slopes, own, not is_regression)


def _inverse(gram: Array) -> Array:
    scale = np.sqrt(np.diag(gram))
    scale = np.outer(*[np.where(scale > 1e-6, scale, np.inf)] * 2)
    return np.linalg.pinv(gram / scale, 1e-10, hermitian=True) / scale


def _scores(blocks: list[RegressionBlock], joint: list[JointBlock], units: SamplingUnits) -> _Scores:
    positions, by_unit, information = [], [], []
    for each in joint:
        used, rows, scores, known = each.joint.scores_by_row(each.used)
        summed = sparse.csr_array(
            (np.ones(len(rows)), (units.codes[each.table][rows], range(len(rows)))), (len(units), len(rows))
        )
        positions.append(each.positions[used])
        by_unit.append(sparse.csr_array(summed @ scores))
        information.append(known)
    for block in blocks:
        own, design, first, second = block.rate.sample_fit.scores()
        rows = np.arange(len(first))
        summed = sparse.csr_array((first, (units.codes[block.table][block.rate.rows], rows)), (len(units), len(rows)))
        positions.append(block.positions[own])
        by_unit.append(summed @ design)
        information.append(-(design.T @ design.multiply(second[:, None])).toarray())
    return _Scores(
        np.concatenate(positions), sparse.csc_array(sparse.hstack(by_unit)), scipy.linalg.block_diag(*information)
    )
