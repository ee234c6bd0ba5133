"""From cells to tidy columns: numbers, truth values, words and missing values."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.census.sheet import Caution, Cells, Sheet, fold, is_error
from ipmstats.census.table import ReadingLog, show_rows
from ipmstats.errors import DataError, listing, warn
from ipmstats.model.operations import TRUTH
from ipmstats.model.tables import EVERY_COLUMN, SENTINELS, Code, TableSpec

BLANKS = frozenset({"", "na", "nan", "<na>"})
MISSING_WORDS = frozenset({"n/a", "#n/a", "n.a.", "null", "\\n", "#na"})
# Among words these may be categories, so they are missing only among numbers.
MISSING_NUMBERS = MISSING_WORDS | {".", "-", "--", "–", "—", "?", "none", "nil", "nd", "n.d.", "missing"}

_TRUTH = TRUTH | {
    **dict.fromkeys(("wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), 1.0),
    **dict.fromkeys(("falsch", "faux", "falso", "onwaar"), 0.0),
}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|[-+]?inf",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}


_WITH_UNIT = re.compile(r"[<>~]? ?[\d.,]+ ?(%|[mcdk]?m[23²³]?|[mk]?g|in|ft)")
_TO_PYTHON_NUMBER = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


@dataclass
class ColumnNeeds:
    """What the model asks of a table's columns.

    required: the columns that must exist and be read without error, each with the place in the model that uses it.
    labels: the columns that name things, in which words and numbers may mix.
    words: for each column, the text that the model compares it with.
    traits: the columns that hold a state on arrival.
    """

    required: dict[str, str] = field(default_factory=dict)
    labels: set[str] = field(default_factory=set)
    words: dict[str, set[str]] = field(default_factory=dict)
    traits: set[str] = field(default_factory=set)


def parse_number(text: str, mark: str = ".") -> float:
    """The number that the text spells with this decimal mark, or NaN."""
    if text.isdigit() and text.isascii():
        return float(text)
    text = text.replace("−", "-")
    if not _NUMBER[mark].fullmatch(text):
        return np.nan
    return float(text.translate(_TO_PYTHON_NUMBER[mark]))


def _parse_both_marks(words: Array) -> tuple[Array, Array]:
    """Each word as a number with a decimal point, and with a decimal comma."""
    point = np.array([parse_number(word) for word in words], dtype=float)
    comma = point.copy()
    marked = np.array(["." in word or "," in word for word in words], dtype=bool)
    comma[marked] = [parse_number(word, ",") for word in words[marked]]
    return point, comma


def _proven_marks(point: Array, comma: Array) -> set[str]:
    """The decimal marks of which there is proof: some value can be read in no other way."""
    return {mark for mark, a, b in ((".", point, comma), (",", comma, point)) if (~np.isnan(a) & np.isnan(b)).any()}


def is_coded(cells: Cells, codes: Iterable[Code]) -> Array:
    """Which of the column's values are among the codes. -999, "-999" and -999.0 are one code."""
    codes = list(codes)
    if not codes:
        return np.zeros(len(cells.values), dtype=bool)
    numbers = [parse_number(code) if isinstance(code, str) else code for code in codes]
    if cells.values.dtype != object:
        return np.isin(cells.values, numbers)
    point, comma = _parse_both_marks(cells.values)
    # Single letters are exact: d may be dormant where D is dead.
    words = {fold(code) if len(code) > 1 else code for code in codes if isinstance(code, str)}
    spelled = np.array([(fold(word) if len(word) > 1 else word) in words for word in cells.values], dtype=bool)
    return spelled | np.isin(np.where(np.isnan(point), comma, point), numbers)


def as_labels(values: Array) -> Array:
    """A tidy column as text."""
    codes, distinct = pd.factorize(values)
    return np.array([*map(level_label, distinct), None], dtype=object)[codes]


