"""A model with its rates fitted: a fixed structure and one named parameter vector."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ipmstats.analysis.environments.base import Environment
from ipmstats.analysis.environments.choose import choose_environment
from ipmstats.arrays import Array
from ipmstats.census.table import TidyCensus, TidyTable
from ipmstats.errors import AnalysisError, DataError, ModelError, Notice, collect, suggest, warn
from ipmstats.fitted.blocks import EstimateBlock, ParameterBlock, RegressionBlock, TotalsEstimateBlock
from ipmstats.fitted.detection import Detection
from ipmstats.fitted.joint_block import JointBlock
from ipmstats.fitted.reference_levels import held_levels, reference_level
from ipmstats.fitted.totals import FittedTotals
from ipmstats.fitted.units import default_units
from ipmstats.fitted.years import measured_on_arrival, rows_a_census_earlier
from ipmstats.kernels.meshes import choose_meshes
from ipmstats.kernels.space import Mesh
from ipmstats.kernels.structure import Structure
from ipmstats.kernels.vital import RateYears, VitalRates
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import Description
from ipmstats.model.rates import rate_in_words
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.version import __version__

READING, WHOLE_MODEL = "", "."  # Keys that no rate's name can be. Saved files have them too.

_MODELLED = ("lost-individuals", "skipped-census")

FittedRate: TypeAlias = FittedRegression | FittedEstimate


@dataclass(frozen=True, eq=False)
class Source:
    """Where the tables come from: files in ``folder``, unless ``frames`` has them.

    model_folder: where the model itself looks for its files, which ``folder`` may override.
    """

    folder: Path | None
    frames: Mapping[str, object]
    model_folder: Path | None


class ChosenStructure(NamedTuple):
    """The structure of the kernels, and the warnings from choosing its meshes."""

    structure: Structure
    notices: list[Notice]


@dataclass(frozen=True, eq=False)
class FittedModel:
    """All that one fitting gives. Draws share it, and so do what-ifs that change no section of the model.

    source, census: None for a fit that was loaded without its data.
    fitted_years: the year types that each rate that uses the year can serve.
    observed: the least and greatest value of each trait in the data.
    notices: the warnings of READING, of each rate by its name, and of the WHOLE_MODEL.
    fixed_meshes: if given, used in place of a fresh choice.
    variants: the changed models that what-ifs have fitted from this one.
    tables: the table that each rate was fitted to. totals: the tables of totals by census.
    detections: for each table in which individuals are missed, the joint fit.
    what_if_of: for a model that departs from its census on purpose, the one that is checked against it.
    saved_hash, saved_warnings: for a fit that was loaded, its census's fingerprint and the warnings of those checks.
    """

    dependencies: Dependencies
    source: Source | None
    census: TidyCensus | None
    rates: Mapping[str, FittedRate]
    fitted_years: Mapping[str, RateYears]
    observed: Mapping[str, tuple[float, float]]
    notices: Mapping[str, tuple[Notice, ...]]
    fixed_meshes: Mapping[str, Mesh] | None = None
    variants: dict[str, FittedModel] = field(default_factory=dict)
    what_if_of: FittedModel | None = None
    saved_hash: str | None = None
    saved_warnings: tuple[Notice, ...] = ()
    tables: Mapping[str, TidyTable] = field(default_factory=dict)
    totals: Mapping[str, FittedTotals] = field(default_factory=dict)
    detections: Mapping[str, Detection] = field(default_factory=dict)

    @functools.cached_property
    def memo(self) -> dict[str, Any]:
        """What the checks against the census have found."""
        return {}

    @property
    def description(self) -> Description:
        return self.dependencies.description

    @property
    def regressions(self) -> dict[str, FittedRegression]:
        return {name: rate for name, rate in self.rates.items() if isinstance(rate, FittedRegression)}

    def regression(self, name: str) -> FittedRegression:
        """The regression that a user names."""
        if name not in self.regressions:
            raise ModelError(f"There is no fitted rate '{name}'. {suggest(name, self.regressions, 'fitted rates')}")
        return self.regressions[name]

    @functools.cached_property
    def _vital(self) -> tuple[VitalRates, list[Notice]]:
        with collect() as notices:
            for caution in self.description.cautions:
                warn("source-caution", caution)
            return VitalRates(self.dependencies, self.rates, self.fitted_years), notices

    @property
    def vital(self) -> VitalRates:
        return self._vital[0]

    @property
    def warnings(self) -> tuple[Notice, ...]:
        found = dict.fromkeys([*(n for notices in self.notices.values() for n in notices), *self._vital[1]])
        # With detection, those that were not found are no longer in doubt, and a skipped census is bridged.
        modelled = tuple(self.census.tables[name].source for name in self.detections) if self.census else ()
        return tuple(x for x in found if not (x.code in _MODELLED and x.message.startswith(modelled)))

    @functools.cached_property
    def estimate(self) -> Array:
        """The parameter vector of maximum likelihood."""
        return self.vital.layout.vector({name: rate.values for name, rate in self.rates.items()})

    @functools.cached_property
    def environment(self) -> Environment:
        return choose_environment(self.vital)

    @functools.cached_property
    def compiled(self) -> ChosenStructure:
        """Made when first needed, since rates can be fitted and compared before a kernel is possible."""
        with collect() as notices:
            conditions, meshes = self.environment.types(self.estimate)[0], self.fixed_meshes
            if meshes is None:
                meshes = choose_meshes(self.vital, self.estimate, conditions, self.observed)
            return ChosenStructure(Structure(self.vital, meshes), notices)

    @property
    def meshes(self) -> Mapping[str, Mesh]:
        return self.compiled.structure.space.meshes

    @functools.cached_property
    def blocks(self) -> list[ParameterBlock]:
        """The sets of parameters that are estimated together. Those of totals come after those they rest on."""
        self.require_estimates()
        blocks: list[ParameterBlock] = [*self.joint_blocks, *self._regression_blocks(of_totals=False)]
        blocks += self._estimate_blocks()
        return [*blocks, *self._regression_blocks(of_totals=True), *self._totals_estimate_blocks()]

    @functools.cached_property
    def joint_blocks(self) -> list[JointBlock]:
        """Those of rates that are fitted together with detection."""
        blocks = []
        for table, detection in self.detections.items():
            names = [name for name, rate in detection.rates.items() if self.rates.get(name) is rate]
            blocks.append(JointBlock(detection.missed, table, {name: self._positions(name) for name in names}))
        return blocks

    def _positions(self, rate: str) -> Array:
        return np.arange(len(self.estimate))[self.vital.layout.slices[rate]]

    def _of_totals(self, rate: str) -> bool:
        return self.table_name(rate) in self.description.census_totals

    def _regression_blocks(self, *, of_totals: bool) -> list[RegressionBlock]:
        return [
            RegressionBlock(
                rate,
                self.table_name(name),
                self._positions(name),
                self._interval_rows(rate),
                {x: reference_level(rate.regression, x) for x in held_levels(self.description)},
            )
            for name, rate in self.regressions.items()
            if self._of_totals(name) == of_totals and not any(name in block.rates for block in self.joint_blocks)
        ]

    def _interval_rows(self, rate: FittedRegression) -> Array | None:
        """For a rate that is measured on arrival and differs among years, a row of each row's own interval."""
        by, spec = str(self.description.environment.by), rate.regression.spec
        if self.census is None or rate.name not in self.fitted_years or by not in self.table(rate.name).columns:
            return None
        return (
            rows_a_census_earlier(self.table(rate.name), by) if measured_on_arrival(self.dependencies, spec) else None
        )

    def _estimates(self, *, of_totals: bool) -> dict[str, FittedEstimate]:
        rates = self.rates.items()
        return {name: x for name, x in rates if isinstance(x, FittedEstimate) and self._of_totals(name) == of_totals}

    def _estimate_blocks(self) -> list[EstimateBlock]:
        """One for each set of ``estimate`` rates whose tables share individuals or rows."""
        rates, blocks = self._estimates(of_totals=False), []
        for units in default_units(self.sampled_tables(rates), self.description.environment.by):
            tables = {rate: self.table_name(name) for name, rate in rates.items()}
            tables = {rate: table for rate, table in tables.items() if table in units.codes}
            blocks.append(EstimateBlock(tables, units, np.concatenate([self._positions(x.name) for x in tables])))
        return blocks

    def _totals_estimate_blocks(self) -> list[TotalsEstimateBlock]:
        return [
            TotalsEstimateBlock(rate, self.totals[self.table_name(name)], units, self._positions(name))
            for name, rate in self._estimates(of_totals=True).items()
            for units in default_units(self.sampled_tables([name]), self.description.environment.by)
        ]

    def covariance(self, positions: Sequence[int]) -> Array:
        """The sampling covariance of some parameters. It is 0 for those that belong to no regression."""
        whole = np.zeros((len(self.estimate), len(self.estimate)))
        for name, rate in self.regressions.items():
            if np.isin(own := self._positions(name), positions).any():
                whole[np.ix_(own, own)] = rate.covariance
        for block in self.joint_blocks:
            whole[np.ix_(block.positions, block.positions)] = block.covariance
        return whole[np.ix_(positions, positions)]

    def summary(self) -> pd.DataFrame:
        rows: dict[str, dict[str, object]] = {
            name: {"model": rate_in_words(self.description.rates[name]), "n": rate.n}
            for name, rate in self.rates.items()
        }
        for name, rate in self.regressions.items():
            rows[name] |= {"k": rate.k, "loglik": rate.loglik, "aic": rate.aic}
        table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=["model", "n", "k", "loglik", "aic"])
        return table.rename_axis("rate")

    def require_estimates(self) -> None:
        if not self.rates:
            raise AnalysisError(
                "No rate of this model comes from data, so its uncertainty is not known. "
                "If you have draws of its parameters, use fit.draws_from(table).",
                code="nothing-estimated",
            )

    def require_census(self) -> TidyCensus:
        if self.census is None:
            raise DataError("This needs the census, which a loaded fit does not hold. Fit the model again.")
        return self.census

    def table_name(self, rate: str) -> str:
        return self.description.table_of(self.description.estimated[rate])

    def table(self, rate: str) -> TidyTable:
        self.require_census()
        return self.tables[rate]

    def sampled_tables(self, rates: Iterable[str]) -> dict[str, TidyTable]:
        """The field tables behind these rates. Each names its file and sheet, as those with one source share rows."""
        tables = {}
        for rate in rates:
            table = self.require_census().tables[self.description.sampled_table(self.description.estimated[rate])]
            spec = self.description.tables[table.name]
            given = self.source.frames.get(table.name) if self.source else None
            files = given if isinstance(given, (list, tuple)) else [given] if given is not None else [spec.file]
            if any(isinstance(x, pd.DataFrame) for x in files):
                table = replace(table, source=f"table '{table.name}'")
            else:
                sheet = f", sheet {page}" if (page := spec.sheets or spec.format.sheet) else ""
                table = replace(table, source=f"{', '.join(map(str, files))}{sheet}")
            tables[table.name] = table
        return tables

    @property
    def data_hash(self) -> str | None:
        return self.census.fingerprint if self.census else self.saved_hash

    def identity(self, seed: int) -> dict[str, object]:
        """What a checkpoint must share with the run that resumes it."""
        return {
            "model": self.description.document,
            "data": self.data_hash,
            "seed": seed,
            "version of ipmstats": __version__,
        }
