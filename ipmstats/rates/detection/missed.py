"""The individuals that a census missed, and which of those first seen are recruits.

Each sighting stands for 1 / p individuals. So those first seen at a census imply 1 / p - 1 others that stayed unmarked,
and the model says how many of those are alive a census later, and at what sizes. The unmarked then are a mixture of
them and of recruits, whose number at each census and whose normal distribution of size are found by EM.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from ipmstats.arrays import Array
from ipmstats.census.correction import Correction
from ipmstats.census.histories import evaluate_condition
from ipmstats.census.sightings import UNSOUGHT
from ipmstats.errors import warn
from ipmstats.model.census_totals import NEXT
from ipmstats.model.expression import Expression
from ipmstats.model.operations import is_missing
from ipmstats.model.tables import TableSpec
from ipmstats.rates.bases import evaluate, label_levels, level_positions
from ipmstats.rates.detection.confounding import moved_by
from ipmstats.rates.detection.hidden_states import HiddenStates
from ipmstats.rates.detection.joint_fit import JointFit
from ipmstats.rates.detection.likelihood import Batch
from ipmstats.rates.detection.parameters import predictors_at
from ipmstats.rates.detection.steps import NONE
from ipmstats.streams import stream

_ROUNDS = 100  # A fixed number, so that the result is a smooth function of the parameters.
_SLIPS = 0.005
_DRAWS = 16
_CLEARLY_BETTER = 6.0  # In log-likelihood.
_TINY = 1e-200


class Missed:
    """Gives the table's ``Correction`` for any parameters."""

    def __init__(self, joint: JointFit, spec: TableSpec) -> None:
        self.joint, self._problem, self._sightings = joint, joint.problem, joint.problem.study.sightings
        self._older, self._marked = self._find_marks(spec.columns)
        sightings, variables = self._sightings, self._problem.variables
        self._rows = np.argsort(sightings.own)[(sightings.own < 0).sum() :]
        self._traits = frozenset(variables.roots(self._problem.study.detection.inputs) - variables.by_census)
        self._certain = sightings.first & (evaluate_condition(spec.never_missed, sightings.whole) == 1)
        if spec.never_missed is None and self._marked.any() and self._shows_no_earlier_arrivals():
            self._certain = sightings.first
            warn(
                "never-missed",
                f"{sightings.whole.source}: new individuals seem never to be overlooked. If they were, some would have "
                "grown by the time they were first seen, but all are still the size of recruits. So the number of "
                f"recruits is not raised to allow for missed ones. If that is right, add never_missed = 1 to "
                f"[{spec.place}]. If recruits can be overlooked, add never_missed = 0.",
            )

    @functools.cached_property
    def at_estimate(self) -> Correction:
        return self.correction({}, None, sort_recruits=True)

    def plausible(self) -> list[Correction]:
        """The correction at some draws of the parameters, and of the rows, which show how uncertain it is."""
        rng, ends = stream(0, "corrections"), np.cumsum([len(own) for own in self.joint.places.values()])
        draws = (dict(zip(self.joint.places, np.split(x, ends), strict=False)) for x in self.joint.draws(rng, _DRAWS))
        return [self.correction(x, rng.exponential(size=len(self._rows)), sort_recruits=True) for x in draws]

    def correction(
        self, values: Mapping[str, Array], weights: Array | None, *, sort_recruits: bool = False
    ) -> Correction:
        """``values`` has the rates' parameters, and ``weights`` one for each row of the table.

        Unless a column marks first sightings, no rate asks which are recruits, so that takes ``sort_recruits``.
        """
        sightings, theta = self._sightings, self.joint.theta(values)
        counts, newborn = self._counts(theta), np.ones(sightings.whole.size)
        if (doubtful := self._marked & ~self._certain).any() and (self._older or sort_recruits):
            drawn = np.append(np.ones(len(self._rows)) if weights is None else weights, 1.0)[sightings.own]
            newborn[doubtful] = self._newborn(theta, counts, drawn)[doubtful[self._marked]]
        whole = Correction(counts, np.append(counts, 1.0)[sightings.next_row], newborn, self._older, self._traits)
        return whole.take(self._rows)

    def _counts(self, theta: Array) -> Array:
        """One that was not measured is taken to be like those that were."""
        (matrix, offset), measured, census = self._design, self._problem.variables.measured, self._sightings.census
        counts = 1 / expit(matrix @ theta + offset)
        usual = pd.Series(counts[measured]).groupby(census[measured]).mean()
        counts[~measured] = usual.reindex(census[~measured]).fillna(np.nanmean(counts[measured]))
        return np.where(self._certain, 1.0, counts)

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
        part, names = problem.parts["detection"], problem.study.detection.inputs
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
            kept = np.flatnonzero(
                ~moved_by(problem, self.joint.flat.confounded, own) & ~problem.parameters.undetermined(own)
            )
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
        return older, marked if older else sightings.first & sightings.sought_before

    @functools.cached_property
    def _unmarked(self) -> tuple[Array, Batch]:
        """The first sightings that stand for others whose plot was searched next time, and their first steps.

        One that was not measured is taken to be like one that was, and one that was not released to fare as the
        release that is nearest to it in time and state.
        """
        sightings, problem, variables = self._sightings, self._problem, self._problem.variables
        census, measured = sightings.census, variables.measured
        rows = np.flatnonzero(sightings.first & (census < len(sightings.times) - 1))
        rows = rows[(sightings.next_record[rows] != UNSOUGHT) | sightings.removed[rows]]
        like, released = rows.copy(), np.flatnonzero(problem.releases.chosen)
        state = np.where(measured, problem.states.nearest(np.nan_to_num(variables.size_of), variables.class_of), NONE)
        for t in np.unique(census[rows[problem.step_of[rows] == NONE]]):
            blank = (census[rows] == t) & ~measured[rows]
            # Those at the first census are of all ages, as are all those seen at any other.
            pools = (sightings.first & (census == t), sightings.first & (census > 0) & (t > 0), measured)
            pool = next(found for own in pools if len(found := np.flatnonzero(own & measured)))
            like[blank] = pool[np.linspace(0, len(pool) - 1, blank.sum()).astype(int)]
            near = released[census[released] == census[released][np.argmin(np.abs(census[released] - t))]]
            near, own = near[np.argsort(state[near])], (census[rows] == t) & (problem.step_of[rows] == NONE)
            middles = (state[near][1:] + state[near][:-1]) / 2
            like[own] = near[np.searchsorted(middles, state[like[own]])]
        return rows, problem.batch(problem.step_of[like], to_mesh=True)

    def _earlier_arrivals(self, theta: Array, unseen: Array) -> Array:
        """(censuses, states): the survivors of the unmarked, of whom each row stands for ``unseen``."""
        rows, batch = self._unmarked
        cells = self._sightings.census[rows] + 1, np.arange(len(rows))
        by_census = sparse.csr_array((unseen[rows], cells), (len(self._sightings.times), len(rows)))
        return by_census @ self._problem.likelihood.arrivals(theta, batch)

    def overlooked(self, recruits: Array) -> tuple[float, float, float]:
        """First sightings of any but these rows of the table: those found, those expected, and the gap's error."""
        theta, sightings, known = self.joint.theta({}), self._sightings, self._with_known_past
        counts = np.nan_to_num(self._counts(theta), nan=1.0)
        expected = self._earlier_arrivals(theta, counts - 1).sum(axis=1)
        in_table = np.isin(np.arange(len(expected)), sightings.census[self._rows])
        rows = sightings.first & (known & in_table)[sightings.census] & ~np.isin(sightings.own, recruits)
        rows &= sightings.sought_before
        found, due = counts[rows].sum(), expected[known & in_table].sum()
        return float(found), float(due), float(np.sqrt(np.mean(counts) * (found + due + 1)))

    @property
    def differs_by_census(self) -> bool:
        """Whether each census has its own detection, so that the first has none."""
        problem = self._problem
        return not problem.variables.by_census.isdisjoint(problem.variables.roots(problem.study.detection.categorical))

    @property
    def _with_known_past(self) -> Array:
        """The censuses whose earlier arrivals rest on an estimate of detection."""
        return np.arange(len(self._sightings.times)) > self.differs_by_census

    def _mixture(self, theta: Array, counts: Array, drawn: Array) -> tuple[Mixture, Array]:
        """Of the marked first sightings. Also the state of each, or NONE."""
        variables, states, new = self._problem.variables, self._problem.states, np.flatnonzero(self._marked)
        counts, census, measured = np.nan_to_num(counts, nan=1.0), self._sightings.census[new], variables.measured[new]
        state, weights = np.full(len(new), NONE), (drawn * counts)[new]
        state[measured] = states.nearest(variables.size_of[new[measured]], variables.class_of[new[measured]])
        earlier = self._earlier_arrivals(theta, drawn * (counts - 1))
        found = np.zeros_like(earlier)
        np.add.at(found, (census[measured], state[measured]), weights[measured])
        total = np.bincount(census, weights, len(found))
        return Mixture(found * _ratio(total, found.sum(axis=1))[:, None], earlier, total, states), state

    def _newborn(self, theta: Array, counts: Array, drawn: Array) -> Array:
        mixture, state = self._mixture(theta, counts, drawn)
        shares, census = mixture.shares(), self._sightings.census[self._marked]
        by_count = (mixture.total - mixture.earlier.sum(axis=1)).clip(0)
        recruits = np.where(mixture.found.any(axis=1), (shares * mixture.found).sum(axis=1), by_count)
        return np.where(state == NONE, _ratio(recruits, mixture.total)[census], shares[census, state])

    def _shows_no_earlier_arrivals(self) -> bool:
        if self._problem.variables.trait is None:
            return False
        theta = self.joint.theta({})
        counts = self._counts(theta)
        mixture = self._mixture(theta, counts, np.ones(len(counts)))[0]
        mixture = mixture._replace(found=mixture.found * self._with_known_past[:, None])
        gain = mixture._replace(earlier=0 * mixture.earlier).loglik() - mixture.loglik()
        return bool(gain / np.nanmean(counts[self._marked]) > _CLEARLY_BETTER)