class ColumnParser:
    """Parses the columns of one sheet as numbers or text. Only a column that the model uses can fail or warn."""

    def __init__(self, sheet: Sheet, spec: TableSpec, decimal: str | None, needs: ColumnNeeds, log: ReadingLog) -> None:
        self.sheet, self.spec, self.decimal, self.needs, self.log = sheet, spec, decimal, needs, log
        self._reported: set[tuple[str, str]] = set()

    @functools.cached_property
    def file_decimal_marks(self) -> set[str]:
        """The decimal marks that the sheet's mostly numeric columns are proven to use."""
        marks: set[str] = set()
        for cells in self.sheet.columns.values():
            if cells.values.dtype == object:
                point, comma = _parse_both_marks(cells.values[:2_000])
                if (np.isnan(point) & np.isnan(comma)).mean() <= 0.5:
                    marks |= _proven_marks(point, comma)
        return marks

    def cells(self, name: str) -> Cells:
        """The column after ``recode``, with declared codes and a spreadsheet's errors blank.

        A column that cannot be used is an error if the model uses it, and otherwise all blank.
        """
        cells, spec = self.sheet.columns[name], self.spec
        if flawed := cells.first_flaw():
            if not self._is_used(name):
                return Cells(np.zeros_like(cells.codes), np.array([np.nan]))
            reason, which = flawed
            rows = show_rows(pd.unique(self.sheet.rows[which]))
            raise DataError(f"{self.sheet.source}, column '{name}', {rows}: {reason}", code="unusable-column")
        if name in spec.recode:
            cells = cells.as_text()
            values = cells.values.copy()
            for old, new in spec.recode[name].items():
                values[is_coded(cells, [old])] = level_label(new).replace(".", self.decimal or ".", type(new) is float)
            cells = Cells(cells.codes, values)
        declared = [
            code
            for codes in (spec.missing, spec.dead_codes, spec.dormant_codes, spec.alive_codes)
            for code in codes.get(name, ())
        ]
        if name not in spec.id and name != spec.time:  # A plant may well have the tag 999.
            declared += spec.missing.get(EVERY_COLUMN, ())
        blank = "" if cells.values.dtype == object else np.nan
        values = np.where(is_coded(cells, declared), blank, cells.values)
        if values.dtype == object:
            compared = self.needs.words.get(name, ())
            errors = np.array([is_error(word) and word not in compared for word in values], dtype=bool)
            problem = f"the spreadsheet's error {listing(map(repr, values[errors]), 3)} is read as missing"
            remedy = "Mend the formulas, or list it under 'missing'."
            self._caution(name, Caution("error-cells", problem, remedy, self._rows(cells, errors)))
            values[errors] = ""
        self._reader_cautions(name, "time-zone")
        return Cells(cells.codes, values)

    def _is_used(self, name: str) -> bool:
        """A model uses each measure of a wide sheet, if only to tell in which years an individual was seen."""
        return name in self.needs.required or (name in self.spec.measures and bool(self.needs.required))

    def _caution(self, name: str, caution: Caution) -> None:
        if self._is_used(name) and (name, caution.code) not in self._reported:
            self._reported.add((name, caution.code))
            self.log.report(caution.code, f"in column '{name}', {caution.problem}", caution.remedy, caution.rows)

    def _reader_cautions(self, name: str, code: str) -> None:
        for column, caution in self.sheet.cautions.items():
            # The column may have taken the model's spelling since it was read.
            if caution.code == code and (
                column == name or (column not in self.sheet.columns and fold(column) == fold(name))
            ):
                self._caution(name, caution)

    def column(self, name: str) -> Array:
        cells = self.cells(name)
        if name in self.spec.text:
            values = self._words(name, cells.as_text())
        else:
            values = self._numbers_or_words(name, cells) if cells.values.dtype == object else cells.values
        if values.dtype != object:
            infinite = np.isinf(values)
            values = np.where(np.isfinite(values), values, np.nan)  # R's NA is a signalling NaN, which defeats nanmin.
            if name in self.needs.required:
                note_not_finite(name, self._rows(cells, infinite), self.log)
                if name not in self.needs.labels and name not in self.spec.recode:
                    self._check_sentinels(name, Cells(cells.codes, values))
                if name not in self.needs.labels and name != self.spec.time:
                    self._reader_cautions(name, "merged-cells")
        return values[cells.codes]

    def _rows(self, cells: Cells, which: Array) -> Array:
        return self.sheet.rows[which[cells.codes]]

    def _error(self, name: str, cells: Cells, which: Array, problem: str, code: str | None = None) -> DataError:
        shown = listing((repr(level_label(value)[:40]) for value in cells.values[which]), 5)
        rows = show_rows(self._rows(cells, which))
        return DataError(f"{self.sheet.source}, column '{name}', {rows}: {shown} {problem}", code=code)

    def _numbers_or_words(self, name: str, cells: Cells) -> Array:
        """Each distinct value as a number, or else each as a word."""
        required, label = name in self.needs.required, name in self.needs.labels
        folded = pd.Index([word.casefold() for word in cells.values], dtype=object)
        compared = {fold(word) for word in self.needs.words.get(name, ())}
        unusual = folded.isin(MISSING_NUMBERS - compared)
        present = ~(folded.isin(BLANKS - compared) | unusual)
        point, comma = _parse_both_marks(cells.values)
        numeric = ~(np.isnan(point) & np.isnan(comma))
        if any(word not in TRUTH and np.isnan(parse_number(word)) for word in compared):
            return self._words(name, cells)
        if (label or not required) and any(cells.values[i].isdigit() for i in np.flatnonzero(point >= 2**53)):
            return self._words(name, cells)  # As floats, tags this long would run together.
        if (numeric == present).all():
            values = self._numbers(name, cells, point, comma)
        elif name not in self.spec.id and _are_truth_values(set(folded[present])):
            values = np.array([_TRUTH.get(word, parse_number(word)) for word in folded])
        elif required and not label and (numeric.any() or all(map(_WITH_UNIT.fullmatch, folded[present]))):
            raise self._error(
                name,
                cells,
                present & ~numeric,
                f"cannot be read as a number, though other values in the column can. Correct the file, or declare it "
                f"in [{self.spec.place}] under 'missing', 'dead_codes' or 'recode', as in missing = "
                f'["{cells.values[present & ~numeric][0][:40]}"]. If the column holds labels, add text = ["{name}"].',
                "not-a-number",
            )
        else:
            return self._words(name, cells)
        if values is None or (name in self.spec.id and not self._ids_are_numbers(name, cells, values)):
            return self._words(name, cells)
        if required:
            self.log.report(
                "missing-codes",
                f"in column '{name}', {listing(map(repr, cells.values[unusual]))} is read as missing",
                "If that is right, list it under 'missing'; if it stands for 0, use 'recode'.",
                self._rows(cells, unusual),
            )
        return values

    def _numbers(self, name: str, cells: Cells, point: Array, comma: Array) -> Array | None:
        """The reading with the right decimal mark. None if that is in doubt, in a column that can stay as text."""
        differ = (point != comma) & ~(np.isnan(point) & np.isnan(comma))
        if not differ.any():
            return point
        marks = own = _proven_marks(point, comma)
        if not own:  # Every value is like 1,234 or 1.234.
            marks = {self.decimal} if self.decimal else self.file_decimal_marks
            dotted = not any("," in word for word in cells.values[differ])
            if dotted and not self.decimal:  # A point is in doubt only where there is some sign of decimal commas.
                doubt = "," in marks or (not marks and self.sheet.separator == ";")
                marks = set() if doubt and self.sheet.separator != "," else {"."}
        if len(marks) == 1:
            if marks == {","} and name in self.needs.required and "." in (self.decimal or self.file_decimal_marks):
                self.log.report(
                    "decimal-mark",
                    f"column '{name}' is read with decimal commas, though the file also has decimal points",
                    "Check that these are not lists of values.",
                    self._rows(cells, differ),
                )
            return point if marks == {"."} else comma
        if name not in self.needs.required or name in self.needs.labels:
            return None
        if own:
            rarer = min(differ & np.isnan(point), differ & np.isnan(comma), key=lambda x: x[cells.codes].sum())
            raise self._error(name, cells, rarer, "has another decimal mark than the rest. Write them alike.")
        raise self._error(
            name,
            cells,
            differ,
            f'may have a decimal mark or one for thousands. Add decimal = "," or decimal = "." to [{self.spec.place}].',
        )

    def _ids_are_numbers(self, name: str, cells: Cells, values: Array) -> bool:
        if (np.abs(values) >= 2**53).any():
            return False
        if pd.Series(values).dropna().is_unique:
            return True
        spellings = pd.Series([re.sub(r"[.,]0+$", "", word) for word in cells.values])
        clash = (spellings.groupby(values).transform("nunique") > 1).to_numpy()
        if clash.any():
            raise self._error(
                name,
                cells,
                values == values[clash][0],
                f'are one number but different tags. Spell them alike, or add text = ["{name}"] to keep them apart.',
            )
        return True

    def _words(self, name: str, cells: Cells) -> Array:
        literals = self.needs.words.get(name, set())
        blanks = (BLANKS | MISSING_WORDS) - {fold(word) for word in literals}
        # Na is a fair name for a plot or a species.
        words = np.array([None if w.casefold() in blanks and w != "Na" else w for w in cells.values], dtype=object)
        if name not in self.needs.required:
            return words
        if self.sheet.guessed_encoding and (odd := [word for word in words if word and not word.isascii()]):
            warn(
                "guessed-encoding",
                f"{self.sheet.source} is read as {self.sheet.guessed_encoding}, so column '{name}' has "
                f"{listing(map(repr, odd), 3)}. If that looks wrong, set 'encoding'.",
            )
        if self.spec.case == "match":
            return words
        respelled = self._respellings(name, Cells(cells.codes, words), literals)
        return np.array([respelled.get(word, word) for word in words], dtype=object)

    def _respellings(self, name: str, cells: Cells, literals: Collection[str]) -> dict[str, str]:
        """One spelling for words that differ only in case: the model's, if it has one."""
        respelled: dict[str, str] = {}
        named, ignore_case = _group_by_case(literals), self.spec.case == "ignore"
        for key, spellings in _group_by_case(word for word in cells.values if word).items():
            targets = named.get(key, [])
            if len(targets) > 1 or (len(spellings) == 1 and not targets):
                continue
            if len(spellings) > 1 and not ignore_case:
                which = pd.Index(cells.values, dtype=object).isin(spellings)
                if not targets or len(key) <= 2:  # Short codes such as AA, Aa and aa may well differ.
                    if literals and not targets and name not in self.needs.labels:
                        continue
                    raise self._error(
                        name,
                        cells,
                        which,
                        f'differ only in case. Add case = "ignore" to [{self.spec.place}] if they mean the same, or '
                        'case = "match" if they do not.',
                        "case-differs",
                    )
                self.log.report(
                    "case-merged",
                    f"in column '{name}', {listing(map(repr, spellings))} are all read as '{targets[0]}'",
                    'Add case = "ignore" if that is right, or case = "match" if it is not.',
                    self._rows(cells, which & (cells.values != targets[0])),
                )
            respelled |= dict.fromkeys(spellings, (targets or spellings)[0])
        return respelled

    def _check_sentinels(self, name: str, cells: Cells) -> None:
        """Look for missing-value codes far from all other values.

        One such as -999 is an error. One such as 999 gives only a warning, since counts do reach it.
        """
        suspect = np.isin(cells.values, SENTINELS)
        others = np.abs(cells.values[~suspect & ~np.isnan(cells.values)])
        if not suspect.any() or not len(others):
            return
        positive = not (cells.values[~suspect] < 0).any()
        far = suspect & ((np.abs(cells.values) > 3 * others.max()) | (positive & (cells.values < 0)))
        remedy = f"Declare it under 'missing' or 'dead_codes' in [{self.spec.place}]"
        if (low := far & (cells.values < 0)).any():
            code = level_label(cells.values[low][0])
            keep = f'recode = {{ "{name}" = {{ "{code}" = {code} }} }}'
            raise self._error(name, cells, low, f"looks like a code. {remedy}; if it is a value, add {keep}.", "code")
        problem = f"in column '{name}', {listing(map(level_label, cells.values[far]))} is used as a number"
        self.log.report("suspect-code", f"{problem} but looks like a code", f"{remedy}.", self._rows(cells, far))


def note_not_finite(name: str, rows: Array, log: ReadingLog) -> None:
    if len(rows):
        log.not_finite[name] = len(rows)
    log.report(
        "not-finite",
        f"'{name}' is not finite in {len(rows):,} row{'s' if len(rows) > 1 else ''}, and is taken as missing",
        "The log of 0 is the usual cause. Rates that need the value leave these rows out.",
        rows,
    )


def _group_by_case(words: Iterable[str]) -> Mapping[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for word in sorted(set(words)):
        groups.setdefault(fold(word), []).append(word)
    return groups


def _are_truth_values(words: set[str]) -> bool:
    """Whether the words all mean true or false.

    Single letters must come from one pair, since F beside N, or beside 0 and 1, may mean 'flowering'.
    """
    letters = {word for word in words if len(word) == 1}
    paired = any(letters <= pair for pair in ({"t", "f"}, {"y", "n"}, {"0", "1"}))
    return paired and words <= {*_TRUTH, "0", "1"}
