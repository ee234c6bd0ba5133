"""One simulated population, written down in many ways: layout, language, column order, codes, decoys and units."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tests.censuses import census

ROLES = ("id", "plot", "year", "size", "flowered", "seeds", "seedling", "status", "age", "stage")
# The names of those columns, and then the words for alive, dead, yes, no, seedling, vegetative and flowering.
LANGUAGES = {
    "English": (
        "plant plot year leaf_area flowered seeds seedling status age stage alive dead yes no seedling veg flowering"
    ),
    "terse": "tag q yr la fl sd sl st ag stg A D Y N S V F",
    "German": (
        "Pflanze Fläche Jahr Größe Blüte Samen Keimling Zustand Alter Stadium lebt tot ja nein Keimling "
        "vegetativ blühend"
    ),
    "Spanish": (
        "planta parcela año tamaño flor semillas plántula estado edad etapa viva muerta sí no plántula juvenil adulta"
    ),
    "French": (
        "individu placette année taille floraison graines semis état âge stade vivant mort oui non semis rosette fleuri"
    ),
    "Finnish": (
        "yksilö ruutu vuosi koko kukinta siemenet taimi tila ikä vaihe elossa poissa kyllä ei taimi steriili kukkiva"
    ),
    "Russian": "особь площадка год размер цветение семена всход статус возраст стадия жив погиб да нет всход вег ген",
    "Chinese": "编号 样方 年份 大小 开花 种子 幼苗 状态 年龄 阶段 存活 死亡 是 否 幼苗 营养 生殖",
}
TIME_MARKS = (("{}", "{}Next"), ("{}_t", "{}_t1"), ("{}0", "{}1"), ("begin.{}", "end.{}"), ("{} alku", "{} loppu"))
DECOYS = ("row", "xy", "rain", "observer", "stalk", "canopy", "gauge", "cohort", "notes", "log")
CHOICES: dict[str, tuple[Any, ...]] = {
    "layout": ("long", "long", "wide", "transitions", "transitions", "arrivals"),
    "language": (*LANGUAGES, "numbered"),
    "death": ("absent", "word", "alive flag", "dead flag", "zero", "-999", "word for size"),
    "dead_stay": (False, True),
    "ids": ("number", "text", "within plot"),
    "time": ("year", "year", "number", "date", "season"),
    "units": ("log", "cm", "mm", "m"),
    "flags": ("digits", "truth", "words", "mark"),
    "reproduction": ("both", "both", "count", "count or blank", "flag", "stage", "none"),
    "recruits": ("flag", "age", "unmarked"),
    "marks": TIME_MARKS,
    "order": ("by year", "by individual", "shuffled"),
    "file": ("csv", "csv", "semicolons", "tabs", "parquet"),
}


def population(seed: int = 0) -> pd.DataFrame:
    """A long table of a perennial in six plots, whose survival and recruitment differ among years."""
    years = np.random.default_rng(seed).normal(size=(2, 6))
    return census(seed, 500, 6, np.zeros(6), survival=0.3 * years[0], establishment=0.05 * np.exp(0.3 * years[1]))


@dataclass
class Form:
    """A way of writing a census. ``choices`` has one of each of CHOICES, and the decoys."""

    choices: dict[str, Any]
    rng: np.random.Generator

    @classmethod
    def random(cls, seed: int, **fixed: Any) -> Form:
        rng = np.random.default_rng(seed)
        choices = {key: options[rng.integers(len(options))] for key, options in CHOICES.items()}
        return cls(choices | {"decoys": [name for name in DECOYS if rng.random() < 0.3]} | fixed, rng)

    def __getitem__(self, key: str) -> Any:
        return self.choices[key]

    @property
    def words(self) -> dict[str, str]:
        keys = (*ROLES, "alive", "dead", "yes", "no", "young", "vegetative", "flowering")
        return dict(zip(keys, LANGUAGES.get(self["language"], LANGUAGES["terse"]).split(), strict=True))

    def write(self, plants: pd.DataFrame, folder: Path) -> Path:
        table = self.table(plants)
        path = folder / ("census.parquet" if self["file"] == "parquet" else "census.csv")
        if self["file"] == "parquet":
            mixed = table.select_dtypes(object).columns
            table.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)
        else:
            marks = {"semicolons": {"sep": ";", "decimal": ","}, "tabs": {"sep": "\t"}}.get(self["file"], {})
            table.to_csv(path, index=False, na_rep=self.rng.choice(["", "NA"]), **marks)
        return path

    def table(self, plants: pd.DataFrame) -> pd.DataFrame:
        rows = self._records(plants)
        table = {"long": self._long, "wide": self._wide}.get(self["layout"], self._transitions)(rows)
        if "year" in table:
            keys = {"by year": ["year", "individual"], "by individual": ["individual", "year"]}.get(self["order"])
            table = table.sort_values(keys) if keys else table.sample(frac=1, random_state=self.rng)
            table["year"] = self._times(table["year"])
        table = table.drop(columns="individual")
        table = table[list(self.rng.permutation(table.columns))].rename(columns=self._heading)
        if "row" in self["decoys"]:
            table.insert(0, "X", np.arange(len(table)) + 1)
        if self["language"] == "numbered":
            table.columns = [f"V{k + 1}" for k in range(table.shape[1])]
        return table

    def _heading(self, name: str) -> str:
        role, _, moment = name.partition("@")
        word = self.words.get(role, role)
        return self["marks"][moment == "next"].format(word) if moment in ("now", "next") else word + moment

    def _times(self, years: pd.Series) -> pd.Series:
        if self["time"] == "date":
            return (
                years.astype(str) + "-06-" + pd.Series(self.rng.integers(13, 28, len(years)), years.index).astype(str)
            )
        seasons = years.astype(str) + "-" + (years + 1).astype(str).str[2:]
        return {"number": years - 2000, "season": seasons}.get(self["time"], years)

    def _flag(self, values: pd.Series) -> pd.Series:
        no, yes = {"digits": (0, 1), "truth": ("FALSE", "TRUE"), "mark": (None, "x")}.get(
            self["flags"], (self.words["no"], self.words["yes"])
        )
        return values.map({0: no, 1: yes})

    def _records(self, plants: pd.DataFrame) -> pd.DataFrame:
        """A row for each living plant and year."""
        rng, plant, n = self.rng, plants["plant"], len(plants)
        within = plant.groupby(plants["plot"]).rank(method="dense").astype(int)
        ids = {"number": plant + 1, "text": "H" + plant.astype(str).str.zfill(4), "within plot": within}[self["ids"]]
        cm = np.exp(plants["size"])
        sizes = {"log": plants["size"].round(2), "cm": cm.round(2), "mm": (10 * cm).round(), "m": (cm / 100).round(4)}
        rows = pd.DataFrame({"individual": plant, "id": ids, "plot": plants["plot"] + 1, "year": plants["year"]})
        rows["size"] = sizes[self["units"]]
        born = plants["year"].where(plants["seedling"] == 1).groupby(plant).transform("min")
        flowered, words = plants["flowered"], self.words
        if self["reproduction"] in ("both", "flag"):
            rows["flowered"] = self._flag(flowered)
        if self["reproduction"] == "stage":
            stages = np.where(plants["seedling"], words["young"], words["vegetative"])
            rows["stage"] = np.where(flowered, words["flowering"], stages)
        if self["reproduction"] not in ("flag", "none"):
            rows["seeds"] = plants["seed_count"].where((flowered == 1) | (self["reproduction"] != "count or blank"))
        if self["recruits"] == "flag":
            rows["seedling"] = self._flag(plants["seedling"])
        if self["recruits"] == "age":
            rows["age"] = plants["year"] - born + 1
        spot = rng.random((plant.max() + 1, 3))[plant]
        decoys = {
            "xy": {"x": (100 * spot[:, 0]).round(1), "y": (100 * spot[:, 1]).round(1)},
            "rain": {"rain": rng.integers(300, 900, 3000)[plants["year"]]},
            "observer": {"obs": rng.choice(["o1", "o2", "o3"], n)},
            "stalk": {"stalk": flowered * rng.uniform(20, 60, n).round(1)},
            "canopy": {"canopy": (20 + 60 * spot[:, 2] + rng.normal(0, 4, n)).round(1)},
            "gauge": {"rank": 1 + rng.poisson(np.exp(0.4 * plants["size"] + 0.5))},
            "cohort": {"tagged": plants["year"].groupby(plant).transform("min")},
            "notes": {"notes": np.where(rng.random(n) < 0.03, rng.choice(["grazed", "new tag"], n), None)},
            "log": {"ln": plants["size"].round(3)},
        }
        return rows.assign(**{name: x for key in self["decoys"] for name, x in decoys.get(key, {}).items()})

    def _with_deaths(self, rows: pd.DataFrame, dead: pd.Series, size: str) -> pd.DataFrame:
        """``dead`` is 1, 0 or missing."""
        words, death = self.words, self["death"]
        if death == "word":
            return rows.assign(status=dead.map({0: words["alive"], 1: words["dead"]}))
        if death.endswith("flag"):
            return rows.assign(status=self._flag(dead if death == "dead flag" else 1 - dead))
        if death == "absent":
            return rows
        code = {"zero": 0, "-999": -999}.get(death, words["dead"])
        return rows.assign(
            **{size: rows[size].astype(object if death == "word for size" else float).mask(dead == 1, code)}
        )

    def _long(self, rows: pd.DataFrame) -> pd.DataFrame:
        if self["death"] == "absent":
            return rows
        last = rows.sort_values("year").groupby("individual").tail(1)
        last = last[[name for name in ("individual", "id", "plot", "year", "x", "y", "tagged") if name in rows]]
        later = pd.concat(last.assign(year=last["year"] + k) for k in range(1, 9 if self["dead_stay"] else 2))
        both = pd.concat([rows, later[later["year"] <= rows["year"].max()]], ignore_index=True)
        return self._with_deaths(both, pd.Series(both.index >= len(rows)).astype(int), "size")

    def _wide(self, rows: pd.DataFrame) -> pd.DataFrame:
        long = self._long(rows).drop(columns="rain", errors="ignore")
        fixed = [name for name in ("individual", "id", "plot", "x", "y", "tagged") if name in long]
        wide = long.pivot(index=fixed, columns="year")
        year = {"number": lambda x: f"_{x - 2000}", "date": lambda x: str(x)[2:]}.get(self["time"], lambda x: f" {x}")
        wide.columns = [f"{name}@{year(time)}" for name, time in wide.columns]
        return wide.reset_index()

    def _transitions(self, rows: pd.DataFrame) -> pd.DataFrame:
        """With the layout 'arrivals', a recruit also has a row with no size in the interval that produced it."""
        fixed = [name for name in ("individual", "id", "plot", "x", "y", "tagged") if name in rows]
        paired = [name for name in ("size", "ln", "age") if name in rows]
        later = rows[[*fixed, "year", *paired]].assign(year=rows["year"] - 1)
        how = "outer" if self["layout"] == "arrivals" else "left"
        table = rows.merge(later, on=[*fixed, "year"], how=how, suffixes=("@now", "@next"))
        table = table[table["year"].between(rows["year"].min(), rows["year"].max() - 1)].reset_index(drop=True)
        return self._with_deaths(
            table, table["size@next"].isna().astype(int).where(table["size@now"].notna()), "size@next"
        )
