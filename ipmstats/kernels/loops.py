"""The compiled loops: applying a kernel or its transpose, once or year after year.

They share one file because numba's cache notices a change only in the file of the function called.
``tables`` is a ``program.Tables``. ``data`` holds every factor, and ``slots`` each factor's offset and its
stride between rows of the conditions: first the paths' rates, then the steps' transitions.
"""

from __future__ import annotations

import numpy as np

from ipmstats.arrays import Array
from ipmstats.compiled import borrowed, compiled
from ipmstats.kernels.program import Tables

# From this m up, one year alone makes a matrix product worth taking, and the step needs no tape.
WIDE_STEP = 8
# The instructions by which density scales a path. They work on a stack.
TOTAL, CONSTANT, STORE = 0, 1, 2
INSTRUCTIONS = {"+": 3, "-": 4, "*": 5, "/": 6, "**": 7, "min": 8, "max": 9}
INSTRUCTIONS |= {"negative": 10, "exp": 11, "log": 12, "sqrt": 13, "logistic": 14, "log1p": 15}


@compiled
def _borrow(tables: Tables, data: Array, slots: Array, work: Array) -> tuple[Tables, Array, Array, Array]:
    plan = Tables(borrowed(tables.paths), borrowed(tables.steps), borrowed(tables.maps), borrowed(tables.runs))
    return plan, borrowed(data), borrowed(slots), borrowed(work)


@compiled
def _dot(x: Array, y: Array) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * y[k]
    return total


@compiled
def _add(out: Array, factor: float, x: Array) -> None:
    for k in range(len(out)):
        out[k] += factor * x[k]


@compiled
def _set(out: Array, factor: float, x: Array) -> None:
    for k in range(len(out)):
        out[k] = factor * x[k]


@compiled
def _add_product(out: Array, factor: float, x: Array, y: Array) -> None:
    for k in range(len(out)):
        out[k] += factor * x[k] * y[k]


@compiled
def _clear(out: Array) -> None:
    for k in range(len(out)):
        out[k] = 0.0


@compiled
def _sum(x: Array) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k]
    return total


@compiled
def _factor(data: Array, slots: Array, slot: int, row: int, size: int) -> Array:
    start = slots[slot, 0] + row * slots[slot, 1]
    return data[start : start + size]


@compiled
def _scatter(tables: Tables, entry: int, source: Array, out: Array) -> None:
    """Add each cell of ``source`` into its place in ``out``, by the map in row ``entry``."""
    for run in range(tables.maps[entry, 0], tables.maps[entry, 1]):
        start, place = tables.runs[run, 0], tables.runs[run, 1]
        length, stride = tables.runs[run, 2], tables.runs[run, 3]
        if stride == 1:
            _add(out[place : place + length], 1.0, source[start : start + length])
        elif stride == 0:
            out[place] += _sum(source[start : start + length])
        else:
            for k in range(length):
                out[place + k * stride] += source[start + k]


@compiled
def _gather(tables: Tables, entry: int, source: Array, out: Array) -> None:
    """The transpose of ``_scatter``. It overwrites ``source``, apart from cells that the map drops."""
    for run in range(tables.maps[entry, 0], tables.maps[entry, 1]):
        start, place = tables.runs[run, 0], tables.runs[run, 1]
        length, stride = tables.runs[run, 2], tables.runs[run, 3]
        part = source[start : start + length]
        if stride == 1:
            _set(part, 1.0, out[place : place + length])
        elif stride == 0:
            value = out[place]
            for k in range(length):
                part[k] = value
        else:
            for k in range(length):
                part[k] = out[place + k * stride]


@compiled
def _multiply(steps: Array, step: int, x: Array, matrix: Array, y: Array, transpose: bool) -> None:
    """y = x @ matrix for each block of a step or, transposed, x = y @ matrix.T."""
    b, m, i, j = steps[step, 6], steps[step, 7], steps[step, 2], steps[step, 3]
    for block in range(b):
        left, right = x[block * m * i : (block + 1) * m * i], y[block * m * j : (block + 1) * m * j]
        part = matrix[block * i * j : (block + 1) * i * j]
        if i == 1:
            for k in range(m):
                if transpose:
                    left[k] = _dot(part, right[k * j : (k + 1) * j])
                else:
                    _set(right[k * j : (k + 1) * j], left[k], part)
        elif m == 1:
            if transpose:
                np.dot(part.reshape(i, j), right, left)
            else:
                np.dot(left, part.reshape(i, j), right)
        elif transpose:
            np.dot(right.reshape(m, j), part.reshape(i, j).T, left.reshape(m, i))
        else:
            np.dot(left.reshape(m, i), part.reshape(i, j), right.reshape(m, j))


@compiled
def _add_outer(steps: Array, step: int, x: Array, y: Array, out: Array) -> None:
    """out += x.T @ y for each block of a step."""
    b, m, i, j = steps[step, 6], steps[step, 7], steps[step, 2], steps[step, 3]
    product = np.empty((i, j))
    for block in range(b):
        left, right = x[block * m * i : (block + 1) * m * i], y[block * m * j : (block + 1) * m * j]
        np.dot(left.reshape(m, i).T, right.reshape(m, j), product)
        _add(out[block * i * j : (block + 1) * i * j], 1.0, product.reshape(i * j))


