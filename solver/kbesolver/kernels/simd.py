"""A Numba value type: one complex tile of a matrix per SIMD lane, the lanes running over time.

LLVM does not vectorise these loops well on its own, so the vectors are spelled out. A `Block`
is vectors of 32 bytes, the real and imaginary part of each entry of the tile; LLVM splits them
on narrower hardware. Tiles are 2 x 2 for an even number of orbitals and else 1 x 1. A kernel learns
which from the length of the tuple `tile`, and loops over the tiles of larger matrices.

In memory a row is either planes, of shape (n, n, 2, points), or packed, one block after another.
Lanes never mix except in `total`, so a result does not depend on how the columns were shared
among ranks.
"""

import operator
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from kbesolver.kernels.planes import CACHE_LINE, VECTOR_BYTES

Pair = tuple[Any, Any]  # real and imaginary vector
Entries = list[Pair]


class Block(types.Type):
    def __init__(self, real: Any, side: int) -> None:
        self.real, self.side, self.planes = real, side, 2 * side**2
        self.lanes = 8 * VECTOR_BYTES // real.bitwidth
        self.vector = ir.VectorType(
            ir.DoubleType() if real.bitwidth == 64 else ir.FloatType(), self.lanes
        )
        super().__init__(name=f"Block[{real}, {side}]")


@register_model(Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: Block) -> None:
        super().__init__(manager, block, ir.ArrayType(block.vector, block.planes))


_INT32 = ir.IntType(32)
_PLACE = (types.intp,) * 3  # the first row and column of a tile, and an index along the planes


class _Emitter:
    """Writes the instructions for one operation on blocks."""

    def __init__(self, context: Any, builder: Any, block: Block) -> None:
        self.context, self.build, self.block = context, builder, block

    def join(self, vectors: list[Any]) -> Any:
        return cgutils.pack_array(self.build, vectors)

    def split(self, value: Any) -> list[Any]:
        return [self.build.extract_value(value, plane) for plane in range(self.block.planes)]

    def entries(self, value: Any) -> Entries:
        vectors = self.split(value)
        return list(zip(vectors[::2], vectors[1::2], strict=True))

    def matrix(self, entries: Entries) -> Any:
        return self.join([part for entry in entries for part in entry])

    def shuffle(self, vector: Any, order: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(_INT32, len(order)), order)
        return self.build.shuffle_vector(vector, vector, mask)

    def spread(self, scalar: Any) -> Any:
        first = self.build.insert_element(self.block.vector(None), scalar, _INT32(0))
        return self.shuffle(first, [0] * self.block.lanes)

    def number(self, kind: Any, value: Any) -> Pair:
        value = self.context.cast(self.build, value, kind, types.complex128)
        return tuple(self.spread(self.build.extract_value(value, part)) for part in (0, 1))

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        vector = self.block.vector
        name = f"llvm.fmuladd.v{self.block.lanes}f{self.block.real.bitwidth}"
        signature = ir.FunctionType(vector, [vector] * 3)
        function = cgutils.get_or_insert_function(self.build.module, signature, name)
        return self.build.call(function, [a, b, c])

    def product(self, a: Pair, b: Pair, plus: Pair | None = None) -> Pair:
        if plus is None:
            real, imag = self.build.fmul(a[0], b[0]), self.build.fmul(a[0], b[1])
        else:
            real, imag = self.fma(a[0], b[0], plus[0]), self.fma(a[0], b[1], plus[1])
        return self.fma(self.build.fneg(a[1]), b[1], real), self.fma(a[1], b[0], imag)

    def negate(self, a: Pair) -> Pair:
        return self.build.fneg(a[0]), self.build.fneg(a[1])

    def conjugate(self, a: Pair) -> Pair:
        return a[0], self.build.fneg(a[1])

    def _array(self, kind: Any, value: Any) -> Any:
        return self.context.make_array(kind)(self.context, self.build, value)

    def in_planes(self, kind: Any, value: Any, a: Any, b: Any, index: Any) -> list[Any]:
        """Where the planes of the tile at (a, b) start, in an array (n, n, 2, points)."""
        build, array = self.build, self._array(kind, value)
        size, points = (build.extract_value(array.shape, axis) for axis in (1, kind.ndim - 1))
        first = build.mul(build.add(build.mul(a, size), b), index.type(2))
        corner = build.gep(array.data, [build.add(build.mul(first, points), index)], inbounds=True)
        planes = (
            build.add(build.mul(size, index.type(2 * i)), index.type(column))
            for i in range(self.block.side)
            for column in range(2 * self.block.side)
        )
        return [build.gep(corner, [build.mul(plane, points)], inbounds=True) for plane in planes]

    def in_pool(self, kind: Any, value: Any, index: Any) -> list[Any]:
        start = self.build.gep(self._array(kind, value).data, [index])
        offsets = (index.type(plane * self.block.lanes) for plane in range(self.block.planes))
        return [self.build.gep(start, [offset]) for offset in offsets]

    def read(self, addresses: list[Any]) -> Any:
        return self.join([self.build.load(self.as_vector(at), align=4) for at in addresses])

    def write(self, value: Any, addresses: list[Any]) -> None:
        for vector, address in zip(self.split(value), addresses, strict=True):
            self.build.store(vector, self.as_vector(address), align=4)

    def fetch(self, addresses: list[Any]) -> None:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(self.build.module, signature, "llvm.prefetch.p0")
        for address in addresses:
            pointer = self.build.bitcast(address, cgutils.voidptr_t)
            self.build.call(function, [pointer, _INT32(0), _INT32(2), _INT32(1)])

    def as_vector(self, address: Any) -> Any:
        return self.build.bitcast(address, self.block.vector.as_pointer())


