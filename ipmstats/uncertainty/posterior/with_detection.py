"""The posterior of the rates that are fitted together with detection.

With the likelihood replaced by a quadratic, the coefficients and effects are normal given the SDs and correlations, and
can be integrated out. Proposals are reversible for that surrogate: a random walk in the SDs, and an autoregressive step
in the standardised rest. Each is accepted by the ratio of the true likelihood to the quadratic, so the chain is exact
(Liu 2001, section 9.4), and takes one likelihood and no gradient for a step.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ipmstats.arrays import Array
from ipmstats.model.regression import DETECTION
from ipmstats.rates.detection.joint_fit import JointFit
from ipmstats.rates.detection.parameters import Effects, Part
from ipmstats.rates.detection.shares import detection_share
from ipmstats.uncertainty.posterior.priors import (
    Draw,
    Priors,
    correlation_root,
    log_sd_density,
    partial_correlation_shapes,
    priors_for,
)

AUXILIARY_SD = 2.5  # Of the normal prior of the logits of recovery and of moves among classes.
_WALKS, _BATCH, _MOST_THINNING = 3, 25, 20


def detection_priors(joint: JointFit, given: Mapping[str, Any]) -> Priors:
    """``given`` are those of the survival rate, among which these have the prefix 'detection.'."""
    named, prefix = {**joint.problem.study.survival.priors, **given}, f"{DETECTION}."
    own = {name.removeprefix(prefix): x for name, x in named.items() if name.startswith(prefix)}
    return priors_for(detection_share(joint), own)


def auxiliary_positions(joint: JointFit) -> Array:
    """The coordinates that belong to no regression, and have a standard prior."""
    fixed = joint.search.fixed
    return fixed[~np.isin(fixed, np.concatenate([part.coefficients for part in joint.problem.parts.values()]))]


class State(NamedTuple):
    """The search's coordinates and spreads, and the latter as the chain moves them."""

    x: Array
    spreads: Array
    free: Array


class _Spread(NamedTuple):
    """The prior of one set of effects, on the logs of its SDs and Fisher's z of its partial correlations.

    units: what turns an SD into one of the search's coordinates.
    """

    effects: Effects
    scales: Array
    units: Array

    @property
    def shapes(self) -> Array:
        return partial_correlation_shapes(len(self.scales) if self.effects.penalties is None else 0)

    def spreads(self, free: Array) -> Array:
        count = len(self.scales)
        sds = np.exp(free[:count]) * self.units
        if self.effects.penalties is not None:
            return sds
        return (sds[:, None] * np.array(correlation_root(np.tanh(free[count:]), count)))[np.tril_indices(count)]

    def log_density(self, free: Array) -> float:
        logs, angles = free[: len(self.scales)], free[len(self.scales) :]
        return float(log_sd_density(logs, self.scales).sum() - 2 * self.shapes @ np.log(np.cosh(angles)))


class _Surrogate(NamedTuple):
    """At some SDs, in which x is ``mean + root @ z``. ``log_density`` is that of the SDs."""

    free: Array
    spreads: Array
    mean: Array
    root: Array
    log_density: float


