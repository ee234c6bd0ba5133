"""The compiled loops: applying a kernel or its transpose, once or year after year.

They share one file because numba's cache notices a change only in the file of the function called.
``tables`` is a ``program.Tables``. ``data`` holds every factor, and ``slots`` each factor's offset and its
stride between rows of the conditions: first the paths' rates, then the steps' transitions. ``transposed`` is ``data``
with each transition transposed. Arrays must be in C order, and the caller supplies all working space.

Every user waits once for these to compile, and numba compiles a subroutine again within each of its callers. So calls
go only one level deep, and the arithmetic is left to ``simd``.
"""

from __future__ import annotations

import math

import numpy as np

from ipmstats.arrays import Array
from ipmstats.compiled import lean, subroutine
from ipmstats.kernels.program import Tables
from ipmstats.simd import (
    Pointer,
    add,
    add_outer,
    add_product,
    add_spaced,
    at,
    distance,
    dot,
    fill,
    matmul,
    product,
    row,
    scale,
    take_spaced,
    total,
    weighted_dot,
)  # fmt: skip

# From this m up, one year alone makes a matrix product worth taking, and the step needs no tape.
WIDE_STEP = 8
# The instructions by which density scales a path. They work on a stack.
TOTAL, CONSTANT, STORE = 0, 1, 2
INSTRUCTIONS = {"+": 3, "-": 4, "*": 5, "/": 6, "**": 7, "min": 8, "max": 9}
INSTRUCTIONS |= {"negative": 10, "exp": 11, "log": 12, "sqrt": 13, "logistic": 14, "log1p": 15}


@subroutine
def _push(
    tables: Tables,
    data: Pointer,
    slots: Array,
    path: int,
    year: int,
    factor: float,
    n: Pointer,
    out: Pointer,
    work: Pointer,
    arrive: np.bool_,  # A plain True or False would have numba compile a copy for each.
) -> None:
    """Add one path's arrivals in row ``year`` to ``out``. Unless ``arrive``, only put steps' inputs in ``work``."""
    plan, slot = row(tables.paths, path), row(slots, path)
    size, first, end, here = plan[1], plan[2], plan[3], at(work, plan[4])
    rate, source, start = at(data, slot[0] + year * slot[1]), at(n, plan[0]), row(tables.steps, first)
    # Where arrivals owe nothing to where they came from, only their number counts.
    pooled = first < end and start[0] * start[1] * start[2] == 1
    if pooled:
        work[start[4]] = factor * dot(size, rate, source)
    else:
        product(here, size, factor, rate, source)
    for position in range(first, end + arrive):
        step, runs = row(tables.steps, position), row(tables.maps, path + position)
        x = at(work, step[4]) if position < end else out
        if runs[0] < runs[1] and not (pooled and position == first):
            if position < end:
                fill(x, step[0] * step[1] * step[2], 0.0)
            for index in range(runs[0], runs[1]):  # Add each cell into its place in the next array.
                run = row(tables.runs, index)
                cells, places, length, stride = at(here, run[0]), at(x, run[1]), run[2], run[3]
                if stride == 1:
                    add(places, length, 1.0, cells)
                elif stride == 0:
                    places[0] += total(length, cells)
                else:
                    add_spaced(places, length, stride, cells)
        if position + 1 < end + arrive:
            m, i, j, here, slot = step[7], step[2], step[3], at(work, step[5]), row(slots, len(tables.paths) + position)
            matrix = at(data, slot[0] + year * slot[1])
            for block in range(step[6]):
                matmul(at(here, block * m * j), at(x, block * m * i), at(matrix, block * i * j), m, i, j)


@subroutine
def _pull(
    tables: Tables, transposed: Pointer, slots: Array, path: int, year: int, value: Pointer, work: Pointer
) -> Pointer:
    """The expected ``value`` on arrival of one who takes the path, for each cell of its source stage.

    ``work`` must start as zeros and serve only for pulling: cells that the last map drops are never written.
    """
    plan, x = row(tables.paths, path), value
    first, position = plan[2], plan[3]
    while True:
        step, runs = row(tables.steps, position - 1), row(tables.maps, path + position)
        here = at(work, step[5] if position > first else plan[4])
        for index in range(runs[0], runs[1]):  # Give each cell the value of its place in the next array.
            run = row(tables.runs, index)
            cells, places, length, stride = at(here, run[0]), at(x, run[1]), run[2], run[3]
            if stride == 1:
                scale(cells, length, 1.0, places)
            elif stride == 0:
                fill(cells, length, places[0])
            else:
                take_spaced(cells, length, stride, places)
        if position == first:
            return here
        position -= 1
        m, i, j, x, slot = step[7], step[2], step[3], at(work, step[4]), row(slots, len(tables.paths) + position)
        matrix = at(transposed, slot[0] + year * slot[1])
        for block in range(step[6]):
            matmul(at(x, block * m * i), at(here, block * m * j), at(matrix, block * i * j), m, j, i)


