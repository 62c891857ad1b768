"""The vector types, and the way in which a function of `Value`s becomes an operation that kernels can call.

An operation emits its instructions straight into the caller. That costs far less to compile than an
overload or a nested function, each of which numba would put through its whole pipeline.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from llvmlite import ir
from numba.core import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, Signature, signature
from numba.extending import lower_builtin, lower_cast, models, register_model

from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.llvm_values import BIT, DOUBLE, WORD, Value, vector_type


class Vector(types.Type):
    """The base of numba's types for `width` elements side by side, one for each SIMD lane."""

    element: ClassVar[ir.Type]
    #: The type of a single element, and the plain types that may stand for a whole vector.
    scalar: ClassVar[types.Type]
    plain: ClassVar[tuple[type, ...]]

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}({width})")

    @classmethod
    def accepts(cls, other: types.Type) -> bool:
        """Return whether `other` is a vector of this kind, or a scalar that can stand for one."""
        return isinstance(other, (cls, *cls.plain))

    def holds(self, other: types.Type) -> bool:
        """Return whether a value of type `other` can be broadcast to this kind and width."""
        return self.accepts(other) and getattr(other, "width", 1) in (1, self.width)

    def can_convert_from(self, typingctx: Any, other: types.Type) -> Conversion | None:
        """Tell numba that whatever can be broadcast to this type converts to it safely."""
        return Conversion.safe if self.holds(other) else None

    def unify(self, typingctx: Any, other: types.Type) -> "Vector | None":
        """Return the type of a variable that is assigned both this type and `other`, or None if there is none."""
        return self if self.holds(other) else None


class Lanes(Vector):
    """A float64 in each lane."""

    element, scalar, plain = DOUBLE, types.float64, (types.Float, types.Integer, types.Boolean)


class Mask(Vector):
    """A truth value in each lane."""

    element, scalar, plain = BIT, types.boolean, (types.Boolean,)


class Words(Vector):
    """A 64-bit integer in each lane. Arithmetic wraps, >> brings in zeros, and comparisons are signed."""

    element, scalar, plain = WORD, types.int64, (types.Integer,)


class _VectorModel(models.PrimitiveModel):
    """Tells numba that a `Vector` is held as an LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector_type(vector.element, vector.width))


def _widen(context: Any, builder: ir.IRBuilder, source: types.Type, target: Vector, value: Any) -> ir.Value:
    """Emit the broadcast of a scalar or a one-lane vector to the `target` type."""
    if not isinstance(source, Vector):
        value = context.cast(builder, value, source, target.scalar)
    return Value(builder, value).spread(target.width).llvm


for _kind in (Lanes, Mask, Words):
    register_model(_kind)(_VectorModel)
    for _source in (_kind, *_kind.plain):
        lower_cast(_source, _kind)(_widen)


Typer = Callable[[Sequence[types.Type]], Signature | None]


def template(key: Any, typer: Typer) -> type[AbstractTemplate]:
    """Return a numba typing template for calls of `key`, whose signature `typer` gives."""

    def generic(self: AbstractTemplate, arguments: Sequence[types.Type], keywords: Any) -> Signature | None:
        """Return the signature of a call, or None if it does not fit or has keyword arguments."""
        return None if keywords else typer([types.unliteral(argument) for argument in arguments])

    # Naming the target puts this rule ahead of numba's many generic ones, each of which is slow to say no.
    members = {"key": staticmethod(key), "generic": generic, "metadata": {"target": "cpu"}}
    return type(f"Typing_{key.__name__}", (AbstractTemplate,), members)


class Builtin:
    """A function that kernels can call: `typer` gives a call's signature, and `lower` emits its code.

    A routine takes only blocks, arrays and integers, has no result, and needs nothing of numba's to emit its code.
    """

    def __init__(
        self, function: Callable[..., Any], typer: Typer, lower: Callable[..., Any], is_routine: bool = False
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.typer, self.lower, self.is_routine = function, typer, lower, is_routine
        self._numba_type_ = types.Function(template(self, typer))
        lower_builtin(self, types.VarArg(types.Any))(lower)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __repr__(self) -> str:
        return f"<{self.function.__module__}.{self.function.__qualname__}>"


_KINDS: dict[str, type[Vector]] = {"real": Lanes, "mask": Mask, "word": Words}
_PLAIN = {"float": types.float64, "int": types.int64, "bool": types.boolean, "none": types.none}


def typer_for(form: str, width: int = WIDTH) -> Typer:
    """Return the typing rule for a form such as "mask, real, real -> real": see `operation`."""
    parameters, results = ([name.strip() for name in side.split(",")] for side in form.split("->"))
    fixed = _PLAIN | {"lanes": Lanes(width), "words": Words(width)}

    def typer(arguments: Sequence[types.Type]) -> Signature | None:
        """Return the signature of a call with these argument types, or None if they do not fit the form."""
        if len(arguments) != len(parameters):
            return None
        widths = {argument.width for argument in arguments if isinstance(argument, Vector)}
        if len(widths - {1}) > 1:
            return None
        parameter_types: list[types.Type] = []
        for name, argument in zip(parameters, arguments, strict=True):
            if name == "int" and isinstance(argument, types.Integer):
                parameter_types.append(types.int64)
            elif name in _KINDS and _KINDS[name].accepts(argument):
                parameter_types.append(argument if isinstance(argument, Vector) else _KINDS[name].scalar)
            else:
                return None
        result_types = [
            fixed[name] if name in fixed else _KINDS[name](max(widths)) if widths else _KINDS[name].scalar
            for name in results
        ]
        return signature(
            result_types[0] if len(result_types) == 1 else types.Tuple(result_types), *parameter_types
        )

    return typer


def lowering_for(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a numba lowering that calls `emit` with the arguments of a call as `Value`s."""

    def lower(context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[ir.Value]) -> Any:
        """Emit the call, and broadcast each result to its declared width."""
        result = emit(*(Value(builder, argument) for argument in arguments))
        if result is None:
            return context.get_dummy_value()
        if not isinstance(result, tuple):
            return result.spread(getattr(call.return_type, "width", 1)).llvm
        parts = zip(result, call.return_type, strict=True)
        members = [value.spread(getattr(kind, "width", 1)).llvm for value, kind in parts]
        return context.make_tuple(builder, call.return_type, members)

    return lower


class Operation(Builtin):
    """A function of `Value`s that kernels can call, with the types of its `form`: see `operation`."""

    def __init__(self, emit: Callable[..., Any], form: str, width: int) -> None:
        super().__init__(emit, typer_for(form, width), lowering_for(emit))
        self.form = form


def operation(form: str, width: int = WIDTH) -> Callable[[Callable[..., Any]], Builtin]:
    """Make a function of `Value`s callable from kernels. Other operations can still call it on `Value`s.

    In the form, `real`, `mask` and `word` are Lanes, Mask and Words of the widest argument's width, or plain
    numbers if no argument is a vector. `int` is one integer. A result may also be `float`, `bool`, `none`, or
    `lanes` or `words` of the given width. Several results make a tuple.
    """
    return lambda emit: Operation(emit, form, width)
