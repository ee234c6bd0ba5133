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
from ipmstats.analysis.deterministic.root_finding import find_target
from ipmstats.analysis.deterministic.starts import labels_of, metric_start
from ipmstats.analysis.metrics import Metric
from ipmstats.analysis.metrics.headline import in_year
from ipmstats.arrays import Array, level_label
from ipmstats.errors import AnalysisError, listing
from ipmstats.model.dependencies import STAGE
from ipmstats.model.keys import Section, as_integer, as_number
from ipmstats.results import Estimate

Parts: TypeAlias = dict[str, Estimate]


def cohort_of(demography: Demography, start: Array, events: object) -> Cohort:
    """The cohort that starts with these numbers in cells, under the mean kernel. ``events`` is checked here."""
    return Cohort(demography.mean_kernel, start / start.sum(), Section("", {"events": events}).names("events", None))


def _cohort(demography: Demography, start: object, year: object, events: object = None) -> Cohort:
    demography = in_year(demography, year)
    demography.mean_kernel.require_split("Life history")
    return cohort_of(demography, metric_start(demography, demography.mean_kernel, start), events)


def _parts(values: Mapping[str, SupportsFloat]) -> Parts:
    return {name: Estimate(float(value)) for name, value in values.items()}


def year_lambda(demography: Demography) -> Parts:
    """Lambda of each year type's kernel. It does not exist under density dependence.

    Returns
    -------
    dict of Estimate
        A part for each year type.
    """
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
    """Lambda over the modulus of the second eigenvalue. The larger it is, the sooner the structure is stable.

    Parameters
    ----------
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    Estimate
        The ratio, which is 1 for a structure that cycles.
    """
    return Estimate(in_year(demography, year).mean_kernel.damping_ratio())


def stable_structure(demography: Demography, *, year: object = None) -> Parts:
    """Summaries of the stable structure.

    Parameters
    ----------
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        The share in each stage, if there are several, and ``STATE.mean`` and ``STATE.variance`` among the individuals
        that have each state.

    Examples
    --------
    >>> fit.evaluate("stable_structure.size.mean")
    """
    kernel = in_year(demography, year).mean_kernel
    labels, shares = labels_of(kernel), kernel.stable_structure
    space = labels.structure.space
    parts = {name: shares[block.cells].sum() for name, block in space.blocks.items() if STAGE in labels.names}
    for state in space.points:
        if moments := labels.moments(shares, state):
            parts |= {f"{state}.mean": moments[0], f"{state}.variance": moments[1]}
    return _parts(parts)


def reproductive_value(demography: Demography, *, start: object = "recruits", year: object = None) -> Estimate:
    """The reproductive value of an individual, where the mean at the stable structure is 1.

    Parameters
    ----------
    start : str or dict, default "recruits"
        "recruits", "stable", "observed" for the last census, a stage, a dict of states such as ``{"size": 2.5}``, or a
        dict of numbers by stage.
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    Estimate
        The mean value of the individuals in ``start``.
    """
    kernel = in_year(demography, year).mean_kernel
    numbers = metric_start(demography, kernel, start)
    return Estimate(float(kernel.reproductive_value @ numbers / numbers.sum()))


def rate_sensitivity(demography: Demography, *, year: object = None) -> Parts:
    """The change in lambda for each unit that is added to a vital rate, in all states at once.

    Parameters
    ----------
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        A part for each rate whose mean the kernel uses, and for each parameter of a transition, such as ``growth.mu``.
    """
    kernel, names = in_year(demography, year).mean_kernel, _rates(demography)
    return _parts({name: sensitivity.rate_sensitivity(kernel, name).sum() for name in names})


def rate_elasticity(demography: Demography, *, year: object = None) -> Parts:
    """The proportional change in lambda for a proportional change in a vital rate, in all states at once.

    Parameters
    ----------
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        A part for each rate whose mean the kernel uses, and for each parameter of a transition, such as ``growth.mu``.
    """
    kernel, names = in_year(demography, year).mean_kernel, _rates(demography)
    return _parts({name: sensitivity.rate_elasticity(kernel, name).sum() for name in names})


