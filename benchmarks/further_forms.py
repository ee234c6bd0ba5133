"""Forty further ways of writing down one simulated census.

The ways were invented by a language model that had not seen the drafting code. Each takes the frame of
``benchmarks.census_forms.population`` and a folder, writes one file there and returns its path. Each is meant to keep
what an ecologist needs to recover the growth rate. Those named after a package or network imitate its layout only.
"""

import json
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas import DataFrame, Series

Way = Callable[[DataFrame, Path], Path]
WAYS: dict[str, Way] = {}


def way(function: Way) -> Way:
    WAYS[function.__name__] = function
    return function


def draw(d: DataFrame, choices: Any, seed: int = 0) -> Series:
    """Pick one of the choices for each row."""
    return Series(np.random.default_rng(seed).choice(choices, len(d)), index=d.index)


def code(flag: Series, yes: Any, no: Any = None) -> Series:
    return flag.map({1.0: yes, 0.0: no}.get).astype(object)


def living(d: DataFrame) -> DataFrame:
    """Add what field sheets record: a measure that is not a log, tags, dates and a position."""
    d = d.sort_values(["year", "plant"]).reset_index(drop=True)
    d = d.assign(plant=d.plant + 1, plot=d["plot"] + 1, cm=np.exp(d["size"]).round(3), alive=1)
    d["number"] = d.groupby("plot").plant.rank(method="dense").astype(int)
    d["tag"] = d["plot"].map(lambda plot: chr(64 + plot)) + "-" + d.number.astype(str).str.zfill(3)
    d["x"], d["y"] = np.random.default_rng(1).uniform(0, 5, (2, d.plant.max() + 1)).round(3)[:, d.plant]
    return d.assign(date=visit(d))


def visit(d: DataFrame) -> Series:
    return pd.to_datetime(d.year.astype(str) + "-07-05") + pd.to_timedelta(d["plot"] + d.year * 3 % 11, unit="D")


def with_dead(d: DataFrame, years: int = 1) -> DataFrame:
    """Add a row without measurements for each of the given number of years after a death."""
    d = living(d)
    last = d.groupby("plant").tail(1).drop(columns=["size", "cm", "flowered", "seed_count"])
    dead = [last.assign(year=last.year + later, alive=0, seedling=0) for later in range(1, years + 1)]
    rows = pd.concat([d, *dead])
    rows = rows[rows.year <= d.year.max()].sort_values(["year", "plant"]).reset_index(drop=True)
    return rows.assign(date=visit(rows))


def pairs(d: DataFrame, recruits: bool = True) -> DataFrame:
    """Give a row to each transition, with the second census in columns that end in 1."""
    d = living(d)
    keys = ["plant", "plot", "tag", "year"]
    rows = d.merge(d.assign(year=d.year - 1), on=keys, how="outer" if recruits else "left", suffixes=("", "1"))
    rows = rows[rows.year.between(d.year.min(), d.year.max() - 1)].sort_values(["year", "plant"])
    return rows.assign(survived=rows.cm1.notna().astype(float).where(rows.cm.notna())).reset_index(drop=True)


def state(d: DataFrame, dead: Any, new: Any, vegetative: Any, flowering: Any) -> Series:
    return code(d.flowered, flowering, vegetative).mask(d.seedling == 1, new).mask(d.alive == 0, dead)


def table(d: DataFrame, columns: str, names: str | None = None) -> DataFrame:
    """Select the columns, separated by spaces, and give them the names, separated by bars."""
    out = d[columns.split()].convert_dtypes()
    return out.set_axis(names.split("|"), axis=1) if names else out


def wide(d: DataFrame, keys: dict[str, str], values: dict[str, str], by_year: bool = True) -> DataFrame:
    """Spread the years over columns, whose names are formats of year, yy and the census number n."""
    grid = d.pivot(index=list(keys), columns="year", values=list(values))
    order = sorted(grid.columns, key=lambda column: column[1]) if by_year else list(grid.columns)
    names = [values[value].format(year=year, yy=str(year)[2:], n=year - d.year.min() + 1) for value, year in order]
    grid = grid[order].set_axis(names, axis=1).rename_axis(list(keys.values()))
    return grid.reset_index().infer_objects().convert_dtypes()


def text(d: DataFrame, path: Path, above: str = "", below: str = "", encoding: str = "utf-8", **options: Any) -> Path:
    path.write_bytes((above + d.to_csv(**{"index": False, **options}) + below).encode(encoding))
    return path


