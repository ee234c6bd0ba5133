"""The individuals that a census missed, and which of those first seen are recruits.

Each sighting stands for 1 / p individuals. So those first seen at a census imply 1 / p - 1 others that stayed unmarked,
and the model says how many of those are alive a census later, and at what sizes. The unmarked then are a mixture of
them and of recruits, whose number at each census and whose normal distribution of size are found by EM.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from ipmstats.arrays import Array
from ipmstats.census.correction import Correction
from ipmstats.census.sightings import UNSOUGHT
from ipmstats.model.census_totals import NEXT
from ipmstats.model.expression import Expression
from ipmstats.model.operations import is_missing
from ipmstats.rates.bases import evaluate, label_levels, level_positions
from ipmstats.rates.detection.confounding import moved_by
from ipmstats.rates.detection.hidden_states import HiddenStates
from ipmstats.rates.detection.joint_fit import JointFit
from ipmstats.rates.detection.likelihood import Batch
from ipmstats.rates.detection.parameters import predictors_at
from ipmstats.rates.detection.problem import inputs
from ipmstats.rates.detection.steps import NONE

_ROUNDS = 100  # A fixed number, so that the result is a smooth function of the parameters.
_SLIPS = 0.005


class Missed:
    """Gives the table's ``Correction`` for any parameters. ``derived`` are the table's derived columns, in order."""

    def __init__(self, joint: JointFit, derived: Mapping[str, Expression]) -> None:
        self.joint, self._problem, self._sightings = joint, joint.problem, joint.problem.study.sightings
        self._older, self._marked = self._find_marks(derived)
        sightings, variables = self._sightings, self._problem.variables
        self._rows = np.argsort(sightings.own)[(sightings.own < 0).sum() :]
        self._traits = frozenset(variables.roots(inputs(self._problem.study.detection)) - variables.by_census)

    @functools.cached_property
    def at_estimate(self) -> Correction:
        return self.correction({}, None)

    def correction(self, values: Mapping[str, Array], weights: Array | None) -> Correction:
        """``values`` has the rates' parameters, and ``weights`` one for each row of the table."""
        sightings, theta = self._sightings, self.joint.theta(values)
        (matrix, offset), measured = self._design, self._problem.variables.measured
        counts = 1 / expit(matrix @ theta + offset)
        usual = pd.Series(counts[measured]).groupby(sightings.census[measured]).mean()
        counts[~measured] = usual.reindex(sightings.census[~measured]).fillna(np.nanmean(counts[measured]))
        later = np.pad(sightings.rows, ((0, 0), (0, 1)), constant_values=NONE)[
            sightings.individual, sightings.census + 1
        ]
        newborn = np.ones(len(counts))
        if self._marked.any():
            drawn = np.append(np.ones(len(self._rows)) if weights is None else weights, 1.0)[sightings.own]
            newborn[self._marked] = self._newborn(theta, np.nan_to_num(counts, nan=1.0), drawn)
        whole = Correction(counts, np.append(counts, 1.0)[later], newborn, self._older, self._traits)
        return whole.take(self._rows)

    @functools.cached_property
    def _design(self) -> tuple[sparse.csr_array, Array]:
        """That of detection for each row, whose offset is NaN if it has no estimate.

        A census that has none of its own, as the first has not, takes the mean of the others.
        """
        problem, census = self._problem, self._sightings.census
        rows = np.flatnonzero(problem.variables.measured)
        matrix, offset, known = self._design_in(rows, None)
        others, lacking = np.unique(census[rows[known]]), rows[~known]
        count = np.bincount(rows[known], minlength=len(census)).astype(float)
        for other in others if len(lacking) else ():
            more, more_offset, known = self._design_in(lacking, other)
            matrix, offset, count[lacking[known]] = matrix + more, offset + more_offset, count[lacking[known]] + 1
        with np.errstate(all="ignore"):
            return sparse.csr_array(sparse.diags_array(1 / np.maximum(count, 1)) @ matrix), offset / count

    def _design_in(self, rows: Array, census: int | None) -> tuple[sparse.csr_array, Array, Array]:
        """For these rows, as if at another ``census``; and 0 for all others. Also which of them have an estimate."""
        problem, variables, total = self._problem, self._problem.variables, len(self._sightings.census)
        part, names = problem.parts["detection"], inputs(problem.study.detection)
        known = variables.known(names, self._sightings.individual[rows], self._sightings.census[rows])
        if census is not None:
            moved = variables.known(names, self._sightings.individual[rows], np.full(len(rows), census))
            known |= {name: moved[name] for name in variables.by_census & moved.keys()}
        values = variables.values(names, known, variables.size_of[rows], variables.class_of[rows])
        usable = ~np.any([np.zeros(len(rows), dtype=bool), *(is_missing(values[name]) for name in names)], axis=0)
        for factor, basis in part.regression.bases.items():
            if basis.levels is not None:
                labels, codes = label_levels(evaluate(factor.expression, values, basis.constants["aggregates"]))
                usable &= level_positions(labels, basis.levels)[codes] >= 0
        matrix, offset = sparse.csr_array((total, len(problem.parameters))), np.zeros(total)
        if usable.any():
            predictor = predictors_at(part, {name: x[usable] for name, x in values.items()}, int(usable.sum()))["mu"]
            own = predictor.matrix(len(problem.parameters))
            kept = np.flatnonzero(~moved_by(problem, self.joint.flat.confounded, own))
            usable[usable] = np.isin(np.arange(own.shape[0]), kept)
            spread = sparse.csr_array((np.ones(len(kept)), (rows[usable], kept)), (total, own.shape[0]))
            matrix, offset = spread @ own, spread @ predictor.offset
        return matrix, offset, usable

    def _find_marks(self, derived: Mapping[str, Expression]) -> tuple[dict[str, Array], Array]:
        """A column marks first sightings if it has one value in them after the first census, and never else."""
        sightings, older = self._sightings, {}
        marked, columns = np.zeros(sightings.whole.size, dtype=bool), sightings.whole.columns
        for name, values in columns.items():
            known = (sightings.census > 0) & ~is_missing(values)
            first, others = (
                pd.Series(values[known & own]).value_counts() for own in (sightings.first, ~sightings.first)
            )
            if name.endswith(NEXT) or name[0] == "`" or first.empty or others.empty:
                continue
            if first.iloc[0] >= (1 - _SLIPS) * first.sum() and others.get(first.index[0], 0) <= _SLIPS * others.sum():
                own = known & sightings.first
                older[name], marked = np.where(own, np.array(others.index[0], dtype=values.dtype), values), marked | own
        for name, expression in derived.items():
            if name not in older and not expression.names.isdisjoint(older):
                older[name] = np.broadcast_to(expression.evaluate({**columns, **older}), len(marked))
        return older, marked

    @functools.cached_property
    def _unmarked(self) -> tuple[Array, Array, Batch | None]:
        """The first sightings that stand for others whose plot was searched next time, and those that were released."""
        sightings = self._sightings
        rows = np.flatnonzero(sightings.first & (sightings.census < len(sightings.times) - 1))
        sought = sightings.records[sightings.individual[rows], sightings.census[rows] + 1] != UNSOUGHT
        rows = rows[sought | sightings.removed[rows]]
        steps = self._problem.step_of[rows]
        return (
            rows,
            rows[steps != NONE],
            self._problem.batch(steps[steps != NONE], to_mesh=True) if (steps != NONE).any() else None,
        )

    def _newborn(self, theta: Array, counts: Array, drawn: Array) -> Array:
        problem, census, censuses = self._problem, self._sightings.census, len(self._sightings.times)
        variables, states = problem.variables, problem.states
        rows, released, batch = self._unmarked
        unseen, earlier = drawn * (counts - 1), np.zeros((censuses, len(states.size)))
        if batch is not None:
            wanted, have = (np.bincount(census[x], unseen[x], censuses) for x in (rows, released))
            scaled = (
                unseen[released] * np.divide(wanted, have, out=np.zeros(censuses), where=have > 0)[census[released]]
            )
            by_census = sparse.csr_array(
                (scaled, (census[released] + 1, np.arange(len(scaled)))), (censuses, len(scaled))
            )
            earlier = by_census @ problem.likelihood.arrivals(theta, batch)
        new = np.flatnonzero(self._marked)
        weights, measured = (drawn * counts)[new], variables.measured[new]
        state = states.nearest(variables.size_of[new[measured]], variables.class_of[new[measured]])
        found = np.zeros_like(earlier)
        np.add.at(found, (census[new[measured]], state), weights[measured])
        total, with_state = np.bincount(census[new], weights, censuses), found.sum(axis=1)
        found *= np.divide(total, with_state, out=np.zeros(censuses), where=with_state > 0)[:, None]
        shares = share_of_recruits(found, earlier, states)
        with np.errstate(all="ignore"):
            overall = np.where(with_state > 0, (shares * found).sum(axis=1), total - earlier.sum(axis=1)) / total
        newborn = np.nan_to_num(overall, nan=1.0, neginf=0.0).clip(0, 1)[census[new]]
        newborn[measured] = shares[census[new[measured]], state]
        return newborn


def share_of_recruits(found: Array, earlier: Array, states: HiddenStates) -> Array:
    """(censuses, states), from the unmarked that were ``found`` there and those expected of ``earlier`` arrivals."""
    if len(states.size) == 1:
        return (1 - earlier / np.maximum(found, 1e-300)).clip(0, 1)
    shares, position = (1 - earlier / np.maximum(found, 1e-300)).clip(0.01, 1), states.position
    for _ in range(_ROUNDS):
        recruits = shares * found
        by_state = recruits.sum(axis=0) + 1e-300
        mean = by_state @ position / by_state.sum()
        variance = max(by_state @ (position - mean) ** 2 / by_state.sum(), 0.1)
        density = np.exp(-((position - mean) ** 2) / (2 * variance)) * np.bincount(states.kind, by_state)[states.kind]
        expected = np.outer(recruits.sum(axis=1), density / density.sum()) + 1e-300
        shares = expected / (expected + earlier)
    return shares
