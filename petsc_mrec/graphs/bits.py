"""Vectors of signs packed as bits, and the vector instructions on them that Numba does not find by itself.

A set bit is the sign -1. Each function works on one row of a C-contiguous two-dimensional array, whose length is a
multiple of `LANES`, and can be called only from a kernel. They are plain LLVM, so they suit any processor.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
_FLOAT = ir.FloatType()
_BYTE = ir.IntType(8)
_INDEX = ir.IntType(32)
_HALF = ir.VectorType(_FLOAT, LANES // 2)


def _table() -> np.ndarray:
    padded = np.empty(256 * 8 + 8, np.float32)
    table = padded[-padded.ctypes.data % 32 // 4 :][: 256 * 8]  # so that no byte's signs straddle two cache lines
    table[:] = 1.0 - 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little")
    return table


SIGNS = _table()
"""The eight signs of each byte."""


class _Code:
    """What the functions below share while they emit their loops."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.context, self.builder = context, builder
        self.arguments = [
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    def row(self, array: Any, index: Any) -> Any:
        return self.builder.gep(array.data, [self.builder.mul(index, self.builder.extract_value(array.shape, 1))])

    def at(self, pointer: Any, index: Any) -> Any:
        """The address of the eight floats from 8·index on."""
        return self.builder.gep(self.builder.bitcast(pointer, _HALF.as_pointer()), [index])

    def floats(self, pointer: Any, index: Any) -> Any:
        return self.builder.load(self.at(pointer, index), align=4)

    def signs(self, table: Any, code: Any, index: Any) -> Any:
        byte = self.builder.load(self.builder.gep(code, [index]))
        return self.floats(table.data, self.builder.zext(byte, index.type))

    def splat(self, value: Any) -> Any:
        first = self.builder.insert_element(_HALF(None), value, _INDEX(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INDEX, _HALF.count)(None))

    def loop(self, vector: Any, body: Callable[[Any, int], None]) -> None:
        """Call ``body(index, half)`` for each eight floats of a vector, two at a step."""
        length = self.builder.extract_value(vector.shape, 0)
        with cgutils.for_range(self.builder, self.builder.udiv(length, length.type(LANES))) as step:
            for half in range(2):
                body(self.builder.add(self.builder.shl(step.index, length.type(1)), length.type(half)), half)


@intrinsic
def ones(_typing: Any, word: Any) -> Any:
    """How many bits of a 64-bit word are set."""
    return types.int64(types.uint64), lambda _context, builder, _signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def signed_sum(_typing: Any, r: Any, codes: Any, j: Any, table: Any) -> Any:
    """The inner product of the float32 vector r with row j of the bytes `codes`. The `table` is `SIGNS`."""

    def emit(*state: Any) -> Any:
        code = _Code(*state)
        builder, (r, codes, j, table) = code.builder, code.arguments
        sums, row = [cgutils.alloca_once_value(builder, _HALF(None)) for _ in range(2)], code.row(codes, j)

        def body(index: Any, half: int) -> None:
            term = builder.fmul(code.floats(r.data, index), code.signs(table, row, index), flags=["contract"])
            builder.store(builder.fadd(builder.load(sums[half]), term, flags=["contract"]), sums[half])

        code.loop(r, body)
        total = builder.fadd(*map(builder.load, sums))
        for shift in (4, 2, 1):
            turn = ir.VectorType(_INDEX, 8)([lane ^ shift for lane in range(8)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, turn))
        return builder.extract_element(total, _INDEX(0))

    return types.float32(r, codes, types.int64, table), emit


@intrinsic
def add_signs(_typing: Any, r: Any, factor: Any, codes: Any, j: Any, table: Any) -> Any:
    """Add a multiple of row j of `codes` to r."""

    def emit(*state: Any) -> None:
        code = _Code(*state)
        builder, (r, factor, codes, j, table) = code.builder, code.arguments
        row, factors = code.row(codes, j), code.splat(factor)

        def body(index: Any, _half: int) -> None:
            term = builder.fmul(factors, code.signs(table, row, index), flags=["contract"])
            total = builder.fadd(code.floats(r.data, index), term, flags=["contract"])
            builder.store(total, code.at(r.data, index), align=4)

        code.loop(r, body)

    return types.void(r, types.float32, codes, types.int64, table), emit


@intrinsic
def pack_below(_typing: Any, r: Any, level: Any, codes: Any, j: Any) -> Any:
    """Set the bits of row j of `codes` where r is below the level, and clear the others."""

    def emit(*state: Any) -> None:
        code = _Code(*state)
        builder, (r, level, codes, j) = code.builder, code.arguments
        row, levels = code.row(codes, j), code.splat(level)

        def body(index: Any, _half: int) -> None:
            below = builder.fcmp_ordered("<", code.floats(r.data, index), levels)
            builder.store(builder.bitcast(below, _BYTE), builder.gep(row, [index]))

        code.loop(r, body)

    return types.void(r, types.float32, codes, types.int64), emit
