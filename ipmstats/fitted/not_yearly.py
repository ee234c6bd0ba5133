"""Warnings about rates that are used as they were seen, though they may span several years."""

from __future__ import annotations

from collections.abc import Mapping

from ipmstats.census.table import TidyTable
from ipmstats.errors import warn
from ipmstats.fitted.intervals import Estimated, divides_by_length
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.families import FAMILIES
from ipmstats.model.rates import Aggregate
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.tables import INTERVAL
from ipmstats.rates.intervals.spans import RecruitCountSpan, span_of, trait_problem


def warn_of_rates_not_yearly(dependencies: Dependencies, tables: Mapping[str, TidyTable]) -> None:
    """``tables`` has that of each estimated rate."""
    model = dependencies.description
    rates = {name: spec for name, spec in model.estimated.items() if tables[name].own_intervals}
    births = [path for path in model.paths.values() if path.birth]
    of_recruits = {part.name for path in births for x in path.next.values() for _, part in dependencies.parts(x)}
    allowed = {x for x in rates if isinstance(span_of(tables[x]), RecruitCountSpan) or divides_by_length(rates[x])}
    numbers = [dependencies.closure(path.rate.names) for path in births]
    doubtful = {name for used in numbers if used.isdisjoint(allowed) for name in used}
    for name, spec in rates.items():
        if span_of(tables[name]) is not None or name in allowed:
            continue
        # A table of transitions does not show whether a count is that of one census or of the whole interval.
        unclear = name in doubtful and model.tables[model.sampled_table(spec)].layout == "transitions"
        if name in of_recruits and isinstance(spec, RegressionSpec):
            warn(
                "not-yearly",
                f"rates.{name}: recruits are taken to be born at the size at which they were first measured, though "
                "some had grown for years. To allow for that, "
                f"{trait_problem(spec) or 'fit their growth as a regression'}.",
            )
        elif _looks_ahead(dependencies, spec) or (unclear and _is_count(spec)):
            warn(
                "not-yearly",
                f"rates.{name} is used as it was seen, as if for one year. If it builds up over the whole interval, "
                f'divide it by {INTERVAL}, as in per = "{INTERVAL}". Survival and growth become yearly when they are '
                "regressions that a path uses.",
            )
    if any(map(dependencies.follows_year, (name for name in rates if span_of(tables[name]) is not None))):
        warn(
            "not-yearly",
            f"environment.by: each {model.environment.by} stands for the average year of a whole interval. Single "
            "years differ more, so sigma2 and the risk of extinction are too low, and lambda_s is too high.",
        )


def _looks_ahead(dependencies: Dependencies, spec: Estimated) -> bool:
    names = (spec.estimate if isinstance(spec, Aggregate) else dependencies.expand(spec, spec.response, ())).names
    return INTERVAL not in names and any(x == "survived" or x.endswith(("_next", "Next")) for x in names)


def _is_count(spec: Estimated) -> bool:
    return isinstance(spec, Aggregate) or (FAMILIES[spec.family].support == "count" and spec.per is None)
