"""A Numba type for 16 doubles that are computed together, one particle in each lane.

Numba's loop vectoriser gives up at the first call to `exp`, and shuns the widest registers. Explicit LLVM vectors
cannot fail to vectorise, and LLVM splits them to fit whatever registers the CPU has.

In compiled code, `load` reads lanes from an array, the four arithmetic operators mix them with floats, and `store`
writes them back. Any other operation is a `vector_function`: Python that runs once, at compile time, on `Vector`s,
and so emits the instructions. `functions.py` holds those.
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
_LANE_NUMBER = ir.IntType(32)
_LANE_ORDER = ir.VectorType(_LANE_NUMBER, WIDTH)

# The layout of an IEEE 754 double.
FRACTION_BITS = 52
EXPONENT_BIAS = 1023
_BITS_OF_ONE = EXPONENT_BIAS << FRACTION_BITS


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
        self.builder = builder
        self.value = value

    def like(self, other: Any) -> Any:
        """`other`, a vector or a Python number, as an LLVM value of this vector's type."""
        if isinstance(other, Vector):
            return other.value
        return ir.Constant(self.value.type, [other] * WIDTH)

    def _on_bits(self, instruction: str, other: Any) -> "Vector":
        emit = getattr(self.builder, instruction)
        return Vector(self.builder, emit(self.value, self.like(other)))

    def _arithmetic(self, on_reals: str, on_bits: str, other: Any) -> "Vector":
        if self.value.type == _BITS:
            return self._on_bits(on_bits, other)
        emit = getattr(self.builder, on_reals)
        return Vector(self.builder, emit(self.value, self.like(other), flags=("contract",)))  # allows multiply-add

    def __add__(self, other: Any) -> "Vector":
        return self._arithmetic("fadd", "add", other)

    def __sub__(self, other: Any) -> "Vector":
        return self._arithmetic("fsub", "sub", other)

    def __mul__(self, other: Any) -> "Vector":
        return self._arithmetic("fmul", "mul", other)

    def __truediv__(self, other: Any) -> "Vector":
        return self._arithmetic("fdiv", "udiv", other)

    def __lshift__(self, count: int) -> "Vector":
        return self._on_bits("shl", count)

    def __rshift__(self, count: int) -> "Vector":
        return self._on_bits("lshr", count)

    def __xor__(self, other: Any) -> "Vector":
        return self._on_bits("xor", other)

    def __or__(self, other: Any) -> "Vector":
        return self._on_bits("or_", other)

    def as_bits(self) -> "Vector":
        """The integers that encode these doubles."""
        return Vector(self.builder, self.builder.bitcast(self.value, _BITS))

    def as_reals(self) -> "Vector":
        """The doubles that these integers encode."""
        return Vector(self.builder, self.builder.bitcast(self.value, _REALS))

    def where(self, comparison: str, bound: Any, then: Any, otherwise: Any) -> "Vector":
        """`then` in the lanes where the comparison with `bound` holds. It never holds for NaN."""
        holds = self.builder.fcmp_ordered(comparison, self.value, self.like(bound))
        return Vector(self.builder, self.builder.select(holds, self.like(then), self.like(otherwise)))

    def call(self, name: str) -> "Vector":
        """Apply an LLVM intrinsic, such as sqrt or fabs."""
        function_type = ir.FunctionType(_REALS, [_REALS])
        function = cgutils.get_or_insert_function(self.builder.module, function_type, f"llvm.{name}.v{WIDTH}f64")
        return Vector(self.builder, self.builder.call(function, [self.value]))

    def first_lane(self) -> Any:
        """Lane 0, as an LLVM scalar."""
        return self.builder.extract_element(self.value, _LANE_NUMBER(0))

    def fold(self, combine: Callable[["Vector", "Vector"], "Vector"]) -> Any:
        """Reduce the lanes to one double: each is combined with the one 8 lanes away, then 4, 2 and 1."""
        result = self
        gap = WIDTH // 2
        while gap > 0:
            order = ir.Constant(_LANE_ORDER, [lane ^ gap for lane in range(WIDTH)])
            partners = self.builder.shuffle_vector(result.value, result.value, order)
            result = combine(result, Vector(self.builder, partners))
            gap //= 2
        return result.first_lane()


def _broadcast(builder: Any, scalar: Any) -> Vector:
    """An LLVM scalar in every lane."""
    zeros = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    in_lane_zero = builder.insert_element(zeros, scalar, _LANE_NUMBER(0))
    all_from_lane_zero = ir.Constant(_LANE_ORDER, None)
    return Vector(builder, builder.shuffle_vector(in_lane_zero, in_lane_zero, all_from_lane_zero))


