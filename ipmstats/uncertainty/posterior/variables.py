"""The named variables of a regression, which are the same in the chains, the ArviZ data and the PyMC model."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.bases import level_positions
from ipmstats.rates.regression import Regression
from ipmstats.uncertainty.posterior.priors import Draw, Priors

# By name, with any leading axes, such as chains and draws. Random effects have a last axis of levels.
Variables: TypeAlias = Mapping[str, Array]


def variable_name(rate: str, parameter: str) -> str:
    """PyMC and ArviZ allow no slash in a name."""
    return f"{rate}.{parameter}".replace("/", "÷")


@dataclass(frozen=True, eq=False)
class RateVariables:
    """levels: those of each random term. held: the coefficients, of which those that are not ``sampled`` stay so."""

    name: str
    regression: Regression
    priors: Priors
    levels: Sequence[Sequence[str]]
    held: Array
    sampled: Array

    @classmethod
    def of(cls, priors: Priors) -> RateVariables:
        """For a regression that is fitted by itself."""
        rate, sampled = priors.rate, priors.free.copy()
        for smooth in priors.smooths:
            sampled[smooth.positions] = True
        levels = [rate.sample_fit.sample.levels[part.group] for part in rate.regression.random]
        return cls(rate.name, rate.regression, priors, levels, rate.values[: len(sampled)], sampled)

    @functools.cached_property
    def estimates(self) -> list[str]:
        return [variable_name(self.name, x) for x in self.regression.parameter_names[: self.regression.estimate_count]]

    @functools.cached_property
    def effects(self) -> list[list[str]]:
        """For each random term, one for each column. It has its SD's name less 'sd', unless a slope has that name."""
        names = [self.estimates[part.sds] for part in self.regression.random]
        names = [[x.replace(".sd(", ".", 1)[:-1] for x in term] for term in names]
        return [[f"{x}_effect" if x in self.estimates else x for x in term] for term in names]

    @property
    def smooth_sds(self) -> list[str]:
        return [variable_name(self.name, x) for smooth in self.priors.smooths for x in smooth.names]

    @property
    def constants(self) -> dict[str, float]:
        return {self.estimates[k]: self.held[k] for k in np.flatnonzero(~self.sampled)}

    @property
    def natural(self) -> dict[str, tuple[str, str]]:
        """The parameters of the family that have a link and are alike in all rows: each one's name, and intercept."""
        regression, found = self.regression, {}
        varying = {part.parameter for part in regression.random}
        for parameter, part in regression.linear.items():
            name, k = variable_name(self.name, parameter), part.coefficients.start
            is_constant = list(part.design.names) == ["Intercept"] and not part.offsets and parameter not in varying
            if is_constant and self.sampled[k] and regression.family.links[parameter] != "identity":
                found[name] = (parameter, self.estimates[k])
        return {name: x for name, x in found.items() if name not in self.estimates}

    def level_dimension(self, term: int) -> str:
        return f"{self.name}_{term}_level"

    def named(self, draw: Draw) -> dict[str, Array]:
        found = dict(zip(self.estimates, np.moveaxis(draw.estimates, -1, 0), strict=True))
        for names, effects in zip(self.effects, draw.effects, strict=True):
            found |= zip(names, np.moveaxis(effects, -1, 0), strict=True)
        return found | dict(zip(self.smooth_sds, np.moveaxis(draw.smooth_sds, -1, 0), strict=True))

    def draw(self, variables: Variables) -> Draw:
        """The inverse of ``named``."""
        estimates = np.stack([variables[name] for name in self.estimates], axis=-1)
        effects = [np.stack([variables[name] for name in names], axis=-1) for names in self.effects]
        smooth_sds = np.stack([estimates[..., 0], *(variables[name] for name in self.smooth_sds)], axis=-1)[..., 1:]
        return Draw(estimates, effects, smooth_sds)

    def vector(self, variables: Variables) -> Array:
        """The regression's part of the parameter vector."""
        (estimates, effects, _), pieces = self.draw(variables), []
        for part, levels, own in zip(self.regression.random, self.levels, effects, strict=True):
            if part.modes is not None:
                kept = own[..., level_positions(self.regression.kept[part.group], levels), :]
                pieces.append(kept.reshape(*estimates.shape[:-1], -1))
        return np.concatenate([estimates, *pieces], axis=-1)

    def from_prior(self, rng: np.random.Generator, count: int) -> list[Draw]:
        return [self.priors.draw(rng, self.held, list(map(len, self.levels))) for _ in range(count)]


def stacked(draws: Sequence[Draw]) -> Draw:
    """With the draws along a first axis."""
    estimates, effects, smooth_sds = zip(*draws, strict=True)
    return Draw(np.array(estimates), list(map(np.array, zip(*effects, strict=True))), np.array(smooth_sds))


def one_by_one(draws: Draw, most: int | None = None) -> list[Draw]:
    """From leading axes of chains and draws, thinned evenly to at most ``most``."""
    places = list(np.ndindex(draws.estimates.shape[:2]))
    places = places[:: -(-len(places) // most) if most else 1]
    return [Draw(draws.estimates[k], [x[k] for x in draws.effects], draws.smooth_sds[k]) for k in places]
