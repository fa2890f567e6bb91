"""Operations on one 8 x 8 tile, emitted as LLVM vector instructions for whatever CPU numba targets.

Tiles are row-major and named by their address, so a compiled loop treats its own rows and those in a receive buffer
alike. The argument `like` is any array of the tiles' element type.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

TILE = 8
_INT = ir.IntType(32)


class _Tiles:
    """Emits vector code on the rows of tiles."""

    def __init__(self, builder: Any, element: Any) -> None:
        self.builder, self.element, self.vector = builder, element, ir.VectorType(element, TILE)

    def _pointer(self, address: Any, kind: Any, index: int) -> Any:
        return self.builder.gep(self.builder.inttoptr(address, kind.as_pointer()), [_INT(index)], source_etype=kind)

    def rows(self, address: Any) -> list[Any]:
        return [self.builder.load(self._pointer(address, self.vector, i), align=4) for i in range(TILE)]

    def store(self, address: Any, index: int, row: Any) -> None:
        self.builder.store(row, self._pointer(address, self.vector, index), align=4)

    def shuffle(self, first: Any, second: Any, picks: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(picks)), picks))

    def splat(self, value: Any) -> Any:
        if value.type != self.element:
            value = self.builder.fptrunc(value, self.element)
        single = self.builder.insert_element(ir.Constant(self.vector, None), value, _INT(0))
        return self.shuffle(single, single, [0] * TILE)

    def splat_entry(self, address: Any, index: int) -> Any:
        return self.splat(self.builder.load(self._pointer(address, self.element, index)))

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    def transposed(self, rows: list[Any]) -> list[Any]:
        """Three rounds of interleaving, each of which is one instruction a row on AVX."""
        for pairs, low, high in (
            (((0, 1), (2, 3), (4, 5), (6, 7)), [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
            (((0, 2), (1, 3), (4, 6), (5, 7)), [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        ):
            rows = [self.shuffle(rows[i], rows[j], picks) for i, j in pairs for picks in (low, high)]
        halves = ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])
        return [self.shuffle(rows[i], rows[i + 4], picks) for picks in halves for i in range(4)]


def _on_tiles(result: Any, like: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(_Tiles(builder, context.get_value_type(like.dtype)), *values[1:]) or context.get_dummy_value()

    return result(like, *arguments), generate


@intrinsic
def multiply_add(context: Any, like: Any, c: Any, a: Any, b: Any) -> Any:
    """C += A B."""

    def emit(tiles: _Tiles, c: Any, a: Any, b: Any) -> None:
        sums = tiles.rows(c)
        for k, row in enumerate(tiles.rows(b)):
            sums = [tiles.fma(tiles.splat_entry(a, TILE * i + k), row, sums[i]) for i in range(TILE)]
        for i, row in enumerate(sums):
            tiles.store(c, i, row)

    return _on_tiles(types.void, like, (types.int64,) * 3, emit)


@intrinsic
def add_scaled(context: Any, like: Any, c: Any, weight: Any, a: Any) -> Any:
    """C += weight A."""

    def emit(tiles: _Tiles, c: Any, weight: Any, a: Any) -> None:
        for i, (old, row) in enumerate(zip(tiles.rows(c), tiles.rows(a), strict=True)):
            tiles.store(c, i, tiles.fma(tiles.splat(weight), row, old))

    return _on_tiles(types.void, like, (types.int64, types.float64, types.int64), emit)


@intrinsic
def scale_rows(context: Any, like: Any, c: Any, factors: Any) -> Any:
    """Multiply each row of C by one of the eight numbers at `factors`, and return the sum of C's squares."""

    def emit(tiles: _Tiles, c: Any, factors: Any) -> Any:
        builder, sums = tiles.builder, [ir.Constant(tiles.vector, None)] * 2
        for i, old in enumerate(tiles.rows(c)):
            row = builder.fmul(old, tiles.splat_entry(factors, i))
            tiles.store(c, i, row)
            sums[i % 2] = tiles.fma(row, row, sums[i % 2])
        total = builder.fadd(*sums)
        for half in (4, 2, 1):
            parts = [tiles.shuffle(total, total, list(range(start, start + half))) for start in (0, half)]
            total = builder.fadd(*parts)
        return builder.extract_element(total, _INT(0))

    return _on_tiles(like.dtype, like, (types.int64,) * 2, emit)


@intrinsic
def clear(context: Any, like: Any, c: Any) -> Any:
    """C = 0."""

    def emit(tiles: _Tiles, c: Any) -> None:
        for i in range(TILE):
            tiles.store(c, i, ir.Constant(tiles.vector, None))

    return _on_tiles(types.void, like, (types.int64,), emit)


@intrinsic
def copy(context: Any, like: Any, c: Any, a: Any) -> Any:
    """C = A."""

    def emit(tiles: _Tiles, c: Any, a: Any) -> None:
        for i, row in enumerate(tiles.rows(a)):
            tiles.store(c, i, row)

    return _on_tiles(types.void, like, (types.int64,) * 2, emit)


@intrinsic
def transpose(context: Any, like: Any, c: Any, a: Any) -> Any:
    """C = Aᵀ."""

    def emit(tiles: _Tiles, c: Any, a: Any) -> None:
        for i, row in enumerate(tiles.transposed(tiles.rows(a))):
            tiles.store(c, i, row)

    return _on_tiles(types.void, like, (types.int64,) * 2, emit)


@intrinsic
def prefetch(context: Any, like: Any, a: Any) -> Any:
    """Start moving a tile into the cache."""

    def emit(tiles: _Tiles, a: Any) -> None:
        builder, pointer = tiles.builder, ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, TILE * like.dtype.bitwidth, 64):
            builder.call(function, [builder.inttoptr(builder.add(a, a.type(line)), pointer), _INT(0), _INT(3), _INT(1)])

    return _on_tiles(types.void, like, (types.int64,), emit)


@intrinsic
def as_pointer(context: Any, address: Any) -> Any:
    """The pointer that `numba.carray` needs to view memory at `address`."""
    return types.voidptr(types.int64), lambda context, builder, _, values: builder.inttoptr(*values, cgutils.voidptr_t)


@intrinsic
def size_class(context: Any, norm: Any) -> Any:
    """The class, 1 to 1024, of a norm: its exponent and two more bits, rounded up. There are four to an octave."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.and_(builder.lshr(builder.bitcast(values[0], _INT), _INT(21)), _INT(1023))
        return builder.add(bits, _INT(1))

    return types.int32(types.float32), generate
