"""The decorator and the machine instructions that compiled kernels are written with."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from sketches._kernel_cache import KernelCache

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

# numba turns a mix of signed and unsigned integers into a float, so kernels cast explicitly.
u64: Any = np.uint64
i64: Any = np.int64


def kernel(function: F, **options: Any) -> F:
    """Compile `function` on first use, release the GIL while it runs, and cache it on disk.

    It is compiled again when its file changes, or any file of its project or of sketchwatch that
    its file imports, directly or not.
    """
    options |= {"nogil": True, "error_model": "numpy"}
    compiled = numba.njit(**options)(function)
    # Without a source file, or a writable install or home directory, each process compiles it.
    with suppress(OSError, RuntimeError):
        compiled._cache = KernelCache(function)
    return cast(F, compiled)


def helper(function: F) -> F:
    """Compile a small function that only kernels call."""
    return cast(F, numba.njit(error_model="numpy", forceinline=True)(function))


def instruction(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typer))


@instruction
def multiply_wide(typing: Any, a: Any, b: Any) -> Any:
    """The high and low halves of the 128-bit product of two unsigned integers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide, word = ir.IntType(128), ir.IntType(64)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        halves = [
            builder.trunc(builder.lshr(product, wide(64)), word),
            builder.trunc(product, word),
        ]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(types.uint64, types.uint64), build


@instruction
def leading_zeros(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], ir.IntType(1)(0))

    return types.uint64(types.uint64), build


@instruction
def load_word(typing: Any, data: Any, index: Any) -> Any:
    """Eight bytes of a contiguous byte array, little-endian. The caller checks the bounds."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        if context.enable_boundscheck:
            for position in (args[1], builder.add(args[1], args[1].type(7))):
                numba.core.cgutils.do_boundscheck(context, builder, position, array.nitems)
        pointer = builder.bitcast(builder.gep(array.data, [args[1]]), ir.IntType(64).as_pointer())
        return builder.load(pointer, align=1)

    return types.uint64(data, types.int64), build


@instruction
def prefetch(typing: Any, data: Any, index: Any) -> Any:
    """Start to bring an item of a contiguous array into the cache. Any index is safe."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        byte_pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        pointer = builder.bitcast(builder.gep(array.data, [args[1]]), byte_pointer)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte_pointer], kind)
        builder.call(function, [pointer, flag(0), flag(3), flag(1)])  # Read, keep, data.
        return context.get_dummy_value()

    return types.void(data, types.int64), build


@helper
def mix(value: Any) -> Any:
    """Scramble 64 bits, one to one (the finaliser of SplitMix64)."""
    value = (value ^ (value >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> u64(27))) * u64(0x94D049BB133111EB)
    return value ^ (value >> u64(31))
