"""The distributions that a rate can have."""

from __future__ import annotations

import math

from ipmstats.rates.families.base import Family
from ipmstats.rates.families.binary import Bernoulli, Binomial
from ipmstats.rates.families.continuous import Beta, Gamma, Lognormal, Normal, SinhArcsinh, StudentT
from ipmstats.rates.families.counts import NegativeBinomial, Poisson, ZeroInflated, ZeroTruncated
from ipmstats.rates.families.truncated import Truncated

_COUNTS = (Poisson(), NegativeBinomial())
_FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        *_COUNTS, *map(ZeroTruncated, _COUNTS), *map(ZeroInflated, _COUNTS),
        Normal(), Truncated(Normal(), 0.0, math.inf), Lognormal(), Gamma(), Beta(), StudentT(), SinhArcsinh(),
    )
}  # fmt: skip


def get_family(name: str, link: str | None = None) -> Family:
    """Only the two families of chances have a choice of link."""
    if name in ("bernoulli", "binomial"):
        return (Bernoulli if name == "bernoulli" else Binomial)(link or "logit")
    return _FAMILIES[name]
