"""A word from each of 16 records at once, for reading them side by side.

In a kernel, a vector has the operators of an unsigned integer, and an integer beside it stands for
16 alike. A comparison gives a mask, whose lanes have all bits set or none. LLVM uses the widest
instructions that the processor has.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from consumers.formats.scan.native import (
    LANES,
    compare_bytes,
    ends_plain_string,
    inline,
    load_bytes,
)
from sketches.extension import instruction, prefetch

GROUP = 16
ALL = (1 << GROUP) - 1  # A bit for each lane.
MARGIN = LANES  # No load starts nearer than this to the end of the data. See `can_read`.
_WORD, _INDEX, _FLAG = ir.IntType(64), ir.IntType(32), ir.IntType(1)
_WORDS, _TEXT = ir.VectorType(_WORD, GROUP), ir.VectorType(ir.IntType(8), LANES)


class _VectorType(types.Type):
    pass


_vector = _VectorType("Vector")
register_model(_VectorType)(lambda manager, own: models.PrimitiveModel(manager, own, _WORDS))


def _spread(builder: Any, word: Any) -> Any:
    first = builder.insert_element(_WORDS(ir.Undefined), word, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, GROUP)(None))


def _vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [
        arg if own == _vector else _spread(builder, context.cast(builder, arg, own, types.uint64))
        for own, arg in zip(signature.args, args, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind, full = ir.FunctionType(result, [arg.type for arg in args]), f"llvm.{name}.v{GROUP}i64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), args)


def _define(function: Any, build: Callable[..., Any]) -> None:
    @type_callable(function)
    def typing(_: Any) -> Any:
        return lambda a, b: _vector if _vector in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *_vectors(context, builder, signature, args))

    for pair in (_VectorType,) * 2, (_VectorType, types.Integer), (types.Integer, _VectorType):
        lower_builtin(function, *pair)(lower)


def _shift(method: Callable[..., Any]) -> Callable[..., Any]:
    """By 64 or more, it gives 0."""
    return lambda builder, a, b: builder.select(
        builder.icmp_unsigned("<", b, _WORDS([64] * GROUP)), method(builder, a, b), _WORDS(None)
    )


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.sext(builder.icmp_unsigned(sign, a, b), _WORDS)


_ARITHMETIC = {
    **{name: getattr(ir.IRBuilder, name) for name in ("add", "sub", "mul", "and_", "or_", "xor")},
    "floordiv": ir.IRBuilder.udiv,
    "lshift": _shift(ir.IRBuilder.shl),
    "rshift": _shift(ir.IRBuilder.lshr),
}
for _name, _build in _ARITHMETIC.items():
    _define(getattr(operator, _name), _build)
    _define(getattr(operator, "i" + _name.rstrip("_")), _build)
for _name, _sign in {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _comparison(_sign))


def _lanewise(result: Any, build: Callable[..., Any]) -> Any:
    """An instruction whose arguments are all vectors, or integers that stand for them."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *_vectors(context, builder, signature, args))

    def of_one(typing: Any, a: Any) -> Any:
        return result(a), lower

    def of_three(typing: Any, a: Any, b: Any, c: Any) -> Any:
        return result(a, b, c), lower

    return instruction(of_one if build.__code__.co_argcount == 2 else of_three)


def _is_set(builder: Any, mask: Any) -> Any:
    return builder.icmp_signed("<", mask, _WORDS(None))


each = _lanewise(_vector, lambda _, word: word)
where = _lanewise(_vector, lambda b, mask, yes, no: b.select(_is_set(b, mask), yes, no))
least = _lanewise(types.int64, lambda b, a: _call(b, "vector.reduce.umin", _WORD, a))
lowest_bits = _lanewise(_vector, lambda b, a: _call(b, "cttz", _WORDS, a, _FLAG(0)))
swapped = _lanewise(_vector, lambda b, a: _call(b, "bswap", _WORDS, a))
# A mask as a bit for each lane, and back.
lanes_of = _lanewise(
    types.int64, lambda b, mask: b.zext(b.bitcast(_is_set(b, mask), ir.IntType(GROUP)), _WORD)
)
mask_of = _lanewise(
    _vector,
    lambda b, bits: b.ashr(b.shl(bits, _WORDS([*range(63, 63 - GROUP, -1)])), _WORDS([63] * GROUP)),
)