def _rates(demography: Demography) -> list[str]:
    if names := sensitivity.kernel_rates(demography.structure.vital):
        return names
    raise AnalysisError("The model has no [rates]. Ask for elasticity, or parameter_sensitivity.", code="undefined")


def parameter_sensitivity(demography: Demography, *, year: object = None) -> Parts:
    """The derivative of lambda by each parameter.

    Parameters
    ----------
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        A part for each parameter.
    """
    slopes = sensitivity.parameter_sensitivities(in_year(demography, year).mean_kernel)
    return _parts(dict(zip(demography.structure.vital.layout.names, slopes, strict=True)))


def parameter_elasticity(demography: Demography, *, year: object = None) -> Parts:
    """The proportional change in lambda for a proportional change in each parameter.

    Parameters
    ----------
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        A part for each parameter.

    Examples
    --------
    >>> fit.evaluate("parameter_elasticity.survival.size")
    """
    kernel = in_year(demography, year).mean_kernel
    values = demography.parameters * sensitivity.parameter_sensitivities(kernel) / kernel.growth_rate
    return _parts(dict(zip(demography.structure.vital.layout.names, values, strict=True)))


def generation_time(demography: Demography, *, year: object = None) -> Parts:
    """Three measures of the generation time, in years.

    Parameters
    ----------
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        ``R0`` is log R0 / log lambda, ``parental_age`` the mean age of parents at the stable structure, and ``cohort``
        the mean age at which a cohort of recruits has its offspring.
    """
    return _parts(generation_times(in_year(demography, year).mean_kernel))


def survivorship(demography: Demography, *, age: int, start: object = "recruits", year: object = None) -> Estimate:
    """The share of a cohort that is still alive at an age.

    Parameters
    ----------
    age : int
        The age, which is 1 at the cohort's first census.
    start : str or dict, default "recruits"
        "recruits", "stable", "observed" for the last census, a stage, a dict of states such as ``{"size": 2.5}``, or a
        dict of numbers by stage.
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    Estimate
        The share alive.

    Examples
    --------
    >>> fit.evaluate("survivorship(age=5)")
    """
    return Estimate(float(_cohort(demography, start, year).life_table(as_integer(age, "age", least=1))[-1, 0]))


def lifespan(demography: Demography, *, start: object = "recruits", year: object = None) -> Parts:
    """The number of censuses at which an individual is alive, its first included.

    Parameters
    ----------
    start : str or dict, default "recruits"
        "recruits", "stable", "observed" for the last census, a stage, a dict of states such as ``{"size": 2.5}``, or a
        dict of numbers by stage.
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        The ``mean`` and the ``variance``.
    """
    return _parts(_cohort(demography, start, year).lifespan())


def lifetime_reproduction(
    demography: Demography, *, start: object = "recruits", events: object = None, year: object = None
) -> Parts:
    """The number of offspring that an individual has in its life.

    Parameters
    ----------
    start : str or dict, default "recruits"
        "recruits", "stable", "observed" for the last census, a stage, a dict of states such as ``{"size": 2.5}``, or a
        dict of numbers by stage.
    events : list of str, optional
        The rates that are a yes or a no for the parent, such as flowering. By default they are those with a Bernoulli
        family and the probabilities that survival and birth paths share.
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        The ``mean`` and the ``variance``.
    """
    return _parts(_cohort(demography, start, year, events).lifetime_reproduction())


def first_reproduction(
    demography: Demography, *, start: object = "recruits", events: object = None, year: object = None
) -> Parts:
    """The chance that an individual ever reproduces, and its age and traits when it first does.

    Parameters
    ----------
    start : str or dict, default "recruits"
        "recruits", "stable", "observed" for the last census, a stage, a dict of states such as ``{"size": 2.5}``, or a
        dict of numbers by stage.
    events : list of str, optional
        The rates that are a yes or a no for the parent, such as flowering. By default they are those with a Bernoulli
        family and the probabilities that survival and birth paths share.
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        ``chance``, and among those that reproduce ``age.mean``, ``age.variance``, ``TRAIT.mean`` and
        ``TRAIT.variance``.
    """
    return _parts(_cohort(demography, start, year, events).first_reproduction_moments())


