"""Which rates of a model act over the whole of a row's own interval, and fitting those that need each other."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.table import TidyTable
from ipmstats.errors import IpmError, ModelError, collect
from ipmstats.fitted.years import is_current_value
from ipmstats.model.census_totals import NEXT
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.expression import Expression, Node
from ipmstats.model.families import OF_CHANCES
from ipmstats.model.operations import is_missing
from ipmstats.model.paths import Path
from ipmstats.model.rates import Aggregate, Value
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import Age, Trait
from ipmstats.model.tables import INTERVAL, INTERVAL_BEFORE
from ipmstats.rates.fitting import fit_regression
from ipmstats.rates.intervals.cohorts import Life
from ipmstats.rates.intervals.spans import (
    FateSpan,
    GrowthSpan,
    RecruitCountSpan,
    RecruitTraitSpan,
    Span,
    SpannedTable,
    newborn,
    trait_problem,
)
from ipmstats.rates.intervals.yearly import YearlyRate

Estimated = RegressionSpec | Aggregate

_ROUNDS = 2  # Of fitting growth and survival, each with the other's last estimate.
_NEARLY_ALL = 0.95
_RECRUITS_FOLLOWED = 500


class Spans:
    """Gives each rate its span. ``table_of`` gives a rate's plain table, and ``sources`` are those of the census."""

    def __init__(
        self, dependencies: Dependencies, sources: dict[str, TidyTable], table_of: Callable[[Estimated], TidyTable]
    ) -> None:
        self._dependencies, self._model = dependencies, dependencies.description
        self._sources, self._table_of = sources, table_of
        states = self._model.states
        self._unknown = Life(states=tuple(states), ages=tuple(x for x in states if isinstance(states[x], Age)))
        self._lives: dict[tuple[str, str | None], Life] = {}

    def of(self, spec: Estimated) -> Span | None:
        """None for a rate that is seen at a census, such as the seeds of one year."""
        if not self._source(spec).own_intervals:
            return None
        for path in sorted(self._model.paths.values(), key=lambda path: path.birth):
            for trait, growth in self._transitions(path):
                if growth.name == spec.name:
                    return self._recruit_trait(growth, path, trait) if path.birth else self._growth(path, trait)
            if spec.name in self._dependencies.closure(path.rate.names):
                if not path.birth and self._is_fate(spec, path):
                    return FateSpan(self._dependencies, self._life(path), self._signs(spec.name, path) == {-1})
                if path.birth and (span := self._recruit_count(spec, path)) is not None:
                    return span
        return None

    def _source(self, spec: Estimated) -> TidyTable:
        return self._sources[self._model.sampled_table(spec)]

    def _has_histories(self, spec: Estimated) -> bool:
        return self._model.tables[self._source(spec).name].layout != "transitions"

    def _transitions(self, path: Path) -> Iterator[tuple[str, RegressionSpec]]:
        for trait, rate in path.next.items():
            for _, part in self._dependencies.parts(rate):
                if isinstance(part, RegressionSpec) and self._source(part).own_intervals:
                    yield trait, part

    def _signs(self, rate: str, path: Path) -> set[int]:
        """1 if the paths of survival from a stage rise with a rate, -1 if they fall, and both if it shares them out."""

        def signs(node: Node) -> set[int]:
            if node.operation == "name":
                spec = self._model.rates.get(node.value)
                if isinstance(spec, Value) and isinstance(spec.value, Expression):
                    return signs(spec.value.tree)
                return {1} if rate in self._dependencies.closure([node.value]) else set()
            last = len(node.arguments) - 1
            flips = [-1 if node.operation in ("-", "/", "not") and i == last else 1 for i in range(last + 1)]
            return {flip * sign for flip, each in zip(flips, node.arguments, strict=True) for sign in signs(each)}

        paths = [x for x in self._model.paths.values() if not x.birth and x.source == path.source]
        return set().union(*(signs(x.rate.tree) if isinstance(x.rate, Expression) else {1} for x in paths))

    def _is_fate(self, spec: Estimated, path: Path) -> bool:
        """Whether a rate in a path of survival is the chance of living or dying. Any other chance is refused."""
        if divides_by_length(spec):
            return False
        remedy = 'Fit it as a regression, as in formula = "survived ~ 1" with family = "bernoulli"'
        if isinstance(spec, RegressionSpec):
            if spec.family not in OF_CHANCES:
                return False
            signs = self._signs(spec.name, path)
            births = self._dependencies.closure(x for p in self._model.paths.values() if p.birth for x in p.rate.names)
            names = self._dependencies.expand(spec, spec.response, ()).names
            ahead = not self._has_histories(spec) or "survived" in names or any(x.endswith(NEXT) for x in names)
            if (
                len(signs) == 1
                and ahead
                and not (signs == {-1} and spec.name in births and not self._has_histories(spec))
            ):
                return True
            remedy = (
                "Moves between stages, and flowering that kills, are not seen in the years between censuses. Give its "
                "yearly chance as a 'value', or remove the key and keep only intervals of one length"
            )
        raise ModelError(
            f"rates.{spec.name}: with intervals_from, paths.{path.name} needs a yearly chance, and only a regression "
            f"of who lived or died gives one. {remedy}.",
            code="uneven-intervals",
        )

    def _growth(self, path: Path, trait: str) -> GrowthSpan:
        return GrowthSpan(self._dependencies, self._life(path, trait), trait)

    def _life(self, path: Path, trait: str | None = None) -> Life:
        """Survival along a path, and the growth of a trait: by default, of the first on which survival depends."""
        used = self._dependencies.closure(path.rate.names)
        moving = sorted(self._transitions(path), key=lambda each: (each[0] != trait, each[0] not in used))
        trait, growth = moving[0] if moving else (None, None)
        if (path.name, trait) in self._lives:
            return self._lives[path.name, trait]
        rates = (x for name, x in self._model.estimated.items() if name in used and self._source(x).own_intervals)
        fate = next((x for x in rates if isinstance(x, RegressionSpec) and self._is_fate(x, path)), None)
        life = self._unknown
        for _ in range(_ROUNDS if trait in used else 1):
            if growth and trait:
                life = replace(life, growth=self._fitted(growth, GrowthSpan(self._dependencies, life, trait)))
            if fate:
                span = FateSpan(self._dependencies, life, self._signs(fate.name, path) == {-1})
                life = replace(life, fate=self._fitted(fate, span))
        return self._lives.setdefault((path.name, trait), life)

    def _fitted(self, spec: RegressionSpec, span: Span) -> YearlyRate:
        with collect():  # The rate's own fit gives its warnings.
            fit = fit_regression(spec, SpannedTable.of(self._table_of(spec), span))
        return span.yearly(fit.regression, fit.sample_fit.sample.rows.columns(spec.variables), fit.values)

    def _life_of_recruits(self, birth: Path, trait: str | None = None) -> Life:
        paths = (x for x in self._model.paths.values() if not x.birth and x.source == birth.target)
        return next((self._life(path, trait) for path in paths), self._unknown)

    def _recruit_trait(self, spec: RegressionSpec, path: Path, trait: str) -> RecruitTraitSpan | None:
        life, source = self._life_of_recruits(path, trait), self._source(spec)
        if trait_problem(spec) or not (life.growth and life.growth.scale and life.growth.scale.trait == trait):
            return None
        before = self._has_histories(spec) and is_current_value(self._dependencies, spec, trait)
        length, newborns = INTERVAL_BEFORE if before else INTERVAL, self._newborn(life)
        return RecruitTraitSpan(self._dependencies, newborns, trait, length, _usual(source), self._growth_rate(spec))

    def _newborn(self, life: Life) -> Life:
        return replace(life, states=tuple(x for x in life.states if x not in life.ages), ages=())

    def _recruit_count(self, spec: Estimated, path: Path) -> RecruitCountSpan | None:
        if not (counts := self._counts(spec)):
            return None
        source, life = self._source(spec), self._newborn(self._life_of_recruits(path))
        rows = np.flatnonzero(self._new_rows(spec))
        rows = rows[:: len(rows) // _RECRUITS_FOLLOWED + 1]
        columns, spread = {name: x[rows] for name, x in source.columns.items()}, np.zeros((len(rows), 1))
        for trait in (x for x, state in self._model.states.items() if isinstance(state, Trait)):
            if not self._has_histories(spec) and trait + NEXT in columns:
                columns[trait] = columns[trait + NEXT]
        for trait, size in self._transitions(path):
            if span := self._recruit_trait(size, path, trait):
                born, sd = newborn(self._fitted(size, span), columns, len(rows))
                columns[trait] = born.ravel()
                spread = sd if life.growth and life.growth.scale and life.growth.scale.trait == trait else spread
        ages = np.full(len(rows), np.ceil(np.nanmax(source.columns[INTERVAL])) - 1)
        with np.errstate(all="ignore"):
            yearly = [np.zeros((len(rows), 1)), *(year.log_survival for year in life.follow(columns, ages, spread))]
        lived = np.log(np.exp(np.cumsum(np.hstack(yearly), axis=1)).mean(axis=0))
        usual, growth_rate = _usual(source), self._growth_rate(spec)
        return RecruitCountSpan(self._dependencies, life, counts, usual, growth_rate, lived, divides_by_length(spec))

    def _new_rows(self, spec: Estimated) -> Array:
        """An individual's first row after the first census; or in a table of transitions, one with no trait yet."""
        source = self._source(spec)
        if self._has_histories(spec):
            return _first_rows(source) & ~np.isnan(source.columns[INTERVAL_BEFORE])
        traits = [x for x, state in self._model.states.items() if isinstance(state, Trait) and x in source.columns]
        return np.all([np.full(source.size, bool(traits)), *(is_missing(source.columns[x]) for x in traits)], axis=0)

    def _counts(self, spec: Estimated) -> dict[Node, str]:
        """The response or the sums of a rate that count recruits, each with the column of their interval's length."""
        source, histories, new = self._source(spec), self._has_histories(spec), self._new_rows(spec)
        totals = self._model.census_totals.get(self._model.table_of(spec))
        later = ~np.isnan(source.columns[INTERVAL_BEFORE]) if histories else np.ones(source.size, dtype=bool)

        def of_recruits(each: Expression) -> bool:
            with contextlib.suppress(IpmError, KeyError, TypeError, ValueError):
                values = np.abs(
                    np.nan_to_num(np.broadcast_to(each.evaluate(source.columns), source.size).astype(float))
                )
                return bool(values[new].sum() > _NEARLY_ALL * values[later].sum())
            return False

        def is_total_of_recruits(name: str) -> bool:
            total = totals.columns.get(name.removesuffix(NEXT)) if totals else None
            return total is not None and all(of_recruits(x) for _, x in total.split_aggregates()[1].values())

        sums = [x for _, x in spec.estimate.split_aggregates()[1].values()] if isinstance(spec, Aggregate) else []
        found = {}
        for each in sums if isinstance(spec, Aggregate) else [spec.response]:
            names = each.names - {INTERVAL, INTERVAL_BEFORE}
            if (bool(names) and all(map(is_total_of_recruits, names))) if totals else of_recruits(each):
                ahead = not histories or any(name.endswith(NEXT) for name in names)
                found[each.tree] = INTERVAL if ahead else INTERVAL_BEFORE
        return found

    def _growth_rate(self, spec: Estimated) -> float:
        """By how much the number of individuals in the census multiplied each year."""
        source, new = self._source(spec), self._new_rows(spec)
        if self._has_histories(spec):
            starts = ~np.isnan(source.columns[INTERVAL])
            fates = source.columns["survived"][starts]
        else:
            starts, traits = ~new, [x + NEXT for x in self._model.states if x + NEXT in source.columns]
            fates = 1.0 * ~np.isnan(source.columns[traits[0]][starts]) if traits else np.ones(1)
        if not new.any() or np.isnan(fates).all():
            return 1.0
        return float((np.nanmean(fates) + new.sum() / starts.sum()) ** (1 / _usual(source)))


def _usual(table: TidyTable) -> float:
    return float(np.nanmean(table.columns[INTERVAL]))


def _first_rows(table: TidyTable) -> Array:
    times = pd.Series(table.columns[str(table.time)])
    return (times.groupby(table.individuals).transform("min") == times).to_numpy()


def divides_by_length(spec: Estimated) -> bool:
    """Whether the model itself allows for the length of the interval in this rate."""
    if isinstance(spec, Aggregate):
        parts = [spec.estimate]
    else:
        parts = [*filter(None, [spec.per]), *(x.expression for x in spec.formulas["mu"].offsets)]
    return any(not part.names.isdisjoint((INTERVAL, INTERVAL_BEFORE)) for part in parts)