class JointPosterior:
    """``priors`` has those of each of the problem's parts."""

    def __init__(self, joint: JointFit, priors: Mapping[str, Priors]) -> None:
        self._joint, parameters, point = joint, joint.problem.parameters, joint.point
        precision, pull = np.zeros((len(point.x),) * 2), np.zeros(len(point.x))
        spreads: dict[Effects, _Spread] = {}
        plain = np.isin(np.arange(len(point.x)), auxiliary_positions(joint))
        for name, part in joint.problem.parts.items():
            own = priors[name]
            scaled = (own.centring / own.sds[:, None])[own.free]
            rows = scaled @ parameters.basis[part.coefficients]
            precision += rows.T @ rows
            pull += rows.T @ ((own.means / own.sds)[own.free] - scaled @ parameters.start[part.coefficients])
            spreads |= {each.effects: each for each in self._spreads_of(part, own)}
        precision += np.diag(plain / AUXILIARY_SD**2)
        self._spreads = [spreads[each] for each in joint.search.effects]
        self._information = joint.data_information + precision
        self._pull = pull + point.gradient + joint.data_information @ point.x

    def _spreads_of(self, part: Part, priors: Priors) -> list[_Spread]:
        basis = self._joint.problem.parameters.basis.diagonal()
        found = [_Spread(x, own, 1 / basis[x.positions[0]]) for x, own in zip(part.effects, priors.scales, strict=True)]
        for smooth in priors.smooths:
            positions = part.coefficients[smooth.positions]
            effects = next(x for x in self._joint.search.effects if np.array_equal(x.positions, positions))
            assert effects.penalties is not None
            ratios = effects.penalties.sum(axis=1) / (smooth.penalties @ basis[positions] ** 2)
            found.append(_Spread(effects, smooth.scales, np.sqrt(ratios)))
        return found

    def _by_spread(self, free: Array) -> list[tuple[_Spread, Array]]:
        pieces = np.split(free, np.cumsum([len(x.scales) + len(x.shapes) for x in self._spreads], dtype=int))
        return list(zip(self._spreads, pieces, strict=False))

    def draw(self, name: str, state: State) -> Draw:
        """One part's parameters."""
        parameters, part = self._joint.problem.parameters, self._joint.problem.parts[name]
        theta = parameters.theta(state.x)
        values = parameters.values(part, theta, self._joint.search.by_effects(state.spreads))
        smooths = [
            own for each, own in self._by_spread(state.free) if each.effects.positions.flat[0] in part.coefficients
        ]
        effects = [theta[each.positions] for each in part.effects]
        return Draw(values[: part.regression.estimate_count], effects, np.exp(np.concatenate([np.zeros(0), *smooths])))

    def _surrogate(self, free: Array) -> _Surrogate:
        pairs = self._by_spread(free)
        spreads = np.concatenate([np.zeros(0), *(each.spreads(own) for each, own in pairs)])
        mapping, curvature = self._joint.search.standardised(spreads, self._information)
        factor = np.linalg.cholesky(curvature)
        root = scipy.linalg.solve_triangular(factor, mapping.T, lower=True).T
        centre = self._pull @ root
        prior = sum(each.log_density(own) for each, own in pairs)
        return _Surrogate(
            free, spreads, root @ centre, root, centre @ centre / 2 - np.log(factor.diagonal()).sum() + prior
        )

    def _excess(self, x: Array) -> float:
        """The log-likelihood less the quadratic."""
        joint, change = self._joint, x - self._joint.point.x
        quadratic = joint.point.gradient @ change - change @ joint.data_information @ change / 2
        return float(np.nan_to_num(joint.weights @ joint.problem.likelihood(x).logs, nan=-np.inf) - quadratic)

    def _walk(self, state: _Surrogate, step: float, rng: np.random.Generator) -> _Surrogate:
        for _ in range(_WALKS * len(state.free)):
            free = state.free.copy()
            free[rng.integers(len(free))] += step * rng.standard_normal()
            if np.abs(free).max() < 15:
                trial = self._surrogate(free)
                state = trial if math.log(rng.random()) < trial.log_density - state.log_density else state
        return state

    def chain(self, tune: int, rng: np.random.Generator) -> Iterator[State]:
        """Draws without end. Steps are shortened, and thinned, if warm-up accepts few."""
        starts = (np.append(np.log(0.3 * x.scales), 0 * x.shapes) for x in self._spreads)
        state = self._surrogate(np.concatenate([np.zeros(0), *starts]))
        z, step, thinning, accepted = np.zeros(state.root.shape[1]), 1.0, 1, list[bool]()
        excess, tune = self._excess(state.mean), min(tune, 10 * _BATCH)
        while True:
            trial = self._walk(state, step, rng)
            moved = math.sqrt(1 - step**2) * z + step * rng.standard_normal(len(z))
            higher = self._excess(trial.mean + trial.root @ moved)
            accepted.append(math.log(rng.random()) < higher - excess)
            if accepted[-1]:
                state, z, excess = trial, moved, higher
            if len(accepted) <= tune and len(accepted) % _BATCH == 0:
                share = np.mean(accepted[-_BATCH:])
                step = min(1.0, step * (0.7 if share < 0.3 else 1.2))
                memory = 1 - np.mean(accepted[-4 * _BATCH :]) * (1 - math.sqrt(1 - step**2))
                thinning = min(math.ceil(1 / (1 - memory + 1e-9) - 0.2), _MOST_THINNING)
            elif len(accepted) > tune and len(accepted) % thinning == 0:
                yield State(state.mean + state.root @ z, state.spreads, state.free)
