"""Draws that were made elsewhere, from a table of named parameters."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.errors import DataError, ModelError, collect, listing, suggest, warn
from ipmstats.fitted.scenario import Scenario
from ipmstats.kernels.vital import ParameterLayout, VitalRates
from ipmstats.model.keys import Section
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.workers import draw_count

_BOOKKEEPING = re.compile(r"\.?(chain|draw|iteration)|.*__|lprior|Unnamed: 0")
_BRMS = (
    (r"b_(sigma|phi|nu)_(.+)", r"\1.\2"),
    (r"b_(.+)", r"\1"),
    (r"sd_(.+)__Intercept", r"sd(\1)"),
    (r"sd_(.+)__(.+)", r"sd(\2|\1)"),
    (r"cor_(.+)__(.+)__(.+)", r"cor(\2,\3|\1)"),
    (r"r_(.+)\[(.+),Intercept\]", r"\1[\2]"),
    (r"r_(.+)\[(.+),(.+)\]", r"\3|\1[\2]"),
)
_FAR = 4


def imported_draws(scenario: Scenario, source: object, names: Mapping[str, str] | None, seed: int) -> DrawSet:
    fitted = scenario.require_estimate()
    with collect(forward=True) as notices:
        vectors = _read(fitted.vital, fitted.estimate, source, names)
    covers = "Covers whatever uncertainty the imported draws carry."
    return DrawSet.of(scenario, vectors, "imported", seed, covers, notices)


def _read(vital: VitalRates, estimate: Array, source: object, names: Mapping[str, str] | None) -> Array:
    """(draws, parameters). What the tables do not mention at all stays at its estimate."""
    layout, renamed = vital.layout, Section("names", names or {}).content
    tables = {rate: _table(x) for rate, x in (source.items() if isinstance(source, Mapping) else [(None, source)])}
    columns = [str(column) for table in tables.values() for column in table.columns]
    for column in renamed:
        if column not in columns:
            raise ModelError(f"names: there is no column '{column}'. {suggest(column, columns, 'columns')}")
    if len(lengths := {len(table) for table in tables.values()}) != 1:
        raise DataError(f"The tables of draws must have the same number of rows, not {listing(sorted(lengths))}.")
    vectors = np.tile(estimate, (draw_count(lengths.pop(), len(estimate)), 1))
    given: dict[str, str] = {}
    unused = []
    for rate, table in tables.items():
        if rate is not None and rate not in layout.slices:
            raise ModelError(f"There is no estimated rate '{rate}'. {suggest(rate, layout.slices, 'rates')}")
        brms = rate in vital.regressions and any(str(column).startswith("b_") for column in table.columns)
        for column, series in zip(map(str, table.columns), (x for _, x in table.items()), strict=True):
            logged = brms and column == "sigma" and column not in renamed
            logged = logged and vital.regressions[str(rate)].spec.family in ("normal", "lognormal", "student_t")
            local = renamed.get(column) or ("sigma.Intercept" if logged else _from_brms(column) if brms else column)
            name = local if rate in (None, local) or str(local).startswith(f"{rate}.") else f"{rate}.{local}"
            if name not in layout.positions and column not in renamed:
                unused += [] if _BOOKKEEPING.fullmatch(column) else [column]
                continue
            position = layout.position(name, f"names.{column}")
            if name in given:
                raise DataError(f"Columns '{given[name]}' and '{column}' are both draws of {name}. Drop one.")
            given[name], vectors[:, position] = column, _numbers(series, column, name, logged)
    _check_whole(layout, given, unused)
    if unused:
        warn("columns-unused", f"These columns are no parameters of the model, and are left out: {listing(unused)}.")
    spread = vectors.std(axis=0)
    far = [
        name
        for name, j in layout.positions.items()
        if layout.owners[j] in vital.regressions and np.ptp(vectors[:, j]) > 0
        if abs(vectors[:, j].mean() - estimate[j]) > _FAR * spread[j]
    ]
    if far:
        warn(
            "far-from-estimate",
            f"The draws of {listing(far)} are over {_FAR} SDs from the estimates here. Check their scale: sigma's "
            "coefficients are logs, and contrasts, centring and reference levels must be the same.",
        )
    return vectors


def _table(source: object) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, (str, os.PathLike)):
        raise ModelError("Give draws as a DataFrame, the path of a CSV file, or a dict of those by rate.")
    try:
        with open(source, "rb") as file:
            return pd.read_csv(file, comment="#")
    except (OSError, ValueError) as error:
        raise DataError(f"{source}: the draws cannot be read ({error}). Give a CSV file with a header.") from None


def _from_brms(column: str) -> str:
    """Nothing for any other name: brms's own "Intercept" is that of centred predictors."""
    return next((match.expand(ours) for theirs, ours in _BRMS if (match := re.fullmatch(theirs, column))), "")


def _numbers(series: pd.Series, column: str, name: str, logged: bool) -> Array:
    values = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    wrong, wanted = ~np.isfinite(values), "a finite number"
    if logged or ".sd(" in name:
        wrong, wanted = wrong | (values <= 0 if logged else values < 0), "an SD, on its natural scale"
    elif ".cor(" in name:
        wrong, wanted = wrong | (np.abs(values) > 1), "a correlation"
    if wrong.any():
        row = int(np.argmax(wrong))
        raise DataError(f"Column '{column}', draw {row + 1}: {series.iloc[row]} is not {wanted}. Correct the table.")
    return np.log(values) if logged else values


def _check_whole(layout: ParameterLayout, given: Mapping[str, str], unused: list[str]) -> None:
    if not given:
        raise DataError(
            f"No column names a parameter. The columns are {listing(unused)}, and the parameters "
            f"{listing(layout.names)}. Match them with names={{column: parameter}}."
        )
    for owner, block in layout.slices.items():
        missing = [name for name in layout.names[block] if name not in given]
        if 0 < len(missing) < len(layout.names[block]):
            raise DataError(
                f"The draws of {owner} lack {listing(missing)}, and a rate's parameters vary together. Add them, or "
                f"match them with names={{column: parameter}}. Columns not used: {listing(unused)}."
            )
