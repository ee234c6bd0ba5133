"""Censuses of simulated herbs and sheep, made without the package. Each is a long table of the living."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

FIRST = 2001
SETTLING_YEARS = 15  # Before the first census, so that it finds the population near its stable structure.

Columns = dict[str, np.ndarray]


def rows_of(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def joined(old: Columns, new: Columns) -> Columns:
    return {name: np.append(values, new[name]) for name, values in old.items()}


def resized(rng: np.random.Generator, columns: Columns, individuals: int) -> Columns:
    present = len(columns["size"])
    return rows_of(columns, np.resize(rng.permutation(present), individuals))


@dataclass(frozen=True)
class Herb:
    """A herb that is counted in flower. Its defaults are a plain perennial, and each later field adds a feature."""

    survival: float = -0.6  # Intercepts, on the scale of each rate's link.
    growth: float = 0.95
    flowering: float = -4.8
    seeds: float = 0.85
    survival_slope: float = 0.64
    growth_slope: float = 0.75
    flowering_slope: float = 1.35
    growth_sd: float = 0.5
    recruit_size: float = 1.2
    recruit_sd: float = 0.5
    establishment: float = 0.05  # The chance that a germinated seed is a seedling at the next census.
    fatal: bool = False  # Whether flowering kills.
    theta: float | None = None  # Of negative binomial seed counts. They are otherwise Poisson.
    grazing: float = 0.0  # The chance that a flowering plant loses all its seeds.
    germination: float = 1.0
    seed_survival: float = 0.0  # In the bank, of the seeds that do not germinate.
    sleeping: float = 0.0  # The chance that a survivor is dormant. Sleepers have no size and do not die.
    waking: float = 0.6
    crowding: float = 0.0  # The cost to survival and establishment of each unit of log number.
    plots: int = 20  # Seedlings come up in the parent's plot, or from the bank in any.
    plot_sd: float = 0.0
    shade: float = 0.0  # The cost of forest, which is every second plot.

    def census(self, seed: int, individuals: int, intervals: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        forest = np.arange(self.plots) % 2
        # By plot: effects on survival, growth and seeds.
        effects = (rng.normal(0, self.plot_sd, (3, self.plots)) - self.shade * forest) * [[1], [0.3], [0.7]]
        plants, bank = self.seedlings(rng, rng.integers(self.plots, size=individuals), 0), 0
        plants["size"] += rng.exponential(1, individuals)
        for _ in range(SETTLING_YEARS):
            plants, bank = self.year_later(rng, self.in_flower(rng, plants, effects), bank, effects, 0, 0)
            bank = round(bank * individuals / len(plants["size"]))
            plants = resized(rng, plants, individuals) | {"plot": rng.integers(self.plots, size=individuals)}
        plants["plant"], frames, tagged = np.arange(individuals), [], individuals
        for year in range(FIRST, FIRST + intervals + 1):
            plants = self.in_flower(rng, plants, effects)
            frames.append(pd.DataFrame(plants | {"year": year}))
            # The first census is of a population at half the number at which crowding is neutral.
            crowd = self.crowding * np.log(max(len(plants["size"]), 1) / (2 * individuals))
            plants, bank = self.year_later(rng, plants, bank, effects, crowd, tagged)
            tagged += plants["seedling"].sum()
        long = pd.concat(frames, ignore_index=True)
        long.loc[long["asleep"], "size"] = np.nan
        status, habitat = np.where(long.pop("asleep"), "dormant", "up"), np.where(long["plot"] % 2, "forest", "meadow")
        return long.assign(status=status, habitat=habitat)

    def seedlings(self, rng: np.random.Generator, plot: np.ndarray, tagged: int) -> Columns:
        born = len(plot)
        size = rng.normal(self.recruit_size, self.recruit_sd, born)
        marks = {"seedling": np.ones(born, dtype=int), "asleep": np.zeros(born, dtype=bool)}
        return {"plant": tagged + np.arange(born), "plot": plot, "size": size} | marks

    def in_flower(self, rng: np.random.Generator, plants: Columns, effects: np.ndarray) -> Columns:
        size = plants["size"]
        flowered = (rng.random(len(size)) < expit(self.flowering + self.flowering_slope * size)) & ~plants["asleep"]
        mean = np.exp(self.seeds + 0.6 * size + effects[2, plants["plot"]])
        if self.theta:
            mean *= rng.gamma(self.theta, 1 / self.theta, len(size))
        seeds = rng.poisson(mean) * flowered * (rng.random(len(size)) >= self.grazing)
        return plants | {"flowered": 1 * flowered, "seed_count": seeds}

    def year_later(
        self, rng: np.random.Generator, plants: Columns, bank: int, effects: np.ndarray, crowd: float, tagged: int
    ) -> tuple[Columns, int]:
        size, plot, asleep = plants["size"], plants["plot"], plants["asleep"]
        lives = rng.random(len(size)) < expit(self.survival + self.survival_slope * size + effects[0, plot] - crowd)
        lives = asleep | (lives & ~(self.fatal & (plants["flowered"] == 1)))
        grown = np.where(asleep, 2.5, self.growth + self.growth_slope * size) + effects[1, plot]
        sleeps = rng.random(len(size)) < np.where(asleep, 1 - self.waking, self.sleeping)
        old = {"plant": plants["plant"], "plot": plot, "size": rng.normal(grown, self.growth_sd)}
        old |= {"seedling": np.zeros(len(size), dtype=int), "asleep": sleeps}
        fresh, stored = rng.binomial(plants["seed_count"], self.germination), rng.binomial(bank, self.germination)
        establishment = min(self.establishment * np.exp(-crowd), 1)
        from_bank = rng.integers(self.plots, size=rng.binomial(stored, establishment))
        places = np.append(np.repeat(plot, rng.binomial(fresh, establishment)), from_bank)
        bank = rng.binomial(bank - stored + (plants["seed_count"] - fresh).sum(), self.seed_survival)
        return joined(rows_of(old, lives), self.seedlings(rng, places, tagged)), bank


@dataclass(frozen=True)
class Sheep:
    """Ewes that are counted just after lambing, so a ewe must live through the year to have a lamb at the next census.

    ``lambed`` and ``daughter`` tell of the lamb at her side. Size is log mass, less that of a newborn.
    """

    survival: float = 0.3  # Intercepts, on the logit scale.
    lambing: float = -0.8
    survival_slope: float = 1.5
    lambing_slope: float = 1.5
    ageing: float = 0.0  # The yearly fall in the logit of survival.
    immaturity: float = 0.0  # The fall in the logit of lambing, for a ewe in her first year.
    quality_sd: float = 0.0  # Of a lifelong effect on mean growth.
    last_age: int | None = None  # Ewes of this age may lamb once more, and are then sold before the census.

    def census(self, seed: int, individuals: int, intervals: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        ewes = self.lambs(rng, individuals, 0)
        for _ in range(SETTLING_YEARS):
            ewes = resized(rng, self.year_later(rng, ewes, 0), individuals)
        ewes["ewe"], frames, tagged = np.arange(individuals), [], individuals
        for year in range(FIRST, FIRST + intervals + 1):
            frames.append(pd.DataFrame(ewes | {"year": year}))
            ewes = self.year_later(rng, ewes, tagged)
            tagged += (ewes["age"] == 0).sum()
        return pd.concat(frames, ignore_index=True).drop(columns="quality")

    def lambs(self, rng: np.random.Generator, born: int, tagged: int) -> Columns:
        traits = {"size": rng.normal(0, 0.2, born), "quality": rng.normal(0, self.quality_sd, born)}
        zeros = {name: np.zeros(born, dtype=int) for name in ("age", "lambed", "daughter")}
        return {"ewe": tagged + np.arange(born)} | traits | zeros

    def year_later(self, rng: np.random.Generator, ewes: Columns, tagged: int) -> Columns:
        size, age = ewes["size"], ewes["age"]
        lives = rng.random(len(size)) < expit(self.survival + self.survival_slope * size - self.ageing * age)
        chance = expit(self.lambing + self.lambing_slope * size - self.immaturity * (age == 0))
        lambed = lives & (rng.random(len(size)) < chance)
        daughter = lambed & (rng.random(len(size)) < 0.5)
        grown = rng.normal(0.55 + 0.55 * size + ewes["quality"], 0.12)
        old = ewes | {"size": grown, "age": age + 1, "lambed": 1 * lambed, "daughter": 1 * daughter}
        return joined(rows_of(old, lives & (age != self.last_age)), self.lambs(rng, daughter.sum(), tagged))
