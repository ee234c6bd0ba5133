"""A formula and its gradient as a compiled loop over rows.

The loop is handed to numba as LLVM instructions, which compile in a small part of the time that Python source takes.
It is a C function of the addresses of two arrays and of the number of rows, and gives the sum of their log-densities.
The arrays, of values and of adjoints, are each (blocks, slots, BLOCK). The slots are the inputs, the outputs and then
the data. From the values of inputs and data, and the adjoints of outputs, it writes the values of outputs and the
adjoints of inputs, and it clears the adjoints that it read.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ipmstats.arrays import Array
from ipmstats.uncertainty.posterior.elementary import IN_ARITHMETIC
from ipmstats.uncertainty.posterior.symbols import Symbol, as_symbol, gradient, in_order, translate

BLOCK = 256  # With slots a constant distance apart, the compiler can see that they do not overlap.

_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(64)
_SIGNATURE = numba.float64(numba.uint64, numba.uint64, numba.uint64)
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_uint64] * 3)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "greater": ">", "equal": "=="}
_INTRINSICS = {"absolute": "llvm.fabs", "sqrt": "llvm.sqrt", "rint": "llvm.rint"}
_LIBRARY = {"expm1": math.expm1, "sinh": math.sinh, "tanh": math.tanh, "arcsinh": math.asinh, "erfc": math.erfc}
_UNITS = 2.0**52  # In a number of this size, the last bit stands for 1.

_compiled: dict[object, Any] = {}


class Loop(NamedTuple):
    """``function`` is a ctypes function, which must be kept for as long as its address is in use."""

    function: Any
    outputs: int
    data: Sequence[Array]

    @property
    def address(self) -> int:
        return ctypes.cast(self.function, ctypes.c_void_p).value or 0


def compile_loop(formula: Callable[..., Sequence[Any]], count: int) -> Loop:
    """``formula`` takes ``count`` inputs, and gives a log-density and then any outputs. Its arrays become the data."""
    inputs = [Symbol("input", value=("values", k)) for k in range(count)]
    density, *outputs = map(as_symbol, formula(*inputs))
    seeds = [Symbol("input", value=("adjoints", count + k)) for k in range(len(outputs))]
    total: Any = sum((seed * output for seed, output in zip(seeds, outputs, strict=True)), density)
    results = [density, *outputs, *gradient(total, inputs)]
    symbols = in_order(results)
    data, number = [x for x in symbols if x.operation == "data"], {x.serial: k for k, x in enumerate(symbols)}
    steps = (
        (x.operation, x.operation == "data" or repr(x.value), *(number[y.serial] for y in x.arguments)) for x in symbols
    )
    key = (count, tuple(number[x.serial] for x in results), *steps)
    if key not in _compiled:
        _compiled[key] = _compile(results, count, data)
    return Loop(_compiled[key].ctypes, len(outputs), [x.value for x in data])


def numpy_loop(function: Callable[..., tuple[Array, Sequence[Array]]], count: int) -> Loop:
    """For a function of arrays that gives the log-density of each row, and its derivatives by the inputs."""

    def loop(values: int, adjoints: int, rows: int) -> float:
        shape = (-(-rows // BLOCK), count, BLOCK)
        inputs, slopes = (
            np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(ctypes.c_double)), shape)
            for address in (values, adjoints)
        )
        with np.errstate(all="ignore"):
            density, found = function(*inputs.swapaxes(0, 1).reshape(count, -1)[:, :rows])
            slopes.swapaxes(0, 1)[:] = np.pad(found, ((0, 0), (0, -rows % BLOCK))).reshape(count, -1, BLOCK)
            return float(density.sum())

    return Loop(_C_FUNCTION(loop), 0, ())


def _compile(results: Sequence[Symbol], inputs: int, data: Sequence[Symbol]) -> Any:
    outputs = len(results) - 1 - inputs
    places = {x.serial: ("values", inputs + outputs + k) for k, x in enumerate(data)}

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pointers = (builder.inttoptr(address, _DOUBLE.as_pointer()) for address in arguments[:2])
        arrays, rows = dict(zip(("values", "adjoints"), pointers, strict=True)), arguments[2]
        total, width = cgutils.alloca_once_value(builder, _DOUBLE(0.0)), _INTEGER(BLOCK)
        with cgutils.for_range(builder, builder.udiv(builder.add(rows, _INTEGER(BLOCK - 1)), width)) as block:
            left = builder.sub(rows, builder.mul(block.index, width))
            start = builder.mul(block.index, _INTEGER((inputs + outputs + len(data)) * BLOCK))
            with cgutils.for_range(builder, builder.select(builder.icmp_signed("<", left, width), left, width)) as row:

                def cell(array: str, slot: int) -> Any:
                    first = builder.gep(arrays[array], [builder.add(start, row.index)], inbounds=True)
                    return builder.gep(first, [_INTEGER(slot * BLOCK)], inbounds=True)

                def load(leaf: Symbol) -> Any:
                    return builder.load(cell(*places.get(leaf.serial, leaf.value)))

                density, *rest = translate(results, _Instructions(context, builder, load))
                for slot, value in enumerate(rest[:outputs], inputs):
                    builder.store(value, cell("values", slot))
                for slot, value in enumerate([*rest[outputs:], *[_DOUBLE(0.0)] * outputs]):
                    builder.store(value, cell("adjoints", slot))
                builder.store(builder.fadd(builder.load(total), density, flags=["reassoc"]), total)
        return builder.load(total)

    body = intrinsic(lambda _, values, adjoints, rows: (_SIGNATURE, generate))
    return numba.cfunc(_SIGNATURE)(lambda values, adjoints, rows: body(values, adjoints, rows))


class _Instructions:
    """Writes the instructions for a symbol, once for each distinct operation and arguments."""

    def __init__(self, context: Any, builder: Any, load: Callable[[Symbol], Any]) -> None:
        self._context, self._builder, self._load = context, builder, load
        self._written: dict[object, Any] = {}

    def __call__(self, symbol: Symbol, *arguments: Any) -> Any:
        if symbol.operation == "written":
            return symbol.value
        if symbol.operation == "number":
            return _DOUBLE(symbol.value)
        if not arguments:
            return self._load(symbol)
        key = (symbol.operation, *(x.get_reference() for x in arguments))
        if key not in self._written:
            self._written[key] = self._write(symbol.operation, *arguments)
        return self._written[key]

    def _write(self, operation: str, *arguments: Any) -> Any:
        builder, x = self._builder, arguments[0]
        if operation in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[operation])(*arguments, flags=["contract"])
        if operation in _COMPARISONS:
            return builder.fcmp_ordered(_COMPARISONS[operation], *arguments)
        if operation in _INTRINSICS:
            return builder.call(builder.module.declare_intrinsic(_INTRINSICS[operation], [_DOUBLE]), [x])
        if operation in _LIBRARY:
            return self._context.get_function(_LIBRARY[operation], numba.float64(numba.float64))(builder, [x])
        if operation == "where":
            return builder.select(*arguments)
        if operation == "negative":
            return builder.fneg(x)
        if operation == "two_to":
            biased = builder.bitcast(builder.fadd(x, _DOUBLE(_UNITS + 1023)), _INTEGER)
            return builder.bitcast(builder.shl(biased, _INTEGER(52)), _DOUBLE)
        if operation == "exponent":
            biased = builder.lshr(builder.bitcast(x, _INTEGER), _INTEGER(52))
            biased = builder.or_(biased, builder.bitcast(_DOUBLE(_UNITS), _INTEGER))
            return builder.fsub(builder.bitcast(biased, _DOUBLE), _DOUBLE(_UNITS + 1023))
        return translate([IN_ARITHMETIC[operation](Symbol("written", value=x))], self)[0]
