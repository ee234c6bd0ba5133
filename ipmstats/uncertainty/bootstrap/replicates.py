"""One bootstrap replicate: a resample, and every block of parameters fitted to it again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import collect
from ipmstats.fitted.blocks import ParameterBlock, RefitError
from ipmstats.streams import stream
from ipmstats.uncertainty.batches import Batch, Incident
from ipmstats.uncertainty.bootstrap.scheme import Resample, Scheme
from ipmstats.uncertainty.bootstrap.selection import CandidateSet


@dataclass(frozen=True, eq=False)
class Replicates:
    """A row has the parameter vector, the year counts, and then each reselected rate's winner and its parameters.

    The row of a replicate that failed is all NaN. With ``resamples``, those are used in place of random ones.
    """

    scheme: Scheme
    blocks: Sequence[ParameterBlock]
    estimate: Array
    seed: int
    candidates: Mapping[str, CandidateSet] = field(default_factory=dict)
    resamples: Sequence[Resample] | None = None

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
        with collect(), np.errstate(all="ignore"):
            for row, draw in enumerate(draws):
                rng = stream(self.seed, "bootstrap", draw)
                resample = self.resamples[draw] if self.resamples else self.scheme.draw(rng)
                tables, vectors[row] = self.scheme.by_table(resample), self.estimate
                if counts is not None:
                    counts[row] = resample.year_counts
                try:
                    for block in self.blocks:
                        vectors[row, block.positions] = block.refit(tables, rng)
                    for rate, candidates in self.candidates.items():
                        winner = candidates.choose(tables, rng)
                        winners[rate][row, : len(winner)] = winner
                except RefitError as error:
                    batch.failures.append(Incident(draw, error.rate, error.code, str(error)))
                    batch.values[row] = np.nan
        return batch
