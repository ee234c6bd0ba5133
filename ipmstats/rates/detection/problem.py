"""From a census and the regressions of survival, detection and growth to their joint likelihood."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from ipmstats.arrays import Array, level_label
from ipmstats.census.individuals import group_codes
from ipmstats.census.sightings import FOUND_DEAD, MISSED, SEEN, UNSOUGHT, Sightings
from ipmstats.census.table import TidyTable
from ipmstats.errors import DataError, LimitError, ModelError, collect
from ipmstats.model.expression import Expression
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.bases import label_groups
from ipmstats.rates.detection.hidden_states import HiddenStates, choose_sizes
from ipmstats.rates.detection.likelihood import CLASS, DETECTION, GROWTH, RECOVERY, SURVIVAL, Batch, Likelihood
from ipmstats.rates.detection.parameters import BY_MEAN, Parameters, Part, Predictor
from ipmstats.rates.detection.releases import choose_releases
from ipmstats.rates.detection.steps import NONE, find_steps
from ipmstats.rates.detection.variables import Variables
from ipmstats.rates.intervals.yearly import ResponseScale
from ipmstats.rates.regression import Regression
from ipmstats.rates.rows import complete_rows
from ipmstats.rates.sample import Sample
from ipmstats.rates.sample_fit import SampleFit

_NEVER = -500.0  # The log odds of what the census never shows.
_MOST_MOVES = 30_000_000


class Growth(NamedTuple):
    """The regression that moves the hidden trait. ``whole`` is whether that is a count."""

    spec: RegressionSpec
    scale: ResponseScale
    whole: bool


@dataclass(frozen=True, eq=False)
class Study:
    """What is to be fitted.

    expand: writes a derived column out. kept: the groups whose modes are parameters of survival and growth.
    also: further variables to be followed, so that candidates that use them describe the same data.
    """

    table: TidyTable
    sightings: Sightings
    survival: RegressionSpec
    growth: Growth | None
    expand: Callable[[str], Expression]
    kept: Collection[str] = ()
    also: Collection[str] = ()

    @property
    def detection(self) -> RegressionSpec:
        assert self.survival.detection is not None
        return self.survival.detection


class Sites(NamedTuple):
    """The states at which a regression is evaluated: first the ``seen`` points, and then the mesh in each context.

    step: for each site, a step that uses it. first: for each step, its first site.
    """

    values: dict[str, Array]
    seen: int
    step: Array
    first: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.seen, len(self.step)


class Problem:
    """parts: those of "survival", "detection" and perhaps "growth".
    auxiliary: the position of each parameter of recovery and of moves among classes, by its name.
    shifts: for survival and growth, the position of a shift in each interval. tests: those of the checks of fit.
    growth_alone: growth fitted only to those that were seen twice running.
    """

    def __init__(self, study: Study) -> None:
        self.study, sightings, growth = study, study.sightings, study.growth
        moved = {*growth.spec.inputs, *_read_by(growth.scale)} if growth else set()
        names = {*study.survival.inputs, *study.detection.inputs, *moved, *study.also}
        trait = growth.scale.trait if growth else None
        self.variables = Variables(sightings, names, trait, study.expand, study.survival.place)
        self.releases = choose_releases(study.survival, study.table, sightings, self.variables.measured)
        self.steps, self.step_of = find_steps(sightings, self.variables, self.releases.chosen)
        steps, self.parameters = self.steps, Parameters(study.survival.place)
        if not (steps.record == SEEN).any():
            raise DataError(
                f"{study.survival.place}: no individual of {study.table.source} is seen twice, so death cannot be "
                "told from being missed. Check 'id'.",
                code="no-rows",
            )
        self.states = HiddenStates.of(None, self.variables.class_count)
        self.growth_alone = self._fit_growth_alone(growth, moved) if growth else None
        if growth and self.growth_alone:
            sizes, rows = self.variables.size_of, self.growth_alone.sample.rows
            arrived = rows.table.columns[f"{trait}_next"][rows.positions]
            nodes = choose_sizes(
                self.growth_alone, growth.scale, sizes[np.isfinite(sizes)], arrived, whole=growth.whole
            )
            self.states = HiddenStates.of(nodes, self.variables.class_count)
        self.sites = {
            SURVIVAL: self._sites(study.survival.inputs),
            DETECTION: self._sites(study.detection.inputs, at_end=True),
            GROWTH: self._sites(moved),
        }
        self.parts: dict[str, Part] = {}
        self.auxiliary: dict[str, int] = {}
        self._add_regressions()
        self._add_recovery()
        self._add_classes()
        self._add_shifts()
        families = [part.regression.family if part else None for part in map(self.parts.get, ("survival", "growth"))]
        assert families[0] is not None
        self.likelihood = Likelihood(
            self.parameters,
            self._batches(),
            families[0],
            families[1],
            steps.may_die,
            steps.recovery_counts,
            len(self.states.size),
        )

    def weights(self, resample: Array | None = None) -> Array:
        """The weight of each step, given one for each row of the table."""
        rows = np.flatnonzero(self.releases.chosen)
        weights = self.releases.counts[rows] * (1 if resample is None else resample[self.study.sightings.own[rows]])
        return np.bincount(self.step_of[rows], weights, len(self.steps))

    def values_in(self, names: Collection[str], rows: Array) -> dict[str, Array]:
        """The variables in some rows of the sightings."""
        sightings, variables = self.study.sightings, self.variables
        known = variables.known(names, sightings.individual[rows], sightings.census[rows])
        return variables.values(names, known, variables.size_of[rows], variables.class_of[rows])

    def _sites(self, names: Collection[str], *, at_end: bool = False) -> Sites:
        steps, variables, states = self.steps, self.variables, self.states
        rows, census = (steps.end, steps.census + 1) if at_end else (steps.start, steps.census)
        wanted = np.isin(steps.record, (SEEN, MISSED)) if at_end else np.ones(len(steps), dtype=bool)
        points, hidden = np.flatnonzero(rows != NONE), np.flatnonzero(wanted & (rows == NONE))
        known = variables.known(names, steps.individual[hidden], census[hidden])
        contexts = group_codes([census[hidden], steps.just_seen[hidden] & at_end, *known.values()])
        examples, count = hidden[np.unique(contexts, return_index=True)[1]], len(states.size)
        step = np.append(points, np.repeat(examples, count))
        first = np.zeros(len(steps), dtype=int)
        first[points], first[hidden] = np.arange(len(points)), len(points) + count * contexts
        known = variables.known(names, steps.individual[step], census[step])
        size = np.append(variables.size_of[rows[points]], np.tile(states.size, len(examples)))
        kind = np.append(variables.class_of[rows[points]], np.tile(states.kind, len(examples)))
        values = variables.values(names, known, size, kind)
        variables.require_known({name: values[name] for name in names if not variables.is_hidden(name)}, census[step])
        return Sites(values, len(points), step, first)

    def _learn(self, spec: RegressionSpec, rows: Array, sites: Sites, kept: Collection[str]) -> Regression:
        """Knots and centres come from the ``rows`` that were seen, and levels from the hidden states too."""
        names = spec.inputs
        seen = self.values_in(names, rows)
        fresh = np.zeros(len(sites.step), dtype=bool)
        coded = [x for factor in spec.factors if factor.kind == "C" for x in factor.expression.names]
        for name in {*coded, *(x for x in names if seen[x].dtype == object)}:
            codes = group_codes([np.append(seen[name], sites.values[name])])
            new, first = np.unique(codes[len(rows) :], return_index=True)
            fresh[first[new > codes[: len(rows)].max(initial=-1)]] = True
        columns = {name: np.append(seen[name], sites.values[name][fresh]) for name in names}
        if self.variables.trait in columns:
            columns[self.variables.trait][len(rows) :] = np.median(seen[self.variables.trait])
        learned = Regression.learn(spec, columns, ())
        levels = {group: label_groups([seen[name] for name in spec.group_columns[group]])[0] for group in kept}
        return Regression.from_json(spec, learned.to_json() | {"kept": levels})

    def _fit_growth_alone(self, growth: Growth, names: Collection[str]) -> SampleFit:
        released = np.flatnonzero(self.releases.chosen)
        regression = self._learn(growth.spec, released, self._sites_of_one_size(names), self._kept(growth.spec))
        running = np.isin(self.step_of[released], np.flatnonzero(self.steps.end != NONE))
        if running.sum() <= regression.estimate_count:
            raise DataError(
                f"{growth.spec.place}: only {running.sum()} individuals were measured at two consecutive censuses, "
                f"which is too few to fit growth. Take {growth.scale.trait} out of the model, or add more censuses.",
                code="no-rows",
            )
        with collect():
            rows = complete_rows(growth.spec, self.study.table)
        used = np.isin(rows.positions, self.study.sightings.own[released])
        rows = rows.without(~used, "survival has no use for them").require_nonempty(growth.spec.place)
        return SampleFit.fit(regression, Sample.build(regression, rows))

    def _sites_of_one_size(self, names: Collection[str]) -> Sites:
        sizes = self.variables.size_of
        self.states = HiddenStates.of(np.array([np.nanmedian(sizes)]), self.variables.class_count)
        return self._sites(names)

    def _kept(self, spec: RegressionSpec) -> Collection[str]:
        return [group for group in spec.groups if group in self.study.kept]

    def _add_regressions(self) -> None:
        study, steps, released = self.study, self.steps, np.flatnonzero(self.releases.chosen)
        sought, missed = study.sightings.known_alive()
        seen = (sought - missed + 1) / (sought + 2)
        again = np.average(steps.record == SEEN, weights=self.weights() * (steps.record != UNSOUGHT) + 1e-9)
        resighted = np.flatnonzero(self.variables.measured & ~study.sightings.first)
        for name, spec, key, rows, chance in (
            ("survival", study.survival, SURVIVAL, released, again / seen),
            ("detection", study.detection, DETECTION, resighted, seen),
        ):
            sites = self.sites[key]
            regression = self._learn(spec, rows, sites, () if key == DETECTION else self._kept(spec))
            regression = _with_levels_of(regression, sites) if key == DETECTION else regression
            start = _level_start(regression, sites, float(np.clip(chance, 0.05, 0.95)))
            self.parts[name] = self.parameters.add_regression(name, regression, sites.values, sites.shape, start, {})
        if (alone := self.growth_alone) is not None:
            sites, start = self.sites[GROWTH], alone.engine.solution.values
            self.parts["growth"] = self.parameters.add_regression(
                "growth", alone.regression, sites.values, sites.shape, start, _scales(alone)
            )
        for name, predictor in self.parameters.predictors.items():
            if not all(
                np.isfinite(x).all() for x in (predictor.offset, *(block.data for _, block in predictor.blocks))
            ):
                place = self.parts[name.partition(".")[0]].regression.spec.place
                raise ModelError(
                    f"{place}: this formula has no finite value at some of the states that an individual has, or may "
                    "reach while unseen. If it takes a log or a root of size, make that the state instead."
                )

    def _add_recovery(self) -> None:
        """The chance that a death is found at the next census, and at each later one."""
        steps, records = self.steps, self.study.sightings.records
        late = (steps.record == FOUND_DEAD) & (records[steps.individual, steps.census] != SEEN)
        found = np.array([steps.found.any(), late.any()])
        self.parameters.predictors[RECOVERY] = Predictor(2, np.where(found, 0.0, _NEVER))
        positions = self.parameters.add_columns(RECOVERY, np.eye(2)[:, found])
        self.auxiliary |= dict(zip(np.array(["recovery.first", "recovery.later"])[found], positions, strict=True))

    def _add_classes(self) -> None:
        """Moves among classes are multinomial in size. Only those between two successive sightings can happen."""
        variables, sightings, sites = self.variables, self.study.sightings, self.sites[GROWTH]
        if (count := variables.class_count) == 1:
            return
        rows = np.lexsort((sightings.census, sightings.individual))
        rows = rows[variables.class_of[rows] != NONE]
        again = np.diff(sightings.individual[rows]) == 0
        seen = np.zeros((count, count))
        np.add.at(seen, (variables.class_of[rows[:-1]][again], variables.class_of[rows[1:]][again]), 1)
        seen += np.diag(~seen.any(axis=1))
        kind = np.append(variables.class_of[self.steps.start[sites.step[: sites.seen]]], self._hidden_kinds(sites))
        size = sites.values[variables.trait] if variables.trait else None
        labels = [":".join(map(level_label, values)) for values in zip(*variables.classes.values(), strict=True)]
        for target in range(count):
            name = f"{CLASS}{target}"
            self.parameters.predictors[name] = Predictor(sites.seen, np.where(seen[kind, target] > 0, 0.0, _NEVER))
            for source in np.flatnonzero((seen[:, target] > 0) & (seen.argmax(axis=1) != target)):
                terms = {"Intercept": np.ones(len(kind))} | ({} if size is None else {variables.trait: size})
                start = np.append(np.log(seen[source, target] / seen[source].max()), np.zeros(len(terms) - 1))
                columns = np.column_stack(list(terms.values())) * (kind == source)[:, None]
                names = [f"class[{labels[source]}>{labels[target]}].{term}" for term in terms]
                self.auxiliary |= dict(zip(names, self.parameters.add_columns(name, columns, start), strict=True))

    def _hidden_kinds(self, sites: Sites) -> Array:
        return np.resize(self.states.kind, len(sites.step) - sites.seen)

    def _add_shifts(self) -> None:
        steps, add, intervals = self.steps, self.parameters.add_shifts, np.arange(len(self.study.sightings.times) - 1)
        moving = {SURVIVAL: self.sites[SURVIVAL]} | ({GROWTH + "mu": self.sites[GROWTH]} if self.growth_alone else {})
        self.shifts = {name: add(name, steps.census[x.step, None] == intervals) for name, x in moving.items()}
        self.tests = {
            "transients": add(SURVIVAL, steps.is_new[self.sites[SURVIVAL].step, None])[0],
            "trap response": add(DETECTION, steps.just_seen[self.sites[DETECTION].step, None])[0],
        }

    def _batches(self) -> list[Batch]:
        steps, count = self.steps, len(self.states.size)
        from_mesh, to_mesh = steps.start == NONE, steps.end == NONE
        contexts = self.sites[GROWTH].first
        within = np.flatnonzero(from_mesh & to_mesh)
        if len(np.unique(contexts[within])) * count**2 > _MOST_MOVES:
            raise LimitError(
                f"{self.study.survival.place}: unseen individuals would need too many different growth distributions. "
                "Round any covariate that is measured on individuals in the formula of growth."
            )
        within = within[np.lexsort((contexts[within], -steps.census[within]))]
        groups = [
            np.flatnonzero(from_mesh & ~to_mesh),
            *np.split(within, np.flatnonzero(np.diff(contexts[within])) + 1),
            np.flatnonzero(~from_mesh & to_mesh),
            np.flatnonzero(~from_mesh & ~to_mesh),
        ]
        return [self.batch(own, to_mesh=to_mesh[own[0]]) for own in groups if len(own)]

    @functools.cached_property
    def _hidden_rows(self) -> Array:
        """For each step from the mesh, its row among their chances; and last, the row of ones that NONE takes."""
        from_mesh = np.append(self.steps.start == NONE, True)
        return np.cumsum(from_mesh) - 1

    def batch(self, own: Array, *, to_mesh: bool) -> Batch:
        steps, states, variables, growth = self.steps, self.states, self.variables, self.study.growth
        from_mesh, count = steps.start[own[0]] == NONE, len(states.size)
        starts, ends = np.arange(count if from_mesh else 1), np.arange(count if to_mesh else 1)
        moves = self.sites[GROWTH].first[own[:1] if from_mesh and to_mesh else own, None] + starts
        size = states.size[None, None] if to_mesh else variables.size_of[steps.end[own], None, None]
        kind = states.kind[None, None] if to_mesh else variables.class_of[steps.end[own], None, None]
        response, log_jacobian = size, states.log_width[None, None] if to_mesh else np.zeros((1, 1, 1))
        if growth:
            before = {name: self.sites[GROWTH].values[name][moves, None] for name in _read_by(growth.scale)}
            with np.errstate(all="ignore"):
                response = growth.scale.of(size, before)
                if growth.scale.transform is not None and not growth.whole:
                    log_jacobian = log_jacobian + np.log(np.abs(growth.scale.slope(size, before)))
        record, end_class = steps.record[own, None], steps.end_class[own, None]
        possible = (end_class == NONE) | (end_class == kind[:, 0]) if variables.classes else True
        detection = self.sites[DETECTION].first[own, None] + ends
        return Batch(
            steps=own,
            chances=self._hidden_rows[own] if from_mesh else None,
            following=self._hidden_rows[steps.following[own]] if to_mesh else None,
            survival=self.sites[SURVIVAL].first[own, None] + starts,
            moves=moves,
            detection=np.minimum(detection, len(self.sites[DETECTION].step) - 1),
            response=response,
            log_jacobian=log_jacobian,
            kind=kind,
            always=1.0 * np.isin(record, (MISSED, UNSOUGHT)),
            when_seen=1.0 * ((record == SEEN) & possible) - (record == MISSED),
        )


def _read_by(scale: ResponseScale) -> frozenset[str]:
    """The states at the start of a step that growth's response is made from, as an increment is."""
    return scale.transform.response.names - {scale.transform.column} if scale.transform else frozenset()


