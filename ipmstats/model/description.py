"""The whole model description. Files and Python both arrive here, and meet the same checks."""

from __future__ import annotations

from collections.abc import ItemsView, Mapping
from dataclasses import dataclass, field
from typing import Any

from ipmstats.errors import ModelError, suggest
from ipmstats.model.census_totals import CensusTotalsSpec, parse_census_totals
from ipmstats.model.document import plain
from ipmstats.model.environment import EnvironmentSpec, parse_environment
from ipmstats.model.evolution import EvolutionSpec, parse_evolution
from ipmstats.model.expression import Expression
from ipmstats.model.keys import Section
from ipmstats.model.paths import Path, check_reached, parse_path
from ipmstats.model.rates import Aggregate, Rate, parse_rate
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import Covariates, Stage, State, parse_covariates, parse_stages, parse_state
from ipmstats.model.tables import TableSpec, parse_table

FORMAT = 1
SECTIONS = (
    "data", "states", "stages", "environment", "parameters", "covariates", "rates", "paths", "totals",
    "metrics", "evolution", "source",
)  # fmt: skip
ONLY_TABLE = "census"


@dataclass(frozen=True, eq=False)
class Description:
    document: Mapping[str, Any]
    name: str
    tables: Mapping[str, TableSpec]
    census_totals: Mapping[str, CensusTotalsSpec]
    states: Mapping[str, State]
    stages: Mapping[str, Stage]
    environment: EnvironmentSpec
    parameters: Mapping[str, float]
    yearly: Mapping[str, Mapping[str, float]]  # Parameters that are tables by year.
    covariates: Covariates
    rates: Mapping[str, Rate]
    paths: Mapping[str, Path]
    totals: Mapping[str, Expression]
    metrics: Mapping[str, Expression]
    evolution: EvolutionSpec | None
    each: tuple[str, ...] = ()  # The columns for whose levels the model is fitted apart.
    source: Mapping[str, str] = field(default_factory=dict)  # Where a published model comes from.
    cautions: tuple[str, ...] = ()  # What a reader of its results must know.

    def refuse_each(self) -> None:
        """One fit of a model with ``each`` would pool its levels."""
        if self.each:
            raise ModelError(
                f"each: this model is fitted separately to each level of {', '.join(self.each)}, so it has no single "
                "fit. Use model.fit_each(), or model.replace(each=None).fit() to pool the levels."
            )

    @property
    def is_survival_only(self) -> bool:
        """Whether nobody is born, so that λ is a rate of survival."""
        return not any(path.birth or path.unsplit for path in self.paths.values())

    @property
    def estimated(self) -> dict[str, RegressionSpec | Aggregate]:
        """The rates that come from data."""
        return {name: rate for name, rate in self.rates.items() if isinstance(rate, (RegressionSpec, Aggregate))}

    def table_of(self, rate: RegressionSpec | Aggregate) -> str:
        if rate.data is None and len(self.tables) > 1:
            raise ModelError(
                f"rates.{rate.name}.data: there are several tables, so name one of {', '.join(self.tables)}."
            )
        if rate.data is not None and rate.data not in (known := [*self.tables, *self.census_totals]):
            raise ModelError(
                f"rates.{rate.name}.data: there is no table '{rate.data}'. {suggest(rate.data, known, 'tables')}"
            )
        return rate.data or next(iter(self.tables))

    def table_spec(self, rate: RegressionSpec | Aggregate) -> TableSpec:
        """How a rate's table is read. Totals are a plain table, with no derived columns."""
        name = self.table_of(rate)
        return self.tables.get(name) or TableSpec(name)

    def sampled_table(self, rate: RegressionSpec | Aggregate) -> str:
        """The table whose rows were sampled in the field: the rate's own, or the one that it has the totals of."""
        name = self.table_of(rate)
        return self.census_totals[name].source if name in self.census_totals else name


