"""Whether it matters that a kernel takes the random effects of plots, or other groups, as 0."""

from __future__ import annotations

from dataclasses import replace

from ipmstats.errors import largest_change, listing, warn
from ipmstats.fitted.checks.headline import headline
from ipmstats.fitted.model import FittedModel


def check(fitted: FittedModel) -> None:
    dependencies, paths = fitted.dependencies, fitted.description.paths.values()
    held = {name for path in paths for name in path.covariates}
    groups = {
        name: free
        for name, rate in fitted.regressions.items()
        if name in dependencies.used and rate.regression.spec.average_groups is None
        if (free := dependencies.free_groups(name, held))
    }
    if not groups:
        return
    rates = dict(fitted.rates)
    for name in groups:
        regression = fitted.regressions[name].regression
        averaged = replace(regression, spec=replace(regression.spec, average_groups=True))
        rates[name] = replace(fitted.regressions[name], regression=averaged)
    at_zero, averaged_over = headline(fitted), headline(replace(fitted, rates=rates, fixed_meshes=fitted.meshes))
    if at_zero.differs_from(averaged_over):
        names = listing(dict.fromkeys(group for free in groups.values() for group in free))
        places = listing(f"rates.{name}" for name in groups)
        warn(
            "group-effects",
            f"The kernel sets the random effects of {names} to 0, which differs from averaging the rates over them: "
            f"{at_zero.name} is {at_zero} "
            f'at 0, and {averaged_over} averaged over them. For the average, add groups = "average" to {places}; to '
            'keep 0, add groups = "zero". For a lasting difference among individuals, use a latent state.',
            effect=largest_change(at_zero.value, [averaged_over.value]),
            effect_on=at_zero.name,
        )
