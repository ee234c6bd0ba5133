"""Telling which columns of a census look like species: by name, by their values, or by their rates."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SPECIES = _words(
    "species specie spp sp spec spcd taxon taxa binomial latin scientific sci genus epithet mnemonic especie especies "
    "espece especes essence esp cientifico scientifique latim art arten baumart pflanzenart tierart spezies gattung "
    "soort boomsoort gatunek druh laji puulaji faj vrsta liik suga rusis treslag tradslag tur spesies jenis вид виды "
    "порода таксон ειδος 种 物种 树种 种名 種 種名 樹種 物種 和名 学名 종 수종 종명"
)
# Words that may stand beside one of those, and leave the meaning as it is.
_FILLERS = _words(
    "code codes cd id no nr num name names abbr abbrev acronym symbol full short accepted focal study plant tree "
    "usda nom nome nombre naam navn namn cod codigo codice kod kode kurzel de da del la l d код название"
)
# A column with one of these in its name is something else, or the species of something else.
_OTHER_THINGS = _words(
    "plot subplot quad quadrat transect site block location locality region area patch stand population pop habitat "
    "treatment trt sex gender observer obs recorder crew team collector initials stage state status class fate age "
    "cohort year month season note notes comment comments remarks origin soil aspect surveyor measurer who lifestage "
    "parcela parcelle placette sitio sito local localidad bloque bloco bloc flache parzelle standort ort plaats "
    "tratamiento tratamento traitement behandlung sexo sexe sesso geschlecht geslacht observador observateur "
    "beobachter waarnemer estado estadio estagio etapa stade stadium stadio ano annee jahr "
    "host neighbor neighbour nurse shrub canopy dominant competitor pollinator herbivore predator prey"
)
# Values that have the form of a code or of a genus, and are ordinary words.
_ORDINARY = _OTHER_THINGS | _words(
    "male males female macho hembra femea herm hermaphrodite mannlich weiblich femelle "
    "adult adults adulto adulta juvenile juvenil juve young seed seeds sdlg seedling sapling plantula rosette veg "
    "vegetative repro reproductive flower flowering dorm dormant small medium large tall dead live alive lost gone "
    "east west north south nord norte este oeste ouest left right upper lower high low edge core inner outer "
    "open shade forest meadow ridge slope valley hill lake burn burned burnt fire mown grazed fenced ctrl control "
    "cont warm cold wet dry sand clay loam rock true false none good poor fair blue pink white green "
    "zona mata selva terra tierra planta sierra serra santa campo bosque ladera pradera floresta costa"
)
_BINOMIAL = re.compile(r"([A-Z][a-z]{2,}|[A-Z](?=\.))(?:[ _.]|\. )(?:[x×] )?([a-z][a-z-]{2,}|sp)(?:[ _.].*|\d+)?")
_LATIN_GENUS = re.compile(r"[A-Z]|.*(a|us|um|is|es|os|ys|as|on|[aeiy]x|er|ago|e)")
_LATIN_EPITHET = re.compile(r"spp?|.*(a|us|um|is|i|ae|[ae]ns|[aeiy]x|or|ur|[de]es|ense|[ai]le|are|on|[cg]er|os|ys)")
_CODE = re.compile(r"([A-Z]{4,6}|[A-Z]{3}[_.][A-Z]{3})\d{0,2}")
_SOFT_CODE = re.compile(r"[A-Za-z]{3}[A-Za-z0-9]{3}|[A-Za-z]{4}")
_MANY_CODES = 5  # Ordinary words are seldom all of one length when there are this many.
_MOST = 0.8  # The share of the levels that must have a form.
_RENAMED = 0.05  # The share of individuals whose species may have been corrected between censuses.

_FEW_LEVELS, _FEWEST_ROWS, _SIZE_CLASSES = 8, 50, 10
# What two kinds must differ by, after two standard errors are taken off: the log odds of survival at one size, growth
# at one size in SDs of growth, and size in SDs of size.
_SURVIVAL_GAP, _GROWTH_GAP, _SIZE_GAP = 0.55, 1.0, 3.0


class SpeciesColumn(NamedTuple):
    """reason: a clause, such as "its values look like Latin names". counts: the rows of each level, most first."""

    column: str
    reason: str
    counts: dict[str, int]


def species_columns(
    columns: Mapping[str, Array],
    individuals: Array | None = None,
    sizes: Array | None = None,
    survival: Array | None = None,
    next_sizes: Array | None = None,
) -> list[SpeciesColumn]:
    """The columns that seem to hold several species, the surest first.

    A column is floats with NaN, or text with None. The other arrays have an entry for each row: a code for its
    individual, its size, 1 or 0 for whether it survived, and its next size; the last three with NaN where unknown.
    """
    found = []
    individuals = None if individuals is None else pd.factorize(individuals)[0]
    for name, values in columns.items():
        parts = _name_parts(name)
        other = any(_is_among(x, _OTHER_THINGS) or x.removesuffix("s") in _OTHER_THINGS for x in parts)
        if other or (values.dtype.kind == "f" and (values % 1 > 0).any()):
            continue
        codes, levels = pd.factorize(values)
        counts = np.bincount(codes[codes >= 0])
        if len(levels) < 2 or len(levels) > counts.sum() / 2:
            continue
        followed, changed = _changes(codes, individuals)
        if changed > _RENAMED * followed:
            continue
        labels = [level_label(level) for level in levels]
        reasons = [_by_name(parts), _by_values(labels)]
        # A number that is not known to last for life may be anything that goes with survival, such as flowering.
        lasting = followed >= _FEWEST_ROWS
        if not any(reasons) and (lasting or values.dtype.kind in "OU") and _could_be_kinds(labels):
            reasons.append(_by_rates(codes, labels, sizes, survival, next_sizes, lasting))
        for rank, reason in enumerate(reasons):
            if reason:
                by_count = {labels[k]: int(counts[k]) for k in np.argsort(-counts, kind="stable")}
                found.append(((rank, -len(levels)), SpeciesColumn(name, reason, by_count)))
                break
    return [column for _, column in sorted(found, key=lambda each: each[0])]


def _name_parts(name: str) -> list[str]:
    """The words of a name, in lower case and without accents."""
    bare = "".join(x for x in unicodedata.normalize("NFKD", name) if not unicodedata.combining(x))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", bare))
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def _changes(codes: Array, individuals: Array | None) -> tuple[int, int]:
    """How many individuals have a level in several rows, and how many of those have several levels."""
    if individuals is None:
        return 0, 0
    known = (codes >= 0) & (individuals >= 0)
    who, level = individuals[known], codes[known]
    any_level = np.zeros(individuals.max() + 1, dtype=int)
    any_level[who] = level
    return int((np.bincount(who) > 1).sum()), len(np.unique(who[level != any_level[who]]))


def _is_among(word: str, known: frozenset[str]) -> bool:
    """Also where it is run together with a filler, as in 'spcode' and 'plotid'."""
    stems = (stem for x in _FILLERS if len(x) > 1 for stem in (word.removeprefix(x), word.removesuffix(x)))
    return word in known or not known.isdisjoint(stems)


def _by_name(parts: Sequence[str]) -> str:
    telling = [part for part in parts if part not in _FILLERS]
    return "its name means species" if telling and all(_is_among(part, _SPECIES) for part in telling) else ""


def _is_ordinary(label: str) -> bool:
    return not _ORDINARY.isdisjoint(_name_parts(label))


def _by_values(labels: Collection[str]) -> str:
    enough = max(2, _MOST * len(labels))
    names = [match for label in labels if (match := _BINOMIAL.fullmatch(label)) and not _is_ordinary(match[1])]
    if len(names) >= enough:
        genera = sum(bool(_LATIN_GENUS.fullmatch(name[1])) for name in names)
        epithets = sum(bool(_LATIN_EPITHET.fullmatch(name[2])) for name in names)
        if genera >= len(names) / 2 and epithets >= 0.6 * len(names):
            return "its values look like Latin names"
    # Numbered things, such as BALD1 and BALD2, share their letters.
    stems = {match[1] for label in labels if (match := _CODE.fullmatch(label)) and not _is_ordinary(label)}
    soft = [label for label in labels if _SOFT_CODE.fullmatch(label) and not _is_ordinary(label)]
    one_length = max(len({label.rstrip("0123456789") for label in soft if len(label) == n}) for n in (4, 6))
    # Of five letters with no number there are few codes, and many words.
    usual = sum(len(stem) != 5 or stem not in labels for stem in stems)
    if (len(stems) >= enough and usual >= _MOST * len(stems)) or one_length >= max(_MANY_CODES, enough):
        return "its values look like codes for species"
    return ""


def _could_be_kinds(labels: Collection[str]) -> bool:
    cohorts = all(re.fullmatch(r"(19|20)\d\d", label) for label in labels)
    sexes = {label.lower() for label in labels} >= {"m", "f"}
    return len(labels) <= _FEW_LEVELS and not (cohorts or sexes or any(map(_is_ordinary, labels)))


def _by_rates(
    codes: Array,
    labels: Sequence[str],
    sizes: Array | None,
    survival: Array | None,
    next_sizes: Array | None,
    lasting: bool,
) -> str:
    """The first great difference between two levels. Where a level may not last, one of size suggests stages."""
    sizes = np.zeros(len(codes)) if sizes is None else sizes
    rows = [np.flatnonzero((codes == k) & np.isfinite(sizes)) for k in range(len(labels))]
    for a, b in combinations([k for k, own in enumerate(rows) if len(own) >= _FEWEST_ROWS], 2):
        pair, first = np.append(rows[a], rows[b]), np.arange(len(rows[a]) + len(rows[b])) < len(rows[a])
        size_gap, between = _gap_in_sds(sizes[pair], first), f"between {labels[a]} and {labels[b]}"
        if not lasting and size_gap > 1:
            continue
        if size_gap > _SIZE_GAP:
            return f"sizes differ by over {size_gap:.0f} SDs {between}"
        classes = np.searchsorted(np.quantile(sizes[pair], np.arange(1, _SIZE_CLASSES) / _SIZE_CLASSES), sizes[pair])
        if survival is not None and (odds := _survival_odds(survival[pair], first, classes)):
            return f"at one size, the odds of survival differ {odds:.2g}-fold {between}"
        if next_sizes is not None and (gap := _growth_gap(sizes[pair], next_sizes[pair], first)) > _GROWTH_GAP:
            return f"at one size, growth differs by over {gap:.1f} SDs {between}"
    return ""


def _gap_in_sds(values: Array, first: Array) -> float:
    """The difference of two groups' means in SDs within a group, less two standard errors."""
    a, b = values[first], values[~first]
    spread = np.sqrt((a.var() + b.var()) / 2)
    return float(abs(a.mean() - b.mean()) / spread - 2 * np.sqrt(1 / len(a) + 1 / len(b))) if spread > 0 else 0.0


