"""The maximum of the joint likelihood, its uncertainty, and refits to resamples."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ipmstats.arrays import Array
from ipmstats.errors import DataError, FitError, listing
from ipmstats.rates.detection.confounding import find_flat, moved_by, own_direction, touched
from ipmstats.rates.detection.likelihood import GROWTH, IMPOSSIBLE, SURVIVAL
from ipmstats.rates.detection.own_intervals import with_own_coefficients
from ipmstats.rates.detection.problem import Problem
from ipmstats.rates.detection.search import Search, invert, without_upward_curves

_ROUGH, _REFIT, _EXACT = 1e-2, 1e-5, 1e-12  # Tolerances, in log-likelihood.
_LEAST_SCORE = 1e-6  # A mean square, in the search's coordinates.
_STIFF = 1e8  # The information that holds a flat direction where it is.


class JointFit:
    """point: the estimate. data_information: there. information: the same, with flat directions held.
    scores: (steps, coordinates). unknown_intervals: those whose survival or growth has no estimate.
    confounded, unbounded: for each parameter, whether it is so. unknown: those of the first that no estimate needs.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.weights = problem, problem.weights()
        parameters = problem.parameters
        self.search = search = self._search(self.weights, problem.releases.left_out)
        point = search.at(np.zeros(len(parameters)), search.first_spreads)
        self._require_possible(point.x)
        rough = search.probe(point.x, search.free, scores_only=True).information
        point = search.given_spreads(point, rough + np.eye(len(rough)), _ROUGH)
        if search.effects:
            point = search.maximise(point, search.probe(point.x, search.free, scores_only=True).information, _ROUGH)
        for _ in range(6):
            probe = search.probe(point.x, search.free)
            self.information = without_upward_curves(probe.information, search.free)
            before, point = point.x, search.maximise(point, self.information, _EXACT)
            if (point.x - before) @ self.information @ (point.x - before) < 1e-3 and np.abs(
                point.x - before
            ).max() < 0.1:
                break
        self._require_possible(point.x)
        self.point, self.scores = point, probe.scores
        self.flat = find_flat(problem, point.x, search.squares(probe.scores), search.fixed, self.weights.sum())
        self.data_information = self.information
        self.information = self.information + _STIFF * self.flat.level @ self.flat.level.T
        self.confounded, self.unbounded = (touched(problem, x) for x in (self.flat.confounded, self.flat.unbounded))
        self.unknown, self.unknown_intervals = self._find_unknown()
        self._information_without: dict[tuple[int, ...], Array] = {}

    def _search(self, weights: Array, without_releases: Array) -> Search:
        """An interval with no releases is still crossed by the unseen. A free shift keeps it out of the estimates."""
        problem = self.problem
        shifts = [x[t] for name, x in problem.shifts.items() for t in without_releases if self._is_shared(name, int(t))]
        fixed = np.array([*problem.parameters.fixed_effects, *shifts], dtype=int)
        return Search(problem.likelihood, weights, fixed, problem.parameters.effects)

    def _is_shared(self, predictor: str, interval: int) -> bool:
        return own_direction(self.problem, predictor, interval) is None

    def _require_possible(self, x: Array) -> None:
        problem = self.problem
        chances = np.append(problem.likelihood(x).chances, 1.0)[problem.step_of]
        if len(rows := np.flatnonzero(~(chances > IMPOSSIBLE))):
            whole = problem.study.sightings.whole
            raise DataError(
                f"{whole.source}, {whole.locate(rows)}: what follows this sighting cannot happen in the model, as when "
                "a size is mistyped, or one shrinks whose growth must be positive. Correct it, leave the next size "
                "blank, or choose another family for growth.",
                code="impossible-history",
            )

    def _find_unknown(self) -> tuple[Array, Array]:
        problem, needed = self.problem, np.zeros(len(self.point.x), dtype=bool)
        intervals, stray = [problem.releases.left_out], False
        for name, matrix in problem.likelihood.matrices.items():
            if (sites := problem.sites.get(GROWTH if name.startswith(GROWTH) else name)) is None:
                continue
            moved = moved_by(problem, self.flat.confounded, matrix, problem.parameters.predictors[name].scale)
            needed[matrix[np.flatnonzero(~moved)].indices] = True
            if name in (SURVIVAL, GROWTH + "mu"):
                census = problem.steps.census[sites.step]
                intervals.append(np.setdiff1d(census, census[~moved]))
                stray |= bool((moved & ~np.isin(census, intervals[-1]))[: sites.seen].any())
        unknown = np.unique(np.concatenate(intervals)).astype(int)
        if stray or np.isin(problem.steps.census, unknown).all():
            names = listing(self.names(self.confounded), 8)
            raise FitError(
                f"{problem.study.survival.place}: the histories cannot separate {names}"
                ", so survival has no estimate. That takes three censuses or more, and individuals of each kind that "
                "are seen again. Use fewer terms, or give detection under 'fixed', as detection.Intercept.",
                code="confounded",
            )
        empty = np.isin(np.arange(len(needed)), problem.parameters.empty)
        return (self.confounded & ~needed) | empty, unknown

    @functools.cached_property
    def places(self) -> dict[str, Array]:
        """By rate, the position of each of its parameters, or -1. Survival's go on with those of detection."""
        problem = self.problem
        auxiliary = np.array(list(problem.auxiliary.values()), dtype=int)
        own = np.concatenate([problem.parts["survival"].places, problem.parts["detection"].places, auxiliary])
        growth = {part.regression.spec.name: part.places for name, part in problem.parts.items() if name == "growth"}
        return {problem.study.survival.name: own} | growth

    def names(self, flags: Array) -> list[str]:
        """The full names of the flagged coefficients."""
        problem, rate = self.problem, self.problem.study.survival.name
        names = {position: f"{rate}.{name}" for name, position in problem.auxiliary.items()}
        for key, part in problem.parts.items():
            prefix = f"{rate}.detection" if key == "detection" else part.regression.spec.name
            names |= {
                k: f"{prefix}.{x}" for k, x in zip(part.coefficients, part.regression.parameter_names, strict=False)
            }
        return [names[k] for k in np.flatnonzero(flags).tolist() if k in names]

    @functools.cached_property
    def stacked_places(self) -> Array:
        return np.concatenate(list(self.places.values()))

    @functools.cached_property
    def estimate(self) -> Array:
        return self.stacked(self.point.x, self.point.spreads)

    def stacked(self, x: Array, spreads: Array) -> Array:
        """The rates' parts of the parameter vector, end to end."""
        problem = self.problem
        theta, by_effects = np.where(self.unknown, np.nan, problem.parameters.theta(x)), self.search.by_effects(spreads)
        own = {name: problem.parameters.values(part, theta, by_effects) for name, part in problem.parts.items()}
        auxiliary = theta[list(problem.auxiliary.values())]
        return np.concatenate([own["survival"], own["detection"], auxiliary, own.get("growth", [])])

    def theta(self, values: Mapping[str, Array]) -> Array:
        """The parameters that go with some rates' parts of a vector. The others are at their estimates."""
        theta = self.problem.parameters.theta(self.point.x)
        for rate, own in values.items():
            given = (self.places[rate] >= 0) & ~np.isnan(own)
            theta[self.places[rate][given]] = own[given]
        return theta

    @functools.cached_property
    def _root(self) -> Array:
        """Its columns are independent errors of x, each of one SD."""
        mapping, curvature = self.search.standardised(self.point.spreads, self.information)
        sizes, axes = np.linalg.eigh(curvature)
        return mapping @ axes * np.where(sizes > _STIFF / 2, 0.0, np.maximum(sizes, 1e-6) ** -0.5)

    @functools.cached_property
    def _spread_root(self) -> Array:
        covariance = self.search.marginal(self.point, self.information).covariance(self.point.spreads)
        sizes, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(sizes.clip(0))

    @functools.cached_property
    def covariance(self) -> Array:
        """Of the rates' parameters, laid end to end."""
        places, (x, spreads, *_) = self.stacked_places, self.point
        errors = (self.problem.parameters.basis @ self._root)[places] * ((places >= 0) & ~self.unknown[places])[:, None]
        moves = [self.stacked(x, spreads + 1e-6 * step) - self.estimate for step in self._spread_root.T]
        errors = np.column_stack([errors, *(np.nan_to_num(move) / 1e-6 for move in moves)])
        return errors @ errors.T

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        xs = self.point.x + rng.standard_normal((count, self._root.shape[1])) @ self._root.T
        spreads = self.point.spreads + rng.standard_normal((count, len(self._spread_root))) @ self._spread_root.T
        return np.array([self.stacked(x, own) for x, own in zip(xs, spreads, strict=True)])

    @functools.cached_property
    def effect_covariance(self) -> Array:
        """Of theta, with the fixed effects held."""
        mapping, curvature = self.search.standardised(self.point.spreads, self.information)
        own = slice(len(self.search.fixed), None)
        mapping = self.problem.parameters.basis @ mapping[:, own]
        return mapping @ invert(curvature[own, own]) @ mapping.T

    @functools.cached_property
    def degrees_of_freedom(self) -> Array:
        """What each coordinate adds to k. Those of random effects add nothing, as they are integrated out."""
        own = np.zeros(len(self.point.x))
        own[self.search.fixed] = 1.0
        influence = np.einsum("ij,ji->i", self._root @ self._root.T, self.information)
        for smooth in (each for each in self.search.effects if each.penalties is not None):
            own[smooth.positions] = influence[smooth.positions]
        return own

    @functools.cached_property
    def loglik(self) -> float:
        random = [each for each in self.search.effects if each.penalties is None]
        return self.search.integrated(self.point, self.information, random)

    def scores_by_row(self, used: Array) -> tuple[Array, Array, Array, Array]:
        """Which of the ``used`` parameters have scores; the released rows; their scores; and the information."""
        problem, free = self.problem, self.search.free
        places = self.stacked_places[used]
        own = np.isin(places, free) & ~self.unknown[places]
        inverse = np.linalg.inv(problem.parameters.basis[np.ix_(free, free)])[
            :, pd.Index(free).get_indexer(places[own])
        ]
        rows = np.flatnonzero(problem.releases.chosen)
        scores = self.scores[np.ix_(problem.step_of[rows], free)] * problem.releases.counts[rows, None]
        # An intercept is the sum of its random effects. Differences show that only roughly, so it is made exact.
        sizes, axes = np.linalg.eigh(scores.T @ scores)
        axes = axes[:, sizes > _LEAST_SCORE * len(rows)]
        scores = scores @ axes @ axes.T @ inverse
        information = self.data_information[np.ix_(free, free)]
        return own, problem.study.sightings.own[rows], scores, inverse.T @ information @ inverse

    def refit(self, resample: Array) -> Array:
        """The rates' parameters, end to end, given a weight for each row of the table."""
        weights = self.problem.weights(resample)
        emptied = self._emptied(weights)
        search = self._search(weights, np.append(self.problem.releases.left_out, emptied).astype(int))
        return self._maximise(search, self.point.x, self._with(search.free) if len(emptied) else self.information)

    def refit_without(self, left_out: Array, resample: Array) -> Array:
        """The same, less the years of the rows that are ``left_out``."""
        problem, weights = self.problem, self.problem.weights(resample * ~left_out)
        if not len(intervals := self._emptied(weights)):
            return self.refit(resample * ~left_out)
        likelihood, own = with_own_coefficients(problem, intervals)
        weights = np.where(np.isin(problem.steps.census, intervals), problem.weights(resample), weights)
        search = functools.partial(Search, likelihood, fixed=self.search.fixed, effects=[*self.search.effects, *own])
        added = np.concatenate([each.positions for each in own])
        x, information = (np.pad(each, (0, len(added))) for each in (self.point.x, self.information))
        if (key := tuple(intervals)) not in self._information_without:
            self._information_without[key] = search(self.weights).extend(information, x, added)
        return self._maximise(search(weights), x, self._information_without[key])

    def _emptied(self, weights: Array) -> Array:
        """The intervals that these weights leave with no releases."""
        census = self.problem.steps.census
        return np.setdiff1d(census[self.weights > 0], census[weights > 0])

    def _maximise(self, search: Search, start: Array, information: Array) -> Array:
        point = search.maximise(search.at(start, self.point.spreads), information, _REFIT)
        if not point.converged:
            place = self.problem.study.survival.place
            raise FitError(f"{place}: the search for the maximum likelihood did not converge.", code="no-convergence")
        return self.stacked(point.x[: len(self.point.x)], point.spreads)

    def _with(self, columns: Array) -> Array:
        """The information, with that in some further coordinates."""
        return self.search.extend(self.information, self.point.x, np.setdiff1d(columns, self.search.free))

    @functools.cached_property
    def tests(self) -> pd.DataFrame:
        """Score tests of a shift in survival after the first sighting, and of one in detection after any sighting."""
        rows, information = {}, self._with(np.array(list(self.problem.tests.values())))
        for name, column in self.problem.tests.items():
            explained = information[column] @ self._root
            left = information[column, column] - explained @ explained
            score = self.point.gradient[column] if left > 1e-3 * abs(information[column, column]) + 1e-6 else np.nan
            z = score / np.sqrt(abs(left) or 1.0)
            rows[name] = {"shift": score / (left or 1.0), "z": z, "p": 2 * ndtr(-abs(z))}
        return pd.DataFrame.from_dict(rows, orient="index")
