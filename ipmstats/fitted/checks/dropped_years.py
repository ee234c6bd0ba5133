"""What it does to lambda_s that a year is no year type because some rate lacks it."""

from __future__ import annotations

from dataclasses import replace

from ipmstats.errors import largest_change, listing, warn
from ipmstats.fitted.checks.headline import headline
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.years import filled_in


def check(fitted: FittedModel) -> None:
    used = {name: years for name, years in fitted.fitted_years.items() if name in fitted.dependencies.used}
    every = sorted({year for years in used.values() for year in years.labels}, key=lambda year: (len(year), year))
    dropped = [year for year in every[:-1] if year not in fitted.vital.years]
    if not dropped or fitted.description.environment.years:
        return
    by, kept = str(fitted.description.environment.by), dict(fitted.fitted_years)
    lacking = [name for name, years in used.items() if not years.labels.keys() >= set(dropped)]
    for name in lacking:
        missing = [year for year in dropped if year not in used[name].labels]
        kept[name] = filled_in(fitted.rates[name], used[name].labels, missing, by)
    without = headline(fitted, stochastic=True)
    with_them = headline(replace(fitted, fitted_years=kept, fixed_meshes=fitted.meshes), stochastic=True)
    warn(
        "years-left-out",
        f"Without {listing(dropped)}, {without.name} is {without}. It would be {with_them} with "
        f"{'that year' if len(dropped) == 1 else 'those years'} kept, and {listing(lacking)} at the values of a median "
        "year. To keep every year, take the year out of the formula of each rate that lacks one.",
        effect=largest_change(without.value, [with_them.value]),
        effect_on=without.name,
    )
