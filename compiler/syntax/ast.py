"""The spec as it was written: the tree that `parse` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields

from epiloom.compiler.common.source import Span


@dataclass(frozen=True)
class Node:
    span: Span = field(compare=False, repr=False)

    def children(self) -> Iterator["Node"]:
        for each in fields(self):
            value = getattr(self, each.name)
            yield from (v for v in (value if isinstance(value, tuple) else (value,)) if isinstance(v, Node))

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, in the order written."""
        pending: list[Node] = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(list(node.children())))


# Expressions


@dataclass(frozen=True)
class Name(Node):
    text: str


@dataclass(frozen=True)
class Text(Node):
    text: str


@dataclass(frozen=True)
class Number(Node):
    value: float


@dataclass(frozen=True)
class Date(Node):
    #: Since 1970-01-01.
    days: int


@dataclass(frozen=True)
class WithUnit(Node):
    value: Node
    unit: Name


@dataclass(frozen=True)
class Unary(Node):
    sign: str
    value: Node


@dataclass(frozen=True)
class Binary(Node):
    left: Node
    sign: str
    right: Node


@dataclass(frozen=True)
class Conditional(Node):
    condition: Node
    then: Node
    otherwise: Node


@dataclass(frozen=True)
class Bracketed(Node):
    value: Node


@dataclass(frozen=True)
class Choices(Node):
    """`(adult, "65+")`."""

    items: tuple[Node, ...]


@dataclass(frozen=True)
class ListTable(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True)
class Entry(Node):
    label: Name | Text
    value: Node

    @property
    def is_else(self) -> bool:
        return isinstance(self.label, Name) and self.label.text == "else"


@dataclass(frozen=True)
class LabelTable(Node):
    entries: tuple[Entry, ...]


@dataclass(frozen=True)
class Argument(Node):
    """`value`, `name = value`, `time: value` or `value by axis`."""

    value: Node
    name: Name | None = None
    time: Node | None = None
    by: Name | None = None


@dataclass(frozen=True)
class Call(Node):
    function: Name
    arguments: tuple[Argument, ...]


@dataclass(frozen=True)
class Selector(Node):
    """`name = value`: in an index, a scenario's overrides, or (without the sign) `discount`."""

    name: Name
    value: Node


@dataclass(frozen=True)
class Indexed(Node):
    value: Node
    selectors: tuple[Selector, ...]


# Parts of statements


@dataclass(frozen=True)
class Cells(Node):
    name: Name
    selectors: tuple[Selector, ...]


@dataclass(frozen=True)
class Branch(Node):
    target: Cells
    #: None for the only target of a flow without `split`.
    share: Node | None


@dataclass(frozen=True)
class How(Node):
    """`rate r`, `prob p`, `count n` or `after d`; on a weight, `in x` or `on x`."""

    kind: str
    value: Node


@dataclass(frozen=True)
class At(Node):
    time: Node
    every: Node | None


@dataclass(frozen=True)
class Priority(Node):
    axis: Name
    labels: tuple[Name | Text, ...]


@dataclass(frozen=True)
class Limit(Node):
    value: Node


@dataclass(frozen=True)
class Needs(Node):
    resource: Name
    fallback: Cells | None


@dataclass(frozen=True)
class Range(Node):
    low: Node
    high: Node


@dataclass(frozen=True)
class Distribution(Node):
    call: Call


@dataclass(frozen=True)
class StandIn(Node):
    reason: str


# Statements


@dataclass(frozen=True)
class Statement(Node):
    #: The word that it starts with.
    keyword: str
    description: str = field(default="", kw_only=True, compare=False)


@dataclass(frozen=True)
class Setting(Statement):
    """A statement that a spec has at most once, such as `time` or `engine`, with its parts in order."""

    parts: tuple[Node, ...]


@dataclass(frozen=True)
class Discount(Statement):
    rates: tuple[Selector, ...]
    every: Node | None


@dataclass(frozen=True)
class Accept(Statement):
    code: Name
    reason: Text


@dataclass(frozen=True)
class Drop(Statement):
    names: tuple[Name, ...]


@dataclass(frozen=True)
class States(Statement):
    names: tuple[Name, ...]
    by: tuple[Name, ...]


@dataclass(frozen=True)
class Init(Statement):
    cells: Cells
    value: Node


@dataclass(frozen=True)
class Broken(Statement):
    """A statement with a syntax error, and the names that it probably declares."""

    names: tuple[Name, ...]


@dataclass(frozen=True)
class Declaration(Statement):
    name: Name


@dataclass(frozen=True)
class State(Declaration):
    """One name of a `state` statement."""

    by: tuple[Name, ...]


@dataclass(frozen=True)
class Strata(Declaration):
    labels: tuple[Name | Text, ...] | Call


@dataclass(frozen=True)
class Group(Declaration):
    members: tuple[Name, ...]


@dataclass(frozen=True)
class Definition(Declaration):
    """A `param`, `let` or `output`."""

    by: tuple[Name, ...]
    holds: Name | None
    value: Node
    clauses: tuple[Range | Distribution | StandIn, ...] = ()


@dataclass(frozen=True)
class Resource(Declaration):
    capacity: Node
    holders: tuple[Cells, ...]


@dataclass(frozen=True)
class Phase(Declaration):
    pass


@dataclass(frozen=True)
class Flow(Declaration):
    source: Cells
    copies: bool
    branches: tuple[Branch, ...]
    how: How
    clauses: tuple[At | Priority | Limit | Needs, ...]
    #: Filled in by `inherit`; "" is the phase above any `phase` statement.
    phase: str = ""


@dataclass(frozen=True)
class Weight(Declaration):
    value: Node
    clause: How | At | None


@dataclass(frozen=True)
class Scenario(Declaration):
    parent: Name | None
    against: Name | None
    overrides: tuple[Selector, ...]


@dataclass(frozen=True)
class Observe(Declaration):
    by: tuple[Name, ...]
    likelihood: Call
    data: Call
    covering: Node | None
    stand_in: Text | None = None


def unbracketed(node: Node) -> Node:
    while isinstance(node, Bracketed):
        node = node.value
    return node


def is_word(node: Node | None, word: str) -> bool:
    return isinstance(node, Name) and node.text == word
