"""One bootstrap replicate: a resample, and every block of parameters fitted to it again."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import collect
from ipmstats.fitted.blocks import ParameterBlock, RefitError, RegressionBlock, TableResample, resampled_totals
from ipmstats.fitted.joint_block import JointBlock
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Lacking
from ipmstats.fitted.totals import FittedTotals
from ipmstats.streams import stream
from ipmstats.uncertainty.batches import Batch, Incident
from ipmstats.uncertainty.bootstrap.scheme import Resample, Scheme
from ipmstats.uncertainty.bootstrap.selection import CandidateSet

NO_REFERENCE = "no-reference"


def lacking_references(batch: Batch) -> dict[int, Lacking]:
    """By replicate, each rate and column whose reference level had no rows."""
    found: dict[int, Lacking] = {}
    for draw, rate, code, column in batch.notices:
        if code == NO_REFERENCE:
            found[draw] = (*found.get(draw, ()), (rate, column))
    return found


@dataclass(frozen=True, eq=False)
class ResampledTables(Mapping[str, TableResample]):
    """The tables of one replicate. Totals are summed when first wanted, by when ``vector`` has the rates they use."""

    sampled: dict[str, TableResample]
    totals: Mapping[str, FittedTotals]
    predicted: Mapping[str, slice]
    vector: Array
    joint: Sequence[JointBlock] = ()

    def __post_init__(self) -> None:
        for block in (block for block in self.joint if block.table in self.sampled):
            self.sampled[block.table] = block.with_correction(self.sampled[block.table], self.vector)

    def __getitem__(self, name: str) -> TableResample:
        if name in self.totals and name not in self.sampled:
            totals = self.totals[name]
            values = {rate: self.vector[self.predicted[rate]] for rate in totals.predictors if rate in self.predicted}
            self.sampled[name] = resampled_totals(totals, self.sampled[totals.cells.spec.source], values)
        return self.sampled[name]

    def __iter__(self) -> Iterator[str]:
        return iter({*self.sampled, *(name for name, x in self.totals.items() if x.cells.spec.source in self.sampled)})

    def __len__(self) -> int:
        return sum(1 for _ in self)


@dataclass(frozen=True, eq=False)
class Replicates:
    """A row has the parameter vector, the year counts, and then each reselected rate's winner and its parameters.

    The row of a replicate that failed is all NaN. With ``resamples``, those are used in place of random ones.
    ``predicted`` says where in the vector each rate lies whose predictions enter the ``totals``.
    If ``lenient``, a block that cannot be fitted keeps its estimates, and the replicate does not fail.
    A batch's notices name those blocks, and the rates whose reference level was missing.
    """

    scheme: Scheme
    blocks: Sequence[ParameterBlock]
    estimate: Array
    totals: Mapping[str, FittedTotals]
    predicted: Mapping[str, slice]
    seed: int
    candidates: Mapping[str, CandidateSet] = field(default_factory=dict)
    resamples: Sequence[Resample] | None = None
    lenient: bool = False

    @classmethod
    def of(cls, fitted: FittedModel, scheme: Scheme, seed: int) -> Replicates:
        return cls(scheme, fitted.blocks, fitted.estimate, fitted.totals, cls.predicted_rates(fitted), seed)

    @staticmethod
    def predicted_rates(fitted: FittedModel) -> dict[str, slice]:
        return {
            name: fitted.vital.layout.slices[name]
            for totals in fitted.totals.values()
            for name, rate in totals.predictors.items()
            if rate is fitted.rates.get(name)
        }

    @property
    def _widths(self) -> list[int]:
        return [len(self.estimate), len(self.scheme.year_types), *(each.width for each in self.candidates.values())]

    def unpack(self, values: Array) -> tuple[Array, Array | None, dict[str, Array]]:
        """Rows as the vectors, the year counts if there are any, and the winners by rate."""
        vectors, counts, *winners = np.split(values, np.cumsum(self._widths)[:-1], axis=1)
        return vectors, counts if counts.size else None, dict(zip(self.candidates, winners, strict=True))

    def __call__(self, draws: range) -> Batch:
        batch = Batch(np.full((len(draws), sum(self._widths)), np.nan))
        vectors, counts, winners = self.unpack(batch.values)
        joint = [block for block in self.blocks if isinstance(block, JointBlock)]
        with collect(), np.errstate(all="ignore"):
            for row, draw in enumerate(draws):
                rng = stream(self.seed, "bootstrap", draw)
                resample = self.resamples[draw] if self.resamples else self.scheme.draw(rng)
                vectors[row] = self.estimate
                sampled = self.scheme.by_table(resample)
                tables = ResampledTables(sampled, self.totals, self.predicted, vectors[row], joint)
                if counts is not None:
                    counts[row] = resample.year_counts
                try:
                    for block in self.blocks:
                        try:
                            vectors[row, block.positions] = block.refit(tables, rng)
                        except RefitError as error:
                            if not self.lenient:
                                raise
                            batch.notices.append(Incident(draw, error.rate, error.code, str(error)))
                        if isinstance(block, RegressionBlock):
                            rate = block.rate.name
                            batch.notices.extend(Incident(draw, rate, NO_REFERENCE, x) for x in block.lacking(tables))
                    for rate, candidates in self.candidates.items():
                        winner = candidates.choose(tables, rng)
                        winners[rate][row, : len(winner)] = winner
                except RefitError as error:
                    batch.failures.append(Incident(draw, error.rate, error.code, str(error)))
                    batch.values[row] = np.nan
        return batch
