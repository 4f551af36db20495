"""A Numba type for 16 doubles that are computed together, one particle in each lane.

Numba's loop vectoriser gives up at the first call to `exp`, and shuns the widest registers. Explicit LLVM vectors
cannot fail to vectorise, and LLVM splits them to fit whatever registers the CPU has.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 16  # two registers of the widest kind, so that one's latency hides behind the other

Lanes = Any  # for annotations: values of this type exist only inside compiled code

_REALS = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="gpssm_lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _REALS)


class Vector:
    """An LLVM vector of doubles or of unsigned integers. Arithmetic on it emits instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def like(self, other: Any) -> Any:
        """`other`, a vector or a Python number, as an LLVM value of this vector's type."""
        return other.value if isinstance(other, Vector) else ir.Constant(self.value.type, [other] * WIDTH)

    def _emit(self, real: str, integer: str, left: Any, right: Any) -> "Vector":
        if self.value.type == _BITS:
            return Vector(self.builder, getattr(self.builder, integer)(self.like(left), self.like(right)))
        return Vector(self.builder, getattr(self.builder, real)(self.like(left), self.like(right), flags=("contract",)))

    def __add__(self, other: Any) -> "Vector":
        return self._emit("fadd", "add", self, other)

    def __sub__(self, other: Any) -> "Vector":
        return self._emit("fsub", "sub", self, other)

    def __mul__(self, other: Any) -> "Vector":
        return self._emit("fmul", "mul", self, other)

    def __truediv__(self, other: Any) -> "Vector":
        return self._emit("fdiv", "udiv", self, other)

    def __lshift__(self, count: int) -> "Vector":
        return self._emit("", "shl", self, count)

    def __rshift__(self, count: int) -> "Vector":
        return self._emit("", "lshr", self, count)

    def __xor__(self, other: Any) -> "Vector":
        return self._emit("", "xor", self, other)

    def __or__(self, other: Any) -> "Vector":
        return self._emit("", "or_", self, other)

    def reinterpreted(self) -> "Vector":
        """Doubles as their bits, or bits as doubles."""
        return Vector(self.builder, self.builder.bitcast(self.value, _REALS if self.value.type == _BITS else _BITS))

    def where(self, comparison: str, bound: Any, then: Any, otherwise: Any) -> "Vector":
        """`then` in the lanes where the comparison with `bound` holds. It never holds for NaN."""
        holds = self.builder.fcmp_ordered(comparison, self.value, self.like(bound))
        return Vector(self.builder, self.builder.select(holds, self.like(then), self.like(otherwise)))

    def call(self, name: str) -> "Vector":
        """Apply an LLVM intrinsic, such as sqrt or fabs."""
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(_REALS, [_REALS]), f"llvm.{name}.v{WIDTH}f64"
        )
        return Vector(self.builder, self.builder.call(function, [self.value]))

    def fold(self, combine: Callable[["Vector", "Vector"], "Vector"]) -> Any:
        """Reduce the lanes to one double, pairwise."""
        result, gap = self, WIDTH // 2
        while gap:
            order = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [lane ^ gap for lane in range(WIDTH)])
            result = combine(
                result, Vector(self.builder, self.builder.shuffle_vector(result.value, result.value, order))
            )
            gap //= 2
        return self.builder.extract_element(result.value, ir.IntType(32)(0))


def _broadcast(builder: Any, scalar: Any) -> Vector:
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, WIDTH), None), scalar, ir.IntType(32)(0))
    return Vector(
        builder, builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))
    )


def _register(key: Any, emit: Callable[..., Any], arity: int, result: Any, needs_lanes: bool) -> None:
    """Teach Numba that `key`, applied to lanes and numbers, runs `emit` on vectors."""

    class Template(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            numeric = len(args) == arity and all(isinstance(a, _LanesType | types.Float) for a in args)
            return signature(result, *args) if numeric and (_LANES in args or not needs_lanes) else None

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        value = emit(*(Vector(builder, a) if a.type == _REALS else _broadcast(builder, a) for a in args))
        return value.value if isinstance(value, Vector) else value

    Template.key = key
    infer_global(key, types.Function(Template))
    if needs_lanes:
        for pair in ((_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)):
            lower_builtin(key, *pair)(lower)
    else:
        lower_builtin(key, *[types.Any] * arity)(lower)


def vector_function(function: Callable[..., Vector]) -> Any:
    """Make a function of `Vector`s callable in compiled code, on lanes or floats. It is always inlined."""
    _register(function, function, len(inspect.signature(function).parameters), _LANES, needs_lanes=False)
    return function


def reduction(function: Callable[[Vector], Any]) -> Any:
    """As `vector_function`, for a function from lanes to one float."""
    _register(function, function, 1, types.float64, needs_lanes=False)
    return function


for _name in ("add", "sub", "mul", "truediv"):
    for _key in (_name, f"i{_name}"):
        _register(getattr(operator, _key), getattr(operator, _name), 2, _LANES, needs_lanes=True)


def _address(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    array_type, index_type = sig.args[:2]
    if isinstance(index_type, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True))
    else:
        pairs = [(args[1], index_type)]
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    array = context.make_array(array_type)(context, builder, args[0])
    return builder.bitcast(cgutils.get_item_pointer(context, builder, array_type, array, indices), _REALS.as_pointer())


def _is_dense(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The WIDTH values that start at `array[index]`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, sig, args), align=8, typ=_REALS)

    return (_LANES(array, index), emit) if _is_dense(array) else None


@intrinsic
def spread(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]` in every lane, without the test for a negative index that Numba would put in a hot loop."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, sig, args), ir.DoubleType().as_pointer())
        return _broadcast(builder, builder.load(address, typ=ir.DoubleType())).value

    return (_LANES(array, index), emit) if _is_dense(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write WIDTH values from `array[index]` on."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, sig, args), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _LANES), emit) if _is_dense(array) else None


@intrinsic
def uniform(typing: Any, counter: Any) -> Any:
    """WIDTH draws in (0, 1) by SplitMix64, which hashes a counter and so has no chain from lane to lane."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        cell = context.make_array(sig.args[0])(context, builder, args[0]).data
        count = builder.load(cell)
        builder.store(builder.add(count, count.type(WIDTH)), cell)
        z = (_broadcast(builder, count) + Vector(builder, ir.Constant(_BITS, list(range(WIDTH))))) * 0x9E3779B97F4A7C15
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
        z = (z ^ (z >> 27)) * 0x94D049BB133111EB
        # The top bits become the fraction of a double in (1, 2).
        return ((((z ^ (z >> 31)) >> 12) | 0x3FF0000000000001).reinterpreted() - 1.0).value

    return _LANES(counter), emit