def _as_vector(builder: Any, value: Any) -> Vector:
    if value.type == _REALS:
        return Vector(builder, value)
    return _broadcast(builder, value)


def _register(key: Any, emit: Callable[..., Any], arity: int, result: Any, is_operator: bool) -> None:
    """Teach Numba that `key`, applied to lanes and floats, runs `emit` on vectors and has the type `result`.

    An operator keeps its usual meaning unless one of its operands is lanes.
    """

    class Template(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            if len(args) != arity or not all(isinstance(arg, _LanesType | types.Float) for arg in args):
                return None
            if is_operator and _LANES not in args:
                return None
            return signature(result, *args)

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        vectors = [_as_vector(builder, arg) for arg in args]
        emitted = emit(*vectors)
        return emitted.value if isinstance(emitted, Vector) else emitted

    Template.key = key
    infer_global(key, types.Function(Template))
    if is_operator:
        lower_builtin(key, _LANES, _LANES)(lower)
        lower_builtin(key, _LANES, types.float64)(lower)
        lower_builtin(key, types.float64, _LANES)(lower)
    else:
        argument_types = [types.Any] * arity
        lower_builtin(key, *argument_types)(lower)


def vector_function(function: Callable[..., Vector]) -> Any:
    """Make a function of `Vector`s callable in compiled code, on lanes or floats. It is always inlined."""
    arity = len(inspect.signature(function).parameters)
    _register(function, function, arity, _LANES, is_operator=False)
    return function


def reduction(function: Callable[[Vector], Any]) -> Any:
    """As `vector_function`, for a function from lanes to one float."""
    _register(function, function, 1, types.float64, is_operator=False)
    return function


for _operator, _in_place in (
    (operator.add, operator.iadd),
    (operator.sub, operator.isub),
    (operator.mul, operator.imul),
    (operator.truediv, operator.itruediv),
):
    _register(_operator, _operator, 2, _LANES, is_operator=True)
    _register(_in_place, _operator, 2, _LANES, is_operator=True)


def _address(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    """The pointer to `array[index]`, for an intrinsic whose first two arguments are those."""
    array_type, index_type = sig.args[:2]
    array, index = args[:2]
    if isinstance(index_type, types.BaseTuple):
        typed_indices = list(zip(cgutils.unpack_tuple(builder, index), index_type, strict=True))
    else:
        typed_indices = [(index, index_type)]
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in typed_indices]
    structure = context.make_array(array_type)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, array_type, structure, indices)


def _is_dense(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The WIDTH values that start at `array[index]`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, sig, args), _REALS.as_pointer())
        return builder.load(address, align=8, typ=_REALS)

    return (_LANES(array, index), emit) if _is_dense(array) else None


@intrinsic
def load_one(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]` in every lane, without the test for a negative index that Numba would put in a hot loop."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        scalar = builder.load(_address(context, builder, sig, args), typ=ir.DoubleType())
        return _broadcast(builder, scalar).value

    return (_LANES(array, index), emit) if _is_dense(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write WIDTH values from `array[index]` on."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        _, _, values = args
        address = builder.bitcast(_address(context, builder, sig, args), _REALS.as_pointer())
        builder.store(values, address, align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _LANES), emit) if _is_dense(array) else None


def _split_mix(counts: Vector) -> Vector:
    """64 random bits for each count, by SplitMix64 (after Steele, Lea and Flood, 2014), whose constants these are."""
    bits = counts * 0x9E3779B97F4A7C15
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return bits ^ (bits >> 31)


@intrinsic
def uniform(typing: Any, counter: Any) -> Any:
    """WIDTH draws in (0, 1), which advance `counter` (1,). Each hashes its own count, so no lane waits for another."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        address = context.make_array(counter)(context, builder, args[0]).data
        count = builder.load(address)
        builder.store(builder.add(count, count.type(WIDTH)), address)
        lane_numbers = Vector(builder, ir.Constant(_BITS, list(range(WIDTH))))
        bits = _split_mix(_broadcast(builder, count) + lane_numbers)
        # The top bits become the fraction of a double in (1, 2). Its last bit is set, so that no draw is 0.
        fraction = bits >> (64 - FRACTION_BITS)
        one_to_two = (fraction | (_BITS_OF_ONE + 1)).as_reals()
        return (one_to_two - 1.0).value

    return _LANES(counter), emit
