"""Several doubles as one value: eight cells of a row, or the same cell of several series.

LLVM maps the type to the vector registers that the processor has. Its own vectoriser gives up on loops this short.
Arithmetic and comparisons work between lanes, and between lanes and numbers. So a function that uses only those,
`cell`, `put`, `where` and `root` serves both a plain matrix and one that has a last axis of `SERIES` series.
Indexing is stripped of the checks that would cost as much as the arithmetic.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # its callers leave out the first argument, which its annotations do not say

LANES = 8
"""Cells of a row in one value."""

SERIES = 16
"""Series in one value. It takes more than one register, which hides the wait for each result."""

_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")

    def unify(self, _: Any, other: Any) -> Any:
        """A sum may start from the number zero."""
        return self if other == self.dtype else None

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.dtype == types.float64 else ir.IntType(1), self.count)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, lanes_type.vector)


_lanes, _across = _Lanes(types.float64, LANES), _Lanes(types.float64, SERIES)


def _spread(builder: Any, value: Any, count: int = LANES) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, count), [0] * count))


@lower_cast(types.Float, _Lanes)
def _number_as_lanes(context: Any, builder: Any, _: Any, lanes_type: Any, value: Any) -> Any:
    return _spread(builder, value, lanes_type.count)


def _keep_loops_plain(builder: Any) -> None:
    """The loops around an access run a few times only. Unrolled or vectorised, they run slower and take
    LLVM twice as long to compile."""
    builder.function.attributes.add("optsize")


def _address(context: Any, builder: Any, matrix_type: Any, matrix: Any, row: Any, column: Any) -> Any:
    _keep_loops_plain(builder)
    array = context.make_array(matrix_type)(context, builder, matrix)
    if matrix_type.ndim == 2:
        return cgutils.get_item_pointer(context, builder, matrix_type, array, [row, column])
    position = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
    return builder.gep(builder.bitcast(array.data, _across.vector.as_pointer()), [position])


def _cell_type(matrix: Any) -> Any:
    return matrix.dtype if matrix.ndim == 2 else _across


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
        return builder.load(_address(context, builder, matrix, *arguments), align=8)

    return _cell_type(matrix)(matrix, types.intp, types.intp), generate


@intrinsic
def put(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column] = value, without the test for negative indices."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        cast = context.cast(builder, arguments[3], value, _cell_type(matrix))
        builder.store(cast, _address(context, builder, matrix, *arguments[:3]), align=8)

    return types.none(matrix, types.intp, types.intp, value), generate


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + LANES]."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = _address(context, builder, matrix, *arguments)
        return builder.load(builder.bitcast(address, _lanes.vector.as_pointer()), align=8)

    return _lanes(matrix, types.intp, types.intp), generate


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column : column + LANES] = value."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        address = _address(context, builder, matrix, *arguments[:3])
        builder.store(arguments[3], builder.bitcast(address, _lanes.vector.as_pointer()), align=8)

    return types.none(matrix, types.intp, types.intp, _lanes), generate


def _first_lanes(builder: Any, count: Any) -> Any:
    position = ir.Constant(ir.VectorType(count.type, LANES), list(range(LANES)))
    return builder.icmp_signed("<", position, _spread(builder, count))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def load_part(_: Any, matrix: Any, row: Any, column: Any, count: Any) -> Any:
    """`load` for a matrix that is not padded: lanes from `count` on are zero, and their memory is not touched."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address, mask = _address(context, builder, matrix, *arguments[:3]), _first_lanes(builder, arguments[3])
        zeros = ir.Constant(_lanes.vector, None)
        return _call(builder, f"llvm.masked.load.v{LANES}f64.p0", zeros.type, address, _INDEX(8), mask, zeros)

    return _lanes(matrix, types.intp, types.intp, types.intp), generate


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _lanes(types.float64), lambda context, builder, _, arguments: _spread(builder, arguments[0])


@intrinsic
def splice(_: Any, head: Any, tail: Any, count: Any) -> Any:
    """The first `count` lanes of `head` and the others of `tail`; `count` may be any integer."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.select(_first_lanes(builder, arguments[2]), arguments[0], arguments[1])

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


@intrinsic
def transpose_block(_: Any, out: Any, source: Any, row: Any, column: Any) -> Any:
    """The square of LANES x LANES cells at (row, column) of `source` goes, transposed, to (column, row) of `out`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        def line(matrix_type: Any, matrix: Any, i: Any, j: Any, offset: int) -> Any:
            address = _address(context, builder, matrix_type, matrix, builder.add(i, i.type(offset)), j)
            return builder.bitcast(address, _lanes.vector.as_pointer())

        target, origin, i, j = arguments
        lines = [builder.load(line(source, origin, i, j, k), align=8) for k in range(LANES)]
        for bit in (1, 2, 4):  # exchange this bit of the row with the same bit of the column
            low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
            masks = [ir.Constant(ir.VectorType(_INDEX, LANES), [lane + more for lane in low]) for more in (0, bit)]
            lines = [builder.shuffle_vector(lines[k & ~bit], lines[k | bit], masks[k & bit > 0]) for k in range(LANES)]
        for k in range(LANES):
            builder.store(lines[k], line(out, target, j, i, k), align=8)

    return types.none(out, source, types.intp, types.intp), generate


@intrinsic
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen if condition else otherwise`, in each lane."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        if isinstance(condition, _Lanes):
            arguments = [_spread(builder, argument, condition.count) for argument in arguments]
        return builder.select(*arguments)

    result = _Lanes(types.float64, condition.count) if isinstance(condition, _Lanes) else types.float64
    return result(condition, chosen, otherwise), generate


@intrinsic
def any_nonzero(_: Any, value: Any) -> Any:
    """Whether any lane is other than zero, as NaN is."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        flags = builder.fcmp_unordered("!=", arguments[0], ir.Constant(arguments[0].type, None))
        if not isinstance(value, _Lanes):
            return flags
        bits = builder.bitcast(flags, ir.IntType(value.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(value), generate


@intrinsic
def root(_: Any, value: Any) -> Any:
    """The square root, in each lane."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        name = f"llvm.sqrt.v{value.count}f64" if isinstance(value, _Lanes) else "llvm.sqrt.f64"
        return _call(builder, name, arguments[0].type, arguments[0])

    return value(value), generate


def _define_operator(function: Callable[[Any, Any], Any], emit: Callable[..., Any], gives: Any = None) -> None:
    @type_callable(function)
    def infer(_: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            lanes = left if isinstance(left, _Lanes) else right
            if isinstance(lanes, _Lanes) and {left, right} <= {lanes, lanes.dtype}:
                return _Lanes(gives or lanes.dtype, lanes.count)
            return None

        return result

    @lower_builtin(function, _Lanes, _Lanes)
    @lower_builtin(function, types.Float, _Lanes)
    @lower_builtin(function, _Lanes, types.Float)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *(_spread(builder, argument, signature.return_type.count) for argument in arguments))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _emit = partial(getattr(ir.IRBuilder, _instruction), flags=("contract",))
        _define_operator(getattr(operator, _prefix + _name), _emit)
for _function, _symbol in {operator.lt: "<", operator.gt: ">", operator.eq: "=="}.items():
    _define_operator(_function, lambda builder, a, b, s=_symbol: builder.fcmp_ordered(s, a, b), types.boolean)
_define_operator(operator.and_, ir.IRBuilder.and_)
_define_operator(operator.or_, ir.IRBuilder.or_)
