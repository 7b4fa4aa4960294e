"""Eight doubles as one value, so that a row of a small matrix is one or two instructions wide.

LLVM maps the type to the vector registers that the processor has. Its own vectoriser gives up on
loops this short. `+`, `-` and `*` work between lanes, and `*` also with a number on the left.
Indexing is here too, stripped of the checks that would cost as much as the arithmetic.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # its callers leave out the first argument, which its annotations do not say

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


_lanes = _Lanes()


def aligned(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Uninitialised arrays in which no lane straddles two cache lines."""
    sizes = [math.prod(shape) for shape in shapes]
    memory, arrays = np.empty(sum(sizes) + LANES * (len(sizes) + 1)), []
    start = -memory.ctypes.data // 8 % LANES
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(memory[start : start + size].reshape(shape))
        start += (size + LANES - 1) & -LANES
    return arrays


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, LANES), [0] * LANES))


def _keep_loops_plain(builder: Any) -> None:
    """The loops around an access run a few times only. Unrolled or vectorised, they run slower and take
    LLVM twice as long to compile."""
    builder.function.attributes.add("optsize")


def _address(context: Any, builder: Any, matrix_type: Any, matrix: Any, row: Any, column: Any) -> Any:
    _keep_loops_plain(builder)
    array = context.make_array(matrix_type)(context, builder, matrix)
    return cgutils.get_item_pointer(context, builder, matrix_type, array, [row, column])


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """array[index], or array[0] if that slice is shared by all series or all steps."""
    view_type = array.copy(ndim=array.ndim - 1)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        _keep_loops_plain(builder)
        whole = context.make_array(array)(context, builder, arguments[0])
        length, *shape = cgutils.unpack_tuple(builder, whole.shape)
        stride, *strides = cgutils.unpack_tuple(builder, whole.strides)
        position = builder.select(builder.icmp_signed(">", length, length.type(1)), arguments[1], length.type(0))
        data = cgutils.pointer_add(builder, whole.data, builder.mul(position, stride))
        view = context.make_array(view_type)(context, builder)
        context.populate_array(view, data=data, shape=shape, strides=strides, itemsize=whole.itemsize, meminfo=None)
        return view._getvalue()  # noqa: SLF001

    return view_type(array, types.intp), generate


@intrinsic
def cell(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column], without the test for negative indices."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, matrix, *arguments))

    return types.float64(matrix, types.intp, types.intp), generate


@intrinsic
def put(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column] = value, without the test for negative indices."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, matrix, *arguments[:3]))

    return types.none(matrix, types.intp, types.intp, types.float64), generate


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + LANES]."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = _address(context, builder, matrix, *arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _lanes(matrix, types.intp, types.intp), generate


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column : column + LANES] = value."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        address = _address(context, builder, matrix, *arguments[:3])
        builder.store(arguments[3], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.none(matrix, types.intp, types.intp, _lanes), generate


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _lanes(types.float64), lambda context, builder, _, arguments: _spread(builder, arguments[0])


@intrinsic
def splice(_: Any, head: Any, tail: Any, count: Any) -> Any:
    """The first `count` lanes of `head` and the others of `tail`; `count` may be any integer."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        position = ir.Constant(ir.VectorType(arguments[2].type, LANES), list(range(LANES)))
        in_head = builder.icmp_signed("<", position, _spread(builder, arguments[2]))
        return builder.select(in_head, arguments[0], arguments[1])

    return _lanes(_lanes, _lanes, types.intp), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        partial = arguments[0]
        for distance in (4, 2, 1):
            swap = ir.Constant(ir.VectorType(_INDEX, LANES), [lane ^ distance for lane in range(LANES)])
            partial = builder.fadd(partial, builder.shuffle_vector(partial, partial, swap))
        return builder.extract_element(partial, _INDEX(0))

    return types.float64(_lanes), generate


def _define_operator(function: Callable[[Any, Any], Any], instruction: str) -> None:
    @type_callable(function)
    def infer(_: Any) -> Any:
        return lambda left, right: _lanes if right == _lanes and left in (_lanes, types.float64) else None

    @lower_builtin(function, _Lanes, _Lanes)
    @lower_builtin(function, types.Float, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = arguments[0] if signature.args[0] == _lanes else _spread(builder, arguments[0])
        return getattr(builder, instruction)(left, arguments[1], flags=("contract",))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
