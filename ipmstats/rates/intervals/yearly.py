"""Rates for one year, as functions of a trait that moves while an individual's other values stay."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.model.expression import Expression
from ipmstats.model.operations import is_missing
from ipmstats.model.outcomes import Transform
from ipmstats.rates.regression import DesignMatrices, Regression

_STEP = 1e-6


@dataclass(frozen=True)
class ResponseScale:
    """The scale on which a regression of a trait is near normal: its response, or for a lognormal the log of that."""

    trait: str
    transform: Transform | None
    logged: bool

    def of(self, value: Array, states: Mapping[str, Array]) -> Array:
        """The response of those that arrive at ``value`` from ``states``."""
        if self.transform is not None:
            value = self.transform.response.evaluate({**states, self.transform.column: value})
        return np.log(value) if self.logged else value

    def slope(self, value: Array, states: Mapping[str, Array]) -> Array:
        step = _STEP * np.maximum(np.abs(value), _STEP**0.5)
        return (self.of(value + step, states) - self.of(value, states)) / step

    def to_trait(self, response: Array, states: Mapping[str, Array], near: Array) -> Array:
        """By Newton's method, with shorter steps where a whole one leaves the values that the transform takes."""
        if self.transform is None:
            return np.exp(response) if self.logged else response
        value = near + 0 * response
        for _ in range(50):
            step = np.nan_to_num((response - self.of(value, states)) / self.slope(value, states), posinf=0, neginf=0)
            for _ in range(30):
                if not (outside := ~np.isfinite(self.of(value + step, states)) & (step != 0)).any():
                    break
                step = np.where(outside, step / 2, step)
            value = value + step
            if not (np.abs(step) > 1e-9 * (1 + np.abs(value))).any():
                break
        return value


class Evaluated(NamedTuple):
    design: DesignMatrices
    predictors: Mapping[str, Array]
    parameters: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class YearlyRate:
    """A regression at some values, with its random effects at 0.

    inputs: each of its variables that follows from states, as an expression of them.
    typical: a value of each variable, for individuals that lack one or have a level that was not fitted.
    scale: for growth. of_death: for a fate, whether it is the chance of dying.
    """

    regression: Regression
    values: Array
    inputs: Mapping[str, Expression]
    typical: Mapping[str, Array]
    scale: ResponseScale | None = None
    of_death: bool = False

    def usable(self, columns: Mapping[str, Array], size: int) -> dict[str, Array]:
        """(size, 1) for each variable."""
        found = {}
        for name, typical in self.typical.items():
            own = columns[name] if name in columns and columns[name].dtype == typical.dtype else typical.repeat(size)
            known = ~is_missing(own)
            if name not in self.regression.spec.groups or name in self.regression.spec.variables:
                codes, distinct = pd.factorize(own)
                if levels := self.regression.levels(name) if name not in self.regression.kept else None:
                    known &= np.array([*(level_label(x) in levels for x in distinct), False])[codes]
            found[name] = np.where(known, own, typical)[:, None]
        return found

    def at(self, usable: Mapping[str, Array], states: Mapping[str, Array], moved: Collection[str]) -> Evaluated:
        changed = {
            name: expression.evaluate({**usable, **states})
            for name, expression in self.inputs.items()
            if not expression.names.isdisjoint(moved) and expression.names <= {*usable, *states}
        }
        design = self.regression.design({**usable, **changed})
        predictors = self.regression.linear_predictors(design, self.values, {})
        return Evaluated(design, predictors, self.regression.parameters(design, predictors))

    def survival(self, chance: Array) -> Array:
        return 1 - chance if self.of_death else chance


def typical_values(columns: Mapping[str, Array]) -> dict[str, Array]:
    """A middle value of each column, as an array of one."""
    return {name: np.sort(values)[[len(values) // 2]] for name, values in columns.items()}
