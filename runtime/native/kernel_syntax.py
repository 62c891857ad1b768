"""Reads the Python of a generated kernel as loops over arrays, for `translate`.

Generated kernels use very little of Python: `for` loops, assignments of arithmetic on cells, and calls of the
prelude. Anything else raises `Unsupported`, and that kernel is left to numba.
"""

import ast
import builtins
import linecache
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from epiloom.runtime.native.flags import flag
from epiloom.runtime.native.memory_layout import Layout
from epiloom.runtime.native.operations import Builtin, Operation

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
}
_VARIABLE = object()


class Unsupported(Exception):
    """A kernel uses Python that generated code does not."""


@dataclass(frozen=True)
class Argument:
    """One of the kernel's blocks, by its position among the arguments."""

    position: int
    layout: Layout


@dataclass(frozen=True)
class Field:
    """A whole array of a block, or an integer of its header."""

    block: Argument
    name: str


@dataclass(frozen=True)
class Integer:
    """A constant, plus a loop's variable or an integer of a header if there is a `base`."""

    offset: int
    base: str | Field | None = None


@dataclass(frozen=True)
class Access:
    """One cell of an array. A scalar has no index."""

    field: Field
    index: tuple[Integer, ...]

    @property
    def array(self) -> tuple[str, str]:
        """The names of the layout and of the field. Arrays that differ in these never overlap."""
        return self.field.block.layout.name, self.field.name


@dataclass(frozen=True)
class Application:
    """A function of `Value`s, and its arguments."""

    function: Callable[..., Any]
    arguments: tuple["Expression", ...]


#: A string is a local variable.
Expression = float | str | Access | Application


@dataclass(frozen=True, eq=False)
class Assignment:
    """`target = value` or, with an `update` such as `operator.add`, `target += value`."""

    target: str | Access
    value: Expression
    update: Callable[..., Any] | None = None


@dataclass(frozen=True, eq=False)
class Check:
    """A call of `flag`. The `value` is 1.0 where the check fails, and the `target` is the flag."""

    target: Access
    value: Expression


@dataclass(frozen=True, eq=False)
class Call:
    """A call of a routine that works on whole blocks or arrays, such as a sampler."""

    routine: Builtin
    arguments: tuple[Argument | Field | Integer, ...]


@dataclass(frozen=True, eq=False)
class Break:
    """`if not condition: break`."""

    condition: Expression


@dataclass(frozen=True, eq=False)
class Loop:
    """A loop over `range(start, stop, step)` or, with `labels`, over those at the positions in that range."""

    variable: str
    start: Integer
    stop: Integer
    step: int
    body: tuple["Statement", ...]
    labels: tuple[int, ...] = ()

    @property
    def span(self) -> range | None:
        """The range, or None if it is not known until the kernel runs."""
        is_known = self.start.base is None and self.stop.base is None
        return range(self.start.offset, self.stop.offset, self.step) if is_known else None


Statement = Assignment | Check | Call | Break | Loop


def parts(value: Expression) -> Iterator[Expression]:
    """Yield an expression and all those inside it."""
    yield value
    for argument in value.arguments if isinstance(value, Application) else ():
        yield from parts(argument)


def read_kernel(function: Callable[..., None], layouts: Sequence[Layout]) -> tuple[Statement, ...]:
    """Return the statements of a kernel whose arguments are blocks with these layouts."""
    code = function.__code__
    definition = _definitions("".join(linecache.getlines(code.co_filename))).get(code.co_firstlineno)
    if definition is None or definition.name != code.co_name or code.co_argcount != len(layouts):
        raise Unsupported("the source is not at hand")
    blocks = {code.co_varnames[place]: Argument(place, layout) for place, layout in enumerate(layouts)}
    outer = vars(builtins) | function.__globals__
    names = {name: outer[name] for name in code.co_names if name in outer and name not in code.co_varnames}
    return _Reader(names | blocks).body(definition.body[ast.get_docstring(definition, False) is not None :])