def _growth_gap(sizes: Array, next_sizes: Array, first: Array) -> float:
    """The gap between two groups' next sizes, about lines of one slope."""
    known = np.isfinite(next_sizes)
    sizes, next_sizes, first = sizes[known], next_sizes[known], first[known]
    if min(first.sum(), (~first).sum()) < _FEWEST_ROWS:
        return 0.0
    slope = np.linalg.lstsq(np.column_stack([sizes, first, ~first]), next_sizes)[0][0]
    return _gap_in_sds(next_sizes - slope * sizes, first)


def _survival_odds(survival: Array, first: Array, classes: Array) -> float:
    """The Mantel-Haenszel odds ratio over size classes, as a number above 1, or 0 if it is not surely great."""
    a, b, c, d = cells = np.array(
        [
            np.bincount(classes, group & (survival == fate), _SIZE_CLASSES)
            for group in (first, ~first)
            for fate in (1, 0)
        ]
    )
    totals, n = cells.sum(axis=1), np.maximum(cells.sum(axis=0), 1)
    above, below = (a * d / n).sum(), (b * c / n).sum()
    if totals.min() < 5 or not above * below:  # A level in which all live, or all die, is a record of fate.
        return 0.0
    gap = abs(np.log(above / below))
    return float(np.exp(gap)) if gap - 2 * np.sqrt((1 / totals).sum()) > _SURVIVAL_GAP else 0.0