@lean
def apply(
    tables: Tables,
    data: Array,
    slots: Array,
    weights: Array,
    transpose: bool,
    x: Array,
    out: Array,
    work: Array,
    iterations: int,
    series: bool,
    shift: float,
    tolerance: float,
) -> tuple[float, float]:
    """For each row of ``x``: out = K x or K'x, where K sums ``weights[row, path]`` times each path's kernel.

    To ``transpose``, the data must be transposed too. With ``iterations``, it goes on to iterate x <- (K + shift *
    growth) x in place, with sum 1, until the relative residual is below ``tolerance``. Gives the growth and that.
    With ``series`` it instead adds K x, K^2 x and so on to x, until one is 0. The growth is then the sum of the last.
    ``work`` needs room for a vector at its end.
    """
    factors, scratch, cells = row(data, 0), row(work, 0), x.shape[1]
    growth, residual = 0.0, math.inf
    for vector in range(len(x)):
        now, then, left = row(x, vector), row(out, vector), iterations
        if series:
            now = row(work, len(work) - cells)
            scale(now, cells, 1.0, row(x, vector))
        while True:
            fill(then, cells, 0.0)
            for path in range(weights.shape[1]):
                plan, slot = row(tables.paths, path), row(slots, path)
                for year in range(len(weights)):
                    weight = row(weights, year)[path]
                    if weight != 0 and transpose:
                        expected = _pull(tables, factors, slots, path, year, now, scratch)
                        add_product(at(then, plan[0]), plan[1], weight, at(factors, slot[0] + year * slot[1]), expected)
                    elif weight != 0:
                        _push(tables, factors, slots, path, year, weight, now, then, scratch, np.bool_(True))
            growth, residual = total(cells, then), 0.0
            if series:
                add(row(x, vector), cells, 1.0, then)
                scale(now, cells, 1.0, then)
                left -= 1
                if left <= 0 or (growth == 0 and dot(cells, then, then) == 0):
                    break
                continue
            if left == 0 or not growth > 0:
                break
            scale(then, cells, 1 / growth, then)
            residual, left = distance(cells, now, then), left - 1
            scale(now, cells, shift / (1 + shift), now)
            add(now, cells, 1 / (1 + shift), then)
            if left == 0 or residual < tolerance:
                break
    return growth, residual


@subroutine
def _scale_by_density(
    code: Array, constants: Pointer, totals: Pointer, count: int, scales: Pointer, stack: Pointer
) -> None:
    """Run the density factors' instructions on a stack, from ``count`` totals to each path's factor in ``scales``."""
    top, any_empty = -1, False
    for k in range(count):
        any_empty |= totals[k] == 0
    for line in range(len(code)):
        instruction, argument = code[line, 0], code[line, 1]
        if instruction <= CONSTANT:
            top += 1
            stack[top] = totals[argument] if instruction == TOTAL else constants[argument]
            continue
        y = stack[top]
        if instruction == STORE:
            # A share of an empty total, such as recruits / seeds in a year without seeds, is nobody's.
            scales[argument] = 0.0 if any_empty and not math.isfinite(y) else y
            top -= 1
        elif instruction < 10:
            top -= 1
            x = stack[top]
            if instruction < 7:
                stack[top] = (x + y, x - y, x * y, x / y)[instruction - 3]
            elif instruction == 7:
                stack[top] = x**y
            else:
                stack[top] = x if x != x or (x < y if instruction == 8 else x > y) else y  # NaN is passed on.
        elif instruction == 10:
            stack[top] = -y
        elif instruction == 11:
            stack[top] = math.exp(y)
        elif instruction == 12:
            stack[top] = math.log(y)
        elif instruction == 13:
            stack[top] = math.sqrt(y)
        elif instruction == 14:
            stack[top] = 1 / (1 + math.exp(-y))
        else:
            stack[top] = math.log1p(y)


@lean
def scales_at(code: Array, constants: Array, rows: Array, totals: Array, scales: Array, stack: Array) -> None:
    """Fill in each year's scale of each density-dependent path, from that year's totals."""
    for t in range(len(rows)):
        _scale_by_density(code, row(constants, rows[t]), row(totals, t), totals.shape[1], row(scales, t), row(stack, 0))


