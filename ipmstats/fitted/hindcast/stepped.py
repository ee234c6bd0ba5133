"""What the kernel expects of each individual after as many years as its own interval had."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.arrays import Array
from ipmstats.census.intervals import UNDATED
from ipmstats.fitted.hindcast.observed import Observed
from ipmstats.fitted.hindcast.predicted import Expected, Individuals
from ipmstats.model.paths import Path
from ipmstats.model.tables import INTERVAL

_FEWEST = 30
_LONGER = 1.25  # Long intervals must be this many times the short ones for the two to be compared.


def lengths(observed: Observed) -> Array:
    """Each row's interval in years; 1 where it starts none, or the table has no ``intervals_from``."""
    table = observed.table
    return np.nan_to_num(table.columns[INTERVAL], nan=1.0) if table.own_intervals else np.ones(table.size)


def mean_length(observed: Observed) -> float:
    known = ~np.isnan(observed.alive)
    return float(lengths(observed)[known].mean()) if known.any() else 1.0


def short_and_long(observed: Observed) -> Iterator[tuple[str, Observed]]:
    """The census as if only the fates of its shorter intervals were known, and then those of its longer ones."""
    years, known = lengths(observed), ~np.isnan(observed.alive)
    if UNDATED in observed.table.log.counts:  # A length that was filled in would tell the fate.
        years = pd.Series(years).where(known).groupby([observed.census, observed.plot]).transform("mean").to_numpy()
    short = years < mean_length(observed)
    shorter, longer = years[known & short], years[known & ~short]
    if min(len(shorter), len(longer)) >= _FEWEST and longer.mean() > _LONGER * shorter.mean():
        yield "short", replace(observed, alive=np.where(short, observed.alive, np.nan))
        yield "long", replace(observed, alive=np.where(short, np.nan, observed.alive))


def over_intervals(
    one_year: Expected, stage: Individuals, observed: Observed, reference: ConstantKernel, paths: Sequence[Path]
) -> Expected:
    """From the individuals' own first year, their whole intervals.

    The kernel is applied once for each year. Where an individual's covariates or plot make its first year differ from
    the kernel's, they are taken to do so in every year. ``paths`` are those that are checked together with this one.
    """
    structure, path, rows = reference.kernels.structure, one_year.path, one_year.rows
    cells, traits = structure.space.cells(structure.space.points), list(one_year.moments)
    measures = np.array([np.ones(len(cells)), *(cells[x].fillna(0) ** power for x in traits for power in (1, 2))])
    years, block = lengths(observed)[rows], structure.space.blocks[stage.stage.name]
    places = np.array([stage.place_on(x, structure.space.points[x]) for x in block.states]).reshape(-1, len(rows))
    whole, first = np.floor(years).astype(int), np.full((len(measures), len(rows)), np.nan)
    below, above = first.copy(), first.copy()
    for year_type in np.unique(observed.year_type[rows]):
        steps = _each_year(reference, int(year_type), path, paths, measures, whole.max() + 1)
        for year, values in enumerate(steps):
            for target, wanted in ((first, year == 1), (below, whole == year), (above, whole == year - 1)):
                own = wanted & (observed.year_type[rows] == year_type)
                target[:, own] = [_interpolated(x.reshape(block.shape), places[:, own]) for x in values[:, block.cells]]
    part = years - whole
    if path.birth:
        numbers = below[0] + part * (above[0] - below[0])
        numbers *= _own_births(one_year.numbers, first[0])
        part = np.where(below[0] > 0, part, 1.0)
    else:
        numbers = below[0] ** (1 - part) * above[0] ** part
        numbers *= np.where(first[0] > 0, one_year.numbers / first[0], 0.0) ** years
    moments = {}
    for k, trait in enumerate(traits):
        (start, _), (mean, variance), (later, later_variance) = (
            _mean_and_variance(x[0], x[2 * k + 1], x[2 * k + 2]) for x in (first, below, above)
        )
        own = np.where(one_year.numbers > 0, one_year.moments[trait][0] - start, 0.0)
        mean = mean + part * (later - mean) + own * (1.0 if path.birth else years)
        moments[trait] = (mean, mean**2 + variance + part * (later_variance - variance))
    return Expected(path, rows, numbers, moments)


def _own_births(own: Array, by_kernel: Array) -> Array:
    """The factor on each one's births. One that cannot yet reproduce has none of its own to go by."""
    return np.where(by_kernel > 1e-3 * np.nanmean(by_kernel), own / by_kernel, np.where(np.isnan(own), np.nan, 1.0))


def _interpolated(grid: Array, places: Array) -> Array:
    return map_coordinates(grid, places, order=1, mode="nearest") if grid.ndim else np.full(places.shape[1], grid)


def _mean_and_variance(number: Array, total: Array, squares: Array) -> tuple[Array, Array]:
    mean = np.nan_to_num(total / number)
    return mean, np.nan_to_num(squares / number) - mean**2


def _each_year(
    reference: ConstantKernel, year_type: int, path: Path, paths: Sequence[Path], measures: Array, years: int
) -> Iterator[Array]:
    """(measures, cells) after 0, 1, 2... years: the sum of each measure over what one individual in a cell leaves.

    A survivor is put down to the path of its first year. A recruit is put down to the path of its first birth, or, if
    its parent had since changed stage, to the first path from the stage.
    """
    structure = reference.kernels.structure
    kernel = reference.kernels.row_operator(year_type, np.ones(len(structure.paths)))
    survival, this = kernel.only(~structure.births), np.array([x.name == path.name for x in structure.paths])
    fellows = [x.name for x in paths if x.source == path.source]
    elsewhere = np.array([x.birth and x.name not in fellows for x in structure.paths]) & (path.name == fellows[0])
    everyone = own = measures
    found = 0 * measures if path.birth else measures / len(fellows)
    yield found
    for _ in range(years):
        if path.birth:
            found = survival.apply(found, transpose=True) + kernel.only(this | elsewhere).apply(
                everyone, transpose=True
            )
            everyone = kernel.apply(everyone, transpose=True)
        else:
            found, own = kernel.only(this).apply(own, transpose=True), survival.apply(own, transpose=True)
        yield found
