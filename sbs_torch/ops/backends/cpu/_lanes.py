"""Vectors of float64 for Numba, so that a loop over the states takes several at a step.

    for k in lanes(states):
        out[k] = larger(scores[frame, k] + 1.0, out[k])

``k`` stands for up to ``WIDTH`` neighbours in the last dimension. Reading with it gives a vector,
widened if the array is float32 and 0 past the loop's end; writing touches nothing past that end.
No index is checked, nor may one be negative. Scalars mix freely with vectors in arithmetic, and a
comparison gives a mask for ``where`` or ``some``. LLVM maps the vectors onto whatever the
processor has.

LLVM's own vectoriser does badly on loops as short as ours: it checks for overlap at each entry,
leaves up to half of the states to a scalar loop, and takes most of the time of compiling.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, imputils
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_config: Any = numba.config
_intrinsic: Any = intrinsic  # its signature is the typing function's, not the call's
_features = _config.CPU_FEATURES
_FREE_MASKS = "+avx512f" in (codegen.get_host_cpu_features() if _features is None else _features)
WIDTH = 8 if _FREE_MASKS else 4

AHEAD = 8
"""How many frames early to ``prefetch``."""

_INDEX, _SMALL = ir.IntType(64), ir.IntType(32)
_VALUES, _BITS, _FLAGS = (ir.VectorType(x, WIDTH) for x in (ir.DoubleType(), _INDEX, ir.IntType(1)))


class _Plain(types.Type):
    """A value that lives in registers."""

    def __init__(self, name: str) -> None:
        super().__init__(f"sbs_torch.{name}")


class _Loop(types.SimpleIteratorType):
    pass


_VECTOR, _MASK, _LANES, _WHOLE = map(_Plain, ("vector", "mask", "lanes", "whole"))
_LOOP = _Loop("sbs_torch.loop", _LANES)
_LAYOUTS = {
    _VECTOR: _VALUES,
    _MASK: _FLAGS,
    _LANES: ir.LiteralStructType([_INDEX, _FLAGS, ir.IntType(1)]),  # the first; which exist; if all
    _WHOLE: _INDEX,
    _LOOP: ir.LiteralStructType([_INDEX.as_pointer(), _INDEX]),  # the next, and the end
}


@register_model(_Plain)
@register_model(_Loop)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _LAYOUTS[kind])


def _repeated(builder: Any, value: Any) -> Any:
    kind = ir.VectorType(value.type, WIDTH)
    one = builder.insert_element(kind(ir.Undefined), value, _SMALL(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_SMALL, WIDTH)(None))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each scalar made a vector."""
    return [
        _repeated(builder, context.cast(builder, value, kind, types.float64))
        if isinstance(kind, types.Number)
        else value
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _emitter(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, *call: emit(builder, *_operands(context, builder, *call))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _folded(builder: Any, join: Callable[..., Any], vector: Any) -> Any:
    for level in reversed(range(WIDTH.bit_length() - 1)):
        partners = ir.VectorType(_SMALL, WIDTH)([lane ^ (1 << level) for lane in range(WIDTH)])
        vector = join(builder, vector, builder.shuffle_vector(vector, vector, partners))
    return builder.extract_element(vector, _SMALL(0))


# The loop


@_intrinsic
def lanes(typing: Any, count: Any) -> Any:
    """Like ``range(count)``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")  # unrolling gains nothing, and compiles slowly
        place = cgutils.alloca_once_value(builder, _INDEX(0))
        return cgutils.make_anonymous_struct(builder, [place, values[0]])

    return _LOOP(types.int64), build


lower_builtin("getiter", _Loop)(lambda context, builder, signature, values: values[0])


@lower_builtin("iternext", _Loop)
@imputils.iternext_impl(imputils.RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    place, end = cgutils.unpack_tuple(builder, values[0], 2)
    start = builder.load(place)
    left = builder.sub(end, start)
    live = builder.icmp_signed("<", _BITS(list(range(WIDTH))), _repeated(builder, left))
    full = builder.icmp_signed(">=", left, _INDEX(WIDTH))
    result.set_valid(builder.icmp_signed("<", start, end))
    result.yield_(cgutils.make_anonymous_struct(builder, [start, live, full]))
    builder.store(builder.add(start, _INDEX(WIDTH), flags=["nsw"]), place)


@_intrinsic
def after(typing: Any, index: Any, steps: Any) -> Any:
    """The same lanes, ``steps`` places further on in an array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.add(builder.extract_value(values[0], 0), values[1])
        return builder.insert_value(values[0], start, 0)

    return _LANES(_LANES, types.int64), build


@_intrinsic
def whole(typing: Any, index: Any) -> Any:
    """With the lanes past the loop's end, which is quicker. Only for rows that reach so far."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_value(values[0], 0)

    return _WHOLE(_LANES), build


@_intrinsic
def first(typing: Any, index: Any) -> Any:
    """The place of the first lane."""
    return types.int64(_LANES), _emitter(lambda builder, index: builder.extract_value(index, 0))


# Reading and writing


def _indexes(array: Any, index: Any) -> bool:
    parts = index.types if isinstance(index, types.Tuple) else (index,)
    return (
        parts[-1:] in ((_LANES,), (_WHOLE,))
        and all(isinstance(part, types.Integer) for part in parts[:-1])
        and isinstance(array, types.Array)
        and (array.layout, array.ndim) == ("C", len(parts))
        and isinstance(array.dtype, types.Float)
    )


def _place(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """The address of the vector ``array[index]``, and its lanes, or None if it is whole."""
    (kind, index_kind, *_), (array, index, *_) = signature.args, values
    model, rows = context.data_model_manager[kind], []
    if isinstance(index_kind, types.Tuple):
        *given, index = cgutils.unpack_tuple(builder, index)
        rows = [context.cast(builder, x, index_kind[n], types.int64) for n, x in enumerate(given)]
    is_whole = index.type == _INDEX
    offset, *later = *rows, index if is_whole else builder.extract_value(index, 0)
    for axis, step in enumerate(later, 1):
        size = builder.extract_value(array, [model.get_field_position("shape"), axis])
        offset = builder.add(builder.mul(offset, size), step)
    address = builder.gep(model.get(builder, array, "data"), [offset])
    vector = ir.VectorType(context.get_value_type(kind.dtype), WIDTH)
    return builder.bitcast(address, vector.as_pointer()), None if is_whole else index


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _access(
    builder: Any, index: Any, plain: Callable[[], Any], masked: Callable[[Any], Any]
) -> Any:
    """Emit one of the two. Where masks are dear, emit both, so that only a last step pays."""
    if index is None:
        return plain()
    live = builder.extract_value(index, 1)
    if _FREE_MASKS:
        return masked(live)
    with builder.if_else(builder.extract_value(index, 2)) as (full, part):
        with full:
            one = plain(), builder.block
        with part:
            other = masked(live), builder.block
    if one[0].type == ir.VoidType():
        return None
    either = builder.phi(one[0].type)
    either.add_incoming(*one)
    either.add_incoming(*other)
    return either


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, index = _place(context, builder, signature, values)
    dtype = signature.args[0].dtype
    kind, size = ir.VectorType(context.get_value_type(dtype), WIDTH), dtype.bitwidth
    name = f"llvm.masked.load.v{WIDTH}f{size}.p0v{WIDTH}f{size}"
    vector = _access(
        builder,
        index,
        lambda: builder.load(address, align=size // 8),
        lambda live: _call(builder, name, kind, address, _SMALL(size // 8), live, kind(None)),
    )
    return vector if size == 64 else builder.fpext(vector, _VALUES)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, index = _place(context, builder, signature, values)
    *_, vector = _operands(context, builder, signature, values)
    size = signature.args[0].dtype.bitwidth
    if size == 32:
        vector = builder.fptrunc(vector, ir.VectorType(ir.FloatType(), WIDTH))
    name = f"llvm.masked.store.v{WIDTH}f{size}.p0v{WIDTH}f{size}"
    _access(
        builder,
        index,
        lambda: builder.store(vector, address, align=size // 8),
        lambda live: _call(builder, name, ir.VoidType(), vector, address, _SMALL(size // 8), live),
    )
    return context.get_dummy_value()


@_intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring ``array[index]`` into the cache. Any index is harmless.

    Processors do not foresee a walk that goes down the frames but up the states.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_place(context, builder, signature, values)[0], cgutils.voidptr_t)
        to_read, to_keep, as_data = _SMALL(0), _SMALL(3), _SMALL(1)
        _call(builder, "llvm.prefetch.p0i8", ir.VoidType(), address, to_read, to_keep, as_data)
        return context.get_dummy_value()

    return (types.none(array, index), build) if _indexes(array, index) else None


@_intrinsic
def as_rows(typing: Any, flat: Any, rows: Any, length: Any) -> Any:
    """The start of an array as [rows, length]. Unlike ``reshape``, it takes no time to compile."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        from numba.np.arrayobj import populate_array  # slow, and of no use to a cached kernel

        old = context.make_array(flat)(context, builder, values[0])
        new = context.make_array(signature.return_type)(context, builder)
        strides = [builder.mul(values[2], old.itemsize), old.itemsize]
        populate_array(new, old.data, list(values[1:]), strides, old.itemsize, old.meminfo)
        return imputils.impl_ret_borrowed(context, builder, signature.return_type, new._getvalue())

    return flat.copy(ndim=2)(flat, types.int64, types.int64), build


def _indexing(operation: Any, result: Any, build: Callable[..., Any]) -> None:
    class Template(templates.AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return result(*arguments) if _indexes(*arguments[:2]) else None

        def get_impl_key(self, signature: Any) -> Any:
            return build  # under the operator's own key, Numba's indexing by tuples would match

    templates.infer_global(operation)(Template)
    lower_builtin(build, types.VarArg(types.Any))(build)


_indexing(operator.getitem, _VECTOR, _load)
_indexing(operator.setitem, types.none, _store)


# Arithmetic


def _binary(operation: Any, gives: Any, emit: Callable[..., Any]) -> None:
    def typer(a: Any, b: Any) -> Any:
        fits = all(x == _VECTOR or isinstance(x, types.Number) for x in (a, b))
        return gives if fits and _VECTOR in (a, b) else None

    type_callable(operation)(lambda context: typer)
    for pair in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
        lower_builtin(operation, *pair)(_emitter(emit))


for _name, _emit in {
    "add": ir.IRBuilder.fadd,
    "sub": ir.IRBuilder.fsub,
    "mul": ir.IRBuilder.fmul,
    "truediv": ir.IRBuilder.fdiv,
}.items():
    _binary(getattr(operator, _name), _VECTOR, _emit)
    _binary(getattr(operator, f"i{_name}"), _VECTOR, _emit)
for _name, _sign in {"lt": "<", "gt": ">", "ge": ">=", "ne": "!="}.items():
    _binary(
        getattr(operator, _name),
        _MASK,
        lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b),
    )


@_intrinsic
def splat(typing: Any, value: Any) -> Any:
    """A scalar in every lane."""
    return _VECTOR(value), _emitter(lambda builder, vector: vector)


@_intrinsic
def lane(typing: Any, vector: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(_VECTOR, types.int64), build


@_intrinsic
def larger(typing: Any, a: Any, b: Any) -> Any:
    """``b`` if either is NaN."""
    return _VECTOR(a, b), _emitter(_larger)


@_intrinsic
def smaller(typing: Any, a: Any, b: Any) -> Any:
    """``b`` if either is NaN."""
    return _VECTOR(a, b), _emitter(
        lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)
    )


@_intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    return _VECTOR(_MASK, a, b), _emitter(ir.IRBuilder.select)


@_intrinsic
def inside(typing: Any, index: Any, a: Any, b: Any) -> Any:
    """``a``, but ``b`` in the lanes of ``index`` that lie past its loop's end."""
    return _VECTOR(_LANES, a, b), _emitter(
        lambda builder, index, a, b: builder.select(builder.extract_value(index, 1), a, b)
    )


@_intrinsic
def some(typing: Any, mask: Any) -> Any:
    """Whether a comparison holds in any lane."""
    bits = ir.IntType(WIDTH)
    return types.boolean(_MASK), _emitter(
        lambda builder, mask: builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))
    )


