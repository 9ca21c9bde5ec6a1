"""Reading bytes many at a time. Each load checks its bounds, and gives zeros past the end."""

from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sketches.extension import F, instruction, kernel

Test = Callable[[Callable[..., Any], Any], Any]
LANES = 32
_BYTE, _WORD = ir.IntType(8), ir.IntType(64)
# Scanners allocate nothing, so they can do without numba's reference counts, which are atomic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def scanner(function: F) -> F:
    """Like `kernel`, for a function that allocates nothing."""
    return kernel(function, **_OPTIONS)


def inline(function: F) -> F:
    """A small function that only scanners call."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def routine(function: F) -> F:
    """A larger function that only scanners call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def load_bytes(context: Any, builder: Any, array_type: Any, data: Any, at: Any, size: int) -> Any:
    array = context.make_array(array_type)(context, builder, data)
    vector = ir.VectorType(_BYTE, size)
    whole = builder.icmp_unsigned(">=", array.nitems, _WORD(size))
    limit = builder.select(whole, builder.sub(array.nitems, _WORD(size - 1)), _WORD(0))
    with builder.goto_entry_block():  # numba's own helper would clear it on the fast path too.
        spare = builder.alloca(vector)
    source = builder.gep(array.data, [at])
    usual = builder.basic_block
    with builder.if_then(builder.icmp_unsigned(">=", at, limit), likely=False):
        inside = builder.icmp_unsigned("<", at, array.nitems)
        left = builder.select(inside, builder.sub(array.nitems, at), _WORD(0))
        builder.store(vector(None), spare)
        copy = builder.bitcast(spare, source.type)
        cgutils.raw_memcpy(builder, copy, source, left, 1)
        near_end = builder.basic_block
    pointer = builder.phi(source.type)
    pointer.add_incoming(source, usual)
    pointer.add_incoming(copy, near_end)
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1)


def _bits(builder: Any, lanes: Any) -> Any:
    return builder.zext(builder.bitcast(lanes, ir.IntType(lanes.type.count)), _WORD)


def compare_bytes(builder: Any, loaded: Any, test: Test) -> Any:
    def compare(operator: str, byte: int, mask: int = 255) -> Any:
        masked = builder.and_(loaded, loaded.type([mask] * loaded.type.count))
        return builder.icmp_unsigned(operator, masked, loaded.type([byte] * loaded.type.count))

    return test(compare, builder)


def _lane_test(size: int, test: Test) -> Any:
    """An instruction that gives a bit for each of `size` bytes, the first byte's lowest."""

    def typer(typing: Any, data: Any, at: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            loaded = load_bytes(context, builder, signature.args[0], args[0], args[1], size)
            return _bits(builder, compare_bytes(builder, loaded, test))

        return types.uint64(data, types.int64), build

    return instruction(typer)


digit_bits = _lane_test(LANES, lambda byte, b: b.and_(byte(">=", 48), byte("<=", 57)))
hex_bits = _lane_test(
    8,
    lambda byte, b: b.or_(
        b.and_(byte(">=", 48), byte("<=", 57)), b.and_(byte(">=", 65, 0xDF), byte("<=", 70, 0xDF))
    ),
)
dot_bits = _lane_test(LANES, lambda byte, _: byte("==", 46))
zero_bits = _lane_test(LANES, lambda byte, _: byte("==", 48))
newline_bits = _lane_test(64, lambda byte, _: byte("==", 10))
varint_end_bits = _lane_test(64, lambda byte, _: byte("<", 128))


def ends_plain_string(byte: Callable[..., Any], builder: Any) -> Any:
    """A quote, a backslash or a control character."""
    return builder.or_(builder.or_(byte("==", 34), byte("==", 92)), byte("<", 32))


string_stop_bits = _lane_test(LANES, ends_plain_string)


@instruction
def unequal_bits(typing: Any, data: Any, at: Any, other: Any, other_at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a = load_bytes(context, builder, signature.args[0], args[0], args[1], LANES)
        b = load_bytes(context, builder, signature.args[2], args[2], args[3], LANES)
        return _bits(builder, builder.icmp_unsigned("!=", a, b))

    return types.uint64(data, types.int64, other, types.int64), build


@instruction
def word_at(typing: Any, data: Any, at: Any) -> Any:
    """Eight bytes, little-endian."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(
            load_bytes(context, builder, signature.args[0], args[0], args[1], 8), _WORD
        )

    return types.uint64(data, types.int64), build


@instruction
def byte_at(typing: Any, data: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        byte = cgutils.alloca_once_value(builder, _BYTE(0))
        with builder.if_then(builder.icmp_unsigned("<", args[1], array.nitems), likely=True):
            builder.store(builder.load(builder.gep(array.data, [args[1]])), byte)
        return builder.zext(builder.load(byte), _WORD)

    return types.int64(data, types.int64), build


@instruction
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest set bit, or 64."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), build


@instruction
def swap_bytes(typing: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bswap(args[0])

    return types.uint64(types.uint64), build


@inline
def same_bytes(data: Any, at: int, other: Any, other_at: int, length: int) -> bool:
    while length > LANES:
        if unequal_bits(data, at, other, other_at):
            return False
        at, other_at, length = at + LANES, other_at + LANES, length - LANES
    return bool(lowest_bit(unequal_bits(data, at, other, other_at)) >= length)
