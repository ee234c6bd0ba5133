"""Writing the draft's rates and paths: the life cycle that a careful ecologist would start from."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.drafting.choices import NONE, Choice
from ipmstats.drafting.evidence import correlation, group_effect, ranks, share
from ipmstats.drafting.findings import Findings
from ipmstats.drafting.groups import FEWEST_LEVELS, differing_plots
from ipmstats.drafting.model_text import ModelText, Section
from ipmstats.drafting.table_keys import TABLE, TableWriter
from ipmstats.drafting.trial import CURVE, LINE
from ipmstats.rates.smooth_candidates import FEWEST_VALUES

_MANY_UNMEASURED = 0.02
_FEWEST_FOR_SMOOTH = 100  # Rows.
_OVERDISPERSED = 1.5
_YEARS_DIFFER = 0.02  # A share of the variance.


def _all(*tests: object) -> str:
    return " and ".join(f"({test})" if " or " in str(test) else str(test) for test in tests if test)


def adult_size(found: Findings) -> float | None:
    """The size above which an individual counts as an adult, where nothing marks reproduction."""
    sizes = found.recruits.sizes[found.recruits.rows & ~np.isnan(found.recruits.sizes)]
    limit = float(f"{np.quantile(sizes, 0.95):.3g}") if len(sizes) else np.inf
    return limit if share(found.size.values > limit, found.size.known) > 0.1 else None


class Forms(NamedTuple):
    """What the trial settles. plain: without the effects and families that a small census may not bear."""

    plain: bool = False
    survival: Choice = Choice(LINE)


class LifeCycleWriter:
    def __init__(self, found: Findings, model: ModelText, table: TableWriter, forms: Forms) -> None:
        self._found, self._model, self._table = found, model, table
        self._plain, self._survival_form = forms
        layout, survival = found.layout, found.survival
        self._time = str(layout.time.column) if layout.time else None
        self._intervals = len(np.unique(layout.census[~np.isnan(survival.survived) & (layout.census >= 0)]))
        if found.intervals:  # They span different years, so none stands for a year.
            self._intervals = 1
        self._dormancy = survival.dormancy is not None
        self._awake = self._dormancy and "not dormant"
        self._spent, self._seedlings = survival.spent is not None, found.recruits.unmeasured
        sizeless = {"asleep": self._dormancy, "in_flower": self._spent, "seedling": self._seedlings}
        self._stages = [name for name, present in sizeless.items() if present]
        self._sizes = np.where(survival.active, found.size.values, np.nan)

    def write(self) -> None:
        found, table = self._found, self._table
        self._survived = table.column("survives", found.survival.response, "1 for survivors and 0 for deaths")
        self._name_reproduction()
        self._states_and_years()
        self._survival_and_growth()
        births = self._births() if found.recruits.test.value != NONE else None
        self._paths(births)

    def _name_reproduction(self) -> None:
        reproduction, table = self._found.reproduction, self._table
        self._output = self._flowered = None
        if reproduction.output.value:
            self._output = table.column("offspring", reproduction.output, "reproductive output")
        if (flowering := reproduction.flowering).value:
            if flowering.value == "> 0":
                flowering = flowering._replace(value=f"{self._output} > 0")
            self._flowered = table.column("reproduced", flowering, "1 for those that reproduced")

    @property
    def _yearly(self) -> str:
        if self._intervals < 2 or not self._time:
            return ""
        return f" + C({self._time})" if self._intervals < FEWEST_LEVELS else f" + (1 | {self._time})"

    def _states_and_years(self) -> None:
        self._model["states"].comment("The package chooses the mesh. To fix it, add lower, upper and points.")
        self._model["states"].put(size={"type": "continuous"})
        if self._stages:
            stages: dict[str, Any] = {"active": ["size"], **{name: [] for name in self._stages}}
            if self._spent:
                self._model["stages"].comment("Those in flower are not measured, and keep the size of a census before.")
                for flowered, name in enumerate(("active", "in_flower")):
                    stages[name] = {"states": ["size"], "covariates": {self._flowered: flowered}}
            self._model["stages"].lines += stages.items()
        if self._yearly and (time := self._found.layout.time):
            environment = self._model["environment"]
            reason = f"rates differ among the {self._intervals} intervals of the census, which recur at random"
            environment.guess(reason, by=time.column.name)
            if self._intervals >= FEWEST_LEVELS:
                environment.comment(
                    "Fitted year effects are shrunk. This gives them the covariance that real years have."
                )
                environment.put(covariance="joint")

    def _regression(
        self, name: str, response: str, values: Array, *, size: str = "size", yearly: bool = False, **keys: Any
    ) -> str:
        """Write a regression on size, with the effects of years and plots that ``values`` show. Gives those terms."""
        section, terms = self._model[f"rates.{name}"], self._yearly * yearly
        if not yearly and self._intervals >= FEWEST_LEVELS and self._differs_by_year(values, self._sizes):
            section.guess("this differs among years by more than chance")
            terms = self._yearly
        plot = None if self._plain else differing_plots(self._found.plots, values, self._sizes)
        if plot:
            section.guess(
                f"this differs among the levels of '{plot.name}' by more than chance. The kernel is their average"
            )
            terms += f" + (1 | {self._table.use(str(plot))})"
        section.put(formula=f"{response} ~ {size}{terms}", **keys, groups=plot and "average")
        return terms

    def _smooth(self, values: Array, terms: str) -> list[dict[str, str]]:
        """A smooth of size as a candidate, if the rows that have ``values`` can bear one. The trial does not fit it."""
        sizes = self._sizes[~np.isnan(self._sizes + values)]
        enough = len(sizes) >= _FEWEST_FOR_SMOOTH and len(np.unique(sizes)) >= FEWEST_VALUES
        return [{"formula": f"~ s(size){terms}"}] if enough else []

    def _differs_by_year(self, values: Array, sizes: Array | None = None) -> bool:
        return not self._plain and group_effect(self._found.layout.census, values, sizes) > _YEARS_DIFFER

    def _survival_and_growth(self) -> None:
        found, model, reproduction = self._found, self._model, self._found.reproduction
        model["rates.survival"].comment("'ipmstats compare' tests each rate against its candidates.")
        # Those that die of flowering may be recorded as having lived to do so.
        spared = reproduction.fatal and not (reproduction.of_survivors or self._spent) and f"{self._flowered} == 0"
        followed = None
        if found.layout.transitions and (found.size.known & np.isnan(found.survival.survived)).any():
            unknown = np.setdiff1d(
                found.layout.census[found.size.known], found.layout.census[~np.isnan(found.survival.survived)]
            )
            times = found.layout.time.times[unknown[unknown >= 0]] if found.layout.time else ()
            followed = f"{self._time} not in [{', '.join(f'{x:g}' for x in times)}]" if len(times) else None
        where = _all(self._awake, spared, followed)
        shapes = ["size", "size + I(size**2)"]
        if self._survival_form.value == CURVE:
            shapes.reverse()
            model["rates.survival"].guess(self._survival_form.reason or "a curve")
        terms = self._regression(
            "survival",
            self._survived,
            found.survival.survived,
            size=shapes[0],
            yearly=True,
            family="bernoulli",
            where=where,
        )
        smooth = self._smooth(found.survival.survived, terms)
        model["rates.survival"].put(candidates=[{"formula": f"~ {shapes[1]}{terms}"}, *smooth])
        if (absences := found.survival.absences) and not (where or found.intervals):
            by = [*["size"] * absences.by_size, *[f"(1 | {self._time})"] * (absences.by_year and not self._plain)]
            reason = "some are missed and seen again, so absence is not death, and the chance of being seen is fitted"
            model["rates.survival"].guess(reason, detection=f"~ {' + '.join(by) or 1}")
        after = np.where(found.survival.survived == 0, np.nan, found.size.next_values)
        stale = found.layout.transitions and (~np.isnan(found.size.next_values) & (found.survival.survived == 0)).any()
        uneven = not self._plain and _spread_depends_on_size(self._sizes, after)
        if uneven:
            model["rates.growth"].guess("growth varies more at some sizes than at others, by more than chance")
        where = _all(self._awake, stale and f"{self._survived} == 1")
        terms = self._regression(
            "growth", "size_next", after, yearly=True, family="normal", sigma=uneven and "~ size", where=where
        )
        smooth = self._smooth(after, terms)
        smooth += [keys | {"sigma": "~ s(size)"} for keys in smooth]
        spreads = [{"sigma": "~ 1" if uneven else "~ size"}, {"family": "student_t"}]
        model["rates.growth"].put(candidates=[*spreads, *smooth])
        if self._dormancy:
            self._dormant_rates()
        if self._spent and (histories := found.layout.histories):
            model["rates.flowering"].guess("those in flower have no size, so flowering depends on that a census before")
            flowers = np.where(found.survival.survived == 1, histories.next(reproduction.flowered), np.nan)
            where = _all(self._awake, f"{self._survived} == 1")
            self._regression("flowering", f"{self._flowered}_next", flowers, family="bernoulli", where=where)

    def _dormant_rates(self) -> None:
        model, lived = self._model, f"{self._survived} == 1"
        where = _all("not dormant", lived, self._spent and f"not {self._flowered}_next")
        model["rates.sleeping"].put(formula="dormant_next ~ size", family="bernoulli", where=where)
        survival = model["rates.sleeper_survival"]
        survival.comment(
            "If dormancy is known only of those that came back, this is 1, and deaths below ground count against "
            "the last year above it."
        )
        survival.put(estimate=f"mean({self._survived})", where="dormant")
        model["rates.waking"].put(estimate="mean(not dormant_next)", where=f"dormant and {lived}")
        model["rates.woken_size"].put(formula="size_next ~ 1", family="normal", where="dormant")

    def _births(self) -> str:
        """Write the rates of reproduction, and give the rate of the birth path."""
        found, model, reproduction = self._found, self._model, self._found.reproduction
        recruits = found.recruits
        recruit = self._recruit = self._table.column("is_recruit", recruits.test, "1 for new recruits")
        yearly = self._yearly and self._differs_by_year(np.where(recruits.rows, recruits.sizes, np.nan))
        if yearly:
            model["rates.recruit_size"].guess("this differs among years by more than chance")
        response = "size_next" if recruits.by_next_size or self._seedlings else "size"
        if self._seedlings:
            section = model["rates.seedling_survival"]
            section.guess("recruits are not measured until their second census, so they have a stage with no size")
            section.put(estimate=f"mean({self._survived})", where=recruit)
        model["rates.recruit_size"].put(
            formula=f"{response} ~ 1{self._yearly * bool(yearly)}", family="normal", where=recruit
        )
        if self._spent:
            return self._births_of_the_spent(recruit)
        recorded = _all(self._awake, reproduction.counted, reproduction.of_survivors and f"{self._survived} == 1")
        factors = ["survival"] * reproduction.of_survivors
        if self._flowered:
            flowered = reproduction.flowered
            terms = self._regression("flowering", self._flowered, flowered, family="bernoulli", where=recorded)
            model["rates.flowering"].put(candidates=self._smooth(flowered, terms))
            factors.append("flowering")
        if self._output:
            amounts = np.where(reproduction.flowered == 1 if self._flowered else True, reproduction.amounts, np.nan)
            self._fecundity(self._output, _all(recorded, self._flowered and f"{self._flowered} == 1"), amounts)
            factors.append("fecundity")
        if factors:
            self._establishment(recruit, " * ".join(f"predicted({x})" for x in factors), "unit of that output")
        elif (limit := adult_size(found)) is not None:
            reason = (
                "no column records reproduction, so each adult has an equal share of the recruits. An adult is "
                "larger than 95% of recruits"
            )
            model["rates.adult"].guess(reason, value=f"size > {limit:g}")
            self._establishment(recruit, f"size > {limit:g}", "adult")
            factors = ["adult"]
        else:
            self._establishment(recruit, "notna(size)", "individual, as no column records reproduction")
        return " * ".join([*factors, "establishment"])

    def _births_of_the_spent(self, recruit: str) -> str:
        if not self._output:
            self._establishment(recruit, str(self._flowered), "individual in flower")
            return "establishment"
        reproduction, histories = self._found.reproduction, self._found.layout.histories
        assert histories is not None
        amounts = histories.next(np.where(reproduction.flowered == 1, reproduction.amounts, np.nan))
        self._fecundity(f"{self._output}_next", f"{self._flowered}_next", amounts)
        # 0 / 0 is missing, so the mean is of those in flower that were counted.
        total = f"sum({self._flowered}) * mean({self._output} / {self._flowered})"
        self._establishment(recruit, "", "unit of that output", total)
        return "fecundity * establishment"

    def _fecundity(self, response: str, where: str, amounts: Array) -> None:
        section = self._model["rates.fecundity"]
        known = ~np.isnan(amounts + self._sizes)
        whole = share(amounts % 1 == 0, known, 1)
        if whole < 0.7 and (amounts[known] > 0).all():
            section.guess("a gamma distribution, since the values are positive and not counts")
            terms = self._regression("fecundity", response, amounts, family="gamma", where=where)
            section.put(candidates=self._smooth(amounts, terms))
            return
        if whole < 1:
            section.guess("the values are rounded, since some are not whole numbers")
            response = f"round({response})"
        families = ["poisson", "negative_binomial"]
        if not self._plain and _dispersion(amounts[known], self._sizes[known]) > _OVERDISPERSED:
            section.guess("a negative binomial, since the counts vary far more than Poisson counts do")
            families.reverse()
        if self._flowered and known.any() and amounts[known].min() >= 1 and np.median(amounts[known]) < 6:
            section.guess("the distribution has no zeros, since every one that reproduced has at least 1")
            families = [f"zero_truncated_{family}" for family in families]
        terms = self._regression("fecundity", response, amounts, family=families[0], where=where)
        section.put(candidates=[{"family": families[1]}, *self._smooth(amounts, terms)])

    def _establishment(self, recruit: str, expected: str, unit: str, total: str | None = None) -> None:
        found, layout, survival = self._found, self._found.layout, self._found.survival
        recruits, output = map(self._table.unused, ("recruits", "output"))
        totals = self._model["data.totals"]
        totals.comment(
            f"A row for each census, with the totals of [data.{TABLE}]. The output is what the rates expect of its "
            "individuals, so it does not matter if only some were counted."
        )
        if survival.visited:
            totals.guess(
                f"a census reaches {survival.visited:.0%} of those already tagged, and finds all recruits. The "
                "output allows for the parents that it missed"
            )
            first = f"{self._time} == {layout.time.times[0]:g}" if layout.time else "0"
            expected = f"({expected}) / where({first} or {recruit}, 1, {survival.visited:.3f})"
        sizeless = found.recruits.rows & self._seedlings
        if (
            total is None
            and not self._spent
            and share(~found.size.known, survival.active & ~sizeless) > _MANY_UNMEASURED
        ):
            present = _all(self._awake, self._seedlings and f"not fillna({recruit}, 0)")
            total = f"sum({present or 1}) * mean({expected})"
        total = total or f"sum({expected})"
        by = survival.plot and survival.plot.name
        totals.put(**{"from": TABLE}, by=by, columns={recruits: f"sum({recruit})", output: total})
        # Recruits that have a size now came from last year's output; those with only a next size, from this year's.
        censuses = len(layout.time.times) if layout.time else 1
        lagged = censuses > 1 and not found.recruits.by_next_size
        count, intervals = f"{recruits}_next" if lagged else recruits, min(censuses - lagged, self._intervals)
        section = self._model["rates.establishment"]
        section.guess(f"recruits for each {unit}{', which differ among years' * (intervals > 1)}", data="totals")
        if found.intervals:
            section.put(formula=f"{count} ~ 1", family="poisson", per=output)
        elif intervals >= FEWEST_LEVELS and not self._plain:
            section.put(formula=f"{count} ~ 1 + (1 | {self._time})", family="poisson", per=output)
        else:
            by_year = layout.time.column.name if intervals > 1 and layout.time else None
            section.put(estimate=f"sum({count}) / sum({output})", by=by_year)

    def _paths(self, births: str | None) -> None:
        reproduction, model = self._found.reproduction, self._model
        stay = model["paths.stay"]
        if reproduction.fatal:
            stay.guess("reproduction is fatal, since none of those that reproduced was measured again")
        lives = "survival" + " * (1 - flowering)" * (reproduction.fatal and (births is not None or self._spent))
        if self._dormancy:
            self._path(stay, "survival", f"{lives} * (1 - sleeping)", "growth")
            self._path(model["paths.sleep"], "survival", f"{lives} * sleeping", None, ("active", "asleep"))
            self._path(model["paths.rest"], "survival", "sleeper_survival * (1 - waking)", None, ("asleep", "asleep"))
            self._path(model["paths.wake"], "survival", "sleeper_survival * waking", "woken_size", ("asleep", "active"))
        else:
            self._path(stay, "survival", lives, "growth")
        if self._spent:
            self._path(model["paths.flower"], "survival", "survival * flowering", "size", ("active", "in_flower"))
        if self._seedlings:
            self._path(
                model["paths.establish"], "survival", "seedling_survival", "recruit_size", ("seedling", "active")
            )
        if births:
            model["paths.recruit"].guess(
                "only survivors reproduce, since reproduction is blank for all that died"
                if reproduction.of_survivors
                else "offspring are counted at the next census, whether or not the parent survives"
            )
            stages = ("in_flower" if self._spent else "active", "seedling" if self._seedlings else "active")
            if self._spent and not self._seedlings and (self._found.recruits.rows & (reproduction.flowered == 1)).any():
                model["rates.precocious"].guess("some recruits are in flower when they are first found")
                model["rates.precocious"].put(estimate=f"mean({self._flowered})", where=self._recruit)
                self._path(
                    model["paths.recruit_in_flower"],
                    "birth",
                    f"{births} * precocious",
                    "recruit_size",
                    ["in_flower"] * 2,
                )
                births += " * (1 - precocious)"
            self._path(model["paths.recruit"], "birth", births, None if self._seedlings else "recruit_size", stages)

    def _path(
        self, section: Section, kind: str, rate: str, size: str | None, stages: Iterable[str] = ("active", "active")
    ) -> None:
        ends = dict(zip(("from", "to"), stages, strict=True)) if self._stages else {}
        section.put(kind=kind, **ends, rate=rate, next=size and {"size": size})


def _spread_depends_on_size(now: Array, after: Array) -> bool:
    known = ~np.isnan(now + after)
    if known.sum() < 30 or not np.ptp(now[known]):
        return False
    residuals = after[known] - np.polyval(np.polyfit(now[known], after[known], 1), now[known])
    found = correlation(ranks(now[known]), ranks(np.abs(residuals)))
    return (found.positive or found.negative) and abs(found.r) > 0.05


def _dispersion(counts: Array, sizes: Array) -> float:
    """The variance of counts over their mean, from the differences between individuals that are next in size."""
    ordered = counts[np.argsort(sizes, kind="stable")]
    sums = ordered[1:] + ordered[:-1]
    return float(np.mean(np.diff(ordered)[sums > 0] ** 2 / sums[sums > 0])) if (sums > 0).any() else 1.0
