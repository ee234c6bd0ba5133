"""The warning that a mesh moves the mean or the spread of a transition enough to matter."""

from __future__ import annotations

import math

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.errors import AnalysisError, warn
from ipmstats.kernels.resolution import Distortion, Moments, Population, distortions, severity
from ipmstats.kernels.space import Mesh
from ipmstats.model.states import MAX_POINTS

_FIRST_ORDER = 0.15  # A share of lambda beyond which a first-order estimate says little.


def check_resolution(kernel: ConstantKernel) -> None:
    meshes = {name: mesh for name, mesh in kernel.kernels.structure.space.meshes.items() if not mesh.whole}
    if not meshes:
        return
    try:
        values = kernel.reproductive_value / kernel.growth_rate
    except AnalysisError:
        values = None
    population = Population(kernel.chances, kernel.stable_structure, values)
    for state, mesh in meshes.items():
        found = distortions(kernel.kernels, population, state)
        if severity(found) > 1:
            worst = max(found, key=lambda each: each.severity)
            warn(
                "coarse-mesh",
                f"states.{state}: the {mesh.rule} rule on bins {mesh.width:.3g} wide distorts '{worst.rate}'. "
                f"{_harm(worst, mesh)} {_worth(found, worst, mesh, kernel.growth_rate)}"
                f"{_remedy(worst, mesh, severity(found))}",
            )


def _harm(worst: Distortion, mesh: Mesh) -> str:
    digits = 5 - math.floor(math.log10(mesh.width))  # Anything finer is rounding error.
    found, exact = (
        Moments(each.total, round(each.mean, digits) + 0.0, round(each.sd, digits))
        for each in (worst.on_mesh, worst.exact)
    )
    text = (
        f"Its mean{' change' if worst.yearly_change else ''} is {found.mean:.4g} on the mesh and should be "
        f"{exact.mean:.4g}, and its SD is {found.sd:.3g} and should be {exact.sd:.3g}."
    )
    if _erratic(worst, mesh):
        text += f" From any one bin, the mean is off by about {worst.mean_error:.2g}."
    if abs(found.total - exact.total) > 1e-3:
        text += f" Its chances sum to {found.total:.4g} and should sum to {exact.total:.4g}."
    return text


def _erratic(worst: Distortion, mesh: Mesh) -> bool:
    """Whether the mean is too high from some bins and too low from others."""
    return worst.mean_error > max(2 * abs(worst.on_mesh.mean - worst.exact.mean), 0.05 * mesh.width)


def _worth(found: list[Distortion], worst: Distortion, mesh: Mesh, growth_rate: float) -> str:
    error = sum(each.lambda_error for each in found)
    frozen = worst.yearly_change and math.hypot(worst.on_mesh.mean, worst.on_mesh.sd) < worst.yearly_change / 2
    if frozen or abs(error) > _FIRST_ORDER:
        return "Lambda may be far out. "
    if abs(error) < 1e-4 or (worst.yearly_change and _erratic(worst, mesh)):
        return ""
    return f"That makes lambda too {'high' if error > 0 else 'low'} by roughly {abs(error) * growth_rate:.2g}. "


def _remedy(worst: Distortion, mesh: Mesh, excess: float) -> str:
    if mesh.rule != "bin_to_bin" and (mesh.rule == "midpoint" or worst.exact.sd < mesh.width / 2):
        rule = "bin_to_bin" if worst.yearly_change else "cdf"
        if rule != mesh.rule:
            return f'Use rule = "{rule}" and, if this warning stays, more points.'
    # These rules add a variance that falls with the square of the bins' width.
    points = 10 * math.ceil(0.15 * mesh.points * math.sqrt(excess))
    if points > MAX_POINTS:
        return "Use more points between narrower limits, or model the trait on a scale on which it changes more evenly."
    return f"Use more points: try points = {points}."
