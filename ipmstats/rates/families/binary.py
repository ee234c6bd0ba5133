"""Chances: one trial, or a known number of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ipmstats.arrays import Array
from ipmstats.rates.families import autodiff
from ipmstats.rates.families.autodiff import Jet
from ipmstats.rates.families.base import Derivatives, Parameters
from ipmstats.rates.families.common import Discrete, extend_tail, floor_count, times_log


def log_choose(trials: Array, y: Array) -> Array:
    return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)


class Binomial(Discrete):
    """P(y) = C(trials, y) mu^y (1 - mu)^(trials - y). The mean is trials * mu."""

    name, may_reach_bounds = "binomial", ("mu",)

    def __init__(self, link: str) -> None:
        self.links = {"mu": link}

    def _trials(self, p: Parameters) -> Array | float:
        return p["trials"]

    def _log_binomial_coefficient(self, y: Array, p: Parameters) -> Array | float:
        return log_choose(p["trials"], y)

    def inverse_link(self, parameter: str, eta: Any) -> Any:
        if self.links["mu"] == "cloglog":
            return -np.expm1(-np.exp(np.minimum(eta, 100.0)))
        return special.expit(eta) if self.links["mu"] == "logit" else special.ndtr(eta)

    def log_density_in_support(self, y: Array, p: Mapping[str, Any]) -> Any:
        """For arrays only, since the derivatives do not use it."""
        return (
            self._log_binomial_coefficient(y, p)
            + times_log(y, np.log(p["mu"]))
            + times_log(self._trials(p) - y, np.log1p(-p["mu"]))
        )

    def log_chances(self, eta: Jet) -> tuple[Jet, Jet]:
        """Those of success and failure, from the predictor itself, since a chance may round to 0 or 1."""
        if self.links["mu"] == "cloglog":
            failure = -autodiff.exp(eta)
            return autodiff.log_complement(failure), failure
        log_cdf = autodiff.log_logistic if self.links["mu"] == "logit" else autodiff.log_normal_cdf
        return log_cdf(eta), log_cdf(-eta)

    def log_density_of_predictors(self, y: Array, eta: Sequence[Jet], known: Parameters) -> Jet:
        success, failure = self.log_chances(eta[0])
        return self._log_binomial_coefficient(y, known) + y * success + (self._trials(known) - y) * failure

    def derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Derivatives:
        if self.links["mu"] != "logit":
            return super().derivatives(y, eta, known)
        x, trials = np.broadcast_arrays(eta[0], y)[0], self._trials(known)
        odds = np.exp(-np.abs(x))
        likely = 1 / (1 + odds)
        unlikely = odds * likely
        excess = y - trials * ~np.signbit(x)  # Over the likelier outcome, so that nothing cancels in the tails.
        value = excess * x - trials * np.log1p(odds) + self._log_binomial_coefficient(y, known)
        first = excess + trials * np.copysign(unlikely, x)
        return Derivatives(value, first[None], (-trials * likely * unlikely)[None, None])

    def third_derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Array:
        if self.links["mu"] != "logit":
            return super().third_derivatives(y, eta, known)
        x = np.broadcast_arrays(eta[0], y)[0]
        odds = np.exp(-np.abs(x))
        likely = 1 / (1 + odds)
        return np.copysign(self._trials(known) * odds * (1 - odds) * likely * likely * likely, x)[None]

    def cdf(self, y: Array, p: Parameters) -> Array:
        k, trials = floor_count(y), self._trials(p)
        return extend_tail(y, np.where(k < trials, special.betainc(trials - k, k + 1, 1 - p["mu"]), 1.0), 0.0)

    def sf(self, y: Array, p: Parameters) -> Array:
        k, trials = floor_count(y), self._trials(p)
        return extend_tail(y, np.where(k < trials, special.betainc(k + 1, trials - k, p["mu"]), 0.0), 1.0)

    def mean(self, p: Parameters) -> Array:
        return self._trials(p) * p["mu"]

    def variance(self, p: Parameters) -> Array:
        return self.mean(p) * (1 - p["mu"])

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        return np.asarray(rng.binomial(np.asarray(self._trials(p)).astype(np.int64), p["mu"]), dtype=float)

    def invalid(self, p: Parameters) -> str | None:
        trials = self._trials(p)
        trials_are_whole = np.all((trials >= 0) & (trials == np.floor(trials)))
        return super().invalid(p) if trials_are_whole else "trials must be whole numbers: use round(...)"

    def outside_support(self, y: Array, known: Parameters) -> tuple[Array, str]:
        trials = self._trials(known)
        wrong = super().outside_support(y, known)[0] | (y > trials) | (trials != np.floor(trials))
        return wrong, "whole numbers from 0 to a whole number of trials"

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return [self.link((y + 0.5) / (self._trials(known) + 1))]

    def link(self, chance: Array) -> Array:
        if self.links["mu"] == "cloglog":
            return np.log(-np.log1p(-chance))
        return special.logit(chance) if self.links["mu"] == "logit" else special.ndtri(chance)


class Bernoulli(Binomial):
    """P(1) = mu."""

    name, support = "bernoulli", "binary"

    def _trials(self, p: Parameters) -> Array | float:
        return 1.0

    def _log_binomial_coefficient(self, y: Array, p: Parameters) -> Array | float:
        return 0.0

    def outside_support(self, y: Array, known: Parameters) -> tuple[Array, str]:
        return (y != 0) & (y != 1), "0 or 1, or false or true"