@lean
def forward(
    tables: Tables,
    data: Array,
    slots: Array,
    rows: Array,
    scales: Array,
    structures: Array,
    growth: Array,
    value: Array,
    mean_value: Array,
    weights: Array,
    totals: Array,
    code: Array | None,
    constants: Array,
    log_size: float,
    work: Array,
) -> None:
    """Project through the years ``rows``, keeping the structure at sum 1 so that nothing overflows.

    ``structures`` starts from its first row and is used as a ring buffer, so with two rows it keeps no history. Three
    things are filled in for each year: ``growth`` in numbers; ``mean_value``, the mean ``value`` of an individual
    afterwards; and ``totals``, by ``weights``. Without ``code`` the totals are per individual. With it they are those
    of a population that starts at ``log_size``, and they set that year's ``scales``. ``work`` then needs room for the
    stack. As numba compiles apart for a ``code`` of None, a model without density never waits for that part.
    """
    factors, scratch, cells, count = row(data, 0), row(work, 0), structures.shape[1], weights.shape[1]
    for t in range(len(rows)):
        year, now, then = rows[t], row(structures, t % len(structures)), row(structures, (t + 1) % len(structures))
        size = 1.0 if code is None else math.exp(log_size)
        own_weights, own_totals, own_scales = row(weights, year % len(weights)), row(totals, t), row(scales, t)
        for k in range(count):
            own_totals[k] = size * dot(cells, at(own_weights, k * cells), now)
        if code is not None:
            _scale_by_density(code, row(constants, year), own_totals, count, own_scales, scratch)
        fill(then, cells, 0.0)
        for path in range(scales.shape[1]):
            _push(tables, factors, slots, path, year, own_scales[path], now, then, scratch, np.bool_(True))
        grown = total(cells, then)
        scale(then, cells, 1 / grown if grown > 1e-300 else 1.0, then)
        growth[t], mean_value[t] = grown, dot(cells, row(value, 0), then)
        if code is not None:
            log_size += math.log(grown)


@lean
def forward_dense(matrices: Array, rows: Array, work: Array, growth: Array, mean_value: Array) -> None:
    """As ``forward``, in other coordinates, which start and end in the first of the three rows of ``work``.

    Each matrix multiplies them from the right. Two columns after its square part give the numbers and their value.
    The squares of each year's coordinates are added to the last row of ``work``.
    """
    size, width, now, then = matrices.shape[1], matrices.shape[2], row(work, 0), row(work, 1)
    for t in range(len(rows)):
        add_product(row(work, 2), width, 1.0, now, now)
        matmul(then, now, row(matrices, rows[t]), 1, size, width)
        scale(now, width, 1 / then[size], then)
        growth[t], mean_value[t] = then[size], now[size + 1]


@lean
def backward(
    tables: Tables,
    data: Array,
    slots: Array,
    transposed: Array,
    rows: Array,
    scales: Array,
    structures: Array,
    values: Array,
    growth: Array,
    forcing: Array,
    value: Array,
    costate: Array,
    flows: Array,
    adjoint: Array,
    taped: Array,
    tape: Array,
    work: Array,
) -> None:
    """Differentiate the sum over years of values[t] . K_t structures[t], last year first.

    With an empty ``growth`` the values are given. Otherwise they follow the adjoint recursion: values[t] is ``costate``
    / growth[t], and then costate = K_t' values[t] + forcing[t] * ``value``. Both ``values`` and ``structures`` are ring
    buffers.

    ``flows[t, path]`` receives the derivative by that path's scale. The derivatives by the rates are added to
    ``adjoint``, which is laid out as ``data``. For each step with an offset in ``taped``, ``tape[t]`` receives the
    step's input and the value of its output, from which the derivative by its transition is one matrix product. That of
    a wide step goes straight into ``adjoint``. ``work`` has two rows.
    """
    factors, derivatives, before = row(data, 0), row(adjoint, 0), row(costate, 0)
    pulled, pushed, cells = row(work, 0), row(work, 1), len(costate)
    for t in range(len(rows) - 1, -1, -1):
        year, now, after = rows[t], row(structures, t % len(structures)), row(values, t % len(values))
        if len(growth):
            scale(after, cells, 1 / growth[t], before)
            scale(before, cells, forcing[t], row(value, 0))
        for path in range(scales.shape[1]):
            plan, slot, factor = row(tables.paths, path), row(slots, path), row(scales, t)[path]
            size, source, place = plan[1], at(now, plan[0]), slot[0] + year * slot[1]
            expected = _pull(tables, row(transposed, 0), slots, path, year, after, pulled)
            add_product(at(before, plan[0]), size, factor, at(factors, place), expected)
            add_product(at(derivatives, place), size, factor, source, expected)
            row(flows, t)[path] = weighted_dot(size, at(factors, place), expected, source)
            ready = False
            for position in range(plan[2], plan[3]):
                if taped[position] < 0:
                    continue
                if not ready:
                    _push(tables, factors, slots, path, year, factor, now, now, pushed, np.bool_(False))
                    ready = True
                step, slot = row(tables.steps, position), row(slots, len(tables.paths) + position)
                m, i, j, x, y = step[7], step[2], step[3], at(pushed, step[4]), at(pulled, step[5])
                if step[1] >= WIDE_STEP:
                    by_chance = at(derivatives, slot[0] + year * slot[1])
                    for block in range(step[6]):
                        add_outer(at(by_chance, block * i * j), at(x, block * m * i), at(y, block * m * j), m, i, j)
                else:
                    count, line = step[0] * step[1], at(row(tape, t), taped[position])
                    scale(line, count * i, 1.0, x)
                    scale(at(line, count * i), count * j, 1.0, y)
