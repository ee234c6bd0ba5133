"""Studies for the hindcast's benchmark: each is a way to simulate a census, with the right model of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import ipmstats as ipm
from benchmarks import field_sheets
from benchmarks.life_cycles import FIRST, Herb, Sheep
from tests import censuses

INTERVALS = 5
YEAR_SDS = {"survival": 0.3, "growth": 0.12, "flowering": 0.3, "seeds": 0.2}
RECRUITMENT_SD = 0.4  # Of log establishment among years.

Changes = dict[str, Any]


@dataclass(frozen=True)
class Study:
    census: Callable[[int, int], pd.DataFrame]  # From a seed and the number of individuals at the first census.
    model: ipm.Model
    crowded: bool = False  # Whether the rates depend on the total "number".

    def written(self, sheet: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame], **changes: Any) -> Study:
        """The same population, recorded in another way, with the changes to the model that this calls for."""

        def census(seed: int, individuals: int) -> pd.DataFrame:
            return sheet(self.census(seed, individuals), np.random.default_rng([seed, 2]))

        return Study(census, self.model.replace(**changes), self.crowded)


def regression(formula: str, family: str, where: str | None = None, **keys: Any) -> Changes:
    return {"formula": formula, "family": family, **({"where": where} if where else {}), **keys}


def path(kind: str, start: str, end: str, rate: str, size: str | None = None) -> Changes:
    return {"kind": kind, "from": start, "to": end, "rate": rate, **({"next": {"size": size}} if size else {})}


def plant_model(intervals: int = INTERVALS) -> ipm.Model:
    """Establishment is the seedlings of every census but the first, over the seeds of every census but the last."""
    ratio = f"sum(seedling * (year > {FIRST})) / sum(seed_count * (year < {FIRST + intervals}))"
    automatic = dict.fromkeys(("lower", "upper", "points", "rule"))
    return censuses.model(states={"size": automatic}, rates={"establishment": {"estimate": ratio}})


def with_totals(model: ipm.Model, establishment: Changes, by: str | None = None, **columns: str) -> ipm.Model:
    """Take establishment from a table of totals."""
    totals = {"from": "plants", "columns": {"recruits": "sum(seedling)", "output": "sum(seed_count)", **columns}}
    rates = {name: {"data": "plants"} for name in censuses.MODEL["rates"]}
    rates["establishment"] = {"data": "totals", **establishment}
    return model.replace(data={"totals": totals | ({"by": by} if by else {})}, rates=rates)


def terms(added: str, *rates: str, **keys: Any) -> Changes:
    """The perennial's regressions with terms added."""
    return {name: {"formula": f"{censuses.MODEL['rates'][name]['formula']} + {added}", **keys} for name in rates}


def perennial(intervals: int = INTERVALS, plots: int = 1, **effects: float) -> Study:
    def census(seed: int, individuals: int) -> pd.DataFrame:
        return censuses.census(seed, individuals, intervals, np.zeros(plots), **effects)

    return Study(census, plant_model(intervals))


def varying_perennial(establishment: float = 0.05, **effects: float) -> Study:
    """A perennial with year effects in every rate but the size of recruits."""

    def census(seed: int, individuals: int) -> pd.DataFrame:
        rng = np.random.default_rng([seed, 1])
        by_year = {name: rng.normal(effects.get(name, 0), sd, INTERVALS) for name, sd in YEAR_SDS.items()}
        by_year["establishment"] = establishment * rng.lognormal(0, RECRUITMENT_SD, INTERVALS)
        return censuses.census(seed, individuals, INTERVALS, **by_year)

    model = with_totals(plant_model(), regression("recruits_next ~ 1 + (1 | year)", "poisson", per="output"))
    return Study(census, model.replace(environment={"by": "year"}, rates=terms("(1 | year)", *YEAR_SDS)))


def in_quadrats(quadrats: int, **effects: float) -> Study:
    """A perennial in many small quadrats, with establishment from their totals."""
    study = perennial(plots=quadrats, **effects)
    ratio = {"estimate": "sum(recruits_next) / sum(output)", "where": "notna(recruits_next)"}
    return Study(study.census, with_totals(study.model, ratio, by="plot"))


def sampled_recruits() -> Study:
    """A perennial whose size of recruits is fitted to two of four plots, which are all alike."""
    study = perennial(plots=4)
    return Study(study.census, study.model.replace(rates={"recruit_size": {"where": "seedling and plot < 2"}}))


def as_wide(study: Study) -> Study:
    measures = {name: name + "_{year}" for name in ("size", "flowered", "seed_count", "seedling")}
    table = {"layout": "wide", "measures": measures}
    return study.written(lambda long, _: field_sheets.wide(long), data={"plants": table})


def as_transitions(study: Study) -> Study:
    rates = {
        "survival": {"formula": "surv ~ size"},
        "recruit_size": {"formula": "size_next ~ 1", "where": "isna(size)"},
        "establishment": {"estimate": "sum(isna(size)) / sum(seed_count)"},
    }
    table = {"layout": "transitions"}
    return study.written(lambda long, _: censuses.as_transitions(long), data={"plants": table}, rates=rates)


STATUSES = {"alive": "status == 'alive'", "dead": "status == 'dead'"}


