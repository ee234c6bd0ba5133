"""A fitted rate's distribution over all the levels of its groups, whichever parameters have random effects."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import numpy as np
from scipy import special

from ipmstats.arrays import Array
from ipmstats.rates.families.base import Family, OutcomeDistribution, Parameters
from ipmstats.rates.families.group_average import GROUP_SD, GroupAverage, averaged_over_groups
from ipmstats.rates.regression import DesignMatrices, Regression

_ADD_ON_LINK: dict[str, Callable[[Array, Array], Array]] = {
    "identity": np.add,
    "log": lambda value, effect: value * np.exp(effect),
    "logit": lambda value, effect: special.expit(special.logit(value) + effect),
}


class _ParameterAverage(GroupAverage):
    """The mixture over normal effects on a parameter other than ``mu``. Its parts may be mixtures too."""

    def __init__(self, part: Family | GroupAverage, parameter: str) -> None:
        super().__init__(part)  # type: ignore[arg-type]
        self._parameter, self.sd_name = parameter, f"{GROUP_SD} of {parameter}"

    def _shifted(self, p: Parameters, scores: Array) -> dict[str, Array]:
        moved = _ADD_ON_LINK[self.links[self._parameter]](p[self._parameter], p[self.sd_name] * scores)
        return {name: x for name, x in p.items() if name != self.sd_name} | {self._parameter: moved}


def over_groups(
    regression: Regression, design: DesignMatrices, values: Array, parameters: Parameters, groups: Collection[str]
) -> tuple[OutcomeDistribution, Parameters]:
    sds = _effect_sds(regression, design, values, groups)
    if sds.keys() == {"mu"}:
        return averaged_over_groups(regression.family, parameters, sds["mu"])
    mixture: Family | GroupAverage = regression.family
    for name, sd in sds.items():
        mixture = GroupAverage(regression.family) if name == "mu" else _ParameterAverage(mixture, name)
        parameters = {**parameters, mixture.sd_name if isinstance(mixture, _ParameterAverage) else GROUP_SD: sd}
    return mixture, parameters


def _effect_sds(
    regression: Regression, design: DesignMatrices, values: Array, groups: Collection[str]
) -> Mapping[str, Array]:
    """The SD that the groups add to each parameter's linear predictor, in the family's order."""
    sds = {}
    for name in regression.linear:
        variances = [
            ((z := design.random[group][..., own]) @ regression.effect_covariance(values, group)[own, own] * z).sum(-1)
            for group in groups
            if (own := regression.effect_columns.get((name, group)))
        ]
        if variances:
            sds[name] = np.sqrt(sum(variances))
    return sds
