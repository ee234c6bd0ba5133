"""Warnings about kernels whose results would mislead."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ipmstats.analysis.below_zero import check_positive_traits
from ipmstats.analysis.coarse_mesh import check_resolution
from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.eviction import growth_by_handling, growth_in_words, losses
from ipmstats.analysis.rough_mean import check_steps
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, largest_change, listing, warn
from ipmstats.kernels.operator import Operator
from ipmstats.model.states import Age

_NOTICEABLE = 1e-3  # A share of the population, or of lambda.
_AGES = 200
_MOST_STEPS = 2_000


def check_kernels(demography: Demography) -> None:
    # Where there is no resident or no stable structure to check, whichever metric needs one will say why.
    with contextlib.suppress(AnalysisError):
        kernel = demography.mean_kernel
        for check in (
            check_positive_traits,
            _check_eviction,
            check_resolution,
            check_steps,
            _check_mixing,
            _check_mortality,
        ):
            with contextlib.suppress(AnalysisError):
                check(kernel)


def _where(kernel: ConstantKernel, cell: int, only: str | None = None) -> str:
    states = kernel.kernels.structure.cells(kernel.kernels.parameters).iloc[cell].dropna()
    named = [f"{state} = {value:.3g}" for state, value in states.items() if state != "stage" and only in (None, state)]
    return ", ".join(named) or f"stage '{states['stage']}'"


def _check_eviction(kernel: ConstantKernel) -> None:
    found, meshes, floors = [], kernel.kernels.structure.space.meshes, set()
    for loss in losses(kernel):
        for side, chance in (("lower", loss.below), ("upper", loss.above)):
            share = float(chance @ loss.flow / loss.flow.sum()) if loss.flow.any() else 0.0
            if share > _NOTICEABLE / 10:
                if side == "lower" and meshes[loss.state].scale == "raw" and meshes[loss.state].lower <= 0:
                    floors.add(loss.state)
                worst = int(np.argmax(chance))
                detail = (
                    f" ({chance[worst]:.1%} from {_where(kernel, loss.cells.start + worst, loss.state)})"
                    if np.ptp(chance) > 1e-9
                    else ""
                )
                found.append(
                    (share, f"{share:.2%} of path '{loss.path}' falls past the {side} limit of {loss.state}{detail}")
                )
    if not found:
        return
    rates = growth_by_handling(kernel)
    if np.ptp([rate for rate in rates.values() if np.isfinite(rate)]) > _NOTICEABLE * kernel.growth_rate:
        but = f" (but keep {listing(sorted(floors))} from going below 0)" if floors else ""
        lead = "Widen"
        if kernel.kernels.structure.description.is_survival_only:
            lead = (
                "With no births this is usual, as a cohort's last survivors may gather at a limit wherever it is. It "
                "bears on lambda, and not on the fitted rates. If they should not gather there, widen"
            )
        warn(
            "eviction",
            f"At the stable structure, {'; '.join(text for _, text in sorted(found, reverse=True)[:3])}. Lambda is "
            f"{growth_in_words(rates)}. {lead} the limits{but}, or use a distribution that stays within them. "
            "fit.eviction() gives the loss by size.",
            effect=largest_change(kernel.growth_rate, rates.values()),
        )


def _closure(operator: Operator, cell: int, *, transpose: bool) -> Array:
    """The cells that descend from this one or, transposed, that lead to it."""
    reached = np.arange(operator.size) == cell
    for _ in range(_MOST_STEPS):
        more = reached | (operator.apply(reached, transpose=transpose) > 0)
        if np.array_equal(more, reached):
            break
        reached = more
    return reached


def _check_mixing(kernel: ConstantKernel) -> None:
    """Stable population theory needs some power of the kernel to be positive (Ellner & Rees 2006, appendix B)."""
    operator, structure = kernel.operator, kernel.kernels.structure
    if kernel.growth_rate == 0:
        warn("not-power-positive", "Every line of descent ends, so lambda is 0. Check that some individuals reproduce.")
        return
    cell = int(np.argmax(kernel.stable_structure * kernel.reproductive_value))
    loop = _closure(operator, cell, transpose=False) & _closure(operator, cell, transpose=True)
    apart = [name for name, block in structure.space.blocks.items() if not loop[block.cells].any()]
    if structure.births.any() and not kernel.births.apply(loop)[loop].any():
        problem = (
            f"the individuals that set lambda, around {_where(kernel, cell)}, only survive and never replace themselves"
        )
    elif apart:
        problem = f"stages {listing(apart)} do not both descend from and lead to the stages that set lambda"
    elif (others := kernel.births.apply(~loop, transpose=True) * ~loop > 0).any() and _persists(operator, ~loop):
        problem = f"those around {_where(kernel, int(np.argmax(others)))} breed apart from those that set lambda"
    else:
        problem = ""
    if problem:
        warn(
            "not-power-positive",
            f"The kernel is not power-positive: {problem}. The long run may depend on the starting population, "
            "and lambda is that of the part that does best. Check for a missing path or a rate of 0.",
        )
    period, present = 0, np.arange(operator.size) == cell
    for year in range(1, min(3 * operator.size, _MOST_STEPS) + 1):
        present = operator.apply(present) > 0
        period = math.gcd(period, year) if present[cell] else period
        if period == 1:
            return
    if period > 1:
        warn(
            "structure-cycles",
            f"The structure cycles every {period} years and never settles, since every loop of the life cycle takes "
            f"a multiple of {period} years. Lambda is the mean growth a year over a cycle.",
        )


def _persists(operator: Operator, within: Array) -> bool:
    present = within
    for _ in range(_MOST_STEPS):
        present, before = within & (operator.apply(present) > 0), present
        if np.array_equal(present, before):
            break
    return bool(present.any())


def _check_mortality(kernel: ConstantKernel) -> None:
    structure = kernel.kernels.structure
    survival = kernel.survival
    alive = yearly = survival.apply(np.ones(survival.size), transpose=True)
    for _ in range(_AGES - 1):
        if alive.max() < 0.1:
            break
        alive = survival.apply(alive, transpose=True)
    lasting = alive.max() > 0.6 or (alive.max() > 0.1 and 0 < kernel.path_elasticities() @ structure.births < 5e-3)
    # Survival of exactly 1 in an open-ended trait is an artefact of extrapolation, even if individuals shrink again.
    certain = np.zeros(survival.size, dtype=bool)
    for block in structure.space.blocks.values():
        states = [structure.description.states[state] for state in block.states]
        if not structure.space.meshes.keys().isdisjoint(block.states):
            certain[block.cells] = not any(isinstance(state, Age) and not state.absorbing for state in states)
    certain &= (yearly > 1 - 1e-9) & (alive > 0)
    if lasting or kernel.stable_structure[certain].sum() > _NOTICEABLE:
        cell = int(np.argmax(alive if lasting else alive * certain))
        fate = f"{min(alive[cell], 1):.0%} are still alive after {_AGES} years" if lasting else "survival is 1"
        warn(
            "near-immortal",
            f"Some states are near-immortal: from {_where(kernel, cell)}, {fate}. Such states, which the data can say "
            "little about, may set lambda, R0 and lifespan. The usual cause is a curve of survival that goes on rising "
            'beyond the data. Fit it as s(size, extrapolate="flat"), cap it in the path, as min(survival, 0.98), or '
            "add an age state with a last age.",
        )
