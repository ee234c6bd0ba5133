"""The distribution of an outcome over all the levels of a group, such as plots, and not in one of them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from ipmstats.arrays import Array
from ipmstats.rates.families.base import Family, OutcomeDistribution, Parameters

GROUP_SD = "`group sd"  # The SD of the groups' effects, on the scale of the link. It is passed as a parameter.
_BISECTIONS = 60
_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": np.asarray,
    "log": np.log,
    "logit": special.logit,
    "probit": special.ndtri,
    "cloglog": lambda chance: np.log(-np.log1p(-chance)),
}


def averaged_over_groups(family: Family, parameters: Parameters, sd: Array) -> tuple[OutcomeDistribution, Parameters]:
    """The distribution when a normal effect with this SD is added to the linear predictor of ``mu``."""
    if family.name in ("normal", "lognormal"):  # The sum of two normal variables is one.
        return family, {**parameters, "sigma": np.hypot(parameters["sigma"], sd)}
    return GroupAverage(family), {**parameters, GROUP_SD: sd}


class GroupAverage(OutcomeDistribution):
    """A mixture of one family over the groups' effects, by Gauss-Hermite quadrature."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.name, self.parameters, self.links, self.support = (
            family.name,
            family.parameters,
            family.links,
            family.support,
        )
        # A continuous outcome is evaluated at every bin of a mesh, and has its own spread to smooth the mixture.
        self._nodes, weights = special.roots_hermitenorm(11 if family.support == "continuous" else 31)
        self._weights = weights / weights.sum()

    def _shifted(self, p: Parameters, scores: Array) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            mu = self.family.inverse_link("mu", _LINKS[self.links["mu"]](p["mu"]) + p[GROUP_SD] * scores)
        return {name: x for name, x in p.items() if name != GROUP_SD} | {"mu": mu}

    def _at_nodes(self, p: Parameters) -> dict[str, Array]:
        return self._shifted({name: np.asarray(x)[..., None] for name, x in p.items()}, self._nodes)

    def log_density(self, y: Array, p: Parameters) -> Array:
        logs = self.family.log_density(np.asarray(y)[..., None], self._at_nodes(p))
        return special.logsumexp(logs, axis=-1, b=self._weights)

    def cdf(self, y: Array, p: Parameters) -> Array:
        return self.family.cdf(np.asarray(y)[..., None], self._at_nodes(p)) @ self._weights

    def sf(self, y: Array, p: Parameters) -> Array:
        return self.family.sf(np.asarray(y)[..., None], self._at_nodes(p)) @ self._weights

    def quantile(self, q: Array, p: Parameters) -> Array:
        """By bisection between the least and the greatest of the groups' own quantiles."""
        each = self.family.quantile(np.asarray(q)[..., None], self._at_nodes(p))
        low, high = each.min(axis=-1), each.max(axis=-1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reached = self.cdf(middle, p) >= q
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high if self.support == "continuous" else np.floor(high)

    def mean(self, p: Parameters) -> Array:
        return self.family.mean(self._at_nodes(p)) @ self._weights

    def variance(self, p: Parameters) -> Array:
        at_nodes = self._at_nodes(p)
        means = self.family.mean(at_nodes)
        return (self.family.variance(at_nodes) + (means - (means @ self._weights)[..., None]) ** 2) @ self._weights

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        scores = rng.standard_normal(np.broadcast_shapes(*map(np.shape, p.values())))
        return self.family.sample(rng, self._shifted(p, scores))

    def invalid(self, p: Parameters) -> str | None:
        return self.family.invalid(p)
