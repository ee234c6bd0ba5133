"""The joint fit as a fitted regression for survival and one for growth, which the rest of the package can use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.census.sightings import UNSOUGHT
from ipmstats.census.table import TidyTable
from ipmstats.errors import AnalysisError, collect, listing, warn
from ipmstats.rates.detection.joint_fit import JointFit
from ipmstats.rates.detection.likelihood import DETECTION
from ipmstats.rates.detection.parameters import Part
from ipmstats.rates.engine.problem import Solution
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.rows import RowSelection
from ipmstats.rates.sample import Sample, fixed_positions
from ipmstats.rates.sample_fit import FitRecord, SampleFit
from ipmstats.storage import digest
from ipmstats.streams import stream


class _Estimates:
    """Stands where the engine's fit does, with one rate's share of the joint estimates."""

    def __init__(self, solution: Solution, covariance: Array, of_modes: Sequence[Array], place: str) -> None:
        self.solution, self._covariance, self._of_modes, self._place = solution, covariance, of_modes, place

    def covariance(self, terms: Sequence[int] = ()) -> Array:
        return self._covariance

    def mode_covariance(self, term: int) -> Array:
        return self._of_modes[term]

    def _refuse(self, *_: object) -> NoReturn:
        raise AnalysisError(f"{self._place}: this rate is fitted together with detection, and not by itself.")

    refit = draws = profile_interval = _refuse


class JointShare(SampleFit):
    """The rows of survival have, where a fate is not known, one that is drawn from its chance given the history."""

    is_joint = True

    def __init__(self, fit: SampleFit, notes: Sequence[str], joint: JointFit) -> None:
        super().__init__(fit.regression, fit.sample, fit.engine)
        self._notes, self.joint = tuple(notes), joint

    @property
    def histories(self) -> str:
        """A digest of the data that the joint likelihood describes."""
        problem = self.joint.problem
        released, variables = problem.releases.chosen * problem.releases.counts, problem.variables
        return digest(problem.study.sightings.records, released, variables.size_of, variables.class_of)

    @property
    def record(self) -> FitRecord:
        return replace(super().record, notes=self._notes)


def fitted_rates(joint: JointFit) -> dict[str, FittedRegression]:
    """Growth has the likelihood of those seen twice running, by itself. Survival has the rest of the joint one."""
    problem = joint.problem
    with collect(forward=True) as notices:
        _warn_of_faults(joint)
        _warn_of_zero_variance(joint, "survival", "detection")
    survival, detection = problem.parts["survival"], problem.parts["detection"]
    regression = survival.regression.with_detection(detection.regression, tuple(problem.auxiliary))
    loglik, k = joint.loglik, _count(joint, survival) + _count(joint, detection) + len(problem.auxiliary)
    k -= joint.flat.level.shape[1] - joint.flat.unbounded.shape[1]
    rates = {}
    if (alone := problem.growth_alone) is not None:
        own, growth = alone.engine.solution.loglik, problem.parts["growth"]
        with collect(forward=True) as of_growth:
            _warn_of_zero_variance(joint, "growth")
        share = _share(joint, growth, alone.sample, own, _count(joint, growth))
        rates[share.name] = replace(share, warnings=tuple(of_growth))
        loglik -= own + log_jacobian(joint)
    sample = Sample.build(regression, _with_fates(joint))
    fit = _share(joint, replace(survival, regression=regression), sample, loglik, k)
    return {fit.name: replace(fit, warnings=tuple(notices))} | rates


def detection_share(joint: JointFit) -> FittedRegression:
    """Detection as a regression on the resightings, to which a prior can be scaled. Its responses mean nothing."""
    part, sites = joint.problem.parts["detection"], joint.problem.sites[DETECTION]
    spec, rows = part.regression.spec, np.arange(max(sites.seen, 2)) % sites.seen
    columns = {name: x[rows] for name, x in sites.values.items()}
    columns |= dict.fromkeys(spec.response.names, np.arange(len(rows)) % 2)
    table = TidyTable(spec.name, spec.place, columns, rows)
    return _share(joint, part, Sample.build(part.regression, RowSelection(table, np.arange(len(rows)), {})), np.nan, 0)


def log_jacobian(joint: JointFit) -> float:
    """What puts growth's own log-likelihood on the scale of the trait."""
    growth, alone = joint.problem.study.growth, joint.problem.growth_alone
    if growth is None or alone is None or growth.scale.transform is None or growth.whole:
        return 0.0
    columns = alone.sample.rows.columns(alone.sample.rows.table.columns)
    slopes = growth.scale.slope(columns[f"{growth.scale.trait}_next"], columns)
    return float(alone.sample.weights @ np.log(np.abs(slopes)))


def _count(joint: JointFit, part: Part) -> float:
    regression = part.regression
    k = joint.degrees_of_freedom[part.coefficients].sum() + regression.estimate_count - regression.coefficient_count
    return float(k + sum(len(curve.penalties) for curve in regression.curves)) if regression.curves else round(k)


