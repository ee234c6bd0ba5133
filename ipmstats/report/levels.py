"""What a run found for each level, as one table, one JSON object and one page."""

from __future__ import annotations

import functools
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ipmstats.errors import listing
from ipmstats.fitted.levels import LevelAccount
from ipmstats.model.document import as_toml
from ipmstats.report.answer import Answer, answer_of, metric_in_words
from ipmstats.report.folder import LEVELS, write_page
from ipmstats.report.methods import Methods, methods_of
from ipmstats.report.outcome import Outcome, as_json
from ipmstats.report.paper_tables import results_caption, results_table
from ipmstats.results import Block
from ipmstats.uncertainty.overall.words import main_metric
from ipmstats.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d")  # Windows allows no folder of these names.
_IN_A_FIGURE = 20


@dataclass(frozen=True, eq=False)
class LevelResult:
    """As much of one level's ``Outcome`` as the summary needs. folder: that of its own report, if it has one."""

    table: pd.DataFrame
    answer: Answer
    methods: Methods
    for_paper: pd.DataFrame
    caption: str
    content: Mapping[str, Any]
    folder: str | None

    @classmethod
    def of(cls, outcome: Outcome, folder: str | None) -> LevelResult:
        table = outcome.table
        if outcome.intervals is not None:
            overall = outcome.intervals.overall[["lower", "upper"]].add_prefix("overall_")
            table = table[["estimate"]].join([overall, table.drop(columns="estimate")])
        return cls(
            table,
            answer_of(outcome),
            methods_of(outcome),
            results_table(outcome),
            results_caption(outcome),
            outcome.to_json(),
            folder,
        )


@dataclass(frozen=True, eq=False)
class LevelsOutcome:
    results: Mapping[str, LevelResult]
    account: LevelAccount

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        label = self.account.label
        tables = {name: result.table for name, result in self.results.items()}
        return pd.concat(tables, names=["level" if label in ("metric", "estimate") else label, "metric"])

    @property
    def seed(self) -> int:
        return int(next(iter(self.results.values())).content["seed"])

    def headline(self) -> str:
        done, failed = len(self.results), len(self.account.failures)
        rest = f" {failed:,} more {'has' if failed == 1 else 'have'} no result." if failed else ""
        return f"The model was run apart for {done:,} level{'s' * (done > 1)} of {self.account.label}.{rest}"

    def findings(self) -> list[str]:
        """Which levels grow and which decline, and where the kernel does not agree with the census."""
        trends: dict[str, list[str]] = {}
        for name, result in self.results.items():
            trends.setdefault(result.answer.trend, []).append(name)
        found = [" ".join(f"{trend}: {listing(names)}." for trend, names in sorted(trends.items()) if trend)]
        words = {
            False: "The kernel does not agree with the census for",
            True: "As far as it could be checked, the kernel agrees with the census for",
            None: "The kernel could not be checked against the census for",
        }
        levels = {key: [name for name, x in self.results.items() if x.answer.agrees is key] for key in words}
        found.append(" ".join(f"{words[key]} {listing(names)}." for key, names in levels.items() if names))
        return [*filter(None, found)]

    def notes(self) -> list[str]:
        """How to read the table."""
        draws = next(iter(self.results.values())).content.get("draws")
        if not draws:
            return [f"Seed {self.seed}."]
        return [
            f"Intervals are {100 * draws['level']:g}%. overall_lower and overall_upper allow for other years, and are "
            f"blank where a level's census cannot give them. se, lower and upper are from the draws "
            f"({draws['method']}). Seed {self.seed}."
        ]

    def blocks(self) -> list[Block]:
        return [
            self.account.model.name,
            self.table.dropna(axis="columns", how="all"),
            *self.notes(),
            "\n".join(f"{name}: {result.answer.headline}" for name, result in self.results.items()),
            self.headline(),
            *self.findings(),
            *self.account.left_out(),
        ]

    def to_json(self) -> dict[str, Any]:
        levels = {name: {**result.content, "folder": result.folder} for name, result in self.results.items()}
        return {"model": self.account.model.name, "version": __version__, "seed": self.seed} | levels_json(
            self.account, levels
        )


def levels_json(account: LevelAccount, contents: Mapping[str, Mapping[str, object]]) -> dict[str, Any]:
    """``contents`` has what the command would print for each level alone."""
    levels = {
        name: {"values": account.values[name], **content, "warnings": account.own[name]}
        for name, content in contents.items()
    }
    failures = {name: {"values": account.values[name], **as_json(x)} for name, x in account.failures.items()}
    content = {"each": account.model.each, "levels": levels, "failures": failures, "warnings": account.warnings}
    return as_json(content)  # type: ignore[no-any-return]


