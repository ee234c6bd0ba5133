"""The right models that the hindcast should pass, and the slips that it should flag.

The slips were chosen, and their populations tuned to the shift in lambda, without sight of the check or its warnings.
Keep a slip that is missed: the table is a measurement.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from benchmarks.hindcast_studies import (
    Changes,
    Study,
    as_transitions,
    as_wide,
    herb,
    in_quadrats,
    missed_visits,
    perennial,
    sampled_recruits,
    sheep,
    sheep_transitions,
    vanishing_dead,
    varying_perennial,
)


@dataclass(frozen=True)
class Kind:
    text: str
    study: Study
    individuals: int = 2000
    slip: Changes | None = None  # Laid over the study's right model.
    named_by: tuple[str, ...] = ()  # The codes of other warnings that would point to the slip.


def right(text: str, study: Study, individuals: int = 1000) -> Kind:
    return Kind(text, study, individuals)


def slip(text: str, study: Study, *named_by: str, **changes: Any) -> Kind:
    return Kind(text, study, slip=changes, named_by=named_by)


def births(rate: str) -> Changes:
    return {"recruit": {"rate": rate}}


MONOCARP = {"fatal": True, "flowering": -9, "flowering_slope": 2.5, "survival": 0, "establishment": 0.2}
SLOW_MONOCARP = {"fatal": True, "flowering": -3.85, "flowering_slope": 0.4, "seeds": 3, "establishment": 0.058}
BANK = {"germination": 0.3, "seed_survival": 0.6, "establishment": 0.1}
AGES = {"ageing": 0.15, "immaturity": 1.5, "last_age": 10, "survival": 0.8}
QUALITY = {"quality_sd": 0.08, "last_age": 10}

RIGHT = {
    **{f"plain-{n}": right("Perennial", perennial(), n) for n in (100, 1000, 10_000)},
    **{f"years-{n}": right("Perennial with year effects", varying_perennial(), n) for n in (100, 1000, 10_000)},
    "wide": right("Wide layout", as_wide(perennial())),
    "transitions": right("Transitions layout", as_transitions(perennial())),
    "monocarp": right("Fatal flowering", herb(**MONOCARP)),
    "seed-bank": right("A seed bank that is not counted", herb(**BANK)),
    "dormancy": right("Dormancy as a stage", herb(sleeping=0.2, establishment=0.07)),
    "ages": right("Sheep with age dependence", sheep(**AGES)),
    "quality": right("Sheep with a latent quality in growth", sheep(**QUALITY)),
    "density": right("Survival and establishment fall with density", herb(crowding=0.6)),
    "plots": right("Plot effects, averaged", herb(plot_sd=0.4)),
    "missed-visits": right("15% of visits missed, deaths recorded", missed_visits(seedlings=True)),
    "missed-adults": right("The same, but every seedling is found", missed_visits(seedlings=False)),
    "overdispersed": right("Negative binomial seeds", herb(theta=0.7)),
    "habitat": right("Two habitats, held at one", herb(shade=0.5, establishment=0.07)),
    # Unlike the others, this was chosen with the warnings in sight, as one that the check might get wrong.
    "sampled-recruits": right("The size of recruits is fitted to half the plots", sampled_recruits()),
}

FACTORS = {
    "no-flowering": slip(
        "Seeds of flowering plants are given to all plants",
        perennial(flowering=1.3, establishment=0.033),
        "unused-rate",
        paths=births("seeds * establishment"),
    ),
    "flowering-twice": slip(
        "Seeds are fitted to all plants, zeros too, and multiplied by flowering (wide)",
        as_wide(perennial(flowering=0.3, survival=-0.4, establishment=0.14)),
        "overdispersion",
        rates={"seeds": {"where": None}},
    ),
    "no-grazing": slip(
        "The chance that flowers escape grazing is left out",
        herb(grazing=0.4, seeds=2, establishment=0.026),
        "unused-rate",
        paths=births("flowering * seeds * establishment"),
    ),
    "immortal-monocarp": slip(
        "A monocarp's survival path lacks 1 - flowering",
        herb(**SLOW_MONOCARP),
        paths={"stay": {"rate": "survival"}},
    ),
    "monocarp-dies-twice": slip(
        "A monocarp's survival includes deaths by flowering, and is multiplied by 1 - flowering",
        herb(**SLOW_MONOCARP),
        rates={"survival": {"where": None}},
    ),
    "sons-counted": slip(
        "The sex ratio is left out (sheep, transitions)",
        sheep_transitions(survival=1.5, lambing=-3),
        paths=births("survival * lambing"),
    ),
    "sex-ratio-twice": slip(
        "Daughters alone are fitted, and then halved (sheep with ages)",
        sheep(**AGES | {"survival": 2.6, "lambing": -3.4, "last_age": 15}),
        rates={"lambing": {"formula": "daughter_next ~ size + I(age == 0)"}},
    ),
    "germination-twice": slip(
        "Seedlings per seed from a sowing are multiplied by germination again (seed bank)",
        herb(**BANK | {"germination": 0.5, "establishment": 0.075}),
        rates={"establishment": {"value": 0.5 * 0.075}},
    ),
    "sleepers-stay": slip(
        "Plants that go dormant also stay above ground",
        herb(sleeping=0.07),
        paths={"stay": {"rate": "survival"}},
    ),
    "viability-twice": slip(
        "Seedlings per seed are multiplied by the seeds' viability, 0.7 (year effects)",
        varying_perennial(survival=-0.7, establishment=0.21),
        paths=births("flowering * seeds * 0.7 * establishment"),
    ),
}

TIMING = {
    "dead-mothers": slip(
        "After a census that follows lambing, ewes breed without surviving (latent quality)",
        sheep(**QUALITY | {"survival": 0.2, "survival_slope": 1.5, "lambing": 0.2}),
        paths=births("lambing * 0.5"),
    ),
    "lamb-survival-early": slip(
        "Lambs are counted at birth, yet must first survive a year (sheep, transitions)",
        sheep_transitions(),
        rates={"lamb_survival": {"estimate": "mean(survived)", "where": "age == 0"}},
        paths=births("survival * lambing * 0.5 * lamb_survival"),
    ),
    "parents-must-survive": slip(
        "Plants that are counted in seed must survive a year to leave seedlings (transitions)",
        as_transitions(perennial(survival=-1, establishment=0.3)),
        paths=births("survival * flowering * seeds * establishment"),
    ),
    "seedling-survival-early": slip(
        "Seedlings must survive a year before their first census (density dependence)",
        herb(crowding=0.6, recruit_size=1.1, establishment=0.055),
        rates={"first_year": {"data": "plants", "estimate": "mean(survived)", "where": "seedling"}},
        paths=births("flowering * seeds * establishment * first_year"),
    ),
    "year-as-seed": slip(
        "Seeds that come up by the next census spend a year in a seed stage",
        perennial(survival=-0.3, establishment=0.45),
        stages={"plant": ["size"], "seed": []},
        paths={
            "stay": {"from": "plant", "to": "plant"},
            "recruit": {"from": "plant", "to": "seed", "rate": "flowering * seeds", "next": None},
            "emerge": {"kind": "survival", "from": "seed", "to": "plant", "rate": "establishment"}
            | {"next": {"size": "recruit_size"}},
        },
    ),
    "recruits-a-year-on": slip(
        "Recruits are given the size that they have at their second census (wide)",
        as_wide(perennial(recruit_size=0.5, establishment=0.035)),
        rates={"recruit_size": {"formula": "size_next ~ 1"}},
    ),
    "next-years-flowers": slip(
        "Next year's flowering and seeds are fitted to this year's size",
        perennial(establishment=0.16, survival=-0.5),
        rates={
            "flowering": {"formula": "flowered_next ~ size"},
            "seeds": {"formula": "seed_count_next ~ size", "where": "flowered_next"},
        },
    ),
    "last-seeds-counted": slip(
        "Seedlings per seed include the seeds of the last of three censuses",
        perennial(intervals=2, survival=-0.8, establishment=0.26),
        rates={"establishment": {"estimate": "sum(seedling) / sum(seed_count)"}},
    ),
    "born-aged-one": slip(
        "Lambs are aged 0 in the data, and 1 in the kernel",
        sheep(**AGES | {"ageing": 0.5, "survival": 1.3, "lambing": 0.8, "immaturity": 2}),
        "age-range",
        states={"age": {"first": 1}},
    ),
    "lambs-of-this-year": slip(
        "Lambing is fitted to the lamb at a ewe's side, not to the next one",
        sheep(survival=1, lambing=1.8, lambing_slope=0),
        rates={"lambing": {"formula": "lambed ~ size"}},
    ),
}

FILTERS = {
    "no-shrinking": slip(
        "Plants that shrink by over 0.5 are left out of growth, as errors",
        perennial(),
        rates={"growth": {"where": "size_next - size > -0.5"}},
    ),
    "complete-rows": slip(
        "Rows with no next size are dropped, and the dead with them (sheep, transitions)",
        sheep_transitions(survival=1.5, lambing=-3.3),
        "separation",
        data={"ewes": {"where": "notna(size_next)"}},
    ),
    "no-empty-plants": slip(
        "Flowering plants with no seeds are left out of the seed counts",
        herb(theta=0.25, seeds=0, establishment=0.12),
        "no-zeros",
        rates={"seeds": {"where": "seed_count > 0"}},
    ),
    "no-large-crops": slip(
        "Seed counts over 100 are left out, as outliers",
        herb(theta=0.4, seeds=1.5, establishment=0.027),
        rates={"seeds": {"where": "flowered and seed_count <= 100"}},
    ),
    "lost-are-unknown": slip(
        "Dead plants that leave no remains are left out of survival",
        vanishing_dead(found=0.7),
        "lost-individuals",
        data={"plants": {"lost": "unknown"}},
    ),
    "seedlings-confirmed": slip(
        "Seedlings that die within a year are left out of survival, but count as recruits",
        perennial(survival=-0.15, establishment=0.07),
        rates={"survival": {"where": "survived or not seedling"}},
    ),
    "no-empty-quadrats": slip(
        "Establishment comes from the quadrats that had seedlings",
        in_quadrats(700),
        rates={"establishment": {"where": "recruits_next > 0"}},
    ),
    "no-bolters": slip(
        "A monocarp's growth leaves out the plants that go on to flower",
        herb(**MONOCARP | {"growth_sd": 0.6, "establishment": 0.17}),
        rates={"growth": {"where": "not flowered_next"}},
    ),
    "no-sleepers": slip(
        "Plants that go dormant are left out of survival, for want of a next size",
        herb(sleeping=0.27, establishment=0.08),
        rates={"survival": {"where": "not dormant and not fillna(dormant_next, 0)"}},
    ),
    "surviving-recruits": slip(
        "The size of recruits comes from those that survived their first year",
        herb(survival=-1.75, survival_slope=0.95, recruit_sd=0.92, establishment=0.07),
        rates={"recruit_size": {"where": "seedling and survived"}},
    ),
}

SLIPS = {"A factor left out or put in twice": FACTORS, "Wrong timing": TIMING, "A filter on the outcome": FILTERS}
KINDS = RIGHT | FACTORS | TIMING | FILTERS
