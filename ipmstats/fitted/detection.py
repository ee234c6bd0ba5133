"""Which rates of a model are fitted together with detection, and fitting them."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ipmstats.census.fates import TableWithFates
from ipmstats.census.sightings import Sightings
from ipmstats.census.table import TidyTable
from ipmstats.errors import AnalysisError, LimitError, ModelError, collect, listing
from ipmstats.fitted.years import is_current_value
from ipmstats.kernels.vital import RateYears
from ipmstats.model.dependencies import SET_BY_THE_KERNEL, Dependencies
from ipmstats.model.description import Description
from ipmstats.model.expression import Expression, Node
from ipmstats.model.outcomes import find_transform
from ipmstats.model.regression import DETECTION, RegressionSpec
from ipmstats.model.states import Trait
from ipmstats.rates.bases import label_levels
from ipmstats.rates.comparison import Comparison, candidate_specs, compare_fits
from ipmstats.rates.detection.joint_fit import JointFit
from ipmstats.rates.detection.missed import Missed
from ipmstats.rates.detection.problem import Growth, Problem, Study
from ipmstats.rates.detection.shares import JointShare, fitted_rates, log_jacobian
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.intervals.yearly import ResponseScale
from ipmstats.rates.rows import complete_rows, filtered_rows
from ipmstats.rates.smooth_candidates import smooth_candidates


class Detection(NamedTuple):
    """The joint fit of one table: survival, and perhaps growth, by name; and the correction for all else."""

    rates: Mapping[str, FittedRegression]
    missed: Missed

    @property
    def joint(self) -> JointFit:
        return self.missed.joint

    def without_unknown_years(self, years: RateYears, by: str) -> RateYears:
        sightings = self.joint.problem.study.sightings
        rows = np.isin(sightings.census, self.joint.unknown_intervals)
        unknown = label_levels(sightings.whole.columns[by][rows])[0] if by in sightings.whole.columns else ()
        labels = {year: own for year, own in years.labels.items() if year not in unknown and own not in unknown}
        return RateYears(labels, tuple(year for year in years.filled if year in labels))


def survival_with_detection(model: Description, table: str) -> RegressionSpec | None:
    specs = (x for x in model.estimated.values() if isinstance(x, RegressionSpec) and model.table_of(x) == table)
    found = [spec for spec in specs if spec.detection is not None]
    if len(found) > 1:
        raise ModelError(
            f"{found[1].place}.detection: '{found[0].name}' has detection too, and one table's "
            "histories have one likelihood. Use one rate, with what tells them apart in its formulas."
        )
    return found[0] if found else None


def fit_detection(dependencies: Dependencies, table: TidyTable) -> Detection:
    model = dependencies.description
    survival = survival_with_detection(model, table.name)
    assert survival is not None
    joint = JointFit(_problem(dependencies, survival, table, ()))
    return Detection(fitted_rates(joint), Missed(joint, model.tables[table.name]))


def _problem(
    dependencies: Dependencies,
    survival: RegressionSpec,
    table: TidyTable,
    also: Collection[str],
    growth: RegressionSpec | None = None,
) -> Problem:
    """``growth`` takes the place of the model's own. See ``Study`` for ``also``."""
    model = dependencies.description
    _check_survival(dependencies, survival, table)
    assert isinstance(table, TableWithFates) and survival.detection is not None
    expand = functools.partial(_written_out, dependencies, survival)
    used = {root for name in (*survival.inputs, *survival.detection.inputs, *also) for root in expand(name).names}
    kept = [name for name, kind in dependencies.kinds.items() if kind in SET_BY_THE_KERNEL]
    study = Study(table, Sightings.of(table, model.tables[table.name]), survival, None, expand, kept, also)
    paths = [x for x in model.paths.values() if not x.birth]
    paths = [x for x in paths if survival.name in dependencies.closure(x.rate.names)] or paths
    moved = list(dict.fromkeys(trait for path in paths for trait in path.next))
    if len(needed := [trait for trait in moved if trait in used]) > 1:
        raise ModelError(
            f"{survival.place}: with detection, only one changing trait can be modelled for unseen individuals, and "
            f"these formulas use {listing(needed)}. Keep one."
        )
    # Size also tells a recruit from one that arrived earlier and was missed.
    at_birth = [trait for trait in moved if any(path.birth and trait in path.next for path in model.paths.values())]
    for trait in needed or at_birth[:1]:
        rates = list(dict.fromkeys(path.next[trait] for path in paths if trait in path.next))
        try:
            return Problem(replace(study, growth=_growth(dependencies, survival, table, trait, rates, growth)))
        except (ModelError, LimitError):
            if needed or growth:
                raise
    return Problem(study)


def _written_out(dependencies: Dependencies, spec: RegressionSpec, name: str) -> Expression:
    itself = Expression(Node("name", value=name), name, spec.place)
    return dependencies.expand(spec, itself, dependencies.description.states)