def describe(document: Mapping[str, Any]) -> Description:
    """Check each section by itself. ``Dependencies`` checks how they refer to each other."""
    document = plain(document)
    version = Section("", document).integer("format", FORMAT)
    if version != FORMAT:
        raise ModelError(f"format: this version of ipmstats reads format {FORMAT}, not {version}. Upgrade it.")
    keys = Section("", document, ("format", "name", "each", *SECTIONS))

    def entries(section: str) -> ItemsView[str, object]:
        return keys.section(section).content.items()

    def expressions(section: str) -> dict[str, Expression]:
        return {name: keys.section(section).expression(name) for name, _ in entries(section)}

    states = {name: parse_state(name, content) for name, content in entries("states")}
    stages = parse_stages(keys.section("stages"), states)
    rates = {name: parse_rate(name, content) for name, content in entries("rates")}
    written = dict(entries("paths")) or _survival_alone(rates if not states else {})
    paths = {name: parse_path(name, content, stages, states) for name, content in written.items()}
    check_reached(stages, paths)
    given, data = keys.section("parameters"), _tables(keys, rates)
    yearly = {name: given.section(name) for name, value in entries("parameters") if isinstance(value, Mapping)}
    source = keys.section("source")
    description = Description(
        document={"format": FORMAT, **document},
        name=keys.text("name", "Unnamed model"),
        tables={name: parse_table(name, content) for name, content in data.items() if "from" not in content},
        census_totals={name: parse_census_totals(name, content) for name, content in data.items() if "from" in content},
        states=states,
        stages=stages,
        environment=parse_environment(document.get("environment", {})),
        parameters={name: given.number(name) for name in given.content if name not in yearly},
        yearly={name: {year: table.number(year) for year in table.content} for name, table in yearly.items()},
        covariates=parse_covariates(keys.section("covariates")),
        rates=rates,
        paths=paths,
        totals=expressions("totals"),
        metrics=expressions("metrics"),
        evolution=parse_evolution(document["evolution"]) if "evolution" in keys else None,
        each=keys.names("each", ()),
        source={key: source.text(key) for key in source.content if key != "cautions"},
        cautions=source.names("cautions", ()),
    )
    if description.each and not description.estimated:
        keys.fail("each", "no rate of this model comes from data, so there are no levels. Remove this key.")
    _check_census_totals(description)
    for rate in description.estimated.values():
        table = description.table_of(rate)
        if isinstance(rate, Aggregate) and rate.by is not None:
            if table not in description.census_totals:
                raise ModelError(
                    f"rates.{rate.name}.by: an estimate for each year is made from totals by census. Add a table of "
                    f'those, with from = "{table}", and name it as this rate\'s data.'
                )
            if rate.by != description.environment.by:
                raise ModelError(f'rates.{rate.name}.by: this needs [environment] with by = "{rate.by}". Add it.')
    return description


def _check_census_totals(model: Description) -> None:
    owners: dict[tuple[str, str], str] = {}
    for totals in model.census_totals.values():
        if totals.source not in model.tables:
            known = suggest(totals.source, model.tables, "tables")
            raise ModelError(f"{totals.place}.from: there is no table '{totals.source}' of individuals. {known}")
        for column in totals.columns:
            if (other := owners.setdefault((totals.source, column), totals.name)) != totals.name:
                raise ModelError(f"{totals.place}.columns.{column}: data.{other} has this name too. Rename one.")


def _tables(keys: Section, rates: Mapping[str, Rate]) -> Mapping[str, Any]:
    """The declared tables. With none, those that the rates name are plain tables of transitions."""
    data = keys.section("data")
    for name, content in data.content.items():
        if not isinstance(content, Mapping):
            data.fail(name, "each table needs a name. Head its keys with [data.NAME], as in [data.plants].")
    named = [rate.data or ONLY_TABLE for rate in rates.values() if isinstance(rate, (RegressionSpec, Aggregate))]
    return data.content or {name: {} for name in named}


def _survival_alone(rates: Mapping[str, Rate]) -> dict[str, object]:
    """A capture-recapture model with no states needs no path to be written."""
    fitted = [name for name, rate in rates.items() if isinstance(rate, RegressionSpec) and rate.detection]
    return {"stay": {"kind": "survival", "rate": f"`{fitted[0]}`"}} if len(fitted) == 1 else {}