def _loads(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Iterator[Any]:
    """From each lane's place. One within MARGIN of the end is moved back, and so reads nonsense."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    last = _spread(builder, builder.sub(array.nitems, _WORD(MARGIN)))
    with builder.goto_entry_block():
        places = builder.alloca(_WORDS)
    builder.store(_call(builder, "umin", _WORDS, args[1], last), places)
    # An empty asm barrier stops LLVM from replacing the next loads with lane extractions, which are
    # slower.
    builder.asm(ir.FunctionType(ir.VoidType(), [places.type]), "", "r,~{memory}", [places], True)
    for lane in range(GROUP):
        place = builder.gep(builder.bitcast(places, _WORD.as_pointer()), [_WORD(lane)])
        byte = builder.gep(array.data, [builder.load(place)])
        yield builder.load(builder.bitcast(byte, kind.as_pointer()), align=1)


def _joined(builder: Any, lanes: Iterable[Any], kind: Any) -> Any:
    vector = ir.VectorType(kind, GROUP)(ir.Undefined)
    for lane, value in enumerate(lanes):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


@instruction
def words_at(typing: Any, data: Any, at: Any) -> Any:
    """Eight bytes from each place, little-endian."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _joined(builder, _loads(context, builder, signature, args, _WORD), _WORD)

    return _vector(data, at), build


@instruction
def string_stops_at(typing: Any, data: Any, at: Any) -> Any:
    """As `native.string_stop_bits`, from each place."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        texts = _loads(context, builder, signature, args, _TEXT)
        stops = (
            builder.bitcast(compare_bytes(builder, text, ends_plain_string), _INDEX)
            for text in texts
        )
        return builder.zext(_joined(builder, stops, _INDEX), _WORDS)

    return _vector(data, at), build


@instruction
def unequal_in_any(typing: Any, data: Any, at: Any, other_at: Any) -> Any:
    """As `native.unequal_bits`, with a bit where the text at any of the places differs."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        other = load_bytes(context, builder, signature.args[0], args[0], args[2], LANES)
        other = builder.bitcast(other, ir.VectorType(_WORD, LANES // 8))
        texts = _loads(context, builder, signature, args, other.type)
        differing = reduce(builder.or_, (builder.xor(text, other) for text in texts))
        differing = builder.bitcast(differing, _TEXT)
        bits = builder.bitcast(builder.icmp_unsigned("!=", differing, _TEXT(None)), _INDEX)
        return builder.zext(bits, _WORD)

    return types.uint64(data, at, types.int64), build


@inline
def can_read(data: Any, ends: Any) -> bool:
    """Whether a group of records that end here may be read side by side."""
    return not lanes_of(ends + 2 * MARGIN > len(data))


def _place(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    assert signature.args[0].layout == "C"
    if context.enable_boundscheck:
        for position in (args[1], builder.add(args[1], _WORD(GROUP - 1))):
            cgutils.do_boundscheck(context, builder, position, array.nitems)
    first = builder.gep(array.data, [args[1]])
    return builder.bitcast(first, ir.VectorType(first.type.pointee, GROUP).as_pointer())


@instruction
def load(typing: Any, array: Any, at: Any) -> Any:
    """From a contiguous array of words, as if it were flat. The caller checks the bounds."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_place(context, builder, signature, args), align=1)

    return _vector(array, types.int64), build


@instruction
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    """As `load`. An array of bytes gets each lane's lowest."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _place(context, builder, signature, args)
        builder.store(builder.trunc(args[2], place.type.pointee), place, align=1)
        return context.get_dummy_value()

    return types.void(array, types.int64, vector), build


@inline
def store_cells(table: Any, slot: int, row: int, tags: Any, high: Any, low: Any) -> None:
    """A group's cells into a scanner's table, which must have room for them."""
    place = slot * table[0].shape[1] + row
    store(table[0], place, tags)
    store(table[1], place, high)
    store(table[2], place, low)
    prefetch(table[0], place + 4 * GROUP)
    for ahead in range(place + 2 * GROUP, place + 3 * GROUP, 8):
        prefetch(table[1], ahead)
        prefetch(table[2], ahead)
