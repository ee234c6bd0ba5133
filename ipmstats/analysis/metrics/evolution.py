"""The named metrics of evolution."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.metrics import Metric
from ipmstats.arrays import Array
from ipmstats.errors import warn
from ipmstats.results import Estimate

if TYPE_CHECKING:
    from ipmstats.analysis.evolution.ess_search import EssSearch
    from ipmstats.analysis.evolution.invasion import ResidentEnvironment


def _find_ess(demography: Demography) -> EssSearch:
    """Search for the ESS, and raise the verdict if there is none. The search is left in the memo either way."""
    from ipmstats.analysis.evolution.ess_search import find_ess
    from ipmstats.analysis.evolution.traits import choose_traits

    if "ess" not in demography.memo:
        demography.memo["ess"] = find_ess(demography, choose_traits(demography.structure))
    search: EssSearch = demography.memo["ess"]
    search.require_ess()
    if search.verdict != "ess":
        warn(f"ess-{search.verdict}", search.message)
    return search


def _by_trait(names: tuple[str, ...], values: Array, errors: Array | None) -> dict[str, Estimate]:
    return {
        name: Estimate(float(values[i]), None if errors is None else float(errors[i])) for i, name in enumerate(names)
    }


def ess(demography: Demography) -> dict[str, Estimate]:
    """The evolutionarily stable strategy for the parameters of ``[evolution]``.

    Returns
    -------
    dict of Estimate
        A part for each parameter that evolves.

    Raises
    ------
    AnalysisError
        If there is no ESS. Its code is "ess-" and the verdict.
    """
    point = _find_ess(demography).require_ess()
    return _by_trait(point.metric.traits.names, point.strategy, point.errors)


def ess_invading_estimate(demography: Demography) -> Estimate:
    """The yearly growth rate of the ESS, when rare, relative to a resident with the fitted strategy.

    Returns
    -------
    Estimate
        The exponential of the invasion fitness. Above 1, the ESS invades.
    """
    return _find_ess(demography).ess_invading_estimate()


def estimate_invading_ess(demography: Demography) -> Estimate:
    """The yearly growth rate of the fitted strategy, when rare, relative to the ESS as the resident.

    Returns
    -------
    Estimate
        The exponential of the invasion fitness. Below 1, the fitted strategy cannot invade.
    """
    return _find_ess(demography).estimate_invading_ess()


def gradient_with_errors(resident: ResidentEnvironment) -> dict[str, Estimate]:
    """The selection gradient at a resident, by trait, with Monte Carlo errors if its years are simulated."""
    from ipmstats.analysis.evolution.trait_metric import trait_metric_at

    errors, names = None, resident.problem.traits.names
    if resident.noisy:
        errors = resident.errors(
            trait_metric_at(resident).difference_steps(resident.strategy, 1e-4), np.eye(len(names))
        )
    return _by_trait(names, resident.gradient, errors)


def selection_gradient(demography: Demography) -> dict[str, Estimate]:
    """The derivative of a mutant's log growth rate by its traits, with the fitted strategy as the resident.

    Returns
    -------
    dict of Estimate
        A part for each parameter of ``[evolution]``.
    """
    from ipmstats.analysis.evolution.invasion import InvasionProblem
    from ipmstats.analysis.evolution.traits import choose_traits

    problem = InvasionProblem(demography, choose_traits(demography.structure, bounds={}))
    return gradient_with_errors(problem.resident_environment(problem.estimate))


METRICS: dict[str, Metric] = {
    "ess": ess,
    "ess_invading_estimate": ess_invading_estimate,
    "estimate_invading_ess": estimate_invading_ess,
    "selection_gradient": selection_gradient,
}
