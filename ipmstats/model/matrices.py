"""A matrix model as a description: a stage for each row, and a path and a parameter for each entry that is not 0."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.errors import LimitError, ModelError, listing

MAX_STAGES = 500
MAX_ENTRIES = 2_500
_ROUNDING = 1e-9


def matrix_document(survival: object, births: object, stages: Sequence[str] | None) -> dict[str, Any]:
    """Build the model document. Without ``births``, ``survival`` is the whole projection matrix, left unsplit."""
    given = {"matrix": survival} if births is None else {"survival": survival, "births": births}
    by_year = {part: _by_year(part, matrices) for part, matrices in given.items()}
    yearly = [list(matrices) for matrices in by_year.values() if None not in matrices]
    if yearly and set(yearly[0]) != set(yearly[-1]):
        raise ModelError(
            f"births: the years ({listing(yearly[-1])}) are not those of survival ({listing(yearly[0])}). "
            "Give both for every year, or one matrix for all years."
        )
    places = {(part, year): part if year is None else f"{part}[{year}]" for part in by_year for year in by_year[part]}
    arrays = {key: _square_array(place, by_year[key[0]][key[1]]) for key, place in places.items()}
    names = _stage_names(stages, {place: by_year[part][year] for (part, year), place in places.items()}, arrays)
    for key, array in arrays.items():
        _check_entries(places[key], array, names, survival=key[0] == "survival")
    parameters: dict[str, object] = {}
    paths: dict[str, dict[str, str]] = {}
    for part, matrices in by_year.items():
        stack = np.array([arrays[part, year] for year in matrices])
        entries = np.argwhere(stack.any(axis=0).T)
        if len(paths) + len(entries) > MAX_ENTRIES:
            raise LimitError(
                f"{part}: there are more than {MAX_ENTRIES:,} entries that are not 0, which is the limit. If the "
                "stages are classes of size, make size a continuous state."
            )
        for source, target in entries:
            prefix = "" if part == "matrix" else f"{part}_"
            name = re.sub(r"\W", "_", f"{prefix}{names[source]}_to_{names[target]}")
            while name in paths:
                name += "_"
            values = stack[:, target, source].tolist()
            parameters[name] = dict(zip(matrices, values, strict=True)) if len(set(values)) > 1 else values[0]
            kind = {"matrix": "unsplit", "survival": "survival", "births": "birth"}[part]
            paths[name] = {"kind": kind, "from": names[source], "to": names[target], "rate": f"`{name}`"}
    for row, name in enumerate(names):
        if not any(array[row].any() for array in arrays.values()):
            raise ModelError(
                f"stages: the row of '{name}' is all 0, so nobody ever enters it. Remove its row and column, or "
                "transpose the matrix: columns are this year's stages, and rows are next year's."
            )
    environment = {"environment": {"by": "year", "years": yearly[0]}} if yearly else {}
    return {
        "name": "Matrix model",
        "stages": dict.fromkeys(names, ()),
        "parameters": parameters,
        "paths": paths,
    } | environment


def _by_year(part: str, matrices: Any) -> dict[str | None, object]:
    """The matrices by year. Those of a list are numbered from 1, and a single matrix has the key None."""
    if isinstance(matrices, Mapping):
        labelled: dict[str | None, object] = {level_label(year): matrix for year, matrix in matrices.items()}
        if not labelled or len(labelled) < len(matrices):
            raise ModelError(f"{part}: give a matrix for at least one year, and each year only once.")
        return labelled
    try:
        several = isinstance(matrices, (list, tuple, np.ndarray)) and np.ndim(matrices[0]) == 2
    except (IndexError, ValueError):
        several = False
    return {str(year): matrix for year, matrix in enumerate(matrices, 1)} if several else {None: matrices}


def _square_array(place: str, matrix: Any) -> Array:
    try:
        if np.iscomplexobj(matrix):
            raise TypeError
        array = np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{place}: expected a square table of numbers, as in [[0, 2], [0.5, 0.8]].") from None
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ModelError(
            f"{place}: the matrix must be square, with a row and a column for each stage, not {array.shape}."
        )
    if len(array) > MAX_STAGES:
        raise LimitError(f"{place}: {len(array):,} stages is past the limit of {MAX_STAGES}. Use a continuous state.")
    return array


def _stage_names(
    stages: object, matrices: Mapping[str, object], arrays: Mapping[tuple[str, str | None], Array]
) -> list[str]:
    """The stages' names: those that are given, or else the labels of the DataFrames, or else "stage1", "stage2"..."""
    labelled = None
    for place, matrix in matrices.items():
        # Labels that are just positions are pandas' own, and say nothing.
        axes = [list(axis) for axis in getattr(matrix, "axes", ()) if list(axis) != list(range(len(axis)))]
        for axis in axes:
            labelled = labelled or list(map(level_label, axis))
            if list(map(level_label, axis)) != labelled:
                raise ModelError(
                    f"{place}: the rows and columns must be labelled {listing(labelled)}, in that order, in every "
                    "matrix. Reorder them, or pass plain arrays."
                )
    if stages is None:
        return labelled or [f"stage{k + 1}" for k in range(len(next(iter(arrays.values()))))]
    names = [] if isinstance(stages, str) or not hasattr(stages, "__iter__") else list(map(level_label, stages))
    if not names or not all(names):
        raise ModelError(f"stages: expected a list of names, not {stages!r}.")
    if labelled and names != labelled and set(names) == set(labelled):
        raise ModelError(f"stages: the matrices have these in another order: {listing(labelled)}. Leave 'stages' out.")
    return names


def _check_entries(place: str, array: Array, names: list[str], *, survival: bool) -> None:
    if len(set(names)) < len(names):
        raise ModelError("stages: a name is used twice. Give each stage its own.")
    if len(array) != len(names):
        raise ModelError(
            f"{place}: the matrix has {len(array)} rows, but there are {len(names)} stages. Make them agree."
        )
    for target, source in np.argwhere(~(np.isfinite(array) & (array >= 0))):
        raise ModelError(
            f"{place}: the entry from '{names[source]}' to '{names[target]}' is {array[target, source]:g}. "
            "Entries must be finite and not negative."
        )
    if survival and (sums := array.sum(axis=0)).max() > 1 + _ROUNDING:
        raise ModelError(
            f"{place}: the column of '{names[sums.argmax()]}' sums to {sums.max():.10g}, and survival cannot be over "
            "1. Each column is a stage at the current census. Move any offspring to 'births', and rescale any column "
            "that exceeds 1 through rounding."
        )
