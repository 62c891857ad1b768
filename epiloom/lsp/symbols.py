"""What each name and label in a statement refers to."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.expr import Axis
from epiloom.compiler.semantics.scope import Scope
from epiloom.compiler.syntax import ast

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


@dataclass(frozen=True)
class Symbol:
    namespace: Literal["name", "label", "scenario", "phase"]
    text: str
    #: A label's axis.
    axis: str = ""


@dataclass(frozen=True)
class Mention:
    symbol: Symbol
    #: Without any prime, and with a label's quotes.
    span: Span


def mentions(statements: Iterable[ast.Statement], scope: Scope) -> list[Mention]:
    walker = _Walker(scope)
    return [mention for statement in statements for mention in walker.statement(statement)]


def _name(node: ast.Name) -> Mention:
    text, span = node.text.rstrip("'"), node.span
    return Mention(Symbol("name", text), Span(span.source, span.start, span.end - (text != node.text)))


def _label(node: ast.Name | ast.Text, axis: str) -> Mention:
    return Mention(Symbol("label", node.text, axis.rstrip("'")), node.span)


class _Walker:
    """Follows the compiler's rule: where a label is expected, a word is one if its axis has it."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope

    def statement(self, statement: ast.Statement) -> Iterator[Mention]:
        match statement:
            case ast.Accept() | ast.Setting(keyword="model" | "extends" | "engine" | "accrue"):
                return
            case ast.Drop():
                for name in statement.names:
                    yield _name(name)
                    yield Mention(Symbol("scenario", name.text), name.span)
                    yield Mention(Symbol("phase", name.text), name.span)
            case ast.Discount():
                yield from self._all([*(rate.value for rate in statement.rates), statement.every])
            case ast.Phase():
                yield Mention(Symbol("phase", statement.name.text), statement.name.span)
            case ast.Scenario():
                for name in filter(None, (statement.name, statement.parent, statement.against)):
                    yield Mention(Symbol("scenario", name.text), name.span)
                for override in statement.overrides:
                    yield _name(override.name)
                    yield from self._value_of(override.name.text, override.value)
            case ast.Strata():
                yield _name(statement.name)
                if isinstance(statement.labels, tuple):
                    yield from (_label(label, statement.name.text) for label in statement.labels)
            case ast.Definition():
                yield from self._all([statement.name, *statement.by, statement.holds])
                for part in (statement.value, *statement.clauses):
                    yield from self._value_of(statement.name.text, part)
            case ast.Init(cells=cells):
                fixed = [s.name.text for s in cells.selectors if len(_choices(s.value)) == 1]
                by = tuple(axis for axis in table_axes(self.scope, cells.name.text) if axis not in fixed)
                yield from self._node(cells)
                yield from self._node(statement.value, by=by)
            case _:
                yield from self._all(statement.children())

    def _value_of(self, name: str, value: ast.Node) -> Iterator[Mention]:
        return self._node(value, self.scope.held_axis(name), table_axes(self.scope, name))

    def _all(
        self, nodes: Iterable[ast.Node | None], expected: Axis | None = None, by: tuple[str, ...] = ()
    ) -> Iterator[Mention]:
        return (mention for node in nodes if node is not None for mention in self._node(node, expected, by))

    def _node(
        self, node: ast.Node, expected: Axis | None = None, by: tuple[str, ...] = ()
    ) -> Iterator[Mention]:
        scope = self.scope
        match node:
            case ast.Name() | ast.Text() if expected and node.text in expected.labels:
                yield _label(node, expected.name)
            case ast.Name():
                yield _name(node)
            case ast.Selector(name=axis) if axis.text == "to" and "to" not in scope.axes:
                yield from self._node(node.value)
            case ast.Selector(name=axis):
                yield _name(axis)
                yield from self._node(node.value, scope.axes.get(axis.text.rstrip("'")))
            case ast.Priority():
                yield _name(node.axis)
                yield from (_label(label, node.axis.text) for label in node.labels)
            case ast.Call(function=ast.Name(text="read")):
                values = (each.value for each in node.arguments if ast.is_word(each.name, "otherwise"))
                yield from self._all(values, expected, by)
            case ast.Call():
                for each in node.arguments:
                    yield from self._all((each.time, each.by), None, by)
                    yield from self._node(each.value, expected if node.function.text == "steps" else None, by)
            case ast.Binary() if node.sign in COMPARISONS:
                axis_compared = scope.label_axis(node.left) or scope.label_axis(node.right)
                yield from self._all((node.left, node.right), axis_compared, by)
            case ast.Conditional():
                yield from self._node(node.condition, None, by)
                yield from self._all((node.then, node.otherwise), expected or scope.label_axis(node), by)
            case ast.ListTable():
                yield from self._all(node.items, expected, by[1:])
            case ast.Entry():
                yield from [_label(node.label, by[0])] if by and not node.is_else else []
                yield from self._node(node.value, expected, by[1:])
            case _:
                yield from self._all(node.children(), expected, by)


def _choices(node: ast.Node) -> tuple[ast.Node, ...]:
    return node.items if isinstance(node, ast.Choices) else (node,)


def table_axes(scope: Scope, name: str) -> tuple[str, ...]:
    """The axes that a table fills in the value of a declaration, outermost first."""
    declared = scope.declarations.get(name)
    by = declared.by if isinstance(declared, ast.Definition | ast.State) else ()
    return tuple(axis.text for axis in by if axis.text != "time")


def declaration_of(symbol: Symbol, scope: Scope) -> ast.Declaration | None:
    """For a label, that of its axis."""
    if symbol.namespace in ("name", "label"):
        return scope.declarations.get(symbol.axis or symbol.text)
    declarations = (each for each in scope.spec.statements if isinstance(each, ast.Declaration))
    return next(
        (d for d in declarations if (d.keyword, d.name.text) == (symbol.namespace, symbol.text)), None
    )


def definition_of(symbol: Symbol, scope: Scope) -> Span | None:
    declared = declaration_of(symbol, scope)
    if (
        symbol.namespace == "label"
        and isinstance(declared, ast.Strata)
        and isinstance(declared.labels, tuple)
    ):
        return next((label.span for label in declared.labels if label.text == symbol.text), None)
    return declared.name.span if declared else None
