"""Censuses of a simulated perennial, made without the package, and its true growth rate from a dense kernel."""

import copy

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import ipmstats as ipm
from ipmstats.errors import collect

FIRST = 2001
MODEL = {
    "data": {"plants": {"layout": "long", "id": "plant", "time": "year"}},
    "states": {"size": {"type": "continuous", "lower": -1.5, "upper": 7.5, "points": 90, "rule": "midpoint"}},
    "rates": {
        "survival": {"formula": "survived ~ size", "family": "bernoulli"},
        "growth": {"formula": "size_next ~ size", "family": "normal"},
        "flowering": {"formula": "flowered ~ size", "family": "bernoulli"},
        "seeds": {"formula": "seed_count ~ size", "family": "poisson", "where": "flowered"},
        "recruit_size": {"formula": "size ~ 1", "family": "normal", "where": "seedling"},
        "establishment": {"estimate": "sum(seedling) / sum(seed_count * (year < 2009))"},
    },
    "paths": {
        "stay": {"kind": "survival", "rate": "survival", "next": {"size": "growth"}},
        "recruit": {"kind": "birth", "rate": "flowering * seeds * establishment", "next": {"size": "recruit_size"}},
    },
}
BY_YEAR = {"by": "year"}
SIZES = np.linspace(-1.45, 7.45, 90)


def kernel(survival=0.0, growth=0.0, flowering=0.0, seeds=0.0, establishment=0.05, recruit_size=0.0):
    """The true kernel, with these terms added to each rate's linear predictor."""
    stay = norm.pdf(SIZES[:, None], 0.95 + growth + 0.75 * SIZES, 0.5) * expit(-0.6 + survival + 0.64 * SIZES)
    output = expit(-4.8 + flowering + 1.35 * SIZES) * np.exp(0.85 + seeds + 0.6 * SIZES) * establishment
    return 0.1 * (stay + norm.pdf(SIZES[:, None], 1.2 + recruit_size, 0.5) * output)


def growth_rate(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def long_run(kernels, years=20_000):
    """Lambda_s and sigma2 when each year is one of these kernels at random, from growth in reproductive value."""
    values, vectors = np.linalg.eig(np.mean(kernels, axis=0).T)
    value, numbers, logs = np.abs(vectors[:, np.argmax(np.abs(values))]), np.ones(len(SIZES)), []
    for k in np.random.default_rng(0).permutation(years) % len(kernels):
        numbers = kernels[k] @ numbers / (value @ numbers)
        logs.append(np.log(value @ numbers))
    return np.exp(np.mean(logs)), np.reshape(logs, (-1, 10)).sum(axis=1).var() / 10


def census(seed, individuals=1000, intervals=8, plot_seeds=(0.0,), fatal=False, **by_year):
    """A long table. ``by_year`` has arguments of ``kernel``, each a number or one for each interval.

    ``plot_seeds`` is each plot's effect on seeds. Recruits land in any plot.
    """
    rng, plot_seeds = np.random.default_rng(seed), np.asarray(plot_seeds)
    values, vectors = np.linalg.eig(kernel())
    stable = np.abs(vectors[:, np.argmax(np.abs(values))])
    size = rng.choice(SIZES, individuals, p=stable / stable.sum()) + rng.uniform(-0.05, 0.05, individuals)
    plant, plot = np.arange(individuals), rng.integers(len(plot_seeds), size=individuals)
    seedling, tagged, frames = np.zeros(individuals, dtype=int), individuals, []
    for t in range(intervals + 1):
        now = {name: np.append(np.broadcast_to(x, intervals), np.median(x))[t] for name, x in by_year.items()}
        flowered = rng.random(len(size)) < expit(-4.8 + now.get("flowering", 0) + 1.35 * size)
        seeds = flowered * rng.poisson(np.exp(0.85 + now.get("seeds", 0) + 0.6 * size + plot_seeds[plot]))
        columns = {"plant": plant, "plot": plot, "year": FIRST + t, "size": size, "flowered": 1 * flowered}
        frames.append(pd.DataFrame(columns | {"seed_count": seeds, "seedling": seedling}))
        lives = (rng.random(len(size)) < expit(-0.6 + now.get("survival", 0) + 0.64 * size)) & ~(flowered & fatal)
        born = rng.poisson(seeds.sum() * now.get("establishment", 0.05))
        grown = rng.normal(0.95 + now.get("growth", 0) + 0.75 * size[lives], 0.5)
        size = np.append(grown, rng.normal(1.2 + now.get("recruit_size", 0), 0.5, born))
        plant, tagged = np.append(plant[lives], tagged + np.arange(born)), tagged + born
        plot = np.append(plot[lives], rng.integers(len(plot_seeds), size=born))
        seedling = np.append(np.zeros(len(grown), dtype=int), np.ones(born, dtype=int))
    return pd.concat(frames, ignore_index=True)


def as_transitions(long):
    """A row for each plant and interval, with a row that has no size for each recruit, as IPMpack has them."""
    later = long[["plant", "year", "size"]].assign(year=long["year"] - 1).rename(columns={"size": "size_next"})
    rows = long.drop(columns="seedling").merge(later, how="outer")
    rows = rows[rows["year"].between(FIRST, long["year"].max() - 1)]
    return rows.assign(surv=rows["size_next"].notna().astype(float).where(rows["size"].notna()))


def model(**changes):
    return ipm.Model(**copy.deepcopy(MODEL)).replace(**changes)


def warned(fit, *metrics):
    """The messages of the warnings that evaluating a fit gives, by code."""
    with collect() as notices:
        fit.evaluate(*(metrics or ["lambda"]))
    found = {}
    for notice in (*fit.warnings, *notices):
        found[notice.code] = f"{found.get(notice.code, '')} {notice.message}".strip()
    return found
