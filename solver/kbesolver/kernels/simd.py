"""A Numba value type: one complex 2x2 matrix per SIMD lane, the lanes running over time.

LLVM does not vectorise these loops well on its own, so the vectors are spelled out. A `Block`
is 8 vectors of 64 bytes: real and imaginary part of the entries 00, 01, 10, 11. LLVM splits
them on narrower hardware. In memory a row is either 8 planes, shape (8, points), or packed,
one block after another. Lanes never mix except in `total`, so a result does not depend on how
the columns were shared among ranks.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Pair = tuple[Any, Any]  # real and imaginary vector
Entries = list[Pair]


class Block(types.Type):
    def __init__(self, real: Any) -> None:
        self.real = real
        self.lanes = 512 // real.bitwidth
        self.vector = ir.VectorType(
            ir.DoubleType() if real.bitwidth == 64 else ir.FloatType(), self.lanes
        )
        super().__init__(name=f"Block[{real}]")


@register_model(Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: Block) -> None:
        super().__init__(manager, block, ir.ArrayType(block.vector, 8))


DOUBLE = Block(types.float64)
_INT32 = ir.IntType(32)


class _Emitter:
    """Writes the instructions for one operation on blocks."""

    def __init__(self, context: Any, builder: Any, block: Block) -> None:
        self.context, self.build, self.block = context, builder, block

    def join(self, vectors: list[Any]) -> Any:
        return cgutils.pack_array(self.build, vectors)

    def split(self, value: Any) -> list[Any]:
        return [self.build.extract_value(value, plane) for plane in range(8)]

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

    def addresses(self, kind: Any, value: Any, index: Any) -> list[Any]:
        """Where the 8 planes start: a 2-D array holds planes, a 1-D array packed blocks."""
        array = self.context.make_array(kind)(self.context, self.build, value)
        if kind.ndim == 2:
            stride = self.build.extract_value(array.shape, 1)
        else:
            stride = index.type(self.block.lanes)
        start = self.build.gep(array.data, [index])
        return [self.build.gep(start, [self.build.mul(stride, index.type(p))]) for p in range(8)]

    def as_vector(self, address: Any) -> Any:
        return self.build.bitcast(address, self.block.vector.as_pointer())


def _operation(result: Any, arguments: tuple[Any, ...], block: Block, emit: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value = emit(_Emitter(context, builder, block), *values)
        return context.get_dummy_value() if result is types.void else value

    return result(*arguments), generate


@intrinsic
def zero(_: Any, like: Any) -> Any:
    """The zero block in the precision of an array."""
    block = Block(like.dtype)
    return _operation(block, (like,), block, lambda e, _: e.join([block.vector(None)] * 8))


@intrinsic
def matrix(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """[[a, b], [c, d]] in every lane."""

    def emit(e: _Emitter, *values: Any) -> Any:
        return e.matrix([e.number(*pair) for pair in zip((a, b, c, d), values, strict=True)])

    return _operation(DOUBLE, (a, b, c, d), DOUBLE, emit)


@intrinsic
def load(_: Any, row: Any, index: Any) -> Any:
    """The matrices from `index` on."""
    block = Block(row.dtype)

    def emit(e: _Emitter, array: Any, at: Any) -> Any:
        return e.join([e.build.load(e.as_vector(p), align=4) for p in e.addresses(row, array, at)])

    return _operation(block, (row, types.intp), block, emit)


@intrinsic
def store(_: Any, row: Any, index: Any, block: Any) -> Any:
    def emit(e: _Emitter, array: Any, at: Any, value: Any) -> None:
        for vector, address in zip(e.split(value), e.addresses(row, array, at), strict=True):
            e.build.store(vector, e.as_vector(address), align=4)

    return _operation(types.void, (row, types.intp, block), block, emit)


@intrinsic
def pick(_: Any, row: Any, index: Any) -> Any:
    """The one matrix at `index`, in every lane."""
    block = Block(row.dtype)

    def emit(e: _Emitter, array: Any, at: Any) -> Any:
        return e.join([e.spread(e.build.load(p)) for p in e.addresses(row, array, at)])

    return _operation(block, (row, types.intp), block, emit)


@intrinsic
def put(_: Any, row: Any, index: Any, block: Any) -> Any:
    """Write the first lane at `index`."""

    def emit(e: _Emitter, array: Any, at: Any, value: Any) -> None:
        for vector, address in zip(e.split(value), e.addresses(row, array, at), strict=True):
            e.build.store(e.build.extract_element(vector, _INT32(0)), address)

    return _operation(types.void, (row, types.intp, block), block, emit)


@intrinsic
def prefetch(_: Any, packed: Any, index: Any) -> Any:
    """Start moving a block into the L2 cache. An index past the end is harmless."""

    def emit(e: _Emitter, array: Any, at: Any) -> None:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(e.build.module, signature, "llvm.prefetch.p0")
        for address in e.addresses(packed, array, at):
            pointer = e.build.bitcast(address, cgutils.voidptr_t)
            e.build.call(function, [pointer, _INT32(0), _INT32(2), _INT32(1)])

    return _operation(types.void, (packed, types.intp), Block(packed.dtype), emit)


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
        for inner in (0, 1):
            for entry in range(4):
                row, column = divmod(entry, 2)
                factors = left[2 * row + inner], right[2 * inner + column]
                result[entry] = e.product(*factors, result[entry])
        return e.matrix(result)

    return _operation(a, (a, b, c), a, emit)


@intrinsic
def scale_rows_add(_: Any, top: Any, bottom: Any, b: Any, c: Any) -> Any:
    """diag(top, bottom) @ b + c, for two real or two complex numbers."""

    def emit(e: _Emitter, upper: Any, lower: Any, right: Any, plus: Any) -> Any:
        if top == types.float64:
            factors = [e.spread(upper)] * 4 + [e.spread(lower)] * 4
            return e.join(list(map(e.fma, factors, e.split(right), e.split(plus))))
        numbers = [e.number(top, upper)] * 2 + [e.number(bottom, lower)] * 2
        return e.matrix(list(map(e.product, numbers, e.entries(right), e.entries(plus))))

    return _operation(b, (top, bottom, b, c), b, emit)


@intrinsic
def weigh(_: Any, weights: Any, index: Any, block: Any) -> Any:
    """Each lane times its own real weight, from weights[index] on."""

    def emit(e: _Emitter, array: Any, at: Any, value: Any) -> Any:
        factors = e.build.load(e.as_vector(e.addresses(weights, array, at)[0]), align=4)
        return e.join([e.build.fmul(factors, vector) for vector in e.split(value)])

    return _operation(block, (weights, types.intp, block), block, emit)


def _determinant(e: _Emitter, value: Any) -> Pair:
    a, b, c, d = e.entries(value)
    return e.product(e.negate(b), c, e.product(a, d))


@intrinsic
def det_times(_: Any, a: Any, b: Any) -> Any:
    """det(a) b."""

    def emit(e: _Emitter, left: Any, right: Any) -> Any:
        determinant = _determinant(e, left)
        return e.matrix([e.product(determinant, entry) for entry in e.entries(right)])

    return _operation(a, (a, b), a, emit)


@intrinsic
def inverse(_: Any, block: Any) -> Any:
    def emit(e: _Emitter, value: Any) -> Any:
        real, imag = _determinant(e, value)
        norm = e.fma(real, real, e.build.fmul(imag, imag))
        scale = e.conjugate((e.build.fdiv(real, norm), e.build.fdiv(imag, norm)))
        a, b, c, d = e.entries(value)
        return e.matrix([e.product(scale, x) for x in (d, e.negate(b), e.negate(c), a)])

    return _operation(block, (block,), block, emit)


@intrinsic
def flip(_: Any, block: Any) -> Any:
    """-a+, which turns G(t, t') into G(t', t)."""

    def emit(e: _Emitter, value: Any) -> Any:
        a, b, c, d = e.entries(value)
        return e.matrix([e.negate(e.conjugate(x)) for x in (a, c, b, d)])

    return _operation(block, (block,), block, emit)


@intrinsic
def mirror(_: Any, block: Any) -> Any:
    """sigma_y conj(a) sigma_y, the adjugate of a+. At equal hoppings it turns G^< into G^>."""

    def emit(e: _Emitter, value: Any) -> Any:
        a, b, c, d = e.entries(value)
        return e.matrix([e.conjugate(x) for x in (d, e.negate(c), e.negate(b), a)])

    return _operation(block, (block,), block, emit)


def _define_elementwise(python_operator: Callable[..., Any], instruction: str) -> None:
    @type_callable(python_operator)
    def infer(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Block) and a == b else None

    @lower_builtin(python_operator, Block, Block)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        e = _Emitter(context, builder, signature.return_type)
        return e.join(list(map(getattr(builder, instruction), *map(e.split, values))))


_define_elementwise(operator.add, "fadd")
_define_elementwise(operator.sub, "fsub")
