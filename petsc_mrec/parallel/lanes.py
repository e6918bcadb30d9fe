"""One kernel for a vector and for a block: a row of a block with `LANES` columns is held in a vector register.

The functions take a row of either, and can be called only from a kernel. They are plain LLVM, so they suit any
processor. A block must be in C order.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Row(types.Type):
    def __init__(self) -> None:
        super().__init__("petsc_mrec.Row")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = cgutils.create_struct_proxy(kind)(context, builder, array).data
    return builder.gep(data if kind.ndim == 1 else builder.bitcast(data, _VECTOR.as_pointer()), [index])


def _spread(builder: Any, value: Any, like: Any) -> Any:
    if value.type == like:
        return value
    first = builder.insert_element(_VECTOR(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


@intrinsic
def at(_typing: Any, array: Any, _index: Any) -> Any:
    """array[index]."""

    def emit(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, array, *given), align=8)

    if array.layout != "C":
        return None
    return (types.float64 if array.ndim == 1 else _Row())(array, types.uint64), emit


@intrinsic
def put(_typing: Any, array: Any, _index: Any, row: Any) -> Any:
    """array[index] = row, which may be a number."""

    def emit(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        address = _address(context, builder, array, *given[:2])
        builder.store(_spread(builder, given[2], address.type.pointee), address, align=8)
        return context.get_dummy_value()

    return (types.void(array, types.uint64, row), emit) if array.layout == "C" else None


@intrinsic
def times(_typing: Any, _factor: Any, row: Any) -> Any:
    """factor · row."""

    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.fmul(_spread(builder, given[0], given[1].type), given[1], flags=["contract"])

    return row(types.float64, row), emit


def _sum(builder: Any, row: Any, factor: Any, other: Any) -> Any:
    product = builder.fmul(_spread(builder, factor, other.type), other, flags=["contract"])
    return builder.fadd(row, product, flags=["contract"])


@intrinsic
def plus(_typing: Any, row: Any, _factor: Any, _other: Any) -> Any:
    """row + factor · other."""
    return row(row, types.float64, row), lambda _context, builder, _signature, given: _sum(builder, *given)


@intrinsic
def add(_typing: Any, array: Any, _index: Any, _factor: Any, row: Any) -> Any:
    """array[index] += factor · row."""

    def emit(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        address = _address(context, builder, array, *given[:2])
        builder.store(_sum(builder, builder.load(address, align=8), *given[2:]), address, align=8)
        return context.get_dummy_value()

    return (types.void(array, types.uint64, types.float64, row), emit) if array.layout == "C" else None