def _with_fates(joint: JointFit) -> RowSelection:
    problem, rows = joint.problem, joint.problem.releases.rows
    found, released = problem.likelihood(joint.point.x), np.flatnonzero(problem.releases.chosen)
    chance, fates = (found.alive / found.chances)[problem.step_of[released]], np.full(rows.table.size, np.nan)
    fates[problem.study.sightings.own[released]] = stream(0, "fates").random(len(chance)) < chance
    columns = dict.fromkeys(problem.study.survival.response.names, fates)
    # A variable that is the same for life may have been written at only some sightings.
    for name, values in problem.values_in(problem.study.survival.columns, released).items():
        if name not in columns:
            columns[name] = rows.table.columns[name].copy()
            columns[name][problem.study.sightings.own[released]] = values
    return replace(rows, table=rows.table.with_columns(columns))


def _share(joint: JointFit, part: Part, sample: Sample, loglik: float, k: float) -> FittedRegression:
    regression, problem, name = part.regression, joint.problem, part.regression.spec.name
    survival = problem.study.survival.name
    first = len(problem.parts["survival"].places) if name == survival else len(joint.places[survival])
    own = slice(start := 0 if regression.detection else first, start + len(regression.parameter_names))
    values, places = joint.estimate[own].copy(), joint.stacked_places[own]
    theta, count = problem.parameters.theta(joint.point.x), regression.estimate_count
    modes = [part.modes(term, sample.levels[each.group]) for term, each in enumerate(regression.random)]
    held = [x.coefficients[list(fixed_positions(x.regression))] for x in problem.parts.values()]
    flags = {
        "separated": (places >= 0) & joint.unbounded[places],
        "confounded": (places >= 0) & joint.confounded[places],
        "at its bound": (places < 0) & (values == 0),
        "left out": np.isin(places, [*problem.parameters.redundant, *problem.parameters.empty]),
        "fixed": np.isin(places, np.concatenate(held)),
    }
    notes = np.select(list(flags.values())[::-1], list(flags)[::-1], "").tolist()
    solution = Solution(
        values=values[:count],
        modes=tuple(theta[own] for own in modes),
        loglik=loglik,
        k=k,
        status="converged" if joint.point.converged else "not-converged",
        points=0,
        separated=flags["separated"][:count],
        boundary=flags["at its bound"][:count],
        redundant=flags["left out"][:count],
        aliased=flags["left out"][:count],
        null_space=np.zeros((count, 0)),
        edf=tuple(float(joint.degrees_of_freedom[part.coefficients[x.columns]].sum()) for x in regression.curves),
    )
    of_modes = [joint.effect_covariance[x[:, :, None], x[:, None, :]] for x in modes]
    engine = _Estimates(solution, joint.covariance[own, own], of_modes, regression.spec.place)
    source = JointShare(SampleFit(regression, sample, engine), notes, joint)  # type: ignore[arg-type]
    return FittedRegression(name, len(sample.rows), k, loglik, (), regression, values, source)


def _warn_of_faults(joint: JointFit) -> None:
    problem, place = joint.problem, joint.problem.study.survival.place
    if not joint.point.converged:
        warn(
            "no-convergence",
            f"{place}: the search for the joint maximum of survival and detection did not converge, so its estimates "
            "are not to be trusted. Try fewer terms.",
        )
    if names := joint.names(joint.confounded):
        lost = np.setdiff1d(joint.unknown_intervals, problem.releases.left_out)
        years = listing(map(level_label, problem.study.sightings.times[lost]))
        warn(
            "confounded",
            f"{place}: the histories cannot separate {listing(names, 8)}. "
            + (f"So the year from {years} has no estimate, and is in no kernel. " if len(lost) else "")
            + "A random effect of the year, in place of a fixed one, avoids this.",
        )
    if names := [
        name
        for name in joint.names(joint.unbounded & ~joint.confounded)
        if name.partition(".")[2] not in problem.auxiliary
    ]:
        warn(
            "separation",
            f"{place}: the likelihood is greatest with a chance of 0 or 1, so {listing(names, 6)} has no finite "
            "estimate and no standard error. Kernels are finite, but intervals from normal draws are too narrow. Use "
            "fewer terms or a posterior. If the table has rows for those that were not seen, say which rows are "
            "sightings with 'alive'. If nobody is ever missed, remove 'detection'.",
        )
    idle = [*problem.parameters.redundant, *problem.parameters.empty]
    if names := joint.names(np.isin(np.arange(len(joint.point.x)), idle)):
        warn(
            "collinearity",
            f"{place}: among those that could be seen again, {listing(names)} is always 0 or repeats other terms, so "
            "it is left out. Remove it, or give its value under 'fixed'.",
        )
    if len(skipped := np.flatnonzero((problem.study.sightings.records == UNSOUGHT).all(axis=0))):
        times = listing(map(level_label, problem.study.sightings.times[skipped]))
        warn(
            "skipped-census", f"{place}: nobody was looked for in {times}. Capture histories continue across that gap."
        )


def _warn_of_zero_variance(joint: JointFit, *parts: str) -> None:
    spreads = joint.search.by_effects(joint.point.spreads)
    for key in parts:
        part = joint.problem.parts[key]
        for term, effects in zip(part.regression.random, part.effects, strict=True):
            if not spreads[effects].any():
                warn(
                    "zero-variance",
                    f"{part.regression.spec.place}: the SD of {key} among levels of {term.group} is estimated as 0, "
                    "so all get the same value. You can remove the term or keep it, since the fit is the same.",
                )
