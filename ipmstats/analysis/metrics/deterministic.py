"""The metrics of one kernel: the mean over year types or, with ``year=``, that year's."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import SupportsFloat, TypeAlias

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.deterministic import contributions, dynamics, sensitivity
from ipmstats.analysis.deterministic.cohort import Cohort, generation_times
from ipmstats.analysis.deterministic.search import find_target
from ipmstats.analysis.deterministic.starts import labels_of, named_start
from ipmstats.analysis.metrics import Metric
from ipmstats.analysis.metrics.headline import in_year
from ipmstats.arrays import Array, level_label
from ipmstats.errors import AnalysisError, listing
from ipmstats.model.dependencies import STAGE
from ipmstats.model.keys import Section, as_integer, as_number
from ipmstats.results import Estimate

Parts: TypeAlias = dict[str, Estimate]


def cohort_of(demography: Demography, start: Array, events: object) -> Cohort:
    return Cohort(demography.mean_kernel, start / start.sum(), Section("", {"events": events}).names("events", None))


def _cohort(demography: Demography, start: object, year: object, events: object = None) -> Cohort:
    demography = in_year(demography, year)
    demography.mean_kernel.require_split("Life history")
    return cohort_of(demography, named_start(demography.mean_kernel, start), events)


def _parts(values: Mapping[str, SupportsFloat]) -> Parts:
    return {name: Estimate(float(value)) for name, value in values.items()}


def year_lambda(demography: Demography) -> Parts:
    """Lambda of each year type's kernel."""
    years = demography.structure.vital.years
    if not years:
        raise AnalysisError("The model has no year types. Ask for lambda.", code="constant-environment")
    if demography.density_dependent:
        raise AnalysisError(
            "Under density dependence a year's lambda depends on the numbers in that year. Ask for population.",
            code="density-dependent",
        )
    return _parts({year: in_year(demography, year).mean_kernel.growth_rate for year in years})


def damping_ratio(demography: Demography, *, year: object = None) -> Estimate:
    return Estimate(in_year(demography, year).mean_kernel.damping_ratio())


def stable_structure(demography: Demography, *, year: object = None) -> Parts:
    """The share in each stage, and the mean and variance of each state."""
    kernel = in_year(demography, year).mean_kernel
    labels, shares = labels_of(kernel), kernel.stable_structure
    space = labels.structure.space
    parts = {name: shares[block.cells].sum() for name, block in space.blocks.items() if STAGE in labels.names}
    for state in space.points:
        if moments := labels.moments(shares, state):
            parts |= {f"{state}.mean": moments[0], f"{state}.variance": moments[1]}
    return _parts(parts)


def reproductive_value(demography: Demography, *, start: object = "recruits", year: object = None) -> Estimate:
    """That of an individual at ``start``, where the mean at the stable structure is 1."""
    kernel = in_year(demography, year).mean_kernel
    numbers = named_start(kernel, start)
    return Estimate(float(kernel.reproductive_value @ numbers / numbers.sum()))


def rate_sensitivity(demography: Demography, *, year: object = None) -> Parts:
    kernel, names = in_year(demography, year).mean_kernel, _rates(demography)
    return _parts({name: sensitivity.rate_sensitivity(kernel, name).sum() for name in names})


def rate_elasticity(demography: Demography, *, year: object = None) -> Parts:
    kernel, names = in_year(demography, year).mean_kernel, _rates(demography)
    return _parts({name: sensitivity.rate_elasticity(kernel, name).sum() for name in names})


def _rates(demography: Demography) -> list[str]:
    if names := sensitivity.kernel_rates(demography.structure.vital):
        return names
    raise AnalysisError("The model has no [rates]. Ask for elasticity, or parameter_sensitivity.", code="undefined")


def parameter_sensitivity(demography: Demography, *, year: object = None) -> Parts:
    slopes = sensitivity.parameter_sensitivities(in_year(demography, year).mean_kernel)
    return _parts(dict(zip(demography.structure.vital.layout.names, slopes, strict=True)))


def parameter_elasticity(demography: Demography, *, year: object = None) -> Parts:
    kernel = in_year(demography, year).mean_kernel
    values = demography.parameters * sensitivity.parameter_sensitivities(kernel) / kernel.growth_rate
    return _parts(dict(zip(demography.structure.vital.layout.names, values, strict=True)))


