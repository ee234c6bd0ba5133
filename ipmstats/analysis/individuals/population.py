"""Populations of individuals through the years: where they start, and their numbers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.individuals.simulator import MAX_INDIVIDUALS, Group, Simulator, joined
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError, collect
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.structure import Structure


def in_cells(structure: Structure, cells: Array, population: Array, rng: np.random.Generator) -> list[Group]:
    """An individual in each of these cells, at a random place within its bins."""
    space, groups = structure.space, []
    for stage, block in space.blocks.items():
        here = (cells >= block.offset) & (cells < block.offset + block.size)
        count = int(here.sum())
        classes = np.unravel_index(cells[here] - block.offset, block.shape) if block.states else ()
        states = {state: space.points[state][k] for state, k in zip(block.states, classes, strict=True)}
        for state in block.states:
            if state in space.meshes and not space.meshes[state].whole:
                states[state] = states[state] + (rng.random(count) - 0.5) * space.meshes[state].width
        nobody = np.zeros(count, dtype=np.int64)
        groups.append(Group(stage, states, population[here], nobody, nobody))
    return joined(groups)


def at_stable_structure(demography: Demography, count: int, rng: np.random.Generator) -> list[Group]:
    shares = demography.mean_kernel.stable_structure
    return in_cells(
        demography.structure, rng.choice(len(shares), count, p=shares), np.zeros(count, dtype=np.int64), rng
    )


def newborn(demography: Demography, count: int, simulator: Simulator) -> list[Group]:
    """A cohort, born to parents at the stable structure."""
    kernel, structure, rng = demography.mean_kernel, demography.structure, simulator.rng
    births = np.flatnonzero(structure.births).tolist()
    blocks = [structure.space.blocks[structure.paths[path].source] for path in births]
    flows = [
        kernel.chances[:, None] * kernel.kernels.factors.rates(path) * kernel.stable_structure[block.cells]
        for path, block in zip(births, blocks, strict=True)
    ]
    totals = np.array([flow.sum() for flow in flows])
    if not totals.sum() > 0:
        raise AnalysisError(
            'Nobody is ever born, so there are no recruits to start from. Use start="stable".', code="undefined"
        )
    cohort = []
    for path, block, flow, number in zip(
        births, blocks, flows, rng.multinomial(count, totals / totals.sum()), strict=True
    ):
        if number:
            rows, cells = np.divmod(rng.choice(flow.size, number, p=flow.ravel() / flow.sum()), block.size)
            (parents,) = in_cells(structure, cells + block.offset, rows, rng)
            born = simulator.arrive(structure.paths[path], parents, kernel.kernels.conditions)
            cohort.append(replace(born, population=0 * born.population))
    return joined(cohort)


def draw_years(demography: Demography, years: int, replicates: int, seed: int) -> tuple[Conditions, Array]:
    """Conditions, and (replicates, years) rows in them: one long sequence, cut into a piece for each replicate."""
    with collect():  # In so few years, a year type that never comes up is no fault.
        drawn = demography.environment.draw(demography.parameters, max(years * replicates, 100), seed, years)
    conditions = replace(drawn.conditions, scaled=demography.scaled)
    return conditions, drawn.rows[-years * replicates :].reshape(replicates, years)


def simulate_numbers(
    demography: Demography, start: Array, years: int, replicates: int, seed: int, stop_above: float | None = None
) -> Array:
    """(replicates, years + 1) numbers of individuals, each replicate in years of its own.

    ``start`` has the expected numbers in each cell: whole ones are kept, and the rest are placed by chance.
    A replicate that passes ``stop_above`` is followed no further, and keeps its last count.
    """
    if start.sum() * replicates > MAX_INDIVIDUALS:
        raise LimitError(
            f"{replicates:,} replicates of {start.sum():,.0f} individuals is past the simulator's limit of "
            f"{MAX_INDIVIDUALS:,}. Use fewer replicates; in a population this large, demographic chance matters little."
        )
    rng = np.random.default_rng([seed, 1])
    conditions, rows = draw_years(demography, years, replicates, seed)
    whole = np.floor(start + 1e-9).astype(np.int64)
    left = np.maximum(start - whole, 0.0)
    cells = np.tile(np.repeat(np.arange(len(start)), whole), (replicates, 1))
    if round(left.sum()):
        cells = np.hstack([cells, rng.choice(len(start), (replicates, round(left.sum())), p=left / left.sum())])
    groups = in_cells(demography.structure, cells.ravel(), np.repeat(np.arange(replicates), cells.shape[1]), rng)
    simulator = Simulator(demography.structure, demography.parameters, rng, confined=True)
    counts = np.full((replicates, years + 1), cells.shape[1])
    stopped = np.zeros(replicates, dtype=bool)
    for year in range(years):
        groups = simulator.year(groups, conditions.take(rows[:, year]))[0]
        alive = sum(
            (np.bincount(group.population, minlength=replicates) for group in groups), np.zeros(replicates, dtype=int)
        )
        counts[:, year + 1] = np.where(stopped, counts[:, year], alive)
        if stop_above is not None:
            stopped |= alive > stop_above
            groups = joined([group.take(~stopped[group.population]) for group in groups])
        if sum(map(len, groups)) > MAX_INDIVIDUALS:
            raise LimitError(
                f"More than {MAX_INDIVIDUALS:,} individuals, the simulator's limit. Use fewer replicates or years."
            )
    return counts
