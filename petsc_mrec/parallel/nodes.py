"""Small dense blocks in a kernel, with the unknowns of a node in vector registers.

A *size* is a tuple of zeros, whose length the compiler then knows. An array of unknowns is a vector, or a block of
`LANES` columns in C order; one kernel serves both. It is *tight* if the nodes follow each other, and *wide* if each is
padded to `width` unknowns. Matrices are in single or double precision, by rows, in a flat array with one spare place
at its end. The functions are plain LLVM, so they suit any processor, and can be called only from a kernel.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from .lanes import LANES

Size = tuple[int, ...]
_DOUBLE, _LANE, _INDEX = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_FAST = ["contract"]


def size_of(count: int) -> Size:
    return (0,) * count


def width(count: int) -> int:
    return count + (count in (3, 5, 7))


class _Node(types.Type):
    def __init__(self, count: int, in_lanes: bool) -> None:
        self.count, self.in_lanes = count, in_lanes
        super().__init__(f"petsc_mrec.Node({count}, {in_lanes})")

    @property
    def form(self) -> Any:
        if self.in_lanes:
            return ir.ArrayType(ir.VectorType(_DOUBLE, LANES), self.count)
        return ir.VectorType(_DOUBLE, width(self.count))


@register_model(_Node)
class _NodeModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.form)


class _Emitter:
    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def pointer(self, kind: Any, array: Any, index: Any, stride: int, offset: int, length: int) -> Any:
        """To `length` numbers from ``index * stride + offset`` on."""
        code, data = self.builder, cgutils.create_struct_proxy(kind)(self.context, self.builder, array).data
        place = code.gep(data, [code.add(code.mul(index, _INDEX(stride)), _INDEX(offset))])
        return code.bitcast(place, ir.VectorType(data.type.pointee, length).as_pointer())

    def load(self, *where: Any) -> Any:
        values = self.builder.load(self.pointer(*where), align=4)
        return (
            values if values.type.element == _DOUBLE else self.builder.fpext(values, ir.VectorType(_DOUBLE, where[-1]))
        )

    def resized(self, values: Any, length: int) -> Any:
        """Cut, or padded with zeros."""
        count = values.type.count
        lanes = ir.Constant(ir.VectorType(_LANE, length), [min(lane, count) for lane in range(length)])
        return values if length == count else self.builder.shuffle_vector(values, values.type(None), lanes)

    def spread(self, values: Any, lane: int, length: int) -> Any:
        lanes = ir.Constant(ir.VectorType(_LANE, length), [lane] * length)
        return self.builder.shuffle_vector(values, values.type(None), lanes)

    def plus(self, total: Any, first: Any, second: Any) -> Any:
        product = self.builder.fmul(first, second, flags=_FAST)
        return product if total is None else self.builder.fadd(total, product, flags=_FAST)

    def parts(self, kind: _Node, node: Any) -> list[Any]:
        return [self.builder.extract_value(node, a) for a in range(kind.count)] if kind.in_lanes else [node]

    def whole(self, kind: _Node, parts: list[Any]) -> Any:
        return cgutils.pack_array(self.builder, parts) if kind.in_lanes else parts[0]

    def node(self, kind: _Node, of: Any, array: Any, index: Any, stride: int) -> Any:
        if kind.in_lanes:
            rows = [self.load(of, array, index, stride * LANES, a * LANES, LANES) for a in range(kind.count)]
            return self.whole(kind, rows)
        return self.resized(self.load(of, array, index, stride, 0, stride), width(kind.count))

    def put(self, kind: _Node, of: Any, array: Any, index: Any, stride: int, node: Any) -> None:
        for a, part in enumerate(self.parts(kind, node)):
            where = (stride * LANES, a * LANES, LANES) if kind.in_lanes else (stride, 0, stride)
            pointer, part = self.pointer(of, array, index, *where), self.resized(part, where[-1])
            is_single = pointer.type.pointee.element != _DOUBLE
            self.builder.store(
                self.builder.fptrunc(part, pointer.type.pointee) if is_single else part, pointer, align=4
            )

    def entry(self, of: Any, matrices: Any, index: Any, stride: int, offset: int) -> Any:
        """In every lane."""
        return self.spread(self.load(of, matrices, index, stride, offset, 1), 0, LANES)

    def add_terms(self, totals: list[Any], kind: _Node, node: Any, of: Any, matrices: Any, index: Any) -> list[Any]:
        """Of a matrix times a node, for each of its rows. Those of a vector have yet to be `summed`."""
        rows, columns, parts = len(totals), kind.count, self.parts(kind, node)
        totals, matrix = list(totals), (of, matrices, index)
        for a in range(rows):
            if not kind.in_lanes:
                totals[a] = self.plus(totals[a], self.load(*matrix, rows * columns, a * columns, width(columns)), node)
            for b in range(columns if kind.in_lanes else 0):
                totals[a] = self.plus(totals[a], self.entry(*matrix, rows * columns, a * columns + b), parts[b])
        return totals

    def summed(self, result: _Node, totals: list[Any], columns: int) -> Any:
        if result.in_lanes:
            return self.whole(result, totals)
        code, node = self.builder, None
        for b in range(columns):  # a sum of the transpose's rows, which keeps to whole registers
            column = result.form(None)
            for a, total in enumerate(totals):
                column = code.insert_element(column, code.extract_element(total, _LANE(b)), _LANE(a))
            node = column if node is None else code.fadd(node, column, flags=_FAST)
        return node


def _emitting(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        result = emit(_Emitter(context, builder), *given)
        return context.get_dummy_value() if result is None else result

    return generate


def _reading(array: Any, size: Any, stride: int) -> Any:
    kind = _Node(len(size), array.ndim == 2)
    return kind(array, types.uint64, size), _emitting(lambda e, x, i, _: e.node(kind, array, x, i, stride))


def _writing(array: Any, node: _Node, stride: int) -> Any:
    return types.void(array, types.uint64, node), _emitting(lambda e, x, i, y: e.put(node, array, x, i, stride, y))


@intrinsic
def tight(_typing: Any, array: Any, _index: Any, size: Any) -> Any:
    """A node of a tight array."""
    return _reading(array, size, len(size))


@intrinsic
def wide(_typing: Any, array: Any, _index: Any, size: Any) -> Any:
    """A node of a wide array."""
    return _reading(array, size, width(len(size)))


@intrinsic
def put_tight(_typing: Any, array: Any, _index: Any, node: Any) -> Any:
    return _writing(array, node, node.count)


@intrinsic
def put_wide(_typing: Any, array: Any, _index: Any, node: Any) -> Any:
    return _writing(array, node, width(node.count))


@intrinsic
def entries(_typing: Any, rows: Any, columns: Any) -> Any:
    """The size of a matrix as one node."""
    kind = types.UniTuple(types.int64, len(rows) * len(columns))
    return kind(rows, columns), lambda context, *_: context.get_constant_null(kind)


def _scaling(e: _Emitter, kind: _Node, totals: list[Any], factor: Any, node: Any) -> Any:
    parts = e.parts(kind, node)
    factors = e.spread(e.builder.insert_element(parts[0].type(None), factor, _LANE(0)), 0, parts[0].type.count)
    return e.whole(kind, [e.plus(total, factors, part) for total, part in zip(totals, parts, strict=False)])


@intrinsic
def scaled(_typing: Any, _factor: Any, node: Any) -> Any:
    """factor · node."""
    return node(types.float64, node), _emitting(lambda e, f, y: _scaling(e, node, [None] * node.count, f, y))


@intrinsic
def added(_typing: Any, node: Any, _factor: Any, _other: Any) -> Any:
    """node + factor · other."""
    return node(node, types.float64, node), _emitting(lambda e, x, f, y: _scaling(e, node, e.parts(node, x), f, y))


@intrinsic
def product(_typing: Any, matrices: Any, _index: Any, node: Any, rows: Any) -> Any:
    """One of the matrices, which have so many rows, times a node."""
    result = _Node(len(rows), node.in_lanes)

    def emit(e: _Emitter, M: Any, p: Any, x: Any, _: Any) -> Any:
        return e.summed(result, e.add_terms([None] * len(rows), node, x, matrices, M, p), node.count)

    return result(matrices, types.uint64, node, rows), _emitting(emit)


@intrinsic
def transposed_product(_typing: Any, matrices: Any, _index: Any, node: Any, columns: Any) -> Any:
    """The transpose of one of the matrices, which have so many columns, times a node."""
    result, rows, count = _Node(len(columns), node.in_lanes), node.count, len(columns)

    def emit(e: _Emitter, M: Any, p: Any, x: Any, _: Any) -> Any:
        matrix, parts = (matrices, M, p, rows * count), e.parts(node, x)
        totals = [None] * (count if node.in_lanes else 1)
        for a in range(rows):
            if not node.in_lanes:
                totals[0] = e.plus(totals[0], e.load(*matrix, a * count, width(count)), e.spread(x, a, width(count)))
            for b in range(count if node.in_lanes else 0):
                totals[b] = e.plus(totals[b], e.entry(*matrix, a * count + b), parts[a])
        return e.whole(result, totals)

    return result(matrices, types.uint64, node, columns), _emitting(emit)


@intrinsic
def row_product(_typing: Any, matrices: Any, ends: Any, _first: Any, _last: Any, array: Any, size: Any) -> Any:
    """The sum, for p from first up to last, of the square matrix p times the node ends[p] of a wide array."""
    kind = _Node(len(size), array.ndim == 2)

    def emit(e: _Emitter, M: Any, names: Any, first: Any, last: Any, x: Any, _: Any) -> Any:
        code, zero = e.builder, ir.VectorType(_DOUBLE, LANES if kind.in_lanes else width(kind.count))(None)
        totals = [cgutils.alloca_once_value(code, zero) for _ in range(kind.count)]
        data = cgutils.create_struct_proxy(ends)(e.context, code, names).data
        with cgutils.for_range(code, last, start=first) as loop:
            j = code.zext(code.load(code.gep(data, [loop.index])), _INDEX)
            node = e.node(kind, array, x, j, width(kind.count))
            sums = e.add_terms(list(map(code.load, totals)), kind, node, matrices, M, loop.index)
            for total, value in zip(totals, sums, strict=True):
                code.store(value, total)
        return e.summed(kind, list(map(code.load, totals)), kind.count)

    return kind(matrices, ends, types.uint64, types.uint64, array, size), _emitting(emit)