@_intrinsic
def summed(typing: Any, vector: Any) -> Any:
    return types.float64(_VECTOR), _emitter(lambda b, vector: _folded(b, ir.IRBuilder.fadd, vector))


@_intrinsic
def highest(typing: Any, vector: Any) -> Any:
    return types.float64(_VECTOR), _emitter(lambda b, vector: _folded(b, _larger, vector))


@_intrinsic
def as_exponent(typing: Any, vector: Any) -> Any:
    """The numbers whose exponent fields are the lowest bits of these."""
    return _VECTOR(_VECTOR), _emitter(
        lambda b, vector: b.bitcast(b.shl(b.bitcast(vector, _BITS), _BITS([52] * WIDTH)), _VALUES)
    )


@_intrinsic
def factored(typing: Any, vector: Any) -> Any:
    """Normal positive numbers as a mantissa between the roots of 1/2 and 2, and a power of 2."""

    def emit(builder: Any, vector: Any) -> Any:
        bits = builder.bitcast(vector, _BITS)
        above = builder.sub(bits, _BITS([0x3FE6A09E667F3BCD] * WIDTH))  # the root of 1/2
        mantissa = builder.sub(bits, builder.and_(above, _BITS([-1 << 52] * WIDTH)))
        power = builder.ashr(above, _BITS([52] * WIDTH))
        power = builder.sitofp(builder.trunc(power, ir.VectorType(_SMALL, WIDTH)), _VALUES)
        return cgutils.pack_array(builder, [builder.bitcast(mantissa, _VALUES), power])

    return types.UniTuple(_VECTOR, 2)(_VECTOR), _emitter(emit)
