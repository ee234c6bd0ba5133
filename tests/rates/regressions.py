"""Simulated tables, and a short way to fit them."""

import numpy as np

from ipmstats.census.table import TidyTable
from ipmstats.errors import collect
from ipmstats.model.regression import parse_regression
from ipmstats.rates.fitting import fit_regression
from ipmstats.rates.results import RateFit
from ipmstats.results import unwrap


def table_of(**columns):
    size = len(next(iter(columns.values())))
    return TidyTable("plants", "plants", columns, np.arange(1, size + 1))


def spec_of(formula, family, **keys):
    return parse_regression("rate", {"formula": formula, "family": family, **keys})


def fit(table, formula, family, keep=(), **keys):
    with collect():
        return RateFit(fit_regression(spec_of(formula, family, **keys), table, keep_effects=keep))


def mean_at(rate, values=None, **grid):
    """The mean as a kernel would work it out."""
    regression = unwrap(rate).regression
    design = regression.design({name: np.asarray(x) for name, x in grid.items()})
    linear = regression.linear_predictors(design, unwrap(rate).values if values is None else values, {})
    return regression.family.mean(regression.parameters(design, linear))


def messages(rate):
    return {notice.code: notice.message for notice in rate.warnings}


def simulated(plants=100, years=5, seed=1):
    """Columns for plants that are each seen in every year."""
    rng = np.random.default_rng(seed)
    n = plants * years
    plant, year = np.divmod(np.arange(n), years)
    size, age = rng.uniform(1, 5, n), rng.integers(1, 6, n)
    good_year, quality = rng.normal(0, 1, years)[year], rng.normal(0, 1, plants)[plant]
    trials = rng.integers(1, 9, n)
    return {
        "plant": plant,
        "year": 2001 + year,
        "site": np.array(["dry", "wet", "bog"])[plant % 3],
        "size": size,
        "age": age,
        "survived": rng.random(n) < 1 / (1 + np.exp(2 - 0.8 * size - 0.7 * good_year - quality)),
        "size_next": 2 + 0.7 * size + 0.3 * good_year + rng.normal(0, 0.2 + 0.05 * size),
        "seeds": rng.poisson(np.exp(-0.5 + 0.5 * size)),
        "clumped": rng.negative_binomial(1.5, 1.5 / (1.5 + np.exp(-0.5 + 0.5 * size))),
        "trials": trials,
        "fruits": rng.binomial(trials, 1 / (1 + np.exp(1 - 0.4 * size))),
        "copies": rng.integers(1, 4, n),
    }


COLUMNS = simulated()
PLANTS = table_of(**COLUMNS)
