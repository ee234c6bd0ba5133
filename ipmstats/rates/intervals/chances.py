"""A yearly chance of surviving, or of dying, that is seen only after some years."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ipmstats.arrays import Array
from ipmstats.rates.families import autodiff
from ipmstats.rates.families.autodiff import Jet
from ipmstats.rates.families.base import Derivatives, Parameters
from ipmstats.rates.families.binary import Binomial
from ipmstats.rates.families.common import AutodiffFamily

# Known parameters. The first is for a chance of surviving, and the second for one of dying.
YEARS_SURVIVED, YEARS_AT_RISK = "`years survived", "`years at risk"


def over_the_interval(parameters: Mapping[str, Array]) -> dict[str, Array]:
    """A family's parameters with any yearly chance turned into that for the row's whole interval."""
    found = dict(parameters)
    if YEARS_SURVIVED in found:
        found["mu"] = found["mu"] ** found.pop(YEARS_SURVIVED)
    if YEARS_AT_RISK in found:
        found["mu"] = 1 - (1 - found["mu"]) ** found.pop(YEARS_AT_RISK)
    return found


class CompoundChance(Binomial):
    """For fitting: the predictor gives the yearly chance, and survival is that to the power of the years."""

    def __init__(self, yearly: Binomial) -> None:
        self.links, self.name, self.support = yearly.links, yearly.name, yearly.support

    def _trials(self, p: Parameters) -> Array | float:
        return p.get("trials", 1.0)

    def _log_binomial_coefficient(self, y: Array, p: Parameters) -> Array | float:
        return super()._log_binomial_coefficient(y, p) if "trials" in p else 0.0

    def log_density_of_predictors(self, y: Array, eta: Sequence[Jet], known: Parameters) -> Jet:
        link, dying = self.links["mu"], YEARS_AT_RISK in known
        if link == "cloglog":
            yearly = -autodiff.exp(eta[0]) if dying else autodiff.log_complement(-autodiff.exp(eta[0]))
        else:
            yearly = (autodiff.log_logistic if link == "logit" else autodiff.log_normal_cdf)(eta[0] * (1 - 2 * dying))
        lived = yearly * known[YEARS_AT_RISK if dying else YEARS_SURVIVED] - 1e-100
        survivors = self._trials(known) - y if dying else y
        deaths = self._trials(known) - survivors
        return self._log_binomial_coefficient(y, known) + survivors * lived + deaths * autodiff.log_complement(lived)

    def derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Derivatives:
        return AutodiffFamily.derivatives(self, y, eta, known)

    def third_derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Array:
        return AutodiffFamily.third_derivatives(self, y, eta, known)

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        chance = (weights @ y + 0.5) / (weights @ (self._trials(known) + 0 * y) + 1)
        if YEARS_AT_RISK in known:
            return [self.link(1 - (1 - chance) ** (1 / known[YEARS_AT_RISK]))]
        return [self.link(chance ** (1 / known[YEARS_SURVIVED]))]
