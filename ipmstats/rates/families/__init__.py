"""The distributions that a rate can have."""

from __future__ import annotations

import math
from collections.abc import Callable

from ipmstats.rates.families.base import Family
from ipmstats.rates.families.beta_binomial import BetaBinomial
from ipmstats.rates.families.binary import Bernoulli, Binomial
from ipmstats.rates.families.continuous import Beta, Gamma, Lognormal, Normal, SinhArcsinh, StudentT
from ipmstats.rates.families.counts import NegativeBinomial, Poisson, ZeroInflated, ZeroTruncated
from ipmstats.rates.families.skewed import JohnsonSU, SkewT
from ipmstats.rates.families.truncated import Truncated

_COUNTS = (Poisson(), NegativeBinomial())
_FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        *_COUNTS, *map(ZeroTruncated, _COUNTS), *map(ZeroInflated, _COUNTS),
        Normal(), Truncated(Normal(), 0.0, math.inf), Lognormal(), Gamma(), Beta(), StudentT(), SinhArcsinh(),
        JohnsonSU(), SkewT(),
    )
}  # fmt: skip
_OF_CHANCES: dict[str, Callable[[str], Family]] = {
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "beta_binomial": BetaBinomial,
}


def get_family(name: str, link: str | None = None) -> Family:
    """Only the families of chances have a choice of link."""
    return _OF_CHANCES[name](link or "logit") if name in _OF_CHANCES else _FAMILIES[name]
