"""Arrays and pointers for kernels. Unlike numba's `np.empty`, these take no time to compile.

They cannot be called from Python. A shape is a tuple, and arrays are in C order.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.types.containers import UniTuple
from numba.core.types.misc import CPointer
from numba.extending import intrinsic

_ALIGNMENT = 32


def _allocate(context: Any, builder: Any, kind: types.Array, shape: list[Any]) -> Any:
    item_bytes = context.get_abi_sizeof(context.get_data_type(kind.dtype))
    itemsize = context.get_constant(types.intp, item_bytes)
    strides: list[Any] = []
    size = itemsize
    for length in reversed(shape):
        strides.insert(0, size)
        size = builder.mul(size, length)
    meminfo = context.nrt.meminfo_alloc_aligned(builder, size, _ALIGNMENT)
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(context.nrt.meminfo_data(builder, meminfo), array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=meminfo
    )
    return array


def _new_array(shape: Any, dtype: Any, is_zeroed: bool) -> Any:
    kind = types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array = _allocate(context, builder, kind, cgutils.unpack_tuple(builder, arguments[0]))
        if is_zeroed:
            cgutils.memset(builder, array.data, builder.mul(array.nitems, array.itemsize), 0)
        return array._getvalue()

    return kind(UniTuple(types.intp, len(shape)), dtype), generate


@intrinsic
def empty(_: Any, shape: Any, dtype: Any) -> Any:
    """As `np.empty`."""
    return _new_array(shape, dtype, is_zeroed=False)


@intrinsic
def zeros(_: Any, shape: Any, dtype: Any) -> Any:
    """As `np.zeros`."""
    return _new_array(shape, dtype, is_zeroed=True)


@intrinsic
def resized(_: Any, array: Any, rows: Any) -> Any:
    """A copy with this many rows. Rows that are added hold anything."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        old = context.make_array(array)(context, builder, arguments[0])
        shape = [arguments[1], *cgutils.unpack_tuple(builder, old.shape)[1:]]
        new = _allocate(context, builder, array, shape)
        is_larger = builder.icmp_signed(">", new.nitems, old.nitems)
        count = builder.select(is_larger, old.nitems, new.nitems)
        cgutils.raw_memcpy(builder, new.data, old.data, count, old.itemsize)
        return new._getvalue()

    return array(array, types.intp), generate


@intrinsic
def row_pointer(_: Any, array: Any, row: Any, dtype: Any) -> Any:
    """Where a row begins, as a pointer to `dtype`. The caller must keep the array alive."""
    if array.layout != "C":
        return None
    kind = CPointer(dtype.dtype)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        table = context.make_array(array)(context, builder, arguments[0])
        _, width = cgutils.unpack_tuple(builder, table.shape)
        start = builder.gep(table.data, [builder.mul(arguments[1], width)])
        return builder.bitcast(start, context.get_value_type(kind))

    return kind(array, types.intp, dtype), generate


@intrinsic
def arrays_do_not_overlap(_: Any) -> Any:
    """Promise this of a function's arguments, without which no loop over tables uses SIMD."""

    def mark(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")  # inlining would lose the promise
        for argument in builder.function.args:
            if argument.type.is_pointer:
                argument.add_attribute("noalias")
        return context.get_dummy_value()

    return types.none(), mark


@intrinsic
def whole(_: Any, number: Any) -> Any:
    """`int` of a float that is a whole number from 0 to 2^52, in a way that SIMD can follow.

    Adding 2^52 leaves the number in the low bits. AVX2 has no conversion to 64-bit integers.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        integer = context.get_value_type(types.int64)
        offset = context.get_constant(types.float64, 2.0**52)
        bits = builder.bitcast(builder.fadd(arguments[0], offset), integer)
        return builder.sub(bits, builder.bitcast(offset, integer))

    return types.int64(types.float64), generate
