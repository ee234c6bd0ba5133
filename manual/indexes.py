"""The indexes of warnings and of the model file's keys, made from the tables of the topic pages."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from markdown.extensions.toc import slugify

from manual import DOCS

# For each section of a model file, the pages that may describe its keys, and the headings to keep to, if any.
_TABLES = ["census.md", "files.md", "detection.md", "uneven-intervals.md", "recruitment.md"]
SECTIONS = {
    "": ["model-file.md"],
    "data": _TABLES,
    "states": ["model-file.md#states"],
    "stages": ["model-file.md#stages"],
    "rates": ["fitting.md", "model-file.md#rates", "families.md"],
    "paths": ["model-file.md#paths"],
    "environment": ["environments.md"],
    "evolution": ["evolution.md"],
}


@dataclass(frozen=True)
class Line:
    """A line of a page, with the cells of the row and of its table's header if it is in a table."""

    page: str
    heading: str
    text: str
    cells: list[str]
    header: list[str]

    @property
    def link(self) -> str:
        return f"../{self.page}#{slugify(self.heading, '-')}"

    def cell(self, column: int) -> str:
        """Give a cell with its links mended for a page in reference/."""
        return re.sub(
            r"\]\((?!http)(#?)", lambda link: f"](../{self.page}#" if link[1] else "](../", self.cells[column]
        )


def lines(page: str) -> Iterator[Line]:
    heading, header, in_code = "", [], False
    for text in (DOCS / page).read_text(encoding="utf-8").splitlines():
        in_code ^= text.startswith("```")
        if not in_code and text.startswith("#"):
            heading = text.lstrip("# ")
        cells = [cell.strip() for cell in re.split(r"(?<!\\)\|", text)[1:-1]] if text.startswith("|") else []
        header = (header or cells) if cells else []
        yield Line(page, heading, text, cells, header)


def _title(page: str) -> str:
    return next(lines(page)).heading


def warning_rows() -> list[tuple[str, Line]]:
    """Give each warning code with the row that describes it."""
    return [
        (code, line)
        for page in sorted(DOCS.glob("*.md"))
        for line in lines(page.name)
        if line.header[:1] == ["Code"]
        for code in re.findall(r"`(.+?)`", line.cells[0])
    ]


def warnings_page() -> str:
    parts = ["# Index of warnings", "Look up the code that a warning has in brackets, such as `[hindcast]`."]
    entries: dict[str, list[str]] = {}
    for code, line in warning_rows():
        meaning, remedy = (line.cell(column).rstrip(".") for column in (1, 2))
        entry = f"{meaning}.\n\n**What to do:** {remedy}. See [{_title(line.page)}]({line.link})."
        entries.setdefault(code, []).append(entry)
    return "\n\n".join(parts + [part for code in sorted(entries) for part in (f"## `{code}`", *entries[code])])


def place_of(section: str, key: str) -> Line | None:
    """Find a key's own row in a table, or else a row that names it, or else the first line that does."""
    named = re.compile(rf"`\[?{key}(\.NAME)?[]` ]|^{key} = |[{{,] {key} = ")
    found = [
        line
        for page, _, anchor in (place.partition("#") for place in SECTIONS[section])
        for line in lines(page)
        if named.search(line.text) and slugify(line.heading, "-").startswith(anchor) and line.header[:1] != ["Code"]
    ]
    return min(found, key=lambda line: (not _defines(line, key), not _meaning(line, key)), default=None)


def _defines(line: Line, key: str) -> bool:
    return line.header[:1] in (["Key"], ["Section"]) and bool(re.search(rf"`\[?{key}\b", line.cells[0]))


def _meaning(line: Line, key: str) -> str:
    if _defines(line, key):
        shared = line.cells[0].count("`") > 2
        return f"{line.cell(0)}: " * shared + line.cell(1)
    return f"{line.cell(0)}: {line.cell(-1)}" if "Keys" in line.header and line.cells != line.header else ""


def keys_page(keys: dict[str, set[str]]) -> str:
    parts = ["# Index of keys", "These are all the keys that [a model file](../model-file.md) accepts, by section."]
    for section in SECTIONS:
        rows = ["| Key | Meaning | Described in |", "|---|---|---|"]
        for key in sorted(keys[section]):
            line = place_of(section, key)
            if line is None:
                raise ValueError(f"The key '{key}' of [{section}] is in none of {', '.join(SECTIONS[section])}.")
            place = ": ".join(dict.fromkeys([_title(line.page), line.heading]))
            rows.append(f"| `{key}` | {_meaning(line, key)} | [{place}]({line.link}) |")
        parts += [f"## `[{section}]`" if section else "## At the top of the file", "\n".join(rows)]
    return "\n\n".join(parts)