@compiled
def _apply_path(
    tables: Tables,
    data: Array,
    slots: Array,
    path: int,
    row: int,
    scale: float,
    n: Array,
    out: Array,
    work: Array,
) -> None:
    """Add one path's arrivals to ``out``. With an empty ``out``, only leave each step's input in ``work``."""
    paths, steps = tables.paths, tables.steps
    offset, size, here, end = paths[path, 0], paths[path, 1], paths[path, 4], paths[path, 3]
    leaving, rate, source = (
        work[here : here + size],
        _factor(data, slots, path, row, size),
        n[offset : offset + size],
    )
    first = paths[path, 2]
    if first < end and steps[first, 0] * steps[first, 1] * steps[first, 2] == 1:
        here = steps[first, 4]  # Arrivals owe nothing to where they came from, so only their number counts.
        work[here] = scale * _dot(rate, source)
    else:
        for k in range(size):
            leaving[k] = scale * rate[k] * source[k]
    for step in range(first, end):
        b, m, i, j = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        x = work[steps[step, 4] : steps[step, 4] + b * m * i]
        if steps[step, 4] != here:
            _clear(x)
            _scatter(tables, path + step, work[here:], x)
        here = steps[step, 5]
        if len(out) or step + 1 < end:
            _multiply(steps, step, x, _factor(data, slots, len(paths) + step, row, b * i * j), work[here:], False)
    if len(out):
        _scatter(tables, path + end, work[here:], out)


@compiled
def _apply_path_transposed(
    tables: Tables, data: Array, slots: Array, path: int, row: int, value: Array, work: Array
) -> Array:
    """The expected ``value`` on arrival of one who takes the path, for each cell of its source stage.

    ``work`` must start as zeros and serve only for pulling: cells that the last map drops are never written.
    """
    paths, steps = tables.paths, tables.steps
    first, end, start = paths[path, 2], paths[path, 3], paths[path, 4]
    _gather(tables, path + end, work[steps[end - 1, 5] if end > first else start :], value)
    for step in range(end - 1, first - 1, -1):
        b, i, j = steps[step, 0], steps[step, 2], steps[step, 3]
        x, before = work[steps[step, 4] :], steps[step - 1, 5] if step > first else start
        _multiply(
            steps,
            step,
            x,
            _factor(data, slots, len(paths) + step, row, b * i * j),
            work[steps[step, 5] :],
            True,
        )
        _gather(tables, path + step, work[before:], x)
    return work[start : start + paths[path, 1]]


@compiled
def apply(
    tables: Tables,
    data: Array,
    slots: Array,
    weights: Array,
    transpose: bool,
    x: Array,
    out: Array,
    work: Array,
) -> None:
    """For each row of ``x``: out = K x or K'x, where K sums ``weights[row, path]`` times each path's kernel."""
    tables, data, slots, work = _borrow(tables, data, slots, work)
    x, out = borrowed(x), borrowed(out)
    for vector in range(len(x)):
        result = out[vector]
        _clear(result)
        for path in range(weights.shape[1]):
            offset, size = tables.paths[path, 0], tables.paths[path, 1]
            for row in range(len(weights)):
                weight = weights[row, path]
                if weight != 0 and transpose:
                    expected = _apply_path_transposed(tables, data, slots, path, row, x[vector], work)
                    _add_product(
                        result[offset : offset + size],
                        weight,
                        _factor(data, slots, path, row, size),
                        expected,
                    )
                elif weight != 0:
                    _apply_path(tables, data, slots, path, row, weight, x[vector], result, work)


@compiled
def power_iterate(
    tables: Tables,
    data: Array,
    slots: Array,
    weights: Array,
    transpose: bool,
    x: Array,
    work: Array,
    shift: float,
    tolerance: float,
    max_iterations: int,
) -> tuple[float, float]:
    """Iterate x <- (K + shift * growth) x in place, with sum 1. Gives the growth and the relative residual."""
    out = np.empty_like(x)
    now, then = x[0], out[0]
    growth, residual = 0.0, np.inf
    for _ in range(max_iterations):
        apply(tables, data, slots, weights, transpose, x, out, work)
        growth = _sum(then)
        if not growth > 0:
            return growth, 0.0
        residual, inverse, share = 0.0, 1 / growth, 1 / (1 + shift)
        for k in range(len(now)):
            change = then[k] * inverse - now[k]
            residual += abs(change)
            now[k] = (then[k] * inverse + shift * now[k]) * share
        if residual < tolerance:
            break
    return growth, residual


