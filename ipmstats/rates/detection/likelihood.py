"""The Cormack-Jolly-Seber likelihood with hidden states, and its gradient.

Let V be the chance of the rest of a piece of history, for each state at the start of a step. Then

    V = survival * R + (1 - survival) * D,    R = moves @ (record * V of the following step)

where ``record`` is the chance of what the next census says, given the state there, and D is that of all later records
for one that dies. This is worked backwards from the last census, and its derivatives forwards from the first.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, log_expit

from ipmstats.arrays import Array
from ipmstats.rates.detection.parameters import BY_MEAN, Parameters
from ipmstats.rates.engine.coordinates import slices
from ipmstats.rates.families.base import Family

SURVIVAL, GROWTH, DETECTION, RECOVERY, CLASS = "survival.mu", "growth.", "detection.mu", "recovery", "class "
IMPOSSIBLE = 1e-290
_STEP = 1e-7  # Of the differences by which moves are differentiated, in units of each predictor's scale.


@dataclass(frozen=True, eq=False)
class Batch:
    """Steps that all start at a point or all on the mesh, and end likewise.

    Arrays are by step, by state at the start and by state at the end, and have a length of 1 where all are alike.
    steps: their positions. chances: their rows among the V's of steps from the mesh, or None if they start at points.
    following: the same for the next step; None if they end at points.
    survival, moves, detection: their sites in those predictors.
    response, log_jacobian: growth's response for each move, and what turns its density into that of the size.
    kind: the class at the end. always, when_seen: the chance of the record is ``always + when_seen * detection``.
    """

    steps: Array
    chances: Array | None
    following: Array | None
    survival: Array
    moves: Array
    detection: Array
    response: Array
    log_jacobian: Array
    kind: Array
    always: Array
    when_seen: Array


class _Worked(NamedTuple):
    """What the derivatives need of one batch."""

    moves: Array
    record: Array
    later: Array
    rest: Array


class Evaluation(NamedTuple):
    """chances: for each step from a point, that of its piece of history. alive: the part of it in which it lives on."""

    chances: Array
    alive: Array
    gradient: Array | None

    @property
    def logs(self) -> Array:
        return np.log(np.maximum(self.chances, IMPOSSIBLE))


class Likelihood:
    """``batches`` are in order of use, so that each comes after those that follow it in time."""

    def __init__(
        self,
        parameters: Parameters,
        batches: Sequence[Batch],
        survival: Family,
        growth: Family | None,
        may_die: Array,
        recovery_counts: Array,
        states: int,
    ) -> None:
        self._parameters, self._batches, self._survival, self._growth = parameters, batches, survival, growth
        self._may_die, self._recovery_counts = may_die, recovery_counts
        predictors = parameters.predictors
        self.matrices = {name: predictor.matrix(len(parameters)) for name, predictor in predictors.items()}
        self._matrix = sparse.csr_array(sparse.vstack(list(self.matrices.values())))
        self._transposed = sparse.csr_array(self._matrix.T)
        self._offset = np.concatenate([predictor.offset for predictor in predictors.values()])
        self._slices = dict(zip(predictors, slices([len(each.offset) for each in predictors.values()]), strict=True))
        self._moving = [name for name in predictors if name.startswith((GROWTH, CLASS))]
        self._shape = (sum(len(batch.steps) for batch in batches if batch.chances is not None) + 1, states)

    def with_parameters(self, parameters: Parameters) -> Likelihood:
        """That of the same histories."""
        families, states = (self._survival, self._growth), self._shape[1]
        return Likelihood(parameters, self._batches, *families, self._may_die, self._recovery_counts, states)

    def predictors(self, theta: Array) -> dict[str, Array]:
        stacked = self._matrix @ theta + self._offset
        return {name: stacked[own] for name, own in self._slices.items()}

    def arrivals(self, theta: Array, batch: Batch) -> Array:
        """(steps, states): the chance of being alive in each state at the end of steps from points."""
        eta = self.predictors(theta)
        survival = self._survival.inverse_link("mu", eta[SURVIVAL][batch.survival])
        with np.errstate(all="ignore"):
            return survival * self._moves(batch, {name: eta[name][batch.moves] for name in self._moving})[:, 0]

    def __call__(self, x: Array, weights: Array | None = None) -> Evaluation:
        """With a weight for each step, also the gradient by x of the weighted sum of the logs."""
        with np.errstate(all="ignore"):
            eta = self.predictors(self._parameters.theta(x))
            survival, detection = self._survival.inverse_link("mu", eta[SURVIVAL]), expit(eta[DETECTION])
            logs = log_expit(np.outer(eta[RECOVERY], [1, -1])).ravel()
            dead = self._may_die * np.exp(self._recovery_counts @ logs)
            hidden, worked = np.ones(self._shape), []
            chances, alive = np.ones(len(dead)), np.ones(len(dead))
            for batch in self._batches:
                moves = self._moves(batch, {name: eta[name][batch.moves] for name in self._moving})
                record = batch.always + batch.when_seen * detection[batch.detection]
                later = np.ones((1, 1)) if batch.following is None else hidden[batch.following]
                rest, lives = _over_ends(moves, record * later), survival[batch.survival]
                whole = lives * rest + (1 - lives) * dead[batch.steps, None]
                if batch.chances is None:
                    chances[batch.steps], alive[batch.steps] = whole[:, 0], (lives * rest)[:, 0]
                else:
                    hidden[batch.chances] = whole
                worked.append(_Worked(moves, record, later, rest))
            if weights is None:
                return Evaluation(chances, alive, None)
            by_chance = np.where(chances > IMPOSSIBLE, weights / chances, 0.0)
            return Evaluation(chances, alive, self._gradient(eta, survival, dead, worked, by_chance))

    def _gradient(
        self, eta: Mapping[str, Array], survival: Array, dead: Array, worked: Sequence[_Worked], by_chance: Array
    ) -> Array:
        stacked, by_hidden, by_dead = np.zeros(len(self._offset)), np.zeros(self._shape), np.zeros(len(dead))
        by = {name: stacked[own] for name, own in self._slices.items()}
        for batch, (moves, record, later, rest) in zip(self._batches[::-1], worked[::-1], strict=True):
            by_whole = by_chance[batch.steps, None] if batch.chances is None else by_hidden[batch.chances]
            lives = survival[batch.survival]
            _add(by[SURVIVAL], batch.survival, by_whole * (rest - dead[batch.steps, None]))
            by_dead[batch.steps] = (by_whole * (1 - lives)).sum(axis=1)
            by_rest, own = by_whole * lives, {name: eta[name][batch.moves] for name in self._moving}
            ahead = record * later
            for name in self._moving:
                # Each state's moves rest on its own predictors alone, so one difference serves them all.
                step = _STEP * self._parameters.predictors[name].scale
                moved = _over_ends(self._moves(batch, own | {name: own[name] + step}), ahead)
                _add(by[name], batch.moves, by_rest * (moved - rest) / step)
            by_ahead = _over_starts(moves, by_rest)
            _add(by[DETECTION], batch.detection, by_ahead * later * batch.when_seen)
            if batch.following is not None:
                cells = batch.following[:, None] * self._shape[1] + np.arange(self._shape[1])
                _add(by_hidden.reshape(-1), cells, by_ahead * record)
        up, down = (self._survival.inverse_link("mu", eta[SURVIVAL] + step) for step in (1e-5, -1e-5))
        by[SURVIVAL] *= (up - down) / 2e-5
        by[DETECTION] *= expit(eta[DETECTION]) * expit(-eta[DETECTION])
        found, missed = ((by_dead * dead) @ self._recovery_counts).reshape(2, 2).T
        by[RECOVERY] += found * expit(-eta[RECOVERY]) - missed * expit(eta[RECOVERY])
        return (self._transposed @ stacked) @ self._parameters.basis

    def _moves(self, batch: Batch, eta: Mapping[str, Array]) -> Array:
        """The chance of each move to the mesh, or the density of each move to a point."""
        logs = batch.log_jacobian
        if (family := self._growth) is not None:
            parameters: dict[str, Array] = {}
            for name in family.parameters:
                linear = eta[GROWTH + name][..., None]
                if GROWTH + name + BY_MEAN in eta:
                    linear = linear + eta[GROWTH + name + BY_MEAN][..., None] * parameters["mu"]
                parameters[name] = family.inverse_link(name, linear)
            logs = family.log_density(batch.response, parameters) + logs
            logs[~(logs < np.inf)] = -np.inf
        moves = np.exp(logs)
        if classes := [x for name, x in eta.items() if name.startswith(CLASS)]:
            odds = np.exp(np.stack(classes, axis=-1) - np.max(classes, axis=0)[..., None])
            shares = np.take_along_axis(odds / odds.sum(axis=-1, keepdims=True), batch.kind, axis=-1)
            moves = moves * shares
        if batch.following is not None:
            moves = moves + IMPOSSIBLE  # One that would leave the mesh altogether lands anywhere on it.
            moves /= moves.sum(axis=-1, keepdims=True)
        return moves


def _over_ends(moves: Array, values: Array) -> Array:
    """(steps, starts), from values by step and end."""
    return values @ moves[0].T if len(moves) == 1 else np.einsum("nse,ne->ns", moves, values)


def _over_starts(moves: Array, values: Array) -> Array:
    return values @ moves[0] if len(moves) == 1 else np.einsum("nse,ns->ne", moves, values)


def _add(totals: Array, sites: Array, values: Array) -> None:
    np.add.at(totals, sites.ravel(), (values.sum(axis=0) if len(sites) == 1 else values).ravel())