def passage_time(demography: Demography, *, to: str, start: object = "recruits", year: object = None) -> Parts:
    """The chance of ever reaching a stage or meeting a condition, and the time that it takes.

    Parameters
    ----------
    to : str
        A stage, or a condition on the states such as "size > 3".
    start : str or dict, default "recruits"
        "recruits", "stable", "observed" for the last census, a stage, a dict of states such as ``{"size": 2.5}``, or a
        dict of numbers by stage.
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        The ``chance``, and the ``mean`` and ``variance`` of the years that it takes those that do.

    Examples
    --------
    >>> fit.evaluate("passage_time(to='size > 4').mean")
    """
    return _parts(_cohort(demography, start, year).passage(to))


def transient(demography: Demography, *, start: object, year: object = None) -> Parts:
    """Indices of transient dynamics, which compare a start with one at the stable structure.

    Parameters
    ----------
    start : str or dict
        One individual, as "recruits", "stable", a stage or a dict of states; a dict of numbers by stage; or
        "observed", for the last census.
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    dict of Estimate
        ``reactivity``, ``amplification``, ``attenuation``, ``inertia``, ``distance`` and, if the structure settles,
        ``convergence_time``. They do not exist under density dependence.
    """
    demography = in_year(demography, year)
    return _parts(
        dynamics.transient_indices(demography, metric_start(demography, dynamics.kernel_for_starts(demography), start))
    )


def projected_population(demography: Demography, *, start: object, years: int, year: object = None) -> Estimate:
    """The expected number of individuals after some years of one kernel, with density dependence if there is any.

    Parameters
    ----------
    start : str or dict
        One individual, as "recruits", "stable", a stage or a dict of states; a dict of numbers by stage; or
        "observed", for the last census.
    years : int
        The number of years to project.
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    Estimate
        The number, over all stages.
    """
    demography = in_year(demography, year)
    numbers = metric_start(demography, dynamics.kernel_for_starts(demography), start)
    ((last, _),) = deque(
        dynamics.iterate_population(demography, numbers, as_integer(years, "years", least=0)), maxlen=1
    )
    return Estimate(float(last.sum()))


def year_contribution(demography: Demography, *, year: object, by: str = "rate") -> Parts:
    """The contributions to one year type's lambda less that of the mean kernel.

    Parameters
    ----------
    year : int or str
        The year type.
    by : {"rate", "parameter"}, default "rate"
        What the contributions are attributed to.

    Returns
    -------
    dict of Estimate
        A part for each rate or parameter. They sum to the difference.
    """
    return _parts(contributions.of_year(demography, level_label(year), by).sums)


def variance_contribution(demography: Demography, *, by: str = "rate") -> Parts:
    """The contributions to the variance of lambda among year types.

    Parameters
    ----------
    by : {"rate", "parameter"}, default "rate"
        What the contributions are attributed to.

    Returns
    -------
    dict of Estimate
        For each rate or parameter, the covariance of its contribution with lambda. They sum to the variance.
    """
    return _parts(contributions.variance_parts(*contributions.across_years(demography, by)))


def jacobian_radius(demography: Demography, *, year: object = None) -> Estimate:
    """The spectral radius of the Jacobian kernel at the equilibrium of a density-dependent population.

    Parameters
    ----------
    year : int or str, optional
        The year type to take as a constant environment. It is needed where the years differ.

    Returns
    -------
    Estimate
        The radius. Under 1, the equilibrium is locally stable.
    """
    return Estimate(abs(dynamics.jacobian_eigenvalue(dynamics.require_equilibrium(in_year(demography, year)))))


def solve(demography: Demography, *, name: str, target: float, metric: str = "lambda", scale: bool = False) -> Estimate:
    """The value of a parameter, or the factor on a parameter or rate, at which another metric meets a target.

    Parameters
    ----------
    name : str
        The parameter or, with ``scale``, the parameter or rate.
    target : float
        The value that the metric is to have.
    metric : str, default "lambda"
        Any other named metric that is one number.
    scale : bool, default False
        Whether to find a factor on ``name``, and not its value.

    Returns
    -------
    Estimate
        The first solution that is met on searching outward from the present value.

    Examples
    --------
    >>> fit.evaluate("solve(name='seeds', target=1, scale=True)")
    """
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