def book(sheets: dict[str, DataFrame], path: Path, title: str = "", **options: Any) -> Path:
    with pd.ExcelWriter(path, engine="odf" if path.suffix == ".ods" else "openpyxl") as writer:
        for name, sheet in sheets.items():
            sheet.to_excel(writer, **{"sheet_name": name, "index": False, "startrow": 2 * bool(title), **options})
            if title:
                writer.sheets[name]["A1"] = f"{title}: {name}"
    return path


@way
def ipmpack_stages(d: DataFrame, folder: Path) -> Path:
    d = pairs(d)
    d["stage"] = code(d.cm.notna(), "continuous")
    d["next"] = code(d.cm1.notna(), "continuous", "dead")
    d["offspring"] = code(d.cm.isna(), "sexual")
    names = "year|size|sizeNext|surv|fec1|fec2|stage|stageNext|offspringNext"
    out = table(d, "year size size1 survived flowered seed_count stage next offspring", names)
    return text(out, folder / "dataIPM.txt", sep="\t", na_rep="NA")


@way
def lefko_vertical(d: DataFrame, folder: Path) -> Path:
    d = pairs(d, recruits=False)
    before = d.groupby("plant").cm.shift()
    d = d.assign(before=before.fillna(0), was=before.notna().astype(int), cm1=d.cm1.fillna(0), row=d.index + 1)
    d = d.assign(first=d.groupby("plant").year.transform("min"), flowered1=d.flowered1.fillna(0))
    columns = "row plot plant year first before was cm flowered seed_count seedling alive cm1 flowered1 survived"
    names = "rowid|patchid|individ|year2|firstseen|sizea1|alive1|sizea2|repstatus2|feca2|juvgiven2|alive2|sizea3"
    return text(table(d, columns, names + "|repstatus3|alive3"), folder / "vertical.csv")


@way
def lefko_horizontal(d: DataFrame, folder: Path) -> Path:
    values = {"seedling": "Seedling{yy}", "cm": "Volume{yy}", "size": "lnVol{yy}", "flowered": "FCODE{yy}"}
    values |= {"seed_count": "Intactseed{yy}", "dead": "Dead{year}"}
    d = with_dead(d).assign(dead=lambda rows: 1 - rows.alive)
    return text(wide(d, {"plot": "SUBPLOT", "number": "GENET"}, values), folder / "horizontal.csv", na_rep="NA")


@way
def forest_plot(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d, years=9)
    slots = d[["plant", "plot", "x", "y"]].drop_duplicates().merge(d[["year"]].drop_duplicates(), how="cross")
    d = slots.merge(d, how="left")
    d = d.assign(status=code(d.alive, "A", "D").fillna("P"), sp="psycho", hom=1.3, date=visit(d), dbh=d.cm * 10)
    d = d.assign(census=d.year - 2000, dbh=d.dbh.round(2))
    names = "treeID|sp|quadrat|gx|gy|CensusID|dbh|hom|ExactDate|status|repro|seeds"
    out = table(d, "plant sp plot x y census dbh hom date status flowered seed_count", names)
    return text(out, folder / "full.tsv", sep="\t", na_rep="NULL")


@way
def plant_tracker(d: DataFrame, folder: Path) -> Path:
    d = living(d)
    born = d.year.where(d.seedling == 1).groupby(d.plant).transform("min")
    after = d.groupby("plant").cm.shift(-1)
    d = d.assign(area=d.cm / 1e4, after=after / 1e4, age=d.year - born, sp="Bouteloua hirsuta", edge=d.x < 0.2)
    d["survives"] = after.notna().astype(float).where(d.year < d.year.max())
    d["track"] = "BOUHIR_" + d.groupby("plant").year.transform("min").astype(str) + "_" + d.number.astype(str)
    d["recruit"] = d.seedling.where(d.year > d.year.min())
    names = "Quad|Species|trackID|Year|basalArea_genet|recruit|survives_tplus1|age|size_tplus1|nearEdge|flower|seeds"
    columns = "plot sp track year area recruit survives age after edge flowered seed_count"
    return text(table(d, columns, names), folder / "tracked.csv", na_rep="NA")


@way
def lter_sentinels(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d).assign(site="NWT", project=214, flag=lambda rows: code(rows.alive, "G", "D"))
    names = "LTER_site|project_id|collect_date|transect|indiv|rosette_area|repro|n_seed|recruit|flag"
    out = table(d, "site project date plot number cm flowered seed_count seedling flag", names)
    return text(out, folder / "demography.data.csv", "# -9999 = no value; flag G = good, D = dead\n", na_rep="-9999")