def missed_visits(seedlings: bool) -> Study:
    """Where all seedlings are found but not all seeds, their ratio is too high, so establishment is given instead."""
    return perennial().written(
        lambda long, rng: field_sheets.with_missed_visits(long, rng, 0.15, seedlings),
        data={"plants": STATUSES},
        rates={} if seedlings else {"establishment": {"value": 0.05}},
    )


def vanishing_dead(found: float) -> Study:
    """Only some of the dead leave remains."""
    table = STATUSES | {"lost": "dead"}
    return perennial().written(lambda long, rng: field_sheets.with_deaths(long, rng, found), data={"plants": table})


def herb(**fields: Any) -> Study:
    """The model follows the herb's features."""
    plant, model = Herb(**fields), plant_model()
    if plant.fatal:
        stay = {"rate": "survival * (1 - flowering)"}
        model = model.replace(rates={"survival": {"where": "not flowered"}}, paths={"stay": stay})
    if plant.theta:
        model = model.replace(rates={"seeds": {"family": "negative_binomial"}})
    if plant.grazing:
        model = model.replace(**GRAZING)
    if plant.seed_survival:
        given = {name: getattr(plant, name) for name in ("germination", "seed_survival", "establishment")}
        model = model.replace(**SEED_BANK, rates={name: {"value": value} for name, value in given.items()})
    if plant.sleeping:
        model = model.replace(**DORMANCY)
    if plant.crowding:
        recruitment = regression("recruits_next ~ log(number)", "poisson", per="output")
        model = with_totals(model, recruitment, number="sum(notna(size))")
        model = model.replace(totals={"number": "1"}, rates=terms("log(number)", "survival"))
    if plant.plot_sd:
        model = model.replace(rates=terms("(1 | plot)", "survival", "growth", "seeds", groups="average"))
    if plant.shade:
        model = model.replace(covariates={"habitat": "meadow"}, rates=terms("habitat", "survival", "growth", "seeds"))
    return Study(lambda seed, individuals: plant.census(seed, individuals, INTERVALS), model, bool(plant.crowding))


GRAZING: Changes = {
    "rates": {
        "fruiting": regression("seed_count > 0 ~ 1", "bernoulli", "flowered"),
        "seeds": {"where": "seed_count > 0"},
    },
    "paths": {"recruit": {"rate": "flowering * fruiting * seeds * establishment"}},
}
SEED_BANK: Changes = {
    "stages": {"plant": ["size"], "seed": []},
    "paths": {
        "stay": path("survival", "plant", "plant", "survival", "growth"),
        "recruit": path("birth", "plant", "plant", "flowering * seeds * germination * establishment", "recruit_size"),
        "bank": path("birth", "plant", "seed", "flowering * seeds * (1 - germination) * seed_survival"),
        "wait": path("survival", "seed", "seed", "(1 - germination) * seed_survival"),
        "emerge": path("survival", "seed", "plant", "germination * establishment", "recruit_size"),
    },
}
DORMANCY: Changes = {
    "data": {"plants": {"dormant": "status == 'dormant'"}},
    "stages": {"active": ["size"], "asleep": []},
    "rates": {
        "survival": {"where": "not dormant"},
        "growth": {"where": "not dormant"},
        "sleeping": regression("dormant_next ~ 1", "bernoulli", "not dormant"),
        "waking": regression("not dormant_next ~ 1", "bernoulli", "dormant"),
        "woken_size": regression("size_next ~ 1", "normal", "dormant"),
    },
    "paths": {
        "stay": path("survival", "active", "active", "survival * (1 - sleeping)", "growth"),
        "recruit": path("birth", "active", "active", "flowering * seeds * establishment", "recruit_size"),
        "sleep": path("survival", "active", "asleep", "survival * sleeping"),
        "wake": path("survival", "asleep", "active", "waking", "woken_size"),
        "rest": path("survival", "asleep", "asleep", "1 - waking"),
    },
}


def sheep(**fields: Any) -> Study:
    """The model follows the flock's features."""
    flock = Sheep(**fields)
    model = ipm.Model(
        data={"ewes": {"layout": "long", "id": "ewe", "time": "year"}},
        states={"size": {"type": "continuous"}},
        rates={
            "survival": regression("survived ~ size" + " + age" * bool(flock.ageing), "bernoulli"),
            "growth": regression("size_next ~ size" + " + (1 | ewe)" * bool(flock.quality_sd), "normal"),
            "lambing": regression("lambed_next ~ size" + " + I(age == 0)" * bool(flock.immaturity), "bernoulli"),
            "lamb_size": regression("size ~ 1", "normal", "age == 0"),
        },
        paths={
            "stay": {"kind": "survival", "rate": "survival", "next": {"size": "growth"}},
            "recruit": {"kind": "birth", "rate": "survival * lambing * 0.5", "next": {"size": "lamb_size"}},
        },
    )
    if flock.last_age:
        age = {"type": "age", "first": 0, "last": flock.last_age}
        model = model.replace(states={"age": age}, rates={"survival": {"where": f"age < {flock.last_age}"}})
    if flock.quality_sd:
        model = model.replace(states={"quality": {"type": "latent", "group": "ewe", "points": 9}})
    return Study(lambda seed, individuals: flock.census(seed, individuals, INTERVALS), model)


def sheep_transitions(**fields: Any) -> Study:
    return sheep(**fields).written(
        lambda long, _: field_sheets.transitions(long, "ewe"),
        data={"ewes": {"layout": "transitions"}},
        rates={"lamb_size": {"formula": "size_next ~ 1", "where": "isna(size)"}},
    )
