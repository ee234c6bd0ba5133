"""A model with ``each``, as one plain model and one census for each level."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ipmstats.census.levels import Level, LevelReader
from ipmstats.census.table import TidyCensus
from ipmstats.errors import DataError, ModelError, Notice, collect, listing, repeat, warn
from ipmstats.fitted.fitting import fit_rates, read_tables
from ipmstats.fitted.model import READING, WHOLE_MODEL, FittedModel, Source
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import Description, describe
from ipmstats.model.document import merged, toml_value
from ipmstats.model.states import Trait
from ipmstats.version import __version__

FEWEST_ROWS = 20
_FEW_FOR_A_RATE = 10


@dataclass(frozen=True, eq=False)
class LevelAccount:
    """What became of the levels of a model.

    values: for each level by its name, its label in each column. failures: why a level has no result.
    shared: the warnings of the files. own: the other warnings of each level.
    """

    model: Description
    values: Mapping[str, Mapping[str, str]]
    failures: Mapping[str, Notice]
    shared: Sequence[Notice]
    own: Mapping[str, Sequence[Notice]]

    @property
    def label(self) -> str:
        return "/".join(self.model.each)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """Each once, with the levels that it concerns."""
        levels: dict[Notice, list[str]] = {}
        for name, notices in self.own.items():
            for notice in notices if name not in self.failures else ():
                levels.setdefault(notice, []).append(name)
        own = [
            replace(x, message=f"{listing(names)}: {x.message}") for x, names in levels.items() if x not in self.shared
        ]
        with collect() as failed:
            for sentence in self.left_out():
                warn("level-failed", sentence)
        return (*self.shared, *failed, *own)

    def left_out(self) -> list[str]:
        failed = [name for name in self.values if name in self.failures]
        return [f"{self.label} {name} has no result: {self.failures[name].message}" for name in failed]

    def after(self, failures: Mapping[str, Notice], notices: Mapping[str, Sequence[Notice]]) -> LevelAccount:
        """The account after a further step, unless that left no level."""
        own = {name: [*dict.fromkeys([*self.own.get(name, ()), *notices.get(name, ())])] for name in self.values}
        account = replace(self, failures={**self.failures, **failures}, own=own)
        if len(account.failures) == len(self.values):
            reasons: dict[str, list[str]] = {}
            for name, failure in (failures or self.failures).items():
                reasons.setdefault(failure.message, []).append(name)
            told = [f"{listing(names, 5)}: {reason}" for reason, names in reasons.items()]
            raise DataError(f"No level of {self.label} has a result. {' '.join(told[:3])}", code="level-failed")
        return account


@dataclass(frozen=True, eq=False)
class FittedLevels:
    fitted: Mapping[str, FittedModel]
    account: LevelAccount

    def identity(self, seed: int) -> dict[str, object]:
        """What a folder must share with the run that resumes it."""
        data = {name: fitted.data_hash for name, fitted in self.fitted.items()}
        return {"model": self.account.model.document, "data": data, "seed": seed, "version of ipmstats": __version__}


def level_name(level: Level) -> str:
    """The labels with strokes between them. No two levels have one name."""
    return "/".join(toml_value(x) if len(level) > 1 and set(x) & set('/"') else x for x in level)


def read_levels(dependencies: Dependencies, source: Source) -> FittedLevels:
    """Each level's model with its census, and no rate fitted yet."""
    model = dependencies.description
    if not model.each:
        raise ModelError('each: this model names no column of levels. Add one, as in model.replace(each="species").')
    reader = LevelReader(model.each)
    with collect() as shared:
        read_tables(dependencies, source, tidier=reader.tidy)
        values = {level_name(level): dict(zip(model.each, level, strict=True)) for level in reader.levels()}
    ready, failures = {}, {}
    for name, labels in values.items():
        try:
            with collect() as notices:
                repeat(shared)
                census = TidyCensus({key: whole.select(labels) for key, whole in reader.tables.items()})
            _require_rows(model, census, [key for key, x in reader.tables.items() if x.columns == model.each])
        except DataError as error:
            failures[name] = Notice(error.code, str(error))
            continue
        data = {key: whole.keys(labels) for key, whole in reader.tables.items()}
        own = describe(merged(model.document, {"each": None, "name": f"{model.name}: {name}", "data": data}))
        ready[name] = FittedModel(Dependencies(own), source, census, {}, {}, {}, {READING: tuple(notices)})
    return FittedLevels(ready, LevelAccount(model, values, {}, shared, {}).after(failures, {}))


def _require_rows(model: Description, census: TidyCensus, names: Sequence[str]) -> None:
    """A handful of individuals can be fitted, and give a number that means nothing. A table of counts may be short."""
    tables = [census.tables[name] for name in names]
    sized = any(isinstance(state, Trait) for state in model.states.values())
    most = max(table.size for table in tables)
    if most < FEWEST_ROWS and (sized or all(table.individuals is not None for table in tables)):
        raise DataError(
            f"it has too few rows: {most}, where {FEWEST_ROWS} are needed. To pool rare levels, use 'recode'.",
            code="too-few-rows",
        )


def fit_level(ready: FittedModel) -> FittedModel:
    fitted = fit_rates(ready, ready.description.estimated.keys())
    rates = {name: x.n for name, x in fitted.regressions.items() if fitted.table_name(name) not in fitted.totals}
    with collect() as notices:
        repeat(fitted.notices[WHOLE_MODEL])
        if few := [f"{name} ({n})" for name, n in rates.items() if n < _FEW_FOR_A_RATE]:
            warn(
                "thin-level",
                f"Some rates rest on fewer than {_FEW_FOR_A_RATE} rows: {listing(few)}. The result is little more than "
                "a guess. Simplify those rates, or pool rare levels with 'recode'.",
            )
    fitted = replace(fitted, notices={**fitted.notices, WHOLE_MODEL: tuple(notices)})
    repeat(fitted.warnings)
    return fitted