@compiled
def _scale_by_density(code: Array, constants: Array, totals: Array, scales: Array, stack: Array) -> None:
    """Run the density factors' instructions on a stack, and store each path's factor in ``scales``."""
    top = -1
    for line in range(len(code)):
        instruction, argument = code[line, 0], code[line, 1]
        if instruction <= CONSTANT:
            top += 1
            stack[top] = totals[argument] if instruction == TOTAL else constants[argument]
            continue
        y = stack[top]
        if instruction == STORE:
            # A share of an empty total, such as recruits / seeds in a year without seeds, is nobody's.
            scales[argument] = 0.0 if not np.isfinite(y) and np.any(totals == 0) else y
            top -= 1
        elif instruction < 10:
            top -= 1
            x = stack[top]
            if instruction < 7:
                stack[top] = (x + y, x - y, x * y, x / y)[instruction - 3]
            elif instruction == 7:
                stack[top] = x**y
            else:
                stack[top] = np.minimum(x, y) if instruction == 8 else np.maximum(x, y)
        elif instruction == 10:
            stack[top] = -y
        elif instruction == 11:
            stack[top] = np.exp(y)
        elif instruction == 12:
            stack[top] = np.log(y)
        elif instruction == 13:
            stack[top] = np.sqrt(y)
        elif instruction == 14:
            stack[top] = 1 / (1 + np.exp(-y))
        else:
            stack[top] = np.log1p(y)


@compiled
def scales_at(code: Array, constants: Array, rows: Array, totals: Array, scales: Array) -> None:
    """Fill in each year's scale of each density-dependent path, from that year's totals."""
    stack = np.empty(len(code))
    for t in range(len(rows)):
        _scale_by_density(code, constants[rows[t]], totals[t], scales[t], stack)


@compiled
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
    code: Array,
    constants: Array,
    log_size: float,
    work: Array,
) -> None:
    """Project through the years ``rows``, keeping the structure at sum 1 so that nothing overflows.

    ``structures`` starts from its first row and is used as a ring buffer, so with two rows it keeps no history. Three
    things are filled in for each year: ``growth`` in numbers; ``mean_value``, the mean ``value`` of an individual
    afterwards; and ``totals``, by ``weights``. Without ``code`` the totals are per individual. With it they are those
    of a population that starts at ``log_size``, and they set that year's ``scales``.
    """
    tables, data, slots, work = _borrow(tables, data, slots, work)
    structures, value, weights = borrowed(structures), borrowed(value), borrowed(weights)
    stack = np.empty(len(code))
    for t in range(len(rows)):
        row, now, then = rows[t], structures[t % len(structures)], structures[(t + 1) % len(structures)]
        size = np.exp(log_size) if len(code) else 1.0
        for total in range(weights.shape[1]):
            totals[t, total] = size * _dot(weights[row % len(weights), total], now)
        if len(code):
            _scale_by_density(code, constants[row], totals[t], scales[t], stack)
        _clear(then)
        for path in range(scales.shape[1]):
            _apply_path(tables, data, slots, path, row, scales[t, path], now, then, work)
        growth[t] = _sum(then)
        inverse, mean = 1 / growth[t] if growth[t] > 1e-300 else 1.0, 0.0
        for k in range(len(then)):
            then[k] *= inverse
            mean += value[k] * then[k]
        mean_value[t] = mean
        if len(code):
            log_size += np.log(growth[t])


@compiled
def backward(
    tables: Tables,
    data: Array,
    slots: Array,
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
    a wide step goes straight into ``adjoint``.
    """
    tables, data, slots, work = _borrow(tables, data, slots, work)
    structures, values, value = borrowed(structures), borrowed(values), borrowed(value)
    costate, adjoint, tape = borrowed(costate), borrowed(adjoint), borrowed(tape)
    pushed, steps = np.zeros(len(work)), tables.steps
    for t in range(len(rows) - 1, -1, -1):
        row, now, after = rows[t], structures[t % len(structures)], values[t % len(values)]
        if len(growth):
            _set(after, 1 / growth[t], costate)
            _set(costate, forcing[t], value)
        for path in range(scales.shape[1]):
            offset, size, scale = tables.paths[path, 0], tables.paths[path, 1], scales[t, path]
            expected = _apply_path_transposed(tables, data, slots, path, row, after, work)
            rate, by_rate = _factor(data, slots, path, row, size), _factor(adjoint, slots, path, row, size)
            source, before = now[offset : offset + size], costate[offset : offset + size]
            flow = 0.0
            for k in range(size):
                each = rate[k] * expected[k]
                flow += each * source[k]
                before[k] += scale * each
            _add_product(by_rate, scale, source, expected)
            flows[t, path] = flow
            ready = False
            for step in range(tables.paths[path, 2], tables.paths[path, 3]):
                if taped[step] >= 0:
                    if not ready:
                        _apply_path(tables, data, slots, path, row, scale, now, now[:0], pushed)
                        ready = True
                    if steps[step, 1] >= WIDE_STEP:
                        by_chance = _factor(adjoint, slots, len(tables.paths) + step, row, len(adjoint))
                        _add_outer(steps, step, pushed[steps[step, 4] :], work[steps[step, 5] :], by_chance)
                        continue
                    count, line = steps[step, 0] * steps[step, 1], tape[t, taped[step] :]
                    middle, end = count * steps[step, 2], count * (steps[step, 2] + steps[step, 3])
                    _set(line[:middle], 1.0, pushed[steps[step, 4] :])
                    _set(line[middle:end], 1.0, work[steps[step, 5] :])
