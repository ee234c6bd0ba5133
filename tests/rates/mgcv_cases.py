"""The smooths that are held to mgcv's. To renew mgcv.json, with R, mgcv and the field data at hand:

python -m tests.rates.mgcv_cases DATA_FOLDER
"""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from ipmstats.census.load import load_census
from ipmstats.errors import collect
from ipmstats.model.expression import Expression
from ipmstats.model.tables import parse_table
from tests.rates.test_field_fits import TABLES

FILES = TABLES | {
    "draco": {"file": "dracocephalum/Intro_to_IPMs_Exercises_Data.csv"},
    "hyper": {"file": "hypericum/dataIPMpackHypericum.csv.gz"},
}
YEAR, SMOOTH_SD = "y ~ s(x) + (1 | year)", {"sigma": "~ s(x)"}
# The table, its y and x, the formula, the family and other keys. mgcv.R has the same models under the same names.
FIELD = {
    "heliconia.survival": ("heli", "survived", "size", "year", YEAR, "bernoulli", {}),
    "heliconia.growth": ("heli", "size_next", "size", "year", YEAR, "normal", SMOOTH_SD),
    "heliconia.flowers": ("heli", "flowers", "size", "year", "y ~ s(x)", "poisson", {}),
    "carlina.survival": ("fates", "1 - die", "z", "yeart", YEAR, "bernoulli", {}),
    "carlina.growth": ("growth", "lst1", "lst", "yeart", YEAR, "normal", SMOOTH_SD),
    "carlina.flowering": ("flowering", "flow", "z", "yeart", "y ~ s(x)", "bernoulli", {}),
    "cryptantha.survival": ("crypt", "surv", "log(size)", "year", YEAR, "bernoulli", {}),
    "cryptantha.growth": ("crypt", "log(sizeNext)", "log(size)", "year", "y ~ s(x)", "normal", SMOOTH_SD),
    "cryptantha.rosettes": ("crypt", "fec1", "log(size)", "year", "y ~ s(x)", "negative_binomial", {}),
    "dracocephalum.survival": ("draco", "surv", "size", "0", "y ~ s(x)", "bernoulli", {}),
    "dracocephalum.growth": ("draco", "sizeNext", "size", "0", "y ~ s(x)", "normal", SMOOTH_SD),
    "dracocephalum.seeds": ("draco", "`fec.seed`", "size", "0", "y ~ s(x)", "poisson", {}),
    "hypericum.survival": ("hyper", "surv", "size", "0", "y ~ s(x)", "bernoulli", {}),
    "hypericum.growth": ("hyper", "sizeNext", "size", "0", "y ~ s(x)", "normal", SMOOTH_SD),
}
SIMULATED = {
    "survival": ("survived ~ s(x) + s(year, bs='re')", "bernoulli", {}),
    "cloglog": ("survived ~ s(x, k=6)", "bernoulli", {"link": "cloglog"}),
    "growth": ("grown ~ s(x, k=15)", "normal", {}),
    "spread": ("grown ~ s(x) + (1 | year)", "normal", {"sigma": "~ s(x) + (1 | year)"}),
    "counts": ("seeds ~ s(x) + s(z)", "poisson", {}),
    "clumped": ("clumped ~ s(x)", "negative_binomial", {}),
    "by_factor": ("by_site ~ site + s(x, by=site)", "normal", {}),
    "by_number": ("surface ~ s(x) + s(x, by=z)", "normal", {}),
    "cyclic": ("seeds ~ s(x, bs='cc', lower_bound=0, upper_bound=6)", "poisson", {}),
    "surface": ("surface ~ te(x, z, k=c(6, 4))", "normal", {}),
    "monotone": ("stepped ~ s(x, shape='increasing')", "normal", {}),
    "thin_plate": ("grown ~ s(x, bs='tp', k=5)", "normal", {"method": "REML"}),
    "thin_plate_skewed": ("survived ~ s(exp(x), bs='tp')", "bernoulli", {}),
    "thin_plate_surface": ("surface ~ te(x, z, bs='tp', k=4)", "normal", {}),
    "unpenalised": ("seeds ~ s(x, bs='tp', k=4, fx=TRUE)", "poisson", {}),
    "unpenalised_cubic": ("grown ~ s(x, k=5, fx=TRUE)", "normal", {}),
}


@functools.cache
def simulated(n=1500):
    rng = np.random.default_rng(1)
    x, z, year, site = rng.uniform(0, 6, n), rng.uniform(0, 1, n), rng.integers(10, size=n), rng.integers(3, size=n)
    good, wide = rng.normal(0, 0.4, 10)[year], rng.normal(0, 0.25, 10)[year]
    mean = np.exp(1 + np.sin(2 * np.pi * x / 6) + np.cos(3 * z))
    return {
        "x": x,
        "z": z,
        "year": year,
        "site": np.array(["bog", "dry", "wet"])[site],
        "survived": 1.0 * (rng.random(n) < expit(2 * np.sin(1.5 * x) + good)),
        "grown": rng.normal(x + np.sin(2 * x) + good, np.exp(-1 + 0.6 * np.cos(1.5 * x) + wide)),
        "seeds": rng.poisson(mean),
        "clumped": rng.negative_binomial(2, 2 / (2 + mean)),
        "by_site": rng.normal(site + np.sin(site * x), 0.5),
        "surface": rng.normal(np.sin(x) * z + z**2, 0.5),
        "stepped": rng.normal(2 * expit(4 * (x - 3)) - 0.3 * np.sin(x), 0.5),
    }


@functools.cache
def _census(table, folder):
    with collect():
        return load_census({table: parse_table(table, FILES[table])}, folder=folder).tables[table].columns


def field(name, folder):
    table, *texts = FIELD[name][:4]
    columns = np.broadcast_arrays(*(Expression.parse(text, name).evaluate(_census(table, folder)) for text in texts))
    return dict(zip(("y", "x", "year"), np.array(columns)[:, np.isfinite(columns).all(axis=0)], strict=True))


if __name__ == "__main__":
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        for name in (*FIELD, "simulated"):
            columns = field(name, Path(sys.argv[1])) if name in FIELD else simulated()
            pd.DataFrame(columns).to_csv(Path(folder, f"{name}.csv"), index=False)
        subprocess.run(["Rscript", here / "mgcv.R", folder, here / "mgcv.json"], check=True)
