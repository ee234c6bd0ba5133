"""Simulated data, and regressions of every family and structure on them."""

import numpy as np
import pandas as pd

import ipmstats as ipm
from ipmstats.model.families import FAMILIES

RNG = np.random.default_rng(5)
N = 480
DATA = pd.DataFrame({"x": RNG.integers(0, 8, N) / 2, "g": np.arange(N) % 6, "plot": np.arange(N) // 16, "n": 9})
DATA["y"] = 1 + 0.5 * DATA["x"] + RNG.normal(0, 0.5, 6)[DATA["g"]] + RNG.normal(0, 0.4, N)
DATA["slopes"] = DATA["y"] + RNG.normal(0, 0.4, 30)[DATA["plot"]] * DATA["x"] + RNG.normal(0, 0.6, 30)[DATA["plot"]]
DATA["heavy"] = DATA["x"] + RNG.standard_t(2.5, N)
DATA["count"] = RNG.negative_binomial(3, 0.5, N).clip(max=9) * (RNG.random(N) < 0.8)
DATA["few"] = np.where(np.arange(N) < 12, np.arange(N) < 2, np.nan)
DATA["w"], DATA["h"] = RNG.uniform(0.5, 2, N), DATA["plot"] % 2


def fit_of(**rates):
    return ipm.Model(rates=rates, paths={"born": {"kind": "birth", "rate": 1}}).fit(DATA)


def of_family(family, **keys):
    info = FAMILIES[family]
    response = {"binary": "count > 2", "count": "I(count + 1)" if "truncated" in family else "count"}
    response = response.get(info.support, "logistic(y)" if family == "beta" else "exp(y / 2)")
    keys |= {name: "~ mu" for name in info.parameters[1:2] if name != "zero"} | dict.fromkeys(info.known, "n")
    return {"formula": f"{response} ~ x", "family": family, "weights": "w", **keys}


EVERY_FAMILY = {family: of_family(family) for family in FAMILIES} | {
    "probit": of_family("bernoulli", link="probit"),
    "cloglog": of_family("beta_binomial", link="cloglog"),
    "cut on both sides": of_family("lognormal", truncate=[0.2, 20]),
    "cut, with no formula": of_family("gamma", truncate=[0, 20]),
}
STRUCTURES = {
    "crossed, and in sigma": {"formula": "y ~ x + (1 | g) + (1 | h)", "sigma": "~ x + (1 | h)", "fixed": {"x": 0.5}},
    "correlated": {"formula": "slopes ~ x + (x + w | h) + offset(w)"},
    "smooth": {"formula": "y ~ s(w, k=5) + (1 | h)", "sigma": "~ s(x, k=4)"},
}
STRUCTURES = {name: keys | {"family": "normal"} for name, keys in STRUCTURES.items()}
