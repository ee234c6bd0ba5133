"""The names of the families, and the keys that each takes."""

from __future__ import annotations

from typing import NamedTuple


class FamilyInfo(NamedTuple):
    """What a model description needs to know about a family.

    ``links`` are those allowed for ``mu``, with the default first. ``known`` names the parameters that are data and
    are not estimated, such as ``trials``.
    """

    parameters: tuple[str, ...]
    support: str
    links: tuple[str, ...]
    known: tuple[str, ...] = ()


_PROBABILITY, _LOG, _IDENTITY = ("logit", "probit", "cloglog"), ("log",), ("identity",)

FAMILIES = {
    "bernoulli": FamilyInfo(("mu",), "binary", _PROBABILITY),
    "binomial": FamilyInfo(("mu",), "count", _PROBABILITY, ("trials",)),
    "beta_binomial": FamilyInfo(("mu", "phi"), "count", _PROBABILITY, ("trials",)),
    "poisson": FamilyInfo(("mu",), "count", _LOG),
    "negative_binomial": FamilyInfo(("mu", "theta"), "count", _LOG),
    "zero_truncated_poisson": FamilyInfo(("mu",), "count", _LOG),
    "zero_truncated_negative_binomial": FamilyInfo(("mu", "theta"), "count", _LOG),
    "zero_inflated_poisson": FamilyInfo(("mu", "zero"), "count", _LOG),
    "zero_inflated_negative_binomial": FamilyInfo(("mu", "theta", "zero"), "count", _LOG),
    "normal": FamilyInfo(("mu", "sigma"), "continuous", _IDENTITY),
    "truncated_normal": FamilyInfo(("mu", "sigma"), "continuous", _IDENTITY),
    "lognormal": FamilyInfo(("mu", "sigma"), "continuous", _IDENTITY),
    "gamma": FamilyInfo(("mu", "sigma"), "continuous", _LOG),
    "beta": FamilyInfo(("mu", "phi"), "continuous", ("logit",)),
    "student_t": FamilyInfo(("mu", "sigma", "nu"), "continuous", _IDENTITY),
    "sinh_arcsinh": FamilyInfo(("mu", "sigma", "skew", "tail"), "continuous", _IDENTITY),
    "johnson_su": FamilyInfo(("mu", "sigma", "skew", "tail"), "continuous", _IDENTITY),
    "skew_t": FamilyInfo(("mu", "sigma", "skew", "nu"), "continuous", _IDENTITY),
}
OF_TRIALS = ("binomial", "beta_binomial")
OF_CHANCES = ("bernoulli", *OF_TRIALS)
