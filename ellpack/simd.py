"""Operations on one 8 x 8 tile, emitted as LLVM vector instructions for whatever CPU numba targets.

In memory, tiles are row-major and named by their address, so a compiled loop treats its own rows and those of other
ranks alike. Between `load` and `store` a tile is a value, which stays in registers. The argument `like` is any array
of the tiles' element type.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # its stubs do not know that a caller leaves out the first argument
uint64: Any = types.uint64  # an index of this type is not tested for being negative

TILE = 8
GROUP = 8  # tile rows that are formed together: the bits of a byte
PAGE = 1 << 16  # bytes
_BYTE, _INT, _LONG, _FLOAT = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.FloatType()
_BYTES, _INTS = ir.VectorType(_BYTE, 64), ir.VectorType(_INT, TILE)
_EXCHANGED = [lane ^ 1 for lane in range(TILE)]


class _Rows(types.Type):
    """Eight vectors: the rows of a tile, or sums of products in the arrangement that suits the CPU."""

    def __init__(self, dtype: Any, lanes: int = TILE) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Rows({dtype}, {lanes})")


@register_model(_Rows)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Rows) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.ArrayType(ir.VectorType(element, kind.lanes), TILE))


def has_wide_vectors() -> bool:
    """Whether a register of the target holds 16 numbers in single precision."""
    return "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]


class _Vectors:
    """Emits vector code on the rows of tiles."""

    def __init__(self, builder: Any, element: Any) -> None:
        self.builder, self.element, self.vector = builder, element, ir.VectorType(element, TILE)

    def pointer(self, address: Any, kind: Any, index: int) -> Any:
        return self.builder.gep(self.builder.inttoptr(address, kind.as_pointer()), [_INT(index)], source_etype=kind)

    def read(self, address: Any, kind: Any, index: int = 0) -> Any:
        return self.builder.load(self.pointer(address, kind, index), align=1 if kind == _BYTES else 4)

    def prefetch(self, address: Any, size: int) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer(), _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, size, 64):
            self.builder.call(function, [self.pointer(address, _BYTE, line), _INT(0), _INT(3), _INT(1)])

    def rows(self, address: Any) -> list[Any]:
        return [self.read(address, self.vector, i) for i in range(TILE)]

    def split(self, tile: Any) -> list[Any]:
        return [self.builder.extract_value(tile, i) for i in range(TILE)]

    def join(self, rows: list[Any]) -> Any:
        return cgutils.pack_array(self.builder, rows)

    def shuffle(self, first: Any, second: Any, picks: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(picks)), picks))

    def splat(self, value: Any, lanes: int = TILE) -> Any:
        single = self.builder.insert_element(ir.Constant(ir.VectorType(value.type, lanes), None), value, _INT(0))
        return self.shuffle(single, single, [0] * lanes)

    def called(self, name: str, row: Any) -> Any:
        """One of LLVM's functions, on each entry."""
        name, kind = f"llvm.{name}.v{TILE}f{32 if self.element == _FLOAT else 64}", self.vector
        function = cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(kind, [kind]), name)
        return self.builder.call(function, [row])

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    def repeated(self, address: Any, index: int, count: int, like: Any) -> Any:
        """`count` numbers, again and again. The load does that itself, as if they were one or two doubles."""
        doubles = count // 2 if self.element == _FLOAT else count
        part = self.read(address, ir.VectorType(ir.DoubleType(), doubles), index)
        return self.builder.bitcast(self.shuffle(part, part, list(range(doubles)) * (like.count // count)), like)

    def multiply_add_halved(self, sums: list[Any], a: Any, b: Any) -> list[Any]:
        """In double precision the sums fill all registers of AVX2, so they are taken four rows at a time."""
        for top in (0, TILE // 2):
            for k in range(TILE):
                row = self.read(b, self.vector, k)
                for i in range(top, top + TILE // 2):
                    sums[i] = self.fma(self.splat(self.read(a, self.element, TILE * i + k)), row, sums[i])
        return sums

    def multiply_add_narrow(self, sums: list[Any], a: Any, b: Any) -> list[Any]:
        """Two rows of A, which is transposed, meet a row of B and the same with its neighbours exchanged."""
        for k in range(TILE):
            row = self.read(b, self.vector, k)
            exchanged = self.shuffle(row, row, _EXCHANGED)
            for i in range(0, TILE, 2):
                pair = self.repeated(a, (TILE * k + i) // 2, 2, self.vector)
                sums[i], sums[i + 1] = self.fma(pair, row, sums[i]), self.fma(pair, exchanged, sums[i + 1])
        return sums

    def narrow_rows(self, sums: list[Any]) -> list[Any]:
        rows, alternate = [], [lane + TILE * (lane % 2) for lane in range(TILE)]
        for straight, crossed in zip(sums[::2], sums[1::2], strict=True):
            crossed = self.shuffle(crossed, crossed, _EXCHANGED)
            rows += [self.shuffle(straight, crossed, alternate), self.shuffle(crossed, straight, alternate)]
        return rows

    def wide_left(self, rows: list[Any]) -> list[Any]:
        """In blocks of 2 x 2, each by columns."""
        picks = [[start + lane // 2 + TILE * (lane % 2) for lane in range(TILE)] for start in (0, TILE // 2)]
        return [self.shuffle(rows[i], rows[i + 1], part) for i in range(0, TILE, 2) for part in picks]

    def multiply_add_wide(self, sums: list[Any], a: Any, b: Any) -> list[Any]:
        """A block of A meets the left or right half of two rows of B, so each entry has two partial sums."""
        wide, half = sums[0].type, TILE // 2
        for k in range(half):
            rows = self.read(b, wide, k)
            sides = [
                self.shuffle(rows, rows, [start + lane // 4 + TILE * (lane // 2 % 2) for lane in range(2 * TILE)])
                for start in (0, half)
            ]
            for i in range(0, TILE, 2):
                block = self.repeated(a, half * i // 2 + k, 4, wide)
                sums[i : i + 2] = [self.fma(block, side, old) for side, old in zip(sides, sums[i : i + 2], strict=True)]
        return sums

    def wide_rows(self, sums: list[Any]) -> list[Any]:
        rows, picks = [], [[4 * j + i + start for i in (0, 1) for j in range(TILE)] for start in (0, 2)]
        for left, right in zip(sums[::2], sums[1::2], strict=True):
            both = self.builder.fadd(*(self.shuffle(left, right, part) for part in picks))
            rows += [self.shuffle(both, both, list(range(start, start + TILE))) for start in (0, TILE)]
        return rows

    def transposed(self, rows: list[Any]) -> list[Any]:
        """Three rounds of interleaving, each of which is one instruction a row on AVX."""
        for pairs, low, high in (
            (((0, 1), (2, 3), (4, 5), (6, 7)), [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
            (((0, 2), (1, 3), (4, 6), (5, 7)), [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        ):
            rows = [self.shuffle(rows[i], rows[j], picks) for i, j in pairs for picks in (low, high)]
        halves = ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])
        return [self.shuffle(rows[i], rows[i + 4], picks) for picks in halves for i in range(4)]


def _emitted(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> tuple[Any, Any]:
    """An intrinsic whose element type is that of its first argument, or else single precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = context.get_value_type(getattr(arguments[0], "dtype", types.float32))
        return emit(_Vectors(builder, element), *values) or context.get_dummy_value()

    return result(*arguments), generate


# Tiles as values


@intrinsic
def load(context: Any, like: Any, address: Any) -> Any:
    return _emitted(_Rows(like.dtype), (like, types.int64), lambda on, _, address: on.join(on.rows(address)))


@intrinsic
def store(context: Any, tile: Any, address: Any) -> Any:
    def emit(on: _Vectors, tile: Any, address: Any) -> None:
        for i, row in enumerate(on.split(tile)):
            on.builder.store(row, on.pointer(address, on.vector, i), align=4)

    return _emitted(types.void, (tile, types.int64), emit)


@intrinsic
def repeated_row(context: Any, like: Any, address: Any) -> Any:
    """The tile whose rows are all the eight numbers at `address`."""
    return _emitted(_Rows(like.dtype), (like, types.int64), lambda on, _, at: on.join([on.read(at, on.vector)] * TILE))


@intrinsic
def store_row_sums(context: Any, tile: Any, address: Any) -> Any:
    def emit(on: _Vectors, tile: Any, address: Any) -> None:
        total = functools.reduce(on.builder.fadd, on.transposed(on.split(tile)))
        on.builder.store(total, on.pointer(address, on.vector, 0), align=4)

    return _emitted(types.void, (tile, types.int64), emit)


@intrinsic
def converted(context: Any, like: Any, tile: Any) -> Any:
    """The tile in the precision of `like`."""

    def emit(on: _Vectors, _: Any, value: Any) -> Any:
        if like.dtype == tile.dtype:
            return value
        change = on.builder.fptrunc if on.element == _FLOAT else on.builder.fpext
        return on.join([change(row, on.vector) for row in on.split(value)])

    return _emitted(_Rows(like.dtype), (like, tile), emit)


@intrinsic
def transposed(context: Any, tile: Any) -> Any:
    return _emitted(tile, (tile,), lambda on, tile: on.join(on.transposed(on.split(tile))))


@intrinsic
def add_scaled(context: Any, tile: Any, weight: Any, other: Any) -> Any:
    """tile + weight · other."""

    def emit(on: _Vectors, tile: Any, weight: Any, other: Any) -> Any:
        return on.join([on.fma(on.splat(weight), b, a) for a, b in zip(on.split(tile), on.split(other), strict=True)])

    return _emitted(tile, (tile, tile.dtype, tile), emit)


@intrinsic
def add_entrywise(context: Any, tile: Any, left: Any, right: Any) -> Any:
    """tile + left ∘ right."""

    def emit(on: _Vectors, tile: Any, left: Any, right: Any) -> Any:
        return on.join([on.fma(*rows) for rows in zip(on.split(left), on.split(right), on.split(tile), strict=True)])

    return _emitted(tile, (tile, tile, tile), emit)


@intrinsic
def absolute(context: Any, tile: Any) -> Any:
    return _emitted(tile, (tile,), lambda on, value: on.join([on.called("fabs", row) for row in on.split(value)]))


@intrinsic
def scale_rows(context: Any, tile: Any, factors: Any) -> Any:
    """Each row times one of the eight numbers at the address `factors`."""

    def emit(on: _Vectors, tile: Any, factors: Any) -> Any:
        scales = [on.splat(on.read(factors, on.element, i)) for i in range(TILE)]
        return on.join([on.builder.fmul(row, scale) for row, scale in zip(on.split(tile), scales, strict=True)])

    return _emitted(tile, (tile, types.int64), emit)


@intrinsic
def squared_norm(context: Any, tile: Any) -> Any:
    def emit(on: _Vectors, tile: Any) -> Any:
        sums = [ir.Constant(on.vector, None)] * 2
        for i, row in enumerate(on.split(tile)):
            sums[i % 2] = on.fma(row, row, sums[i % 2])
        total = on.builder.fadd(*sums)
        for half in (4, 2, 1):
            parts = [on.shuffle(total, total, list(range(start, start + half))) for start in (0, half)]
            total = on.builder.fadd(*parts)
        return on.builder.extract_element(total, _INT(0))

    return _emitted(tile.dtype, (tile,), emit)


@intrinsic
def largest_entry(context: Any, tile: Any) -> Any:
    """By size. It may miss a NaN."""

    def emit(on: _Vectors, value: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return on.builder.select(on.builder.fcmp_ordered(">", a, b), a, b)

        rows = [on.called("fabs", row) for row in on.split(value)]
        while len(rows) > 1:
            rows = list(map(larger, rows[::2], rows[1::2]))
        for half in (4, 2, 1):
            rows = [larger(*(on.shuffle(rows[0], rows[0], list(range(at, at + half))) for at in (0, half)))]
        return on.builder.extract_element(rows[0], _INT(0))

    return _emitted(tile.dtype, (tile,), emit)


def _bit_places(on: _Vectors, words: Any, address: Any) -> Iterator[tuple[Any, Any, Any]]:
    """For each row of a rounded tile: the word in which it begins, the next one or the last, and its first bit."""
    builder, start = on.builder, on.builder.inttoptr(address, _INTS.as_pointer())
    last = builder.sub(words, _INT(1))
    for row in range(TILE):
        bit = builder.mul(words, _INT(4 * row))
        word = builder.lshr(bit, _INT(5))
        following = builder.add(word, builder.zext(builder.icmp_signed("<", word, last), _INT))
        pointers = (builder.gep(start, [index], source_etype=_INTS) for index in (word, following))
        yield *pointers, builder.and_(bit, _INT(31))


def _spare_bits(on: _Vectors, words: Any) -> Any:
    return on.splat(on.builder.sub(_INT(32), on.builder.mul(words, _INT(4))))


@intrinsic
def store_rounded(context: Any, tile: Any, factor: Any, words: Any, address: Any) -> Any:
    """The tile times `factor`, as the nearest whole numbers of 4 `words` bits, which they must fit.

    A word has 32 bits for each column, and the rows follow each other through the bits of 1 to 8 words.
    """

    def emit(on: _Vectors, tile: Any, factor: Any, words: Any, address: Any) -> None:
        builder, filled = on.builder, ir.Constant(_INTS, None)
        mask = builder.lshr(on.splat(_INT(-1)), _spare_bits(on, words))
        for row, (here, following, bit) in zip(on.split(tile), _bit_places(on, words, address), strict=True):
            whole = builder.and_(builder.fptosi(on.called("rint", builder.fmul(row, on.splat(factor))), _INTS), mask)
            filled = builder.or_(filled, builder.shl(whole, on.splat(bit)))
            rest = builder.lshr(builder.lshr(whole, on.splat(_INT(1))), on.splat(builder.sub(_INT(31), bit)))
            builder.store(rest, following, align=4)
            builder.store(filled, here, align=4)
            full = builder.icmp_signed(">", builder.add(bit, builder.mul(words, _INT(4))), _INT(31))
            filled = builder.select(full, rest, filled)

    return _emitted(types.void, (tile, tile.dtype, types.int32, types.int64), emit)


@intrinsic
def load_rounded(context: Any, like: Any, step: Any, words: Any, address: Any) -> Any:
    """The tile that `store_rounded` has stored with the factor 1/`step`."""

    def emit(on: _Vectors, _: Any, step: Any, words: Any, address: Any) -> Any:
        builder, spare, rows = on.builder, _spare_bits(on, words), []
        for here, following, bit in _bit_places(on, words, address):
            low = builder.lshr(builder.load(here, align=4), on.splat(bit))
            high = builder.shl(builder.load(following, align=4), on.splat(_INT(1)))
            both = builder.or_(low, builder.shl(high, on.splat(builder.sub(_INT(31), bit))))
            whole = builder.ashr(builder.shl(both, spare), spare)
            rows.append(builder.fmul(builder.sitofp(whole, on.vector), on.splat(step)))
        return on.join(rows)

    return _emitted(_Rows(like.dtype), (like, like.dtype, types.int32, types.int64), emit)


# Sums of products


def _method(dtype: Any) -> str:
    """Whether a register holds two rows of a tile (wide), one (narrow), or half of one (halved)."""
    if dtype == types.float64:
        return "narrow" if has_wide_vectors() else "halved"
    return "wide" if has_wide_vectors() else "narrow"


@intrinsic
def as_left_factor(context: Any, tile: Any) -> Any:
    """The tile as `multiply_add` wants its A."""
    arrange = {"halved": lambda _, rows: rows, "narrow": _Vectors.transposed, "wide": _Vectors.wide_left}
    return _emitted(tile, (tile,), lambda on, value: on.join(arrange[_method(tile.dtype)](on, on.split(value))))


@intrinsic
def no_sums(context: Any, like: Any) -> Any:
    """The zero that `multiply_add` starts from. `summed` makes a tile of it again."""
    lanes = 2 * TILE if _method(like.dtype) == "wide" else TILE

    def emit(on: _Vectors, _: Any) -> Any:
        return on.join([ir.Constant(ir.VectorType(on.element, lanes), None)] * TILE)

    return _emitted(_Rows(like.dtype, lanes), (like,), emit)


@intrinsic
def multiply_add(context: Any, sums: Any, a: Any, b: Any) -> Any:
    """sums + A B, for the tiles at two addresses."""

    def emit(on: _Vectors, value: Any, a: Any, b: Any) -> Any:
        return on.join(getattr(on, f"multiply_add_{_method(sums.dtype)}")(on.split(value), a, b))

    return _emitted(sums, (sums, types.int64, types.int64), emit)


@intrinsic
def summed(context: Any, sums: Any) -> Any:
    def emit(on: _Vectors, value: Any) -> Any:
        method = _method(sums.dtype)
        return value if method == "halved" else on.join(getattr(on, f"{method}_rows")(on.split(value)))

    return _emitted(_Rows(sums.dtype), (sums,), emit)


# Lists


@intrinsic
def reached(context: Any, limits: Any, norm: Any) -> Any:
    """One bit for each of the 2 GROUP numbers at the address `limits`: whether `norm` reaches it. None reaches NaN."""

    def emit(on: _Vectors, limits: Any, norm: Any) -> Any:
        passed = on.builder.fcmp_ordered(
            ">=", on.splat(norm, 2 * GROUP), on.read(limits, ir.VectorType(_FLOAT, 2 * GROUP))
        )
        return on.builder.zext(on.builder.bitcast(passed, ir.IntType(2 * GROUP)), _LONG)

    return _emitted(types.int64, (types.int64, types.float32), emit)


@intrinsic
def make_limits(context: Any, limits: Any, first: Any, second: Any) -> Any:
    """From GROUP norms at the address `limits`, write there `first` over each, and then `second` over each.

    Returns the least of the former that is not NaN.
    """

    def emit(on: _Vectors, limits: Any, *numerators: Any) -> Any:
        norms = on.read(limits, on.vector)
        quotients = [on.builder.fdiv(on.splat(one), norms) for one in numerators]
        for index, quotient in enumerate(quotients):
            on.builder.store(quotient, on.pointer(limits, on.vector, index), align=4)
        kind = ir.FunctionType(_FLOAT, [on.vector])
        least = cgutils.get_or_insert_function(on.builder.module, kind, f"llvm.vector.reduce.fmin.v{GROUP}f32")
        return on.builder.call(least, quotients[:1])

    return _emitted(types.float32, (types.int64, types.float32, types.float32), emit)


@intrinsic
def having_bit(context: Any, address: Any, bit: Any) -> Any:
    """One bit for each of the 64 bytes at `address`: whether it has this bit."""

    def emit(on: _Vectors, address: Any, bit: Any) -> Any:
        mask = on.splat(on.builder.trunc(on.builder.shl(_LONG(1), bit), _BYTE), 64)
        found = on.builder.and_(on.read(address, _BYTES), mask)
        return on.builder.bitcast(on.builder.icmp_unsigned("==", found, mask), _LONG)

    return _emitted(types.int64, (types.int64, types.int64), emit)


@intrinsic
def lowest_bit(context: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set. There must be one."""
    return _emitted(types.int64, (types.int64,), lambda on, bits: on.builder.cttz(bits, cgutils.true_bit))


@intrinsic
def bit_count(context: Any, bits: Any) -> Any:
    return _emitted(types.int64, (types.int64,), lambda on, bits: on.builder.ctpop(bits))


@intrinsic
def prefetch(context: Any, like: Any, address: Any) -> Any:
    """Start moving a tile into the cache."""
    size = TILE * like.dtype.bitwidth
    return _emitted(types.void, (like, types.int64), lambda on, _, address: on.prefetch(address, size))


@intrinsic
def prefetch_line(context: Any, address: Any) -> Any:
    return _emitted(types.void, (types.int64,), lambda on, address: on.prefetch(address, 64))


@intrinsic
def as_pointer(context: Any, address: Any) -> Any:
    """The pointer that `numba.carray` needs to view memory at `address`."""
    return types.voidptr(types.int64), lambda context, builder, _, values: builder.inttoptr(*values, cgutils.voidptr_t)


@intrinsic
def size_class(context: Any, norm: Any) -> Any:
    """The class, 1 to 1024, of a norm: its exponent and two more bits, rounded up. There are four to an octave."""

    def emit(on: _Vectors, norm: Any) -> Any:
        bits = on.builder.and_(on.builder.lshr(on.builder.bitcast(norm, _INT), _INT(21)), _INT(1023))
        return on.builder.add(bits, _INT(1))

    return _emitted(types.int32, (types.float32,), emit)


@intrinsic
def tile_address(context: Any, like: Any, pages: Any, number: Any) -> Any:
    """Where a tile of this number lies in the pages with these addresses."""
    size = TILE * like.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table, offset = context.make_array(pages)(context, builder, values[1]).data, builder.mul(values[2], _LONG(size))
        page = builder.load(builder.gep(table, [builder.udiv(offset, _LONG(PAGE))]))
        return builder.add(page, builder.urem(offset, _LONG(PAGE)))

    return types.int64(like, pages, types.int64), generate
