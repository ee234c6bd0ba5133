"""Vector arithmetic for the compiled loops, on pointers, written in LLVM's own vector instructions.

A kernel's arrays are short, and are used thousands of times. Slices and BLAS calls then cost more than the arithmetic,
and numba takes many seconds to compile them. These functions compile in a few milliseconds each, for any processor.

They can be called only from compiled code. Nothing checks their bounds, and ``n`` is always the number of entries.
A matrix product must not overlap its factors.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Pointer: TypeAlias = Any  # In compiled code, p[k] reads and writes the k-th number from it.

_LANES = 8  # A processor with narrower registers uses several for each vector.
_WIDEST_ROW = 256  # Past this, one vector times a matrix is quicker taken row by row, in the order of memory.
_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(64)
_ZERO = _INTEGER(0)
_TYPES = {"Pointer": types.CPointer(types.float64), "int": types.int64, "float": types.float64, "None": types.none}


@intrinsic
def row(_: Any, array: Any, index: Any) -> Any:
    """A pointer to ``array[index]``. The array must be in C order."""

    def generate(context: Any, builder: Any, __: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        length = functools.reduce(builder.mul, cgutils.unpack_tuple(builder, view.shape)[1:], _INTEGER(1))
        return builder.gep(view.data, [builder.mul(arguments[1], length)])

    return (types.CPointer(array.dtype)(array, types.int64), generate) if array.layout == "C" else None


@intrinsic
def at(_: Any, pointer: Any, offset: Any) -> Any:
    """A pointer to ``pointer[offset]``."""
    return pointer(pointer, types.int64), lambda _, builder, __, arguments: builder.gep(arguments[0], arguments[1:])


class _Code:
    """Writes the instructions of one function. A value is a vector of ``lanes`` numbers."""

    def __init__(self, function: ir.Function, cpu_features: str) -> None:
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.has_wide_registers = "+avx512f" in cpu_features

    @contextlib.contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        with cgutils.for_range_slice(self.builder, start, stop, _INTEGER(step)) as (index, _):
            yield index

    def chunks(self, n: Any, widths: tuple[int, ...] = (_LANES, 1)) -> Iterator[tuple[Any, int]]:
        """Open a loop for each width in turn, which together cover n entries. Gives its position and its width."""
        start = _ZERO
        for lanes in widths:
            stop = self.builder.and_(n, _INTEGER(-lanes))
            with self.loop(start, stop, lanes) as k:
                yield k, lanes
            start = stop

    def at(self, pointer: Any, index: Any, stride: Any = None) -> Any:
        return self.builder.gep(pointer, [index if stride is None else self.builder.mul(index, stride)])

    def _vector_at(self, pointer: Any, index: Any, lanes: int) -> Any:
        return self.builder.bitcast(self.at(pointer, index), ir.VectorType(_DOUBLE, lanes).as_pointer())

    def load(self, pointer: Any, index: Any, lanes: int) -> Any:
        return self.builder.load(self._vector_at(pointer, index, lanes), align=8)

    def store(self, pointer: Any, index: Any, value: Any) -> None:
        self.builder.store(value, self._vector_at(pointer, index, value.type.count), align=8)

    def repeat(self, number: Any, lanes: int) -> Any:
        one = self.builder.insert_element(ir.VectorType(number.type, 1)(None), number, _ZERO)
        return self.builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), lanes)(None))

    def times(self, *factors: Any) -> Any:
        return functools.reduce(functools.partial(self.builder.fmul, flags=("contract",)), factors)

    def plus(self, x: Any, y: Any) -> Any:
        return self.builder.fadd(x, y, flags=("contract",))

    def running_sum(self, lanes: int) -> Any:
        return cgutils.alloca_once_value(self.builder, ir.VectorType(_DOUBLE, lanes)(None))

    def accumulate(self, running: Any, value: Any) -> None:
        self.builder.store(self.plus(self.builder.load(running), value), running)

    def elementwise(self, out: Any, n: Any, factor: Any, *arrays: Any, add: bool = False) -> None:
        for k, lanes in self.chunks(n):
            value = self.times(self.repeat(factor, lanes), *(self.load(array, k, lanes) for array in arrays))
            self.store(out, k, self.plus(self.load(out, k, lanes), value) if add else value)

    def sum_of_products(self, n: Any, *arrays: Any) -> Any:
        return self.sum_of(n, lambda k, lanes: self.times(*(self.load(array, k, lanes) for array in arrays)))

    def sum_of(self, n: Any, term: Callable[[Any, int], Any]) -> Any:
        # Each addition waits for the one before, so the widest loop keeps several sums going.
        sums = {lanes: self.running_sum(lanes) for lanes in (4 * _LANES, _LANES, 1)}
        for k, lanes in self.chunks(n, tuple(sums)):
            self.accumulate(sums[lanes], term(k, lanes))
        total, *narrower = map(self.builder.load, sums.values())
        while (lanes := total.type.count // 2) > 0:
            places = (ir.VectorType(ir.IntType(32), lanes)(list(range(k, k + lanes))) for k in (0, lanes))
            total = self.plus(*(self.builder.shuffle_vector(total, total, half) for half in places))
            if narrower[0].type.count == lanes:
                total = self.plus(total, narrower.pop(0))
        return self.builder.extract_element(total, _ZERO)


def _operation(write: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a function that writes instructions into one that compiled code can call, with the types annotated."""
    parameters = list(inspect.signature(write).parameters.values())[1:]
    signature = _TYPES[write.__annotations__["return"]](*(_TYPES[each.annotation] for each in parameters))

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        gives = ir.VoidType() if signature.return_type is types.none else _DOUBLE
        kind = ir.FunctionType(gives, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(builder.module, kind, f"ipmstats_{write.__name__}")
        if function.is_declaration:
            function.linkage = "linkonce_odr"
            for attribute in ("noinline", "optsize", "nounwind"):  # Copying and unrolling only add to compile time.
                function.attributes.add(attribute)
            code = _Code(function, context.codegen().magic_tuple()[2])
            result = write(code, *function.args)
            code.builder.ret_void() if result is None else code.builder.ret(result)
        result = builder.call(function, arguments)
        return context.get_dummy_value() if signature.return_type is types.none else result

    def define(*_: Any) -> Any:
        return signature, generate

    define.__name__, define.__signature__ = write.__name__, inspect.signature(write)  # type: ignore[attr-defined]
    return intrinsic(define)


@_operation
def fill(code: _Code, out: Pointer, n: int, value: float) -> None:
    """out = value"""
    code.elementwise(out, n, value)


@_operation
def scale(code: _Code, out: Pointer, n: int, factor: float, x: Pointer) -> None:
    """out = factor * x"""
    code.elementwise(out, n, factor, x)


@_operation
def add(code: _Code, out: Pointer, n: int, factor: float, x: Pointer) -> None:
    """out += factor * x"""
    code.elementwise(out, n, factor, x, add=True)


@_operation
def product(code: _Code, out: Pointer, n: int, factor: float, x: Pointer, y: Pointer) -> None:
    """out = factor * x * y"""
    code.elementwise(out, n, factor, x, y)


@_operation
def add_product(code: _Code, out: Pointer, n: int, factor: float, x: Pointer, y: Pointer) -> None:
    """out += factor * x * y"""
    code.elementwise(out, n, factor, x, y, add=True)


@_operation
def total(code: _Code, n: int, x: Pointer) -> float:
    """The sum of x."""
    return code.sum_of_products(n, x)


@_operation
def dot(code: _Code, n: int, x: Pointer, y: Pointer) -> float:
    """The sum of x * y."""
    return code.sum_of_products(n, x, y)


@_operation
def weighted_dot(code: _Code, n: int, weights: Pointer, x: Pointer, y: Pointer) -> float:
    """The sum of weights * x * y."""
    return code.sum_of_products(n, weights, x, y)


@_operation
def distance(code: _Code, n: int, x: Pointer, y: Pointer) -> float:
    """The sum of abs(x - y)."""

    def term(k: Any, lanes: int) -> Any:
        a, b, builder = code.load(x, k, lanes), code.load(y, k, lanes), code.builder
        return builder.select(builder.fcmp_ordered("<", a, b), builder.fsub(b, a), builder.fsub(a, b))

    return code.sum_of(n, term)


@_operation
def add_spaced(code: _Code, out: Pointer, n: int, stride: int, x: Pointer) -> None:
    """out[::stride] += x"""
    with code.loop(_ZERO, n) as k:
        code.accumulate(code.at(out, k, stride), code.builder.load(code.at(x, k)))


@_operation
def take_spaced(code: _Code, out: Pointer, n: int, stride: int, x: Pointer) -> None:
    """out = x[::stride]"""
    with code.loop(_ZERO, n) as k:
        code.builder.store(code.builder.load(code.at(x, k, stride)), code.at(out, k))


@_operation
def matmul(code: _Code, out: Pointer, x: Pointer, matrix: Pointer, m: int, i: int, j: int) -> None:
    """out (m, j) = x (m, i) @ matrix (i, j)"""
    with code.builder.if_then(code.builder.icmp_signed("==", j, _INTEGER(1))):
        with code.loop(_ZERO, m) as line:
            code.builder.store(code.sum_of_products(i, code.at(x, line, i), matrix), code.at(out, line))
        code.builder.ret_void()
    _matrix_product(code, out, lambda line, k: code.at(code.at(x, line, i), k), matrix, (m, i, j), add=False)


@_operation
def add_outer(code: _Code, out: Pointer, x: Pointer, y: Pointer, m: int, i: int, j: int) -> None:
    """out (i, j) += x (m, i).T @ y (m, j)"""
    _matrix_product(code, out, lambda line, k: code.at(code.at(x, k, i), line), y, (i, m, j), add=True)


def _matrix_product(
    code: _Code, out: Any, entry: Callable[[Any, Any], Any], matrix: Any, shape: tuple[Any, Any, Any], *, add: bool
) -> None:
    """Set ``out`` to a product, or add that to it. ``entry(line, k)`` points into the left factor.

    It is taken in tiles of a few rows by a few vectors, whose sums stay in registers. A vector that would pass the last
    column is moved back to end there, and only its new columns are added.
    """
    builder, (m, i, j) = code.builder, shape
    lane_numbers = ir.VectorType(_INTEGER, _LANES)(list(range(_LANES)))

    def smaller(a: Any, b: Any) -> Any:
        return builder.select(builder.icmp_signed("<", a, b), a, b)

    def tiles(first: Any, end: Any, rows: int, vectors: int) -> None:
        last = builder.sub(j, _INTEGER(_LANES))
        with code.loop(_ZERO, j, vectors * _LANES) as left, code.loop(first, end, rows) as top:
            wanted = [builder.add(left, _INTEGER(v * _LANES)) for v in range(vectors)]
            columns = [smaller(column, last) for column in wanted]
            top = smaller(top, builder.sub(end, _INTEGER(rows)))
            lines = [builder.add(top, _INTEGER(r)) for r in range(rows)]
            sums = [[code.running_sum(_LANES) for _ in columns] for _ in lines]
            with code.loop(_ZERO, i) as k:
                parts = [code.load(code.at(matrix, k, j), column, _LANES) for column in columns]
                for line, of_line in zip(lines, sums, strict=True):
                    number = code.repeat(builder.load(entry(line, k)), _LANES)
                    for running, part in zip(of_line, parts, strict=True):
                        code.accumulate(running, code.times(number, part))
            for line, of_line in zip(lines, sums, strict=True):
                for running, column, start in zip(of_line, columns, wanted, strict=True):
                    value = builder.load(running)
                    if add:
                        old = code.load(code.at(out, line, j), column, _LANES)
                        new = builder.icmp_signed(">=", lane_numbers, code.repeat(builder.sub(start, column), _LANES))
                        value = builder.select(new, code.plus(old, value), old)
                    code.store(code.at(out, line, j), column, value)

    fits = builder.icmp_signed(">=", j, _INTEGER(_LANES))
    in_fours = builder.select(fits, builder.and_(m, _INTEGER(-4)), _ZERO)
    if not add:  # The last tile of rows can be moved back too.
        in_fours = builder.select(builder.icmp_signed(">", in_fours, _ZERO), m, _ZERO)
    in_tiles = builder.select(builder.and_(fits, builder.icmp_signed("<=", j, _INTEGER(_WIDEST_ROW))), m, in_fours)
    tiles(_ZERO, in_fours, 4, 4 if code.has_wide_registers else 1)
    tiles(in_fours, in_tiles, 1, 7)
    with code.loop(in_tiles, m) as line:
        if not add:
            code.elementwise(code.at(out, line, j), j, _DOUBLE(0))
        with code.loop(_ZERO, i) as k:
            code.elementwise(code.at(out, line, j), j, builder.load(entry(line, k)), code.at(matrix, k, j), add=True)