def _check_survival(dependencies: Dependencies, spec: RegressionSpec, table: TidyTable) -> None:
    model, problem = dependencies.description, None
    assert spec.detection is not None
    if not isinstance(table, TableWithFates):
        problem = 'this needs whole histories. Use a table with layout = "long", "wide" or "strings".'
    elif _written_out(dependencies, spec, str(spec.response)).tree != Node("name", value="survived"):
        problem = f'this key is for survival itself. Write "survived" on the left of the formula, not {spec.response}.'
    elif table.own_intervals:
        problem = "this does not combine with intervals_from. Censuses must be a whole number of steps apart."
    elif model.tables[table.name].has_dormancy:
        problem = (
            "the table has dormancy, and the dormant cannot be told from the missed. Remove this key; or remove the "
            "keys of dormancy, so that the dormant count as alive and unseen."
        )
    elif totals := _totals_in(model, {*spec.inputs, *spec.detection.inputs}):
        problem = f"'{totals[0]}' is a total of the individuals that were seen. Give an estimate of it as a column."
    if problem:
        raise ModelError(f"{spec.detection.place}: {problem}")


def _totals_in(model: Description, names: Collection[str]) -> list[str]:
    return sorted(name for totals in model.census_totals.values() for name in totals.all_columns if name in names)


def _growth(
    dependencies: Dependencies,
    survival: RegressionSpec,
    table: TidyTable,
    trait: str,
    rates: Sequence[str],
    given: RegressionSpec | None,
) -> Growth:
    model = dependencies.description
    spec, state = given or model.rates[rates[0]], model.states[trait]
    reason = f"{survival.place}: with detection, the {trait} of the unseen is worked out from growth"
    if len(rates) > 1 or not isinstance(spec, RegressionSpec) or model.table_of(spec) != table.name:
        raise ModelError(
            f"{reason}, which must be one regression of table '{table.name}'. Here it is {listing(rates)}."
        )
    if spec.known or spec.per or spec.weights != survival.weights or is_current_value(dependencies, spec, trait):
        raise ModelError(f"{reason}. Give '{spec.name}' the next {trait} as its response, and survival's own weights.")
    if unknown := [*_totals_in(model, spec.inputs), *sorted(spec.inputs & dependencies.next_states.keys())]:
        raise ModelError(f"{reason}, and '{unknown[0]}' is not known for them. Take it out of '{spec.name}'.")
    if spec.where is not None:
        with collect():
            able, used = (complete_rows(each, table).positions for each in (replace(spec, where=None), spec))
        if np.isin(np.setdiff1d(able, used), filtered_rows(table, {}, survival.where).positions).any():
            raise ModelError(
                f"{reason}, whose 'where' cannot be applied to them. Remove it, or give survival the same."
            )
    transform = find_transform(dependencies, spec, trait)
    return Growth(spec, ResponseScale(trait, transform, False), isinstance(state, Trait) and state.whole)


def compare_jointly(
    dependencies: Dependencies,
    detection: Detection,
    spec: RegressionSpec,
    table: TidyTable,
    candidates: object,
    submodels: bool,
    smooths: bool,
) -> Comparison:
    """Each candidate for survival or growth is fitted with the other, to the same histories and hidden states."""
    for each in candidates if isinstance(candidates, (list, tuple)) else ():
        if isinstance(each, Mapping) and each.get(DETECTION, "") is None:
            raise AnalysisError(
                f"{spec.place}: a fit without detection describes other data, so its AIC cannot be compared.",
                code="not-comparable",
            )
    offered = smooth_candidates(spec, detection.rates[spec.name].sample_fit.sample.rows) if smooths else []
    study, specs = detection.joint.problem.study, candidate_specs(spec, candidates, submodels, offered)
    of_growth = spec.name != study.survival.name
    formulas = [x for each in specs for x in (each, each.detection) if x is not None]
    also = {name for each in formulas for name in each.inputs} & table.columns.keys()
    histories = []

    def fit(candidate: RegressionSpec) -> FittedRegression:
        survival, growth = (study.survival, candidate) if of_growth else (candidate, None)
        filtered_rows(table, candidate.columns, None)
        try:
            problem = _problem(dependencies, survival, table, also, growth)
        except ModelError:  # Another candidate has a variable that cannot be followed, and will fail by itself.
            problem = _problem(dependencies, survival, table, (), growth)
        rates = fitted_rates(joint := JointFit(problem))
        own = rates[spec.name]
        assert isinstance(own.source, JointShare)
        histories.append(own.source.histories)
        if histories[-1] != histories[0]:
            raise AnalysisError(
                f"{candidate.place}: this candidate describes other sightings than the rate does, so their AICs cannot "
                "be compared. Give all the same 'where' and weights.",
                code="not-comparable",
            )
        if not of_growth:
            return own
        loglik, k = (sum(getattr(each, name) for each in rates.values()) for name in ("loglik", "k"))
        return replace(own, loglik=loglik + log_jacobian(joint), k=k)

    return compare_fits(specs, fit)
