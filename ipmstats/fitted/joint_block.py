"""The block of survival, growth and detection, where individuals are missed."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ipmstats.arrays import Array
from ipmstats.fitted.blocks import TableResample, refitting
from ipmstats.rates.detection.joint_fit import JointFit
from ipmstats.rates.detection.missed import Missed
from ipmstats.streams import stream


@dataclass(frozen=True, eq=False)
class JointBlock:
    """``rates`` has the positions in the vector of those of the joint fit's rates that the model still uses."""

    missed: Missed
    table: str
    rates: Mapping[str, Array]

    @property
    def joint(self) -> JointFit:
        return self.missed.joint

    @property
    def name(self) -> str:
        return self.joint.problem.study.survival.name

    @property
    def positions(self) -> Array:
        return np.concatenate([np.zeros(0, dtype=int), *self.rates.values()])

    @functools.cached_property
    def used(self) -> Array:
        """Which of the joint fit's parameters are in the vector."""
        return np.concatenate([np.full(len(own), name in self.rates) for name, own in self.joint.places.items()])

    @property
    def covariance(self) -> Array:
        return self.joint.covariance[np.ix_(self.used, self.used)]

    def normal_draws(self, count: int, seed: int) -> Array:
        return self.joint.draws(stream(seed, f"normal {self.name}"), count)[:, self.used]

    def refit(self, tables: Mapping[str, TableResample], rng: np.random.Generator) -> Array:
        if self.table not in tables:
            return self.joint.estimate[self.used]
        resample = tables[self.table]
        with refitting(self.name):
            if resample.year_weights is None:
                return self.joint.refit(resample.weights)[self.used]
            return self.joint.refit_without(resample.year_weights == 0, resample.individual_weights)[self.used]

    def with_correction(self, resample: TableResample, vector: Array) -> TableResample:
        """The correction is worked out when first wanted, by when ``vector`` has this block's new estimates.

        A year that is left out still leads to the next, so its individuals are not taken from the correction.
        """
        weights = resample.weights if resample.year_weights is None else resample.within
        correct = functools.cache(
            lambda: self.missed.correction({x: vector[k] for x, k in self.rates.items()}, weights)
        )
        return resample._replace(correction=correct)
