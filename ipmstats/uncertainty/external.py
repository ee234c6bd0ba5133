"""Draws that were made elsewhere, from a table of named parameters."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.errors import DataError, ModelError, collect, listing, suggest, warn
from ipmstats.fitted.scenario import Scenario
from ipmstats.kernels.vital import ParameterLayout, VitalRates
from ipmstats.model.keys import Section
from ipmstats.uncertainty.brms import BrmsTable, Scale, link_scale
from ipmstats.uncertainty.draw_files import read_draws
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.workers import draw_count

_BOOKKEEPING = re.compile(r"\.?(chain|draw|iteration)|.*__|lprior|Unnamed: 0")
_FAR = 4


def is_arviz_data(source: object) -> bool:
    """Told without importing ArviZ, which is slow to load and may be absent."""
    return any(kind.__name__ in ("InferenceData", "DataTree") for kind in type(source).__mro__)


def imported_draws(scenario: Scenario, source: object, names: Mapping[str, str] | None, seed: int) -> DrawSet:
    fitted = scenario.require_estimate()
    with collect(forward=True) as notices:
        vectors = _read(fitted.vital, fitted.estimate, source, names)
    covers = "Covers whatever uncertainty the imported draws carry."
    return DrawSet.of(scenario, vectors, "imported", seed, covers, notices)


def _read(vital: VitalRates, estimate: Array, source: object, names: Mapping[str, str] | None) -> Array:
    """(draws, parameters). What the tables do not mention at all stays at its estimate."""
    layout, renamed = vital.layout, Section("names", names or {}).content
    sources = source if isinstance(source, Mapping) else {None: source}
    tables = {rate: read_draws(x) for rate, x in sources.items()}
    columns = [str(column) for table in tables.values() for column in table.columns]
    for column in renamed:
        if column not in columns:
            raise ModelError(f"names: there is no column '{column}'. {suggest(column, columns, 'columns')}")
    if len(lengths := {len(table) for table in tables.values()}) != 1:
        raise DataError(f"The tables of draws must have the same number of rows, not {listing(sorted(lengths))}.")
    vectors = np.tile(estimate, (draw_count(lengths.pop(), len(estimate)), 1))
    given: dict[str, str] = {}
    natural = _natural_names(vital)
    used: dict[tuple[object, str], bool] = {}  # By source and column, as one fit of a hurdle serves two rates.
    for rate, table in tables.items():
        if rate is not None and rate not in layout.slices:
            raise ModelError(f"There is no estimated rate '{rate}'. {suggest(rate, layout.slices, 'rates')}")
        own, origin = list(map(str, table.columns)), id(table) if table is sources[rate] else str(sources[rate])
        is_brms = rate in vital.regressions and any(column.startswith("b_") for column in own)
        brms = BrmsTable(vital.regressions[str(rate)], own) if is_brms else None
        for column, (_, series) in zip(own, table.items(), strict=True):
            local = renamed.get(column) or (brms.name(column) if brms else column)
            name = local if rate in (None, local) or str(local).startswith(f"{rate}.") else f"{rate}.{local}"
            is_natural = column in renamed and name in natural and name not in layout.positions
            if name not in layout.positions and column not in renamed:
                needless = _BOOKKEEPING.fullmatch(column) or (brms and brms.is_needless(column))
                used.setdefault((origin, column), bool(needless))
                continue
            scale, name = (natural[name], f"{name}.Intercept") if is_natural else (None, name)
            position = layout.position(name, f"names.{column}")
            if name in given:
                raise DataError(f"Columns '{given[name]}' and '{column}' are both draws of {name}. Drop one.")
            scale = (brms and brms.scale(column, name.removeprefix(f"{rate}."))) or scale
            values = _numbers(series, column, name)
            if column in renamed and not is_natural:
                scale = _renamed_scale(values, column, name, estimate[position], scale, natural)
            given[name], vectors[:, position] = column, _converted(values, column, name, scale)
            used[origin, column] = True
    unused = [column for (_, column), is_used in used.items() if not is_used]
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


def _natural_names(vital: VitalRates) -> dict[str, Scale]:
    """Such as growth.sigma, which in ``names`` stands for a constant parameter on its natural scale."""
    return {
        f"{rate}.{parameter}": link_scale(link)
        for rate, regression in vital.regressions.items()
        for parameter, link in regression.family.links.items()
        if parameter != "mu" and link != "identity" and f"{parameter}.Intercept" in regression.parameter_names
    }


def _renamed_scale(
    values: Array, column: str, name: str, estimate: float, known: Scale | None, natural: Mapping[str, Scale]
) -> Scale | None:
    """The scale of a column that ``names`` gives to a coefficient, with a warning wherever it is in doubt.

    ``known`` is the scale that brms has for a column of this name. The user may have taken its log already.
    """
    parameter = name.removesuffix(".Intercept")
    if (scale := known or natural.get(parameter)) is None:
        return None
    with np.errstate(all="ignore"):
        converted = scale.convert(values)
    possible = np.isfinite(converted).all()
    nearer = possible and abs(np.median(converted) - estimate) < abs(np.median(values) - estimate)
    if known and (nearer or column.startswith(("b_", "sd_", "r_"))):
        warn(
            "draws-scale",
            f"names.{column}: this column is on brms's scale, so {name} is taken as {scale.words} of it. If it was "
            "converted already, give the column another name.",
        )
        return scale
    if nearer or (known and possible):
        warn(
            "draws-scale",
            f"names.{column}: {name} is on the scale of a link, where its estimate is {estimate:.3g}. The column is "
            f"taken as it stands, with a median of {np.median(values):.3g}. If it is on the natural scale, write "
            f"names={{'{column}': '{parameter}'}}, which takes {scale.words}.",
        )
    return None


def _numbers(series: pd.Series, column: str, name: str) -> Array:
    values = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    wrong, wanted = ~np.isfinite(values), "a finite number"
    if ".sd(" in name:
        wrong, wanted = wrong | (values < 0), "an SD, on its natural scale"
    elif ".cor(" in name:
        wrong, wanted = wrong | (np.abs(values) > 1), "a correlation"
    if wrong.any():
        row = int(np.argmax(wrong))
        raise DataError(f"Column '{column}', draw {row + 1}: {series.iloc[row]} is not {wanted}. Correct the table.")
    return values


def _converted(values: Array, column: str, name: str, scale: Scale | None) -> Array:
    if scale is None:
        return values
    with np.errstate(all="ignore"):
        converted = scale.convert(values)
    if (wrong := ~np.isfinite(converted)).any():
        row = int(np.argmax(wrong))
        raise DataError(
            f"Column '{column}', draw {row + 1}: {values[row]} is not on the natural scale, as {name} is {scale.words} "
            f"of it. If the column is converted already, write names={{'{column}': '{name}'}}."
        )
    return converted


def _check_whole(layout: ParameterLayout, given: Mapping[str, str], unused: list[str]) -> None:
    if not given and any(column.startswith("b_") for column in unused):
        raise DataError(
            "No column names a parameter. Say which rate a table from brms is for, as in draws_from({'RATE': table}), "
            f"with one of {listing(layout.slices)}. Match any other names with names={{column: parameter}}."
        )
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