@lru_cache(maxsize=1)
def _definitions(source: str) -> dict[int, ast.FunctionDef]:
    """Return a module's functions by their first lines."""
    functions = (node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
    return {
        (node.decorator_list[0].lineno if node.decorator_list else node.lineno): node for node in functions
    }


class _Reader:
    """Reads one level of a kernel: its top, or the body of a loop.

    A variable must be set before it is read, and only at that level, so that none is carried between a loop's turns.
    """

    def __init__(self, names: Mapping[str, Any], is_in_loop: bool = False) -> None:
        #: What each name means. A loop's variable is an `Integer`, and any other variable is `_VARIABLE`.
        self.names, self.outer, self.is_in_loop = dict(names), set(names), is_in_loop

    def body(self, nodes: Sequence[ast.stmt]) -> tuple[Statement, ...]:
        """Return the statements of this level."""
        return tuple(map(self._statement, nodes))

    def _statement(self, node: ast.stmt) -> Statement:
        """Return one statement."""
        match node:
            case ast.Assign([target], value):
                read = self._expression(value)
                return Assignment(self._target(target), read)
            case ast.AugAssign(target, sign, value) if type(sign) in _OPERATORS:
                self._expression(target)
                return Assignment(self._target(target), self._expression(value), _OPERATORS[type(sign)])
            case ast.For(ast.Name(variable), values, body, []) if variable not in self.names:
                inner = _Reader(self.names | {variable: Integer(0, variable)}, True).body(body)
                return self._loop(variable, values, inner)
            case ast.If(ast.UnaryOp(ast.Not(), ast.Call(name, [value], [])), [ast.Break()], []):
                if self.is_in_loop:
                    return Break(self._application(name, [value], "bool"))
            case ast.Expr(ast.Call(name, [ast.Name() as clock, *values], [])) if self._meaning(name) is flag:
                failed = self._access(ast.Attribute(clock, flag.field))
                return Check(failed, Application(flag.test, tuple(map(self._expression, values))))
            case ast.Expr(ast.Call(name, arguments, [])):
                if isinstance(routine := self._meaning(name), Builtin) and routine.is_routine:
                    return Call(routine, tuple(map(self._argument, arguments)))
        raise Unsupported(f"line {node.lineno}")

    def _loop(self, variable: str, values: ast.expr, body: tuple[Statement, ...]) -> Loop:
        """Return a loop over a range, or over a tuple of constants."""
        match values:
            case ast.Call(name, [stop], []) if self._meaning(name) is range:
                return Loop(variable, Integer(0), self._integer(stop), 1, body)
            case ast.Call(name, [start, stop, *rest], []) if self._meaning(name) is range and len(rest) < 2:
                if (step := self._constant(rest[0]) if rest else 1) in (1, -1):
                    return Loop(variable, self._integer(start), self._integer(stop), step, body)
            case ast.Tuple(labels) if labels:
                chosen = tuple(map(self._constant, labels))
                return Loop(variable, Integer(0), Integer(len(chosen)), 1, body, chosen)
        raise Unsupported(f"line {values.lineno}")

    def _meaning(self, node: ast.expr) -> Any:
        """Return what a name or a block's attribute stands for, a constant's value, or else None."""
        match node:
            case ast.Name(name):
                return self.names.get(name)
            case ast.Constant(value):
                return value
            case ast.Attribute(owner, name) if isinstance(block := self._meaning(owner), Argument):
                name = block.layout.present_name(name)
                return (
                    Field(block, name) if name in block.layout.fields or name in block.layout.counts else None
                )
        return None

    def _target(self, node: ast.expr) -> str | Access:
        """Return what an assignment sets."""
        if not isinstance(node, ast.Name) or node.id in self.outer:
            return self._access(node)
        self.names[node.id] = _VARIABLE
        return node.id

    def _access(self, node: ast.expr) -> Access:
        """Return a cell of an array, or a scalar of a block."""
        index: list[ast.expr] = []
        if isinstance(node, ast.Subscript):
            index = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
            node = node.value
        field = self._meaning(node)
        shape = field.block.layout.fields.get(field.name) if isinstance(field, Field) else None
        if shape is None or len(shape) != len(index):
            raise Unsupported(ast.unparse(node))
        return Access(field, tuple(map(self._integer, index)))

    def _integer(self, node: ast.expr) -> Integer:
        """Return an index, or a bound of a loop."""
        match node, self._meaning(node):
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right), _:
                first = self._integer(left)
                return Integer(_OPERATORS[type(sign)](first.offset, self._constant(right)), first.base)
            case ast.UnaryOp(ast.USub(), operand), _:
                return Integer(-self._constant(operand))
            case _, Integer() as variable:
                return variable
            case _, Field(block, name) as count if name not in block.layout.fields:
                return Integer(0, count)
            case _, number if type(number) is int:
                return Integer(number)
        raise Unsupported(ast.unparse(node))

    def _constant(self, node: ast.expr) -> int:
        """Return an integer that is known before the kernel runs."""
        if (integer := self._integer(node)).base is not None:
            raise Unsupported(ast.unparse(node))
        return integer.offset

    def _argument(self, node: ast.expr) -> Argument | Field | Integer:
        """Return an argument of a routine."""
        meaning = self._meaning(node)
        is_array = isinstance(meaning, Field) and meaning.block.layout.fields.get(meaning.name)
        return meaning if is_array or isinstance(meaning, Argument) else self._integer(node)

    def _expression(self, node: ast.expr) -> Expression:
        """Return a value that is a double in each lane."""
        match node:
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return Application(_OPERATORS[type(sign)], (self._expression(left), self._expression(right)))
            case ast.UnaryOp(ast.USub(), operand):
                value = self._expression(operand)
                return -value if isinstance(value, float) else Application(operator.neg, (value,))
            case ast.Call(name, [argument], []) if self._meaning(name) is abs:
                return Application(abs, (self._expression(argument),))
            case ast.Call(name, arguments, []):
                return self._application(name, arguments, "real")
        meaning = self._meaning(node)
        if isinstance(node, ast.Name) and meaning is _VARIABLE:
            return node.id
        return float(meaning) if isinstance(meaning, float) else self._access(node)

    def _application(self, name: ast.expr, arguments: Sequence[ast.expr], result: str) -> Application:
        """Return the call of an operation on doubles, whose form must have this kind of `result`."""
        called, form = self._meaning(name), f"{', '.join(['real'] * len(arguments))} -> {result}"
        if not isinstance(called, Operation) or called.form != form:
            raise Unsupported(ast.unparse(name))
        return Application(called.function, tuple(map(self._expression, arguments)))