def _with_levels_of(regression: Regression, sites: Sites) -> Regression:
    """The regression with a mode for every level of its groups, even one in which nobody was seen."""
    groups = regression.spec.group_columns.items()
    levels = {group: label_groups([sites.values[name] for name in names])[0] for group, names in groups}
    return Regression.from_json(regression.spec, regression.to_json() | {"kept": levels})


def _level_start(regression: Regression, sites: Sites, chance: float) -> Array:
    """Coefficients that give about this chance everywhere."""
    every = slice(None, sites.seen, sites.seen // 2000 + 1)
    with np.errstate(all="ignore"):
        design = regression.design({name: x[every] for name, x in sites.values.items()})
    matrix = np.nan_to_num(np.atleast_2d(design.fixed["mu"]), posinf=0, neginf=0)
    level = logit(chance) if regression.spec.link == "logit" else 0.0
    target = np.broadcast_to(level - np.nan_to_num(design.offsets.get("mu", 0.0)), len(sites.step[every]))
    if () in (terms := regression.linear["mu"].design.terms):
        return np.array([target.mean() * (term == ()) for term in terms])
    return np.linalg.lstsq(np.broadcast_to(matrix, (len(target), len(terms))), target)[0]


def _scales(growth: SampleFit) -> dict[str, float]:
    """The change in each predictor that one row could just show."""
    first = growth.row_derivatives().first
    scales = np.nan_to_num(np.nanmean(first**2, axis=1) ** -0.5, nan=1.0, posinf=1.0)
    found = {
        name: float(x if name == "mu" else min(x, 1.0))
        for name, x in zip(growth.regression.linear, scales, strict=True)
    }
    mean = float(np.sqrt(np.mean(growth.row_parameters()["mu"] ** 2))) or 1.0
    return found | {name + BY_MEAN: x / mean for name, x in found.items()}
