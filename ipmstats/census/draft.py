"""The commented model file that ``ipmstats init`` writes."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.census.guess import Guess, guess_census, quoted
from ipmstats.census.load import load_census
from ipmstats.census.plot_effects import differing_plots
from ipmstats.census.plot_surveys import survey_gaps
from ipmstats.errors import IpmError, collect, listing
from ipmstats.model.document import toml_value
from ipmstats.model.tables import parse_table

SUPPLY = "SUPPLY"
_FEWEST_LEVELS = 5  # For a random effect.
_FEWEST_EVENTS = 20
_MANY_UNMEASURED = 0.02


class Draft:
    """A model file drafted from a census. ``given`` has keys of ``[data]`` that the user knows, such as the sheet.

    ``text`` is the model file, and ``needs`` lists what the user must supply before it can run.
    """

    def __init__(self, census: Path, file: str, given: Mapping[str, object] | None = None) -> None:
        self._lines: list[str] = []
        self.needs: list[str] = []
        self._guess = guess = guess_census(census, given or {})
        guess.table |= given or {}
        self._comment("A model drafted by 'ipmstats init'. Check each line under a GUESS, and fill in each SUPPLY.")
        self._comment("Then run 'ipmstats check' on this file, and 'ipmstats run' with --bootstrap 1000 --out results.")
        self._comment(f"The columns are: {listing(guess.columns, 60)}")
        self._lines += ["format = 1", f"name = {toml_value(census.stem)}"]
        self._data(file)
        self._years = self._census_years(census, guess)
        self._plot, self._fatal = self._unsurveyed_plots(), self._flowering_is_fatal()
        self._section("states")
        self._comment("The package chooses the mesh. To fix it, add lower, upper and points.")
        self._lines.append('size = { type = "continuous" }')
        self._survival_and_growth()
        births = self._reproduction()
        self._section("paths.stay")
        if self._fatal:
            self._comment("GUESS: reproduction is fatal, since none of those that reproduced was alive a census later.")
        else:
            self._comment('GUESS: reproduction is not fatal. If it is, write "survival * (1 - flowering)".')
        self._keys(kind="survival", rate="survival" + " * (1 - flowering)" * self._fatal, next={"size": "growth"})
        self._section("paths.recruit")
        self._comment("GUESS: offspring are counted at the next census, whether or not the parent survives.")
        self._keys(kind="birth", rate=births, next={"size": "recruit_size"})
        self.text = "\n".join(self._lines) + "\n"

    def _comment(self, text: str) -> None:
        self._lines.append("# " + "".join(letter if letter.isprintable() else " " for letter in text))

    def _ask_user(self, text: str) -> str:
        self.needs.append(text)
        self._comment(f"{SUPPLY}: {text}")
        return SUPPLY

    def _section(self, name: str) -> None:
        self._lines += ["", f"[{name}]"]

    def _keys(self, **keys: Any) -> None:
        single = {key: value[0] for key, value in keys.items() if key == "id" and len(value) == 1}
        self._lines += [f"{key} = {toml_value(value)}" for key, value in (keys | single).items() if value]

    def _data(self, file: str) -> None:
        guess = self._guess
        self._section("data.plants")
        self._keys(file=file)
        rows = {"long": "individual and census", "wide": "individual, with columns for each year"}
        self._comment(f"GUESS: there is one row for each {rows.get(guess.table.get('layout', ''), 'transition')}.")
        self._keys(**{key: value for key, value in guess.table.items() if key not in ("alive", "dead", "recruits")})
        if others := {name: x for name, x in guess.measures.items() if name not in guess.table.get("measures", {})}:
            self._comment(f"Other yearly columns, which may hold codes for dead or missing: {toml_value(others)}")
        if "recruits" in guess.table:
            self._comment("GUESS: no column marks recruits, so first appearances do, in a new column 'recruit'.")
            self._keys(recruits=guess.table["recruits"])
        if "dead" in guess.table:
            self._comment('GUESS: who is alive and who is dead. Others are unknown; lost = "dead" takes them as dead.')
            self._keys(alive=guess.table.get("alive"), dead=guess.table["dead"])
        elif "layout" in guess.table:
            self._comment(
                "GUESS: a record means alive, and never being recorded again means dead. "
                "If not, add 'alive' and 'dead'."
            )
        if guess.dormant:
            self._comment(
                f"'{guess.dormant}' may mark dormancy, which this draft treats as not being seen. "
                "See the recipes in the manual."
            )
        if guess.size is None:
            self._keys(columns={"size": self._ask_user("the column that measures size, in place of SUPPLY.")})
            return
        sizes = guess.columns[guess.size]
        logged = (
            sizes.dtype == float
            and np.nanmin(sizes) >= 0
            and pd.Series(sizes).skew() > 1
            and np.mean(sizes == 0) < 0.05
        )
        self._comment(f"GUESS: size is {'the log of ' * bool(logged)}'{guess.size}'.")
        sources = {"size": guess.size, "size_next": None if "layout" in guess.table else guess.size_next}
        derived = {name: f"log({quoted(x)})" if logged else quoted(x) for name, x in sources.items() if x}
        self._keys(columns={name: value for name, value in derived.items() if name != value})

    def _census_years(self, census: Path, guess: Guess) -> Array:
        """The census years, by reading the table as the model will. That also shows what stops it."""
        spec = parse_table("plants", {key: value for key, value in guess.table.items() if value})
        used = dict.fromkeys(filter(None, [guess.size, guess.offspring]), "data.plants")
        if guess.size_next and spec.layout == "transitions":
            used[guess.size_next] = "data.plants"
        try:
            with collect():
                table = load_census(
                    {"plants": spec}, folder=None, frames={"plants": census}, used={"plants": used}
                ).tables["plants"]
        except IpmError as error:
            self._ask_user(
                f"a remedy for this. {error} The guesses below were made without the whole table, so it is best to "
                "mend that, delete this file and run 'ipmstats init' again. --set passes it a key."
            )
            times = guess.columns.get(str(spec.time), np.empty(0))
            return np.unique(times[~np.isnan(times)]) if times.dtype == float else np.empty(0)
        guess.columns = table.columns
        return np.empty(0) if spec.time is None else np.sort(pd.Series(table.columns[spec.time]).dropna().unique())

    def _unsurveyed_plots(self) -> str | None:
        """Write the column of plots, if some were left out of some censuses."""
        guess = self._guess
        if "layout" not in guess.table or not {"survived", self._time} <= guess.columns.keys():
            return None
        given = guess.table.get("plot")
        gaps = survey_gaps(guess.columns, self._time, [given] if given else guess.plots)
        if gaps and not given:
            self._comment(f"GUESS: where a whole '{gaps.column}' has no records at a census, it was not surveyed.")
            self._keys(plot=gaps.column)
        return gaps.column if gaps else None

    def _flowering_is_fatal(self) -> bool:
        guess = self._guess
        flowered, fates = (guess.columns.get(str(name)) for name in (guess.flowering, guess.survived))
        if flowered is None or fates is None or fates.dtype != float:
            return False
        known = fates[(flowered == 1) & ~np.isnan(fates)]
        return bool(len(known) >= _FEWEST_EVENTS and not known.any() and (fates == 1).any())

    @property
    def _time(self) -> str:
        return self._guess.table.get("time") or "year"

    def _survival_and_growth(self) -> None:
        guess, time = self._guess, quoted(self._time)
        transitions = len(self._years) - ("layout" in guess.table)
        yearly = "" if transitions < 2 else f" + C({time})" if transitions < _FEWEST_LEVELS else f" + (1 | {time})"
        if yearly:
            self._section("environment")
            self._comment(f"GUESS: survival and growth differ among the {transitions} years, which recur at random.")
            self._keys(by=self._time)
        if transitions >= _FEWEST_LEVELS:
            self._comment("Fitted year effects are shrunk. This gives them the covariance that real years have.")
            self._keys(covariance="joint")
        self._section("rates.survival")
        survived = guess.survived or self._ask_user(
            "a column that is 1 for those that survived to the next census, and 0 for deaths."
        )
        fates = guess.columns.get("survived", np.empty(0)) if "layout" in guess.table else np.empty(0)
        if len(fates) and not np.any(fates == 0):
            survived = self._ask_user(
                "how deaths are recorded, since as read nobody dies. Add 'dead', or dead_codes = { COLUMN = [0] }, to "
                "[data.plants]. Then write survived in place of SUPPLY."
            )
        self._comment("GUESS: the forms of this rate and those below. 'ipmstats compare' tests the candidates.")
        terms = self._regression(
            survived,
            guess.columns.get(survived),
            yearly,
            family="bernoulli",
            where=self._fatal and f"{quoted(str(guess.flowering))} == 0",
        )
        self._lines.append(f"candidates = [{toml_value({'formula': f'~ size + I(size**2){terms}'})}]")
        self._section("rates.growth")
        after = "size_next" if guess.size_next else self._ask_user("the column with the size at the next census.")
        self._keys(formula=f"{after} ~ size{yearly}", family="normal")
        self._lines.append('candidates = [{ sigma = "~ size" }, { family = "student_t" }]')

    def _reproduction(self) -> str:
        """Write the rates of reproduction, and give the rate of the birth path."""
        guess, long = self._guess, "layout" in self._guess.table
        time, known = quoted(self._time), long and len(self._years) > 1
        self._section("rates.recruit_size")
        if guess.recruit:
            self._comment(f"GUESS: '{guess.recruit}' marks new recruits.")
            # Blanks mean "no", unless they fill whole censuses of a column that otherwise says so.
            marks = pd.Series(guess.columns[guess.recruit])
            blank = (
                marks.isna().groupby(guess.columns[self._time]).mean()
                if long and self._time in guess.columns
                else marks.isna()
            )
            blanks = blank.any() and not (long and (marks == 0).any() and blank.isin([0, 1]).all())
            recruit = f"fillna({quoted(guess.recruit)}, 0) > 0" if blanks else f"{quoted(guess.recruit)} > 0"
        elif guess.recruit_test:
            self._comment("GUESS: this status marks new recruits.")
            recruit = guess.recruit_test
        elif guess.table.get("recruits") and np.any(guess.columns.get("recruit", 1) == 1):
            self._comment(
                "GUESS: all that first appear after the first census are recruits. "
                "If some were only overlooked, say which are new."
            )
            recruit = "recruit"
        elif (
            not long
            and guess.size
            and guess.size_next
            and np.any(pd.isna(guess.columns[guess.size]) & pd.notna(guess.columns[guess.size_next]))
        ):
            self._comment("GUESS: a row with a next size and no size is a recruit.")
            recruit = "isna(size) and notna(size_next)"
        else:
            recruit = self._ask_user(
                "a test that picks out new recruits, such as age == 1. "
                "Or give family, mu and sigma in place of the formula."
            )
        by_next_size = "size_next" in recruit
        if guess.recruit and guess.size_next and not long:
            by_next_size = (
                bool(np.isnan(self._sizes()[guess.columns[guess.recruit] > 0]).mean() > 0.5) if guess.size else False
            )
        self._keys(formula=f"{'size_next' if by_next_size else 'size'} ~ 1", family="normal", where=recruit)
        factors = []
        flag = guess.flowering and quoted(guess.flowering)
        if flag:
            self._section("rates.flowering")
            self._comment(f"GUESS: '{guess.flowering}' marks those that reproduced.")
            self._regression(flag, guess.columns[str(guess.flowering)], family="bernoulli")
            factors = ["flowering"]
        if guess.offspring:
            counts, output = guess.columns[guess.offspring], quoted(guess.offspring)
            self._section("rates.fecundity")
            self._comment(f"GUESS: '{guess.offspring}' counts reproductive output.")
            # Output may not have been counted at the last census, and then its blanks are no zeros.
            last = guess.columns[self._time] == self._years[-1] if known else np.zeros(len(counts), dtype=bool)
            uncounted = last.any() and np.isnan(counts[last]).all()
            measured = pd.notna(guess.columns.get(str(guess.size), counts)) & ~(last & uncounted)
            blank_is_none = not flag and np.mean(np.isnan(counts[measured])) > 0.1
            where = (
                f"{flag} == 1" if flag else blank_is_none and uncounted and f"{time} < {level_label(self._years[-1])}"
            )
            response = f"fillna({output}, 0)" if blank_is_none else output
            if blank_is_none:
                self._comment("GUESS: a blank there means none. If it means not counted, remove fillna.")
            if np.nanmax(np.abs(counts - np.rint(counts))) > 0:
                self._comment("GUESS: its values are rounded, since they are not all whole numbers.")
                response = f"round({response})"
            fitted = guess.columns[str(guess.flowering)] == 1 if flag else True
            self._regression(response, np.where(fitted, counts, np.nan), family="poisson", where=where)
            self._lines.append('candidates = [{ family = "negative_binomial" }]')
            factors.append("fecundity")
        self._establishment(recruit, factors, by_next_size)
        return " * ".join([*factors, "establishment"])

    def _establishment(self, recruit: str, factors: list[str], by_next_size: bool) -> None:
        guess, time = self._guess, quoted(self._time)
        recruits, output = (_unused(name, guess.columns) for name in ("recruits", "output"))
        expected = " * ".join(f"predicted({factor})" for factor in factors)
        total = f"sum({expected or 'notna(size)'})"
        if "layout" in guess.table and np.isnan(self._sizes()).mean() > _MANY_UNMEASURED:
            total = f"sum(1) * mean({expected})" if factors else "sum(1)"
        self._section("data.totals")
        self._comment(
            "A row for each census, with the totals of [data.plants]. The output is what the rates above expect of its "
            "individuals, so it does not matter if only some were counted."
            if factors
            else "A row for each census, with the totals of [data.plants]."
        )
        self._keys(**{"from": "plants"}, by=self._plot, columns={recruits: f"sum({recruit})", output: total})
        # Recruits that have a size now came from last year's output; those with only a next size, from this year's.
        lagged = len(self._years) > 1 and self._years.dtype == float and not by_next_size
        count, intervals = f"{recruits}_next" if lagged else recruits, len(self._years) - lagged
        self._section("rates.establishment")
        unit = "unit of that output" if factors else "individual, whatever its size"
        self._comment(f"GUESS: recruits for each {unit}{', which differ among years' * (intervals > 1)}.")
        if intervals >= _FEWEST_LEVELS:
            self._keys(data="totals", formula=f"{count} ~ 1 + (1 | {time})", family="poisson", per=output)
        else:
            self._keys(
                data="totals", estimate=f"sum({count}) / sum({output})", by=self._time if intervals > 1 else None
            )

    def _sizes(self) -> Array:
        sizes = self._guess.columns.get(str(self._guess.size), np.empty(0))
        return sizes if sizes.dtype == float and len(sizes) else np.full(1, np.nan)

    def _regression(self, response: str, values: Array | None, terms: str = "", **keys: object) -> str:
        """Write a regression on size, with an effect of the plot if ``values`` show one. Gives its other terms."""
        plot = None if values is None else differing_plots(self._guess, self._sizes(), values)
        if plot:
            self._comment(f"GUESS: this differs among the levels of '{plot}'. The kernel is their average.")
            terms += f" + (1 | {quoted(plot)})"
        self._keys(formula=f"{response} ~ size{terms}", **keys, groups=plot and "average")
        return terms


def _unused(name: str, taken: Collection[str]) -> str:
    while any(column.casefold() in (name, f"{name}_next", f"{name}_previous") for column in taken):
        name += "_total"
    return name
