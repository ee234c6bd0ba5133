"""Where a cohort or a population starts, as numbers in cells."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.deterministic.labels import Labels
from ipmstats.analysis.deterministic.modified_kernels import with_rates
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, listing, suggest, warn
from ipmstats.model.dependencies import STAGE
from ipmstats.model.keys import as_number

OBSERVED_START = "observed"


def labels_of(kernel: ConstantKernel) -> Labels:
    return Labels(kernel.kernels.structure, kernel.kernels.parameters)


def metric_start(demography: Demography, kernel: ConstantKernel, start: object) -> Array:
    """The ``start`` of a named metric: the last census, or as in ``named_start``."""
    if start != OBSERVED_START:
        return named_start(kernel, start)
    if demography.observed_start is None:
        raise ModelError("start: there is no census here to take as 'observed'. Give a number, a stage or states.")
    return demography.observed_start(kernel)


def named_start(kernel: ConstantKernel, start: object) -> Array:
    """One individual: among the "recruits", at the "stable" structure, in a stage, or at a dict of states.

    A dict whose keys are stages gives the number in each.
    """
    labels = labels_of(kernel)
    stages = list(labels.structure.space.blocks)
    if isinstance(start, Mapping) and start:
        if all(key in stages and key not in labels.names for key in start):
            counts = np.array([as_number(count, f"start.{stage}") for stage, count in start.items()])
            return place(kernel, {STAGE: np.array(list(start), dtype=object)}, counts)
        for key in start:
            if key != STAGE and key not in labels.names:
                raise ModelError(
                    f"start.{key}: give either a value for each state, or a number for each stage. "
                    f"{suggest(key, [*labels.names, *stages])}"
                )
        values = {key: x if key == STAGE else as_number(x, f"start.{key}") for key, x in start.items()}
        return place(kernel, {key: np.array([x]) for key, x in values.items()}, np.ones(1))
    if start == "recruits":
        return recruits(kernel)
    if start == "stable":
        return kernel.stable_structure
    if start in stages:
        return place(kernel, {STAGE: np.array([start], dtype=object)}, np.ones(1))
    raise ModelError(
        f"start: {start!r} is not a start. Name one, or give a dict of states such as {{'size': 2.5}}. "
        f"{suggest(start, ['recruits', 'stable', OBSERVED_START, *(stages if len(stages) > 1 else [])], 'starts')}"
    )


def recruits(kernel: ConstantKernel) -> Array:
    """The states of the newborn at the stable structure, F w, with sum 1."""
    structure = kernel.kernels.structure
    kernel.require_split("The distribution of recruits")
    newborn = kernel.births.apply(kernel.stable_structure)
    if not newborn.sum() > 0:  # The birth paths still say where a recruit would start.
        paths = np.flatnonzero(structure.births).tolist()
        alike = with_rates(kernel, {path: np.ones_like(kernel.kernels.factors.rates(path)) for path in paths})
        everyone = np.ones(len(newborn))
        newborn = kernel.births.apply(everyone)
        newborn = newborn if newborn.any() else alike.apply(everyone)
    if not newborn.sum() > 0:
        raise AnalysisError("There are no births, and so no recruits to start from. Give a start.", code="undefined")
    return newborn / newborn.sum()


def place(kernel: ConstantKernel, columns: Mapping[str, Array], counts: Array, *, complete: bool = False) -> Array:
    """``counts`` individuals at each row of ``columns``, which holds some of the states and perhaps the stage.

    What a row does not give is shared out as in the stable structure, among the cells that agree with the rest.
    In ``complete`` columns, NaN is not unknown: it means a stage that lacks the state.
    """
    labels = labels_of(kernel)
    if not (np.isfinite(counts).all() and (counts >= 0).all() and counts.sum() > 0):
        raise ModelError("start: the numbers of individuals must be finite, not negative, and not all 0.")
    names = list(columns)
    classes = np.column_stack([_classes(labels, name, columns[name], counts) for name in names])
    numbers = np.zeros(labels.structure.space.size)
    guessed: dict[str, float] = {}
    patterns = (classes >= 0) | complete
    for known in np.unique(patterns, axis=0):
        rows = (patterns == known).all(axis=1) & (counts > 0)
        given = [name for name, has in zip(names, known, strict=True) if has]
        both = np.vstack([np.column_stack([labels.classes(name) for name in names]), classes[rows]]) * known
        codes = np.unique(both, axis=0, return_inverse=True)[1].ravel()
        of_cell, of_row, size = codes[: len(numbers)], codes[len(numbers) :], codes.max() + 1
        if (cells := np.bincount(of_cell, minlength=size))[of_row].min(initial=1) == 0:
            row = np.flatnonzero(rows)[np.argmin(cells[of_row])]
            values = listing(f"{name} = {columns[name][row]}" for name in given)
            raise ModelError(f"start: no stage allows {values}. Leave out the states that a stage lacks.")
        added: Array = np.bincount(of_row, counts[rows], size)[of_cell]
        if (cells[of_row] > 1).any():
            weights = kernel.stable_structure
            weights = np.where(np.bincount(of_cell, weights)[of_cell] > 0, weights, 1.0)
            added = added * weights / np.bincount(of_cell, weights)[of_cell]
            for name in set(labels.names) - set(given):
                along = labels.classes(name)
                if len(np.unique(along[(added > 0) & (along >= 0)])) > 1:
                    guessed[name] = guessed.get(name, 0.0) + added[along >= 0].sum()
        numbers += added
    if guessed:
        warn(
            "start-filled-in",
            f"The start does not give {listing(f'{name} for {guessed[name]:,.6g}' for name in sorted(guessed))} of "
            f"{counts.sum():,.6g} individuals. They are shared out as in the stable structure, "
            "given their other states.",
        )
    return numbers


def _classes(labels: Labels, name: str, values: Array, counts: Array) -> Array:
    """The nearest class to each value, or -1 where it is missing."""
    points = labels.points(name)
    if name == STAGE:
        positions: dict[str | None, int] = {None: -1} | {stage: k for k, stage in enumerate(points)}
        for value in values:
            if not (value is None or isinstance(value, str)) or value not in positions:
                raise ModelError(f"start: there is no stage '{value}'. {suggest(value, points, 'stages')}")
        return np.array([positions[value] for value in values])
    half = labels.widths(name) / 2
    lower, upper = points[0] - half[0], points[-1] + half[-1]
    outside = counts[(values < lower - 1e-9) | (values > upper + 1e-9)].sum()
    if outside and name not in labels.structure.space.newborn:
        limits = (
            f"{lower:g} to {upper:g}" if name in labels.structure.space.meshes else f"{points[0]:g} to {points[-1]:g}"
        )
        if outside == counts[~np.isnan(values)].sum():
            raise ModelError(f"start.{name}: every value is outside the limits, {limits}. Are the units the model's?")
        warn(
            "start-outside",
            f"{outside:,.6g} of the starting individuals have {name} outside its limits, {limits}, and are put in "
            "the nearest class. Widen the limits to take them in.",
        )
    return np.where(np.isnan(values), -1, np.searchsorted((points[1:] + points[:-1]) / 2, values, side="right"))