def failure_table(account: LevelAccount) -> pd.DataFrame:
    rows = {name: as_json(account.failures[name]) for name in account.values if name in account.failures}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=account.label), ["code", "message"])


def level_folders(names: Iterable[str]) -> dict[str, str]:
    """A folder within the report for each level, in plain letters, and distinct even where case is ignored."""
    stems: dict[str, str] = {}
    for name in names:
        bare = "".join(x for x in unicodedata.normalize("NFKD", name) if not unicodedata.combining(x))
        stem = re.sub(r"[^a-z0-9]+", "-", bare.lower())[:60].strip("-") or "level"
        stem, number = stem + "-level" * bool(_DEVICES.fullmatch(stem)), 1
        while (free := stem if number == 1 else f"{stem}_{number}") in stems:
            number += 1
        stems[free] = name
    return {name: f"{LEVELS}/{stem}" for stem, name in stems.items()}


def write_levels_report(folder: Path, outcome: LevelsOutcome, command: str | None = None) -> Path:
    """The page of all levels. Their own reports are written already."""
    from ipmstats.report.page import Figure, Link, Page, References, Section, Table, Verbatim, render

    account, table = outcome.account, outcome.table.dropna(axis="columns", how="all")
    write_page(folder, [("results.json", json.dumps(outcome.to_json(), indent=1).encode())])
    metric = main_metric(table.index.unique("metric"))
    main = table.xs(metric, level="metric")
    label, (name, first) = account.label, next(iter(outcome.results.items()))
    for_paper = pd.concat({name: x.for_paper for name, x in outcome.results.items()}).fillna("").droplevel(1)
    for_paper = for_paper.rename_axis(label).reset_index(allow_duplicates=True)
    about = " ".join(
        dict.fromkeys(x for result in outcome.results.values() for x in re.split(r"(?<=\.) ", result.caption))
    )
    answer = Section("Results", [Table("paper results", for_paper, about, for_paper=True)])
    rows = {
        name: {rate: x["n"] for rate, x in result.content["rates"].items()} for name, result in outcome.results.items()
    }
    methods = Section(
        "Methods",
        [
            f"The model was fitted separately to each level of {label}. The text below is that of {name}. The others "
            "may differ in their rows, years and mesh, and each level's report has its own text.",
            *first.methods.paragraphs,
            References(first.methods.works),
            Table(
                "rows", pd.DataFrame.from_dict(rows, orient="index").rename_axis(label), "The rows that each rate uses:"
            ),
        ],
    )
    words = metric_in_words(metric, account.model)
    caption = f"The {words} of each level." + " A thick line is from the draws, and a thin one overall." * (
        "se" in main
    )
    for start in range(0, len(main), _IN_A_FIGURE):
        draw = functools.partial(_draw_levels, main.iloc[start : start + _IN_A_FIGURE], metric, words)
        answer.items.append(Figure(f"levels {start // _IN_A_FIGURE + 1}", caption, draw))
    links = [Link(f"{name}: {x.answer.headline}", f"{x.folder}/report.html") for name, x in outcome.results.items()]
    sections = [
        answer,
        Section("Levels with no result", [Table("failures", failure_table(account))] if account.failures else []),
        Section("Each level's report", [*links]),
        methods,
        Section(
            "The results in full",
            [Table("main metric", main, f"{metric}:"), Table("metrics", table, "Every metric:"), *outcome.notes()],
        ),
        Section(
            "To repeat this run",
            [
                *([Verbatim(command)] if command else []),
                f'ipmstats.load("{first.folder}") opens one level\'s results for new metrics. The model was:',
                Verbatim(as_toml(account.model.document)),
            ],
        ),
    ]
    page = Page(account.model.name, [outcome.headline(), *outcome.findings()], account.warnings, sections)
    return write_page(folder, render(page))


def _draw_levels(table: pd.DataFrame, metric: str, words: str, ax: Axes) -> None:
    from ipmstats.report.style import BLUE, GREY, label, literal

    places = range(len(table))
    for prefix, width in (("overall_", 1), ("", 3)):
        if f"{prefix}lower" in table:
            ax.hlines(places, table[f"{prefix}lower"], table[f"{prefix}upper"], color=BLUE, linewidth=width)
    ax.plot(table["estimate"], places, "o", color="black", markersize=4)
    if metric in ("lambda", "lambda_s"):
        ax.axvline(1, color=GREY, linewidth=0.8)
    ax.set_yticks(places, [literal(name if len(name) <= 30 else f"{name[:29]}…") for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    label(ax, words)
