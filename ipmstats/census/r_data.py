"""Data frames in R's .rds and .rda files.

rdata parses the file. Its converter is not used: it fails on a whole file for one odd object or column, reads
integer64 as floats, and keeps only one of two columns that share a name.
"""

from __future__ import annotations

import contextlib
import datetime
import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RData, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

from ipmstats.arrays import Array
from ipmstats.census.sheet import NESTED, Caution, Sheet, cell_texts, check_size, flaw, from_frame
from ipmstats.errors import DataError

_DAY, _HOUR = 86_400, 3_600
_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)
_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 248, 250, 252


class _Parser(ParserXDR):
    """rdata's parser, which here steps over the objects that it does not know. A saved workspace often has some."""

    def parse_R_object(self, references: Any = None, bytecode: Any = None, info_int: int | None = None) -> RObject:
        flags = int.from_bytes(self.file.read(4))
        kind, in_bytecode = flags & 0xFF, info_int in (2, 6, 21, 239, 240, 243, 244)
        if in_bytecode or kind not in (_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
            self.file.seek(-4, 1)
            return super().parse_R_object(references, bytecode, info_int)
        skipped = RObject(RObjectInfo(RObjectType.RAW, False, False, False, 0, 0), None, None)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        if kind == _PACKAGE:
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (_WEAK_REFERENCE, _PACKAGE) and references is not None:
            references.append(skipped)
        if flags & 0x200:  # It has attributes.
            self.parse_R_object(references)
        return skipped


class _Value(NamedTuple):
    """Numbers with NaN, text with None, or a list of unread objects. ``data`` is None for anything else."""

    data: Any
    attributes: dict[str, RObject]


def r_frames(data: bytes, encoding: str | None, source: str) -> dict[str, Callable[[], Sheet]]:
    """For each data frame, a function that reads it. One that is the whole file has the name ""."""
    try:
        parsed = _parse(data)
    except (NotImplementedError, RecursionError) as error:
        raise DataError(
            f"{source}: it holds an R object that cannot be read ({error}). Save the data frame alone, with saveRDS()."
        ) from None
    reader = _Reader(source, encoding or parsed.extra.encoding)
    objects = dict(reader.pairs(parsed.object)) if data.startswith(b"RD") else {"": parsed.object}
    if not any(map(reader.is_frame, objects.values())):
        objects = {
            f"{name}${part}" if name else part: item
            for name, whole in objects.items()
            for part, item in reader.members(whole)
        }
    frames = {name: item for name, item in objects.items() if reader.is_frame(item)}
    if not frames:
        raise DataError(f"{source}: the file holds no data frame. Make one with as.data.frame(), and save that.")
    return {name: functools.partial(reader.sheet, item) for name, item in frames.items()}


def _parse(data: bytes) -> RData:
    # rdata expands compact vectors wrongly where they count down or hold NA.
    if start := re.match(rb"(RDX[23]\n)?X\n", data):
        return _Parser(memoryview(data)[start.end() :], expand_altrep=False, altrep_constructor_dict={}).parse_all()
    return parse_data(data, expand_altrep=False)


@dataclass
class _Reader:
    source: str
    encoding: str | None
    guessed_encoding: str | None = None
    cautions: dict[str, Caution] = field(default_factory=dict)

    def text(self, item: RObject) -> str | None:
        if item.value is None:
            return None
        marked = "utf-8" if item.info.gp & CharFlags.UTF8 else "cp1252" if item.info.gp & CharFlags.LATIN1 else None
        for encoding in filter(None, (marked, self.encoding, "utf-8")):
            with contextlib.suppress(UnicodeError, LookupError):
                return item.value.decode(encoding)
        self.guessed_encoding = "cp1252"
        return item.value.decode("cp1252", "backslashreplace")

    def symbol(self, item: RObject) -> str:
        return self.text((item.referenced_object or item).value) or ""

    def pairs(self, item: RObject | None) -> Iterator[tuple[str, RObject]]:
        while item is not None and item.info.type is RObjectType.LIST:
            if item.tag is not None:
                yield self.symbol(item.tag), item.value[0]
            item = item.value[1]

    def attributes(self, item: RObject) -> dict[str, RObject]:
        return dict(self.pairs(item.value[2] if item.info.type is RObjectType.ALTREP else item.attributes))

    def value(self, item: RObject) -> _Value:
        kind, data = item.info.type, None
        if kind is RObjectType.ALTREP:
            form, state = self.symbol(item.value[0].value[0]), item.value[1]
            if form.startswith("compact_"):
                length, start, step = state.value
                check_size(self.source, int(length), 1)
                data = start + step * np.arange(length)
            elif form.startswith("wrap_"):
                data = self.value(state.value[0]).data
            elif form == "deferred_string":
                data = cell_texts(self.value(state.value[0]).data)
        elif kind in _NUMBERS:
            data = np.ma.filled(item.value.astype(float, copy=False), np.nan)
        elif kind is RObjectType.STR:
            data = np.array([self.text(word) for word in item.value], dtype=object)
        elif kind is RObjectType.VEC:
            data = item.value
        elif kind is RObjectType.NILVALUE:
            data = np.zeros(0)
        return _Value(data, self.attributes(item))

    def attribute(self, attributes: dict[str, RObject], name: str) -> list[Any]:
        data = self.value(attributes[name]).data if name in attributes else None
        return [] if data is None else list(data)

    def is_frame(self, item: RObject) -> bool:
        return "data.frame" in self.attribute(self.attributes(item), "class")

    def members(self, item: RObject) -> list[tuple[str, RObject]]:
        """The elements of a list, each with its name or else its number."""
        if item.info.type not in (RObjectType.VEC, RObjectType.ALTREP):
            return []
        data, attributes = self.value(item)
        names = dict(enumerate(self.attribute(attributes, "names")))
        return [(names.get(i) or str(i + 1), x) for i, x in enumerate(data)] if isinstance(data, list) else []

    def sheet(self, frame: RObject) -> Sheet:
        rows = self.attribute(self.attributes(frame), "row.names")
        size = abs(int(rows[1])) if len(rows) == 2 and pd.isna(rows[0]) else len(rows)  # c(NA, -n) stands for 1:n.
        members = self.members(frame)
        check_size(self.source, size, len(members))
        columns = [column for name, item in members for column in self.columns(name, item, size)]
        table = pd.DataFrame({i: values for i, (_, values) in enumerate(columns)})
        sheet = from_frame(table.set_axis([name for name, _ in columns], axis=1), self.source)
        return replace(sheet, guessed_encoding=self.guessed_encoding, cautions=self.cautions)

    def columns(self, name: str, item: RObject, size: int) -> list[tuple[str, Any]]:
        """A column, or those within a matrix or data frame, named as write.csv names them."""
        if self.is_frame(item):
            parts = [x for part, inner in self.members(item) for x in self.columns(f"{name}.{part}", inner, size)]
        else:
            values = self.vector(name, item)
            if values is not None and len(values) == size:
                return [(name, values)]
            if values is None or not size or len(values) % size:
                reason = "its type in R is not read. Convert it with as.numeric() or as.character()."
                return [(name, [flaw(reason)] * size)]
            labels = self.attribute(self.attributes(item), "dimnames")
            heads = dict(enumerate(self.value(labels[1]).data)) if len(labels) == 2 else {}
            parts = [
                (f"{name}.{heads.get(i) or i + 1}", values[i * size : (i + 1) * size])
                for i in range(len(values) // size)
            ]
        example = f", such as `{parts[0][0]}`" if parts else ""
        return [(name, [flaw(f"it holds several columns. Use one of them{example}.")] * size), *parts]

    def vector(self, name: str, item: RObject) -> Any:
        """The values as R would print them, or None if that cannot be told."""
        data, attributes = self.value(item)
        classes = set(self.attribute(attributes, "class"))
        if data is None or classes & {"Period", "vctrs_rcrd"}:  # Their values are spread over several fields.
            return None
        if "POSIXlt" in classes:
            fields = {key: self.value(part).data for key, part in self.members(item)}
            parts = {"year": fields["year"] + 1900, "month": fields["mon"] + 1, "day": fields["mday"]}
            return pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy()
        if isinstance(data, list):
            cells = [self.vector(name, part) for part in data]
            return np.array([NESTED if x is None or len(x) > 1 else next(iter(x), None) for x in cells], dtype=object)
        if "factor" in classes:
            levels = np.array([None, *self.attribute(attributes, "levels")], dtype=object)
            return pd.Categorical(levels[np.nan_to_num(data).astype(int)])
        missing = pd.Index(data).isin(self.attribute(attributes, "na_values"))  # haven keeps SPSS's codes so.
        if limits := self.attribute(attributes, "na_range"):
            missing |= (data >= limits[0]) & (data <= limits[1])
        if data.dtype == object:
            return np.where(missing, None, data)
        if "integer64" in classes:
            whole = data.view(np.int64)
            if "nanotime" in classes:
                return self.days(name, np.where(whole == np.iinfo(np.int64).min, np.nan, whole / 1e9), "UTC")
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if classes & {"Date", "dates"}:
            return _times(data * _DAY).to_numpy()
        if "POSIXct" in classes:
            return self.days(name, data, next(iter(self.attribute(attributes, "tzone")), None))
        if classes & {"hms", "ITime"}:
            return np.array([None if pd.isna(x) else x.time() for x in _times(data)], dtype=object)
        return np.where(missing, np.nan, data)

    def days(self, name: str, seconds: Array, zone: str | None) -> Array:
        """Times as the clock showed them in their zone. R saves none for a time that is local to its writer."""
        if zone:
            with contextlib.suppress(KeyError, ValueError):
                return _times(seconds).tz_localize(datetime.UTC).tz_convert(zone).tz_localize(None).to_numpy()
        known = np.isfinite(seconds)
        # Dates made into times are all at one midnight, give or take summer time. Clocks run 10 h behind to 14 h ahead.
        ahead = (10 * _HOUR - seconds[known]) % _DAY - 10 * _HOUR
        midnight = known.any() and np.ptp(ahead) <= _HOUR and not (ahead % 900).any()
        if midnight:
            seconds = seconds.copy()
            seconds[known] += ahead
        if ahead.any():
            self.cautions[name] = Caution(
                "time-zone",
                f"the times have no known zone and are read as {'local midnights' if midnight else 'UTC'}, so a date "
                "may be a day out",
                "Save dates instead, with as.Date(format(x)).",
                np.flatnonzero(known) + 1,
            )
        return _times(seconds).to_numpy()


def _times(seconds: Array) -> pd.DatetimeIndex:
    """Seconds since 1970 as times. One far outside the calendar, such as Inf, is missing."""
    valid = (seconds > -6e10) & (seconds < 2.5e11)
    whole = np.floor(np.where(valid, seconds, 0)).astype(np.int64).astype("datetime64[s]")
    return pd.DatetimeIndex(np.where(valid, whole, np.datetime64("NaT", "s")))