class Mixture(NamedTuple):
    """found, earlier: (censuses, states): the unmarked, and those expected of earlier arrivals.
    total: the unmarked at each census, measured or not.
    """

    found: Array
    earlier: Array
    total: Array
    states: HiddenStates

    def recruits(self) -> Array:
        """(censuses, states): those expected."""
        shares, kind, position = 1 - _ratio(self.earlier, self.found), self.states.kind, self.states.position
        if len(position) == 1:
            return shares.clip(0, 1) * self.found
        shares = shares.clip(0.01, 1)
        for _ in range(_ROUNDS):
            recruits = shares * self.found
            by_state = recruits.sum(axis=0) + _TINY
            mean = by_state @ position / by_state.sum()
            variance = max(by_state @ (position - mean) ** 2 / by_state.sum(), 0.1)
            density = np.exp(-((position - mean) ** 2) / (2 * variance)) * np.bincount(kind, by_state)[kind]
            expected = np.outer(recruits.sum(axis=1), density / density.sum()) + _TINY
            shares = expected / (expected + self.earlier)
        return expected

    def shares(self) -> Array:
        recruits = self.recruits() + _TINY
        return recruits / (recruits + self.earlier)

    def loglik(self) -> float:
        """Poisson's, but for a constant, at the censuses that have first sightings."""
        expected = self.recruits() + self.earlier + _TINY
        return float((self.found * np.log(expected) - expected)[self.found.any(axis=1)].sum())


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
