"""Many parameter vectors for one scenario, from any source."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, Notice, listing
from ipmstats.fitted.changes import realigned, refitted_rates
from ipmstats.fitted.reference_levels import without_references
from ipmstats.fitted.scenario import DrawKind, Lacking, Scenario
from ipmstats.storage import digest
from ipmstats.uncertainty.batches import Incident
from ipmstats.uncertainty.bootstrap.selection import Selection

if TYPE_CHECKING:
    from ipmstats.uncertainty.overall.omissions import Omissions

OMISSION = "omission"
_KINDS: dict[str, DrawKind] = {"bootstrap": "refit", OMISSION: "omission"}


class Resampling(NamedTuple):
    """How a bootstrap resampled each table, and whether it drew years."""

    by: Mapping[str, str]
    strata: Mapping[str, Sequence[str]]
    years: bool


@dataclass(frozen=True, eq=False)
class DrawSet:
    """vectors: (draws, parameters), before the scenario's what-if.
    covers: which uncertainty the draws carry, in words.
    pairing: the same for sets whose draws correspond one for one, as resamples of one census from one seed do.
    year_counts: (draws, year types), if years were resampled.
    failures: the replicates that could not be fitted.
    selection: each replicate's choice among candidates, if that was repeated.
    lacking: by replicate, each rate and column whose reference level had no rows.
    omissions: for draws that were loaded, the refits behind the overall interval. Others make them when first needed.
    """

    scenario: Scenario
    vectors: Array
    method: str
    seed: int
    covers: str
    warnings: tuple[Notice, ...]
    pairing: str
    year_counts: Array | None = None
    failures: Sequence[Incident] = ()
    selection: Selection | None = None
    resampling: Resampling | None = None
    lacking: Mapping[int, Lacking] = field(default_factory=dict)
    omissions: Omissions | None = None

    @classmethod
    def of(
        cls, scenario: Scenario, vectors: Array, method: str, seed: int, covers: str, warnings: Iterable[Notice]
    ) -> DrawSet:
        vectors = np.array(vectors, dtype=float)
        vectors.flags.writeable = False
        warnings = (*warnings, *_frozen_parameters(scenario))
        return cls(scenario, vectors, method, seed, covers, tuple(dict.fromkeys(warnings)), digest(vectors))

    def __len__(self) -> int:
        return len(self.vectors)

    def at(self, draw: int) -> Scenario:
        counts = None if self.year_counts is None else self.year_counts[draw]
        kind = _KINDS.get(self.method, "sample")
        scenario = self.scenario.at(self.vectors[draw], counts, kind, self.lacking.get(draw, ()))
        return self.selection.applied(scenario, draw) if self.selection else scenario

    def with_run(self, years: int | None = None) -> DrawSet:
        """With the draws' own seed for long runs, so that every draw has the same sequence of years."""
        return replace(self, scenario=self.scenario.with_run(self.seed, years))

    def under(self, scenario: Scenario) -> DrawSet:
        """The same draws of a changed scenario."""
        old, new = self.scenario.fitted, scenario.fitted
        if refitted := refitted_rates(old, new):
            raise AnalysisError(
                f"These draws have no values for {listing(refitted)}, fitted anew. Make the change first, then draw."
            )
        if self.selection and (gone := self.selection.winners.keys() - new.rates.keys()):
            raise AnalysisError(f"These draws choose among candidates for {listing(gone)}. Make the change first.")
        vectors, year_counts = realigned(old, new, self.vectors, self.year_counts)
        warnings = tuple(dict.fromkeys([*self.warnings, *_frozen_parameters(scenario)]))
        omissions = self.omissions and self.omissions.under(scenario)
        return replace(
            self, scenario=scenario, vectors=vectors, year_counts=year_counts, warnings=warnings, omissions=omissions
        )

    @property
    def covers_years(self) -> bool:
        return self.year_counts is not None or bool(self.resampling and self.resampling.years)

    @property
    def parameters(self) -> pd.DataFrame:
        vital, vectors = self.scenario.fitted.vital, self.vectors.copy()
        for draw, lacking in self.lacking.items():
            vectors[draw] = without_references(vital, vectors[draw], lacking)
        vectors = self.scenario.what_if.apply(vectors, vital.layout)
        vectors[[failure.draw for failure in self.failures]] = np.nan
        return pd.DataFrame(vectors, self._index, pd.Index(vital.layout.names, name="parameter"))

    @property
    def fixed(self) -> tuple[str, ...]:
        table = self.parameters
        return tuple(table.columns[table.max() == table.min()])

    @property
    def choices(self) -> pd.DataFrame:
        selection = self.selection
        return pd.DataFrame(
            {rate: selection.names(rate) for rate in selection.winners} if selection else {}, self._index
        )

    def summary(self, level: float) -> pd.DataFrame:
        table, tail = self.parameters, (1 - level) / 2
        ends = table.apply(lambda x: np.quantile(x.dropna() if x.count() else x, [tail, 1 - tail], method="weibull"))
        columns = {"estimate": self.scenario.vector, "se": table.std(), "lower": ends.iloc[0], "upper": ends.iloc[1]}
        return pd.DataFrame(columns)

    @property
    def _index(self) -> pd.RangeIndex:
        return pd.RangeIndex(len(self), name="draw")


def _frozen_parameters(scenario: Scenario) -> list[Notice]:
    """The warning for a what-if that sets an estimated parameter, and so takes away its uncertainty."""
    fitted, layout = scenario.fitted, scenario.fitted.vital.layout
    frozen = [name for name in sorted(scenario.what_if.held) if layout.owners[layout.positions[name]] in fitted.rates]
    if not frozen:
        return []
    position = layout.positions[frozen[0]]
    message = (
        f"{listing(frozen, 4)} is set to one value in every draw, while the parameters that were estimated with it "
        "still vary. So intervals are distorted, and a contrast with the unchanged draws is not 0 even at the "
        f"estimate. To move it in each draw, use shift={{'{frozen[0]}': "
        f"{scenario.vector[position] - fitted.estimate[position]:.4g}}}, or scale."
    )
    return [Notice("parameter-frozen", message)]