def measurements(d: DataFrame, keys: list[str], names: dict[str, str]) -> DataFrame:
    return d.melt(keys, list(names)).dropna().replace({"variable": names}).sort_values(keys)


@way
def darwin_core(d: DataFrame, folder: Path) -> Path:
    traits = {"cm": "plant height", "flowered": "flowering", "seed_count": "seed number", "seedling": "seedling"}
    d = measurements(living(d), ["date", "tag"], traits)
    d["unit"] = d.variable.map({"plant height": "cm", "seed number": "count"})
    names = "eventDate|organismID|measurementType|measurementValue|measurementUnit"
    return text(table(d, "date tag variable value unit", names), folder / "measurementorfact.txt", sep="\t")


@way
def german_semicolons(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    d["state"] = state(d, "abgestorben", "Keimling", "vegetativ", "blühend")
    d["flowers"] = code(d.flowered, "ja", "nein")
    names = "Fläche|Pfl.-Nr.|Aufnahmedatum|Zustand|Wuchshöhe [cm]|Blüte|Samenzahl"
    out = table(d, "plot number date state cm flowers seed_count", names)
    return text(out, folder / "Aufnahmen.csv", encoding="cp1252", sep=";", decimal=",", date_format="%d.%m.%Y")


@way
def french_yearly_sheets(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    d = d.assign(note=state(d, "morte", "plantule", "", ""), flowers=code(d.flowered, "oui", "non"))
    names = "Placette|Étiquette|Diamètre (cm)|Floraison|Nb graines|Remarques"
    sheets = {f"Relevé {y}": table(g, "plot tag cm flowers seed_count note", names) for y, g in d.groupby("year")}
    return book(sheets, folder / "suivi.xlsx", "Suivi démographique")


@way
def spanish_plot_sheets(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    d["state"] = state(d, "M", "P", "V", "R")
    values = {"state": "Estado {year}", "cm": "Talla {year}", "seed_count": "Semillas {year}"}
    sheets = {f"Parcela {plot}": wide(rows, {"number": "Nº"}, values) for plot, rows in d.groupby("plot")}
    return book(sheets, folder / "censo.xlsx", "P plántula, V vegetativo, R reproductor, M muerto")


@way
def brazilian_girths(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    d["girth"] = (d.cm * np.pi).round(2).astype(object).mask(d.alive == 0, "morta")
    values = {"girth": "CAP_{year}", "flowered": "Fértil_{year}", "seed_count": "Sementes_{year}"}
    return book({"Dados": wide(d, {"plot": "Parcela", "plant": "Placa"}, values, False)}, folder / "inventario.ods")


@way
def japanese_eras(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    d["era"] = "平成" + (d.year - 1988).astype(str) + "年"
    d = d.assign(note=state(d, "枯死", "実生", "生存", "生存"), flowers=code(d.flowered, "○", "×"))
    out = table(d, "era plot plant cm flowers seed_count note", "調査年|調査区|個体番号|草丈(cm)|開花|種子数|状態")
    return text(out, folder / "chosa.csv", encoding="cp932")


@way
def chinese_transitions(d: DataFrame, folder: Path) -> Path:
    d = pairs(d)
    d = d.assign(fate=code(d.survived, "存活", "死亡").fillna("新增"), flowers=code(d.flowered, "是", "否"))
    names = "样方|编号|起始年份|期初株高|是否开花|种子数|期末株高|存活状况"
    return text(table(d, "plot tag year cm flowers seed_count cm1 fate", names), folder / "fucha.csv", encoding="gbk")


@way
def russian_life_stages(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    d["state"] = state(d, "погибла", "p", "v", "g")
    names = "Год|Площадка|№ особи|Онтогенетическое состояние|Длина листа, см|Число семян"
    out = table(d, "year plot number state cm seed_count", names)
    return text(out, folder / "uchet.csv", encoding="cp1251", sep=";", decimal=",", na_rep="-")


@way
def swedish_two_headers(d: DataFrame, folder: Path) -> Path:
    names = {"tag": "Individ", "year": "År", "cm": "Bladyta", "flowered": "Blommar", "seed_count": "Frön"}
    d = living(d).rename(columns=names | {"seedling": "Groddplanta"})
    grid = d.pivot(index="Individ", columns="År", values=["Bladyta", "Blommar", "Frön", "Groddplanta"])
    grid = grid.swaplevel(axis=1).sort_index(axis=1)
    return book({"Inventering": grid}, folder / "inventering.xlsx", index=True, startrow=0)


@way
def no_header(d: DataFrame, folder: Path) -> Path:
    out = table(living(d), "year plot plant cm flowered seed_count seedling")
    return text(out, folder / "census.dat", sep=" ", header=False)


@way
def numbered_variables(d: DataFrame, folder: Path) -> Path:
    d = pairs(d)
    out = table(d, "plant year size flowered seed_count survived size1", "|".join(f"V{n}" for n in range(1, 8)))
    return text(out, folder / "export.csv", na_rep="NA", index=True)


@way
def fixed_width_listing(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d).assign(year=lambda rows: rows.year.astype(str).str[2:])
    out = table(d, "year plot number alive cm flowered seed_count seedling", "YR|QD|PLT|SRV|LLF|FL|SDS|SDLG")
    path = folder / "DEMOG.PRN"
    path.write_text(out.astype(object).fillna(".").to_string(index=False) + "\n", encoding="ascii")
    return path


@way
def increments(d: DataFrame, folder: Path) -> Path:
    d = pairs(d)
    d = d.assign(growth=(d.cm1 - d.cm).round(3), died=1 - d.survived, ingrowth=d.cm1.where(d.cm.isna()))
    d["period"] = d.year.astype(str) + "-" + (d.year + 1).astype(str)
    names = "Tree|Period|Initial diameter|Diameter increment|Mortality|Ingrowth diameter|Coning|Seed crop"
    return text(table(d, "tag period cm growth died ingrowth flowered seed_count", names), folder / "increment.csv")


@way
def relative_growth(d: DataFrame, folder: Path) -> Path:
    d = pairs(d)
    d = d.assign(rgr=(d.size1 - d["size"]).round(4), new=d.cm1.where(d.cm.isna()))
    names = "id|yr|biomass_g|RGR|surv|repro|seeds|recruit_biomass_g"
    return text(table(d, "plant year cm rgr survived flowered seed_count new", names), folder / "rgr.csv")


@way
def last_years_values(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    d[["before", "flowered_before"]] = d.groupby("plant")[["cm", "flowered"]].shift()
    d["found"] = state(d, "gone", "new", "ok", "ok")
    names = "Season|Tag|Ht last yr|Fl last yr|Found?|Ht|Fl|Seeds"
    out = table(d, "year tag before flowered_before found cm flowered seed_count", names)
    return text(out, folder / "field sheets.csv")


@way
def zero_when_absent(d: DataFrame, folder: Path) -> Path:
    values = {"cm": "area.{n}", "flowered": "flw.{n}", "seed_count": "seed.{n}"}
    return text(wide(living(d), {"tag": "id"}, values, False).fillna(0), folder / "reshaped.csv")


@way
def sheet_per_variable(d: DataFrame, folder: Path) -> Path:
    d = living(d)
    names = {"Height": "cm", "Flowering": "flowered", "Seeds": "seed_count"}
    sheets = {name: wide(d, {"tag": "Plant"}, {column: "{year}"}) for name, column in names.items()}
    return book(sheets, folder / "matrices.xlsx")


@way
def notes_tell_fate(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    note = draw(d, [""] * 12 + ["grazed", "tag replaced", "2 dead leaves", "next to rock"])
    note = note.mask(d.seedling == 1, draw(d, ["sdlg", "new seedling", "Seedling", "new, cotyledons"], 1))
    d["note"] = note.mask(d.alive == 0, draw(d, ["dead", "Dead", "DEAD, tag pulled", "gone", "died"], 2))
    d = d.assign(who=draw(d, ["KM", "JL", "RS"], 3), flowers=code(d.flowered, "x"), seeds=d.seed_count.replace(0, None))
    out = table(d, "date who tag cm flowers seeds note", "Date|Obs|Tag #|Longest leaf|Flowering?|# seeds|Comments")
    return text(out, folder / "master_FINAL_v3.csv", encoding="utf-8-sig", date_format="%m/%d/%y")


@way
def ditto_blanks(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d).sort_values(["plot", "plant", "year"])
    d = d.assign(plot=d["plot"].mask(d["plot"].duplicated()), plant=d.plant.mask(d.plant.duplicated()))
    d["size"] = d.cm.astype(object).mask(d.alive == 0, "†")
    out = table(d, "plot plant year size flowered seed_count seedling", "Plot|Plant|Year|Width|Fl.|Seeds|Sdl.")
    return book({"Histories": out}, folder / "histories.xlsx", "Chalk grassland permanent plots")


@way
def stacked_blocks(d: DataFrame, folder: Path) -> Path:
    blocks = []
    for year, rows in living(d).groupby("year"):
        out = table(rows, "tag cm flowered seed_count seedling", "Tag|Diameter|Flowering|Seeds|Seedling")
        blocks.append(f"Census {year},,,,\n{out.to_csv(index=False)}Total,,,{rows.seed_count.sum()},\n")
    path = folder / "all years.csv"
    path.write_text(",,,,\n".join(blocks), encoding="utf-8")
    return path


@way
def ungulate_records(d: DataFrame, folder: Path) -> Path:
    d = living(d)
    last = d.groupby("plant").year.transform("max")
    d["born"] = d.year.where(d.seedling == 1).groupby(d.plant).transform("min")
    d = d.assign(died=(last + 1).where(last < d.year.max()), sex="F", age=d.year - d.born)
    names = "AnimalID|Sex|BirthYear|DeathYear|CaptureYear|Age|Weight|Bred|Offspring"
    return text(table(d, "tag sex born died year age cm flowered seed_count", names), folder / "captures.csv")


@way
def capture_histories(d: DataFrame, folder: Path) -> Path:
    d = living(d)
    out = wide(d, {"plant": "PIT"}, {"cm": "SVL{n}", "flowered": "gravid{n}", "seed_count": "eggs{n}"}, False)
    out.insert(1, "ch", out.filter(like="SVL").notna().astype(int).astype(str).agg("".join, axis=1))
    return text(out, folder / "lizards.txt", sep="\t", na_rep="NA")


@way
def austral_seasons(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    d["date"] = visit(d) + pd.Timedelta(days=170)
    d = d.assign(state=state(d, "Dead", "Recruit", "Alive", "Alive"), flowers=code(d.flowered, "Y", "N"))
    names = "Survey date|Quadrat|Plant no|Status|Canopy width|Flowering|Seed set"
    out = table(d, "date plot number state cm flowers seed_count", names)
    return text(out, folder / "summer surveys.csv", date_format="%d-%b-%y")


@way
def coordinates_as_identity(d: DataFrame, folder: Path) -> Path:
    names = "quadrat|year|x|y|cover|inflorescence|seeds|seedling"
    d = living(d).sort_values(["plot", "year", "x"])
    return text(table(d, "plot year x y cm flowered seed_count seedling", names), folder / "chart_quadrats.csv")


@way
def two_crown_widths(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    shape = draw(d, np.linspace(1, 1.25, 20))
    d = d.assign(long=(d.cm * shape).round(3), short=(d.cm / shape).round(3))
    names = "TagID|Year|Alive|CrownMax_cm|CrownPerp_cm|Reproductive|TotalSeeds|NewPlant"
    return text(table(d, "tag year alive long short flowered seed_count seedling", names), folder / "shrubs.csv")


@way
def units_in_cells(d: DataFrame, folder: Path) -> Path:
    d = living(d)
    d["height"] = d.cm.map(lambda cm: f"{cm * 10:g} mm" if cm < 1 else f"{cm:g} cm")
    d = d.assign(flowers=code(d.flowered, "sì", "no"), new=code(d.seedling, "sì", "no"))
    out = table(d, "year tag height flowers seed_count new", "Anno|Individuo|Altezza|Fioritura|N. semi|Plantula")
    return text(out, folder / "rilievi.csv", sep=";")


@way
def units_row(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    out = table(d, "year plant cm flowered seed_count seedling alive", "jaar|nr|rozet|bloei|zaden|kiemplant|levend")
    units = DataFrame([["jjjj", "-", "cm", "0/1", "aantal", "0/1", "0/1"]], columns=out.columns)
    about = DataFrame({"Toelichting": ["Jaarlijkse telling in juli", "Dode planten zijn niet gemeten"]})
    return book({"Leesmij": about, "Gegevens": pd.concat([units, out.astype(object)])}, folder / "telling.xlsx")


@way
def analysis_ready(d: DataFrame, folder: Path) -> Path:
    d = pairs(d)
    d = d.assign(next=d.year + 1, squared=d["size"] ** 2, z=(d["size"] - d["size"].mean()) / d["size"].std())
    d = d.assign(rain=310 + d.year * 37 % 190, density=d.groupby(["plot", "year"]).cm.transform("count"))
    columns = "plot plant year next rain density cm size squared z cm1 size1 survived flowered flowered1 seed_count"
    names = "Plot|ID|Year_t|Year_t1|ppt|N|vol_t|logvol_t|logvol2|zvol|vol_t1|logvol_t1|Surv_t1|Flow_t|Flow_t1|Seed_t"
    return text(table(d, columns, names), folder / "dryad_vital_rates.csv", na_rep="NA", index=True, quoting=2)


@way
def phone_survey(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    d["start"] = (d.date + pd.to_timedelta(draw(d, range(480, 1020)), unit="min")).dt.strftime("%FT%T+03:00")
    d = d.assign(found=code(d.alive, "alive", "dead"), flowers=code(d.flowered, "yes", "no"), row=d.index + 88001)
    d = d.assign(new=code(d.seedling, "yes", "no"), accuracy=draw(d, [3.2, 4.5, 4.9, 6.0], 1))
    names = "start|plant/barcode|plant/status|plant/is_new|measure/height|repro/flowers|repro/seeds|_gps_precision|_id"
    out = table(d, "start tag found new cm flowers seed_count accuracy row", names)
    return text(out.sort_values("start", ascending=False), folder / "submissions.csv", na_rep="n/a")


@way
def nested_json(d: DataFrame, folder: Path) -> Path:
    d = living(d)
    visits = table(d, "year cm flowered seed_count seedling", "year|height_cm|flowering|seeds|seedling")
    plants = [{"tag": tag, "visits": rows.to_dict("records")} for tag, rows in visits.groupby(d.tag)]
    path = folder / "plants.json"
    path.write_text(json.dumps({"study": "Meadow demography", "plants": plants}), encoding="utf-8")
    return path


@way
def relational_database(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d).assign(survey=lambda rows: rows.year - rows.year.min() + 1)
    names = "PlantID|SurveyID|Alive|Height|Flowering|Seeds|Seedling"
    tables = {
        "tblPlant": table(d, "plant plot x y", "PlantID|PlotID|X|Y").drop_duplicates(),
        "tblSurvey": table(d, "survey year", "SurveyID|Year").drop_duplicates(),
        "tblObservation": table(d, "plant survey alive cm flowered seed_count seedling", names),
    }
    path = folder / "monitoring.sqlite"
    with closing(sqlite3.connect(path)) as database:
        for name, rows in tables.items():
            rows.to_sql(name, database, index=False, if_exists="replace")
    return path


@way
def stata_labels(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    d = d.assign(wave=d.year - 2000, status=state(d, "dead", "recruit", "survivor", "survivor").astype("category"))
    out = d.assign(lg10ht=np.log10(d.cm)).rename(columns={"plant": "pid", "flowered": "flw", "seed_count": "nsd"})
    path = folder / "panel.dta"
    labels = {"wave": "Annual census", "lg10ht": "Height, log10 cm", "flw": "Flowered", "nsd": "Number of seeds"}
    out[["pid", "wave", "status", "lg10ht", "flw", "nsd"]].to_stata(path, write_index=False, variable_labels=labels)
    return path


@way
def recruits_on_own_sheet(d: DataFrame, folder: Path) -> Path:
    d = pairs(d)
    old, new = d[d.cm.notna()], d[d.cm.isna()].assign(year=lambda rows: rows.year + 1)
    names = "Colony|Year|Area start|Spawned|Larvae|Fate|Area end"
    old = old.assign(fate=code(old.survived, "survived", "whole-colony mortality"))
    sheets = {"Colonies": table(old, "tag year cm flowered seed_count fate cm1", names)}
    return book(sheets | {"Recruits": table(new, "tag year cm1", "Colony|Year found|Area")}, folder / "reef.xlsx")


@way
def packed_cells(d: DataFrame, folder: Path) -> Path:
    d = with_dead(d)
    seeds = d.seed_count.map(lambda count: f" F({count:.0f})").where(d.flowered == 1, "")
    d["cell"] = (d.cm.map("{:g}".format) + seeds + code(d.seedling, " S", "")).mask(d.alive == 0, "X")
    key = "Height in cm; F(n) = flowered with n seeds; S = seedling; X = dead\n"
    return text(wide(d, {"tag": "Plant"}, {"cell": "July {year}"}), folder / "notebook.csv", key)