def generation_time(demography: Demography, *, year: object = None) -> Parts:
    return _parts(generation_times(in_year(demography, year).mean_kernel))


def survivorship(demography: Demography, *, age: int, start: object = "recruits", year: object = None) -> Estimate:
    return Estimate(float(_cohort(demography, start, year).life_table(as_integer(age, "age", least=1))[-1, 0]))


def lifespan(demography: Demography, *, start: object = "recruits", year: object = None) -> Parts:
    return _parts(_cohort(demography, start, year).lifespan())


def lifetime_reproduction(
    demography: Demography, *, start: object = "recruits", events: object = None, year: object = None
) -> Parts:
    return _parts(_cohort(demography, start, year, events).lifetime_reproduction())


def first_reproduction(
    demography: Demography, *, start: object = "recruits", events: object = None, year: object = None
) -> Parts:
    return _parts(_cohort(demography, start, year, events).first_reproduction_moments())


def passage_time(demography: Demography, *, to: str, start: object = "recruits", year: object = None) -> Parts:
    return _parts(_cohort(demography, start, year).passage(to))


def transient(demography: Demography, *, start: object, year: object = None) -> Parts:
    demography = in_year(demography, year)
    return _parts(dynamics.transient_indices(demography, named_start(dynamics.kernel_for_starts(demography), start)))


def projected_population(demography: Demography, *, start: object, years: int, year: object = None) -> Estimate:
    demography = in_year(demography, year)
    numbers = named_start(dynamics.kernel_for_starts(demography), start)
    ((last, _),) = deque(
        dynamics.iterate_population(demography, numbers, as_integer(years, "years", least=0)), maxlen=1
    )
    return Estimate(float(last.sum()))


def year_contribution(demography: Demography, *, year: object, by: str = "rate") -> Parts:
    return _parts(contributions.of_year(demography, level_label(year), by).sums)


def variance_contribution(demography: Demography, *, by: str = "rate") -> Parts:
    return _parts(contributions.variance_parts(*contributions.across_years(demography, by)))


def jacobian_radius(demography: Demography, *, year: object = None) -> Estimate:
    """The modulus of the Jacobian kernel's dominant eigenvalue. Under 1, the equilibrium is locally stable."""
    return Estimate(abs(dynamics.jacobian_eigenvalue(dynamics.require_equilibrium(in_year(demography, year)))))


def solve(demography: Demography, *, name: str, target: float, metric: str = "lambda", scale: bool = False) -> Estimate:
    """The value of a parameter or, with ``scale``, the factor on a parameter or rate, that gives the target."""
    from ipmstats.analysis.metrics.registry import NamedMetric

    keys, vital = Section("", {"name": name, "metric": metric, "scale": scale}), demography.structure.vital
    name, scale, request = (
        keys.text("name"),
        keys.flag("scale"),
        NamedMetric.parse(keys.text("metric"), vital.description),
    )
    if request.name == "solve":
        keys.fail("metric", "a search cannot be for the result of another. Name any other metric.")
    position = None if scale and name not in vital.layout.positions else vital.layout.position(name, "name")
    if position is None:
        sensitivity.check_rate(vital, name, "name")

    def at(x: float) -> float:
        parameters, scaled = demography.parameters.copy(), dict(demography.scaled)
        if position is None:
            scaled[name] = scaled.get(name, 1.0) * x
        else:
            parameters[position] = x * parameters[position] if scale else x
        values = request.evaluate(replace(demography, parameters=parameters, scaled=scaled, origin=None))
        if len(values) > 1:
            keys.fail("metric", f"this has several parts, so pick one: {listing(values)}.")
        return next(iter(values.values())).estimate

    start, lower = (1.0, 0.0) if scale else (float(demography.parameters[position]), -math.inf)
    what = f"as {'the factor on ' * scale}{name} changes, {metric}"
    return Estimate(find_target(at, as_number(target, "target"), start, (lower, math.inf), what))


METRICS: dict[str, Metric] = {
    metric.__name__: metric
    for metric in (
        year_lambda, damping_ratio, stable_structure, reproductive_value, rate_sensitivity, rate_elasticity,
        parameter_sensitivity, parameter_elasticity, generation_time, survivorship, lifespan, lifetime_reproduction,
        first_reproduction, passage_time, transient, projected_population, year_contribution, variance_contribution,
        jacobian_radius, solve,
    )
}  # fmt: skip