def _operation(result: Any, arguments: tuple[Any, ...], block: Block, emit: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value = emit(_Emitter(context, builder, block), *values)
        return context.get_dummy_value() if result is types.void else value

    return result(*arguments), generate


@intrinsic
def zero(_: Any, tile: Any, like: Any) -> Any:
    """The zero block in the precision of an array."""
    block = Block(like.dtype, len(tile))
    zeros = [block.vector(None)] * block.planes
    return _operation(block, (tile, like), block, lambda e, *_: e.join(zeros))


@intrinsic
def constant(_: Any, tile: Any, matrix: Any, a: Any, b: Any) -> Any:
    """A tile of a contiguous complex matrix, in every lane."""
    block = Block(types.float64, len(tile))

    def emit(e: _Emitter, _: Any, array: Any, row: Any, column: Any) -> Any:
        held = e.context.make_array(matrix)(e.context, e.build, array)
        size, entries = e.build.extract_value(held.shape, 1), []
        for i, j in product(range(block.side), repeat=2):
            start = e.build.mul(e.build.add(row, row.type(i)), size)
            address = e.build.gep(held.data, [e.build.add(start, e.build.add(column, row.type(j)))])
            entries.append(e.number(types.complex128, e.build.load(address)))
        return e.matrix(entries)

    return _operation(block, (tile, matrix, *_PLACE[:2]), block, emit)


@intrinsic
def load(_: Any, tile: Any, row: Any, a: Any, b: Any, index: Any) -> Any:
    """The tiles at (a, b) from `index` on."""
    block = Block(row.dtype, len(tile))

    def emit(e: _Emitter, _: Any, *place: Any) -> Any:
        return e.read(e.in_planes(row, *place))

    return _operation(block, (tile, row, *_PLACE), block, emit)


@intrinsic
def store(_: Any, row: Any, a: Any, b: Any, index: Any, block: Any) -> Any:
    def emit(e: _Emitter, *values: Any) -> None:
        e.write(values[-1], e.in_planes(row, *values[:-1]))

    return _operation(types.void, (row, *_PLACE, block), block, emit)


@intrinsic
def pick(_: Any, tile: Any, row: Any, a: Any, b: Any, index: Any) -> Any:
    """The one tile at `index`, in every lane."""
    block = Block(row.dtype, len(tile))

    def emit(e: _Emitter, _: Any, *place: Any) -> Any:
        return e.join([e.spread(e.build.load(at)) for at in e.in_planes(row, *place)])

    return _operation(block, (tile, row, *_PLACE), block, emit)


@intrinsic
def put(_: Any, row: Any, a: Any, b: Any, index: Any, block: Any) -> Any:
    """Write the first lane at `index`."""

    def emit(e: _Emitter, *values: Any) -> None:
        addresses = e.in_planes(row, *values[:-1])
        for vector, address in zip(e.split(values[-1]), addresses, strict=True):
            e.build.store(e.build.extract_element(vector, _INT32(0)), address)

    return _operation(types.void, (row, *_PLACE, block), block, emit)


@intrinsic
def prefetch(_: Any, tile: Any, row: Any, a: Any, b: Any, index: Any) -> Any:
    """Start moving a block into the L2 cache. An index past the end is harmless."""

    def emit(e: _Emitter, _: Any, *place: Any) -> None:
        e.fetch(e.in_planes(row, *place))

    return _operation(types.void, (tile, row, *_PLACE), Block(row.dtype, len(tile)), emit)


@intrinsic
def load_packed(_: Any, tile: Any, pool: Any, at: Any) -> Any:
    block = Block(pool.dtype, len(tile))

    def emit(e: _Emitter, _: Any, *place: Any) -> Any:
        return e.read(e.in_pool(pool, *place))

    return _operation(block, (tile, pool, types.intp), block, emit)


@intrinsic
def store_packed(_: Any, pool: Any, at: Any, block: Any) -> Any:
    def emit(e: _Emitter, array: Any, index: Any, value: Any) -> None:
        e.write(value, e.in_pool(pool, array, index))

    return _operation(types.void, (pool, types.intp, block), block, emit)


@intrinsic
def prefetch_packed(_: Any, tile: Any, pool: Any, at: Any) -> Any:
    def emit(e: _Emitter, _: Any, *place: Any) -> None:
        e.fetch(e.in_pool(pool, *place)[:: CACHE_LINE // VECTOR_BYTES])

    return _operation(types.void, (tile, pool, types.intp), Block(pool.dtype, len(tile)), emit)


@intrinsic
def total(_: Any, block: Any) -> Any:
    """The sum over lanes, in every lane."""

    def emit(e: _Emitter, value: Any) -> Any:
        vectors, distance = e.split(value), block.lanes // 2
        while distance:
            partner = [lane ^ distance for lane in range(block.lanes)]
            vectors = [e.build.fadd(v, e.shuffle(v, partner)) for v in vectors]
            distance //= 2
        return e.join(vectors)

    return _operation(block, (block,), block, emit)


@intrinsic
def mul_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a @ b + c."""

    def emit(e: _Emitter, *values: Any) -> Any:
        left, right, result = map(e.entries, values)
        if a.side == 1:  # a long sum would wait for each of its two multiplications in turn
            return e.join(list(map(e.build.fadd, e.product(*left, *right), *result, strict=True)))
        for inner, row, column in product(range(a.side), repeat=3):
            factors = left[a.side * row + inner], right[a.side * inner + column]
            result[a.side * row + column] = e.product(*factors, result[a.side * row + column])
        return e.matrix(result)

    return _operation(a, (a, b, c), a, emit)


@intrinsic
def scale_add(_: Any, factor: Any, b: Any, c: Any) -> Any:
    """factor b + c, for a real or a complex number."""

    def emit(e: _Emitter, number: Any, right: Any, plus: Any) -> Any:
        if factor == types.float64:
            return e.join(
                list(
                    map(
                        partial(e.fma, e.spread(number)),
                        e.split(right),
                        e.split(plus),
                        strict=False,
                    )
                )
            )
        times = partial(e.product, e.number(factor, number))
        return e.matrix(list(map(times, e.entries(right), e.entries(plus), strict=False)))

    return _operation(b, (factor, b, c), b, emit)


@intrinsic
def weigh(_: Any, weights: Any, index: Any, block: Any) -> Any:
    """Each lane times its own real weight, from weights[index] on."""

    def emit(e: _Emitter, array: Any, at: Any, value: Any) -> Any:
        factors = e.build.load(e.as_vector(e.in_pool(weights, array, at)[0]), align=4)
        return e.join([e.build.fmul(factors, vector) for vector in e.split(value)])

    return _operation(block, (weights, types.intp, block), block, emit)


@intrinsic
def flip(_: Any, block: Any) -> Any:
    """-a+, which turns the tile (a, b) of G(t, t') into the tile (b, a) of G(t', t)."""

    def emit(e: _Emitter, value: Any) -> Any:
        entries, side = e.entries(value), block.side
        transposed = (entries[side * j + i] for i, j in product(range(side), repeat=2))
        return e.matrix([e.negate(e.conjugate(entry)) for entry in transposed])

    return _operation(block, (block,), block, emit)


@intrinsic
def mirror(_: Any, block: Any) -> Any:
    """sigma_y conj(a) sigma_y, which turns G^< into G^> where two orbitals have that symmetry."""

    def emit(e: _Emitter, value: Any) -> Any:
        entries = enumerate(reversed(e.entries(value)))
        return e.matrix(
            [e.conjugate(e.negate(x) if place in (1, 2) else x) for place, x in entries]
        )

    return _operation(block, (block,), block, emit)


def _define_elementwise(python_operator: Callable[..., Any], instruction: str) -> None:
    @type_callable(python_operator)
    def infer(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Block) and a == b else None

    @lower_builtin(python_operator, Block, Block)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        e = _Emitter(context, builder, signature.return_type)
        return e.join(list(map(getattr(builder, instruction), *map(e.split, values), strict=False)))


_define_elementwise(operator.add, "fadd")
_define_elementwise(operator.sub, "fsub")
