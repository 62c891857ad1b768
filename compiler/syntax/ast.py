"""The abstract syntax tree: a spec as it was written, before any name is resolved."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import ClassVar, dataclass_transform

from epiloom.compiler.common.source import Span


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
class _Record:
    """Makes each subclass a dataclass, which is never changed.

    Only the type checker holds it to that, and `Node` has the methods for equality. Generating either for every
    kind of node would slow the start of each command.
    """

    #: The names of the fields that equality compares. Only they can hold nodes.
    _content: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        members = fields(dataclass(eq=False, repr=False)(cls))  # type: ignore[arg-type]
        cls._content = tuple(member.name for member in members if member.compare)


class Node(_Record):
    """A node of the syntax tree. Two nodes are equal if their content is, wherever they were written."""

    span: Span = field(compare=False, repr=False)

    def _values(self) -> tuple[object, ...]:
        """Return the values of the fields that equality compares."""
        return tuple([getattr(self, name) for name in self._content])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and type(other) is type(self) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())

    def __repr__(self) -> str:
        shown = (f"{member.name}={getattr(self, member.name)!r}" for member in fields(self) if member.repr)
        return f"{type(self).__name__}({', '.join(shown)})"

    def children(self) -> Iterator["Node"]:
        """Yield the nodes directly below this one."""
        for name in self._content:
            value = getattr(self, name)
            if isinstance(value, Node):
                yield value
            elif isinstance(value, tuple):
                yield from [item for item in value if isinstance(item, Node)]

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all the nodes below it, each parent before its children."""
        pending: list[Node] = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(list(node.children())))


# Expressions


class Name(Node):
    """An unquoted word: a declared name, a label, a unit or a keyword."""

    text: str


class Text(Node):
    """Text in double quotes: a label, a file name or a title. `text` has no quotes."""

    text: str


class Number(Node):
    """A number. A percentage is already divided by 100."""

    value: float


class Date(Node):
    """A calendar date, such as `2021-04-01`."""

    #: Since 1970-01-01.
    days: int


class WithUnit(Node):
    """A value followed by a unit, such as `5 days`."""

    value: Node
    unit: Name


class CalendarPeriod(Node):
    """A number of months, quarters or years of the calendar, such as `1 calendar month`."""

    count: Node
    unit: Name


class Ending(Node):
    """The period of `covering period ending`."""

    period: Node


class Unary(Node):
    """`-x`, `+x` or `not x`."""

    sign: str
    value: Node


class Binary(Node):
    """An operator between two values, such as `a + b`, `a < b` or `a and b`."""

    left: Node
    sign: str
    right: Node


class Conditional(Node):
    """`if condition then a else b`."""

    condition: Node
    then: Node
    otherwise: Node


class Bracketed(Node):
    """An expression in round brackets."""

    value: Node


class Choices(Node):
    """Several labels in round brackets, such as `(adult, "65+")`."""

    items: tuple[Node, ...]


class ListTable(Node):
    """A table with one item for each label in order, such as `[1, 2]`."""

    items: tuple[Node, ...]


class Entry(Node):
    """One `label: value` of a `LabelTable`."""

    label: Name | Text
    value: Node

    @property
    def is_else(self) -> bool:
        """Whether this is the `else:` entry, which covers all the labels that are not listed."""
        return isinstance(self.label, Name) and self.label.text == "else"


class LabelTable(Node):
    """A table that names its labels, such as `{child: 1, else: 2}`."""

    entries: tuple[Entry, ...]


class Argument(Node):
    """One argument of a call: `value`, `name = value`, `time: value` or `value by axis`."""

    value: Node
    name: Name | None = None
    time: Node | None = None
    by: Name | None = None


class Call(Node):
    """A call of a function, a distribution or `read`."""

    function: Name
    arguments: tuple[Argument, ...]


class Selector(Node):
    """A pair `name = value`, in an index, in a scenario's overrides, or (without the `=`) in `discount`."""

    name: Name
    value: Node


Selectors = tuple[Selector, ...]


class Indexed(Node):
    """A value with selectors, such as `x[age = adult]`."""

    value: Node
    selectors: Selectors


# Parts of statements


class Cells(Node):
    """A state, a group or a flow, optionally restricted to some labels, such as `I[age = adult]`."""

    name: Name
    selectors: Selectors


class Branch(Node):
    """One target of a flow, and the share of the people that goes to it."""

    target: Cells
    #: None for the only target of a flow without `split`.
    share: Node | None


class How(Node):
    """A flow's `rate r`, `prob p`, `count n` or `after d` clause, or a weight's `in x` or `on x` clause."""

    kind: str
    value: Node


class At(Node):
    """The clause `at time`, or `at time every period`."""

    time: Node
    every: Node | None


class When(Node):
    """The clause `when condition`."""

    condition: Node


class Priority(Node):
    """A flow's clause `priority axis = label, label`."""

    axis: Name
    labels: tuple[Name | Text, ...]


class Limit(Node):
    """A flow's clause `limit n`."""

    value: Node


class Needs(Node):
    """A flow's clause `needs resource`, or `needs resource else fallback`."""

    resource: Name
    fallback: Cells | None


class Range(Node):
    """A param's clause `range low to high`."""

    low: Node
    high: Node


class Distribution(Node):
    """A param's clause `~ family(...)`."""

    call: Call


class RandomDraw(Node):
    """The value of a `random` statement: `family(...) every period`."""

    distribution: Call
    every: Node


class SuchThat(Node):
    """A param's clause `such that left == right`."""

    equation: Node


class StandIn(Node):
    """A param's clause `standin "reason"`."""

    reason: str


# Statements


class Statement(Node):
    """One statement of a spec. Its `description` comes from the comment beside it or above it."""

    #: The word that it starts with.
    keyword: str
    description: str = field(default="", kw_only=True, compare=False)


class Setting(Statement):
    """A statement that a spec has at most once, such as `time` or `engine`, with its parts in order."""

    parts: tuple[Node, ...]


class Discount(Statement):
    """The statement `discount cost 3%, health 3%`, with an optional `every period`."""

    rates: Selectors
    every: Node | None


class Accept(Statement):
    """The statement `accept W201 "reason"`, which silences a warning."""

    code: Name
    reason: Text


class Drop(Statement):
    """The statement `drop name, name`, which removes inherited declarations."""

    names: tuple[Name, ...]


class States(Statement):
    """The statement `state S, I, R by age`. `extends.py` splits it into one `State` for each name."""

    names: tuple[Name, ...]
    by: tuple[Name, ...]


class Init(Statement):
    """The statement `init S = 1000 people`."""

    cells: Cells
    value: Node


class Broken(Statement):
    """A statement with a syntax error, and the names that it probably declares."""

    names: tuple[Name, ...]


class Declaration(Statement):
    """A statement that introduces a name."""

    name: Name


class State(Declaration):
    """One of the states that a `state` statement declares."""

    by: tuple[Name, ...]


class Strata(Declaration):
    """The statement `strata age = child, adult`. The labels are listed, or come from `read(...)`."""

    labels: tuple[Name | Text, ...] | Call

    @property
    def is_range(self) -> bool:
        """Whether the labels are written as `1 to 75`. They then all have the span of the range."""
        return (
            isinstance(self.labels, tuple)
            and self.labels[0].span == self.labels[-1].span
            and len(self.labels) > 1
        )


class Group(Declaration):
    """The statement `group alive = S, I, R`."""

    members: tuple[Name, ...]


class Definition(Declaration):
    """A `param`, `let`, `output` or `random` statement. `holds` is the axis after `in`, for a param of labels."""

    by: tuple[Name, ...]
    holds: Name | None
    value: Node
    clauses: tuple[Range | Distribution | StandIn | SuchThat, ...] = ()


class Function(Declaration):
    """The statement `function hill(x, half) = x / (x + half)`."""

    arguments: tuple[Name, ...]
    body: Node


class Resource(Declaration):
    """The statement `resource beds = 100 people held by H`."""

    capacity: Node
    holders: tuple[Cells, ...]


class Switch(Declaration):
    """The statement `switch name on when condition off when condition`. Without `off`, it stays on."""

    by: tuple[Name, ...]
    on: When
    off: When | None


class Phase(Declaration):
    """The statement `phase name`. The flows below it belong to that phase."""


class Flow(Declaration):
    """A `flow` statement. If `copies` is true, `source` names the flow that it copies."""

    source: Cells
    copies: bool
    branches: tuple[Branch, ...]
    how: How
    clauses: tuple[At | When | Priority | Limit | Needs, ...]
    #: Set by `parse_with_parents`; "" is the phase above any `phase` statement.
    phase: str = ""


class Weight(Declaration):
    """A `cost`, `daly` or `qaly` statement."""

    value: Node
    clause: How | At | When | None


class Scenario(Declaration):
    """The statement `scenario name from parent against comparator: param = value`."""

    parent: Name | None
    against: Name | None
    overrides: Selectors


class Observe(Declaration):
    """The statement `observe name ~ likelihood(...) from read(...)`."""

    by: tuple[Name, ...]
    likelihood: Call
    data: Call
    covering: Node | None
    stand_in: Text | None = None


class Target(Declaration):
    """The statement `target name: modelled = value range low to high at time`."""

    by: tuple[Name, ...]
    modelled: Node
    value: Node
    low: Node
    high: Node
    at: Node
    covering: Node | None
    stand_in: Text | None = None


def unbracketed(node: Node) -> Node:
    """Return the node inside any round brackets."""
    while isinstance(node, Bracketed):
        node = node.value
    return node


def split_index(node: Node) -> tuple[Node, Selectors]:
    """Return `x` and the selectors of `x[...]`. Any other node is returned with no selectors."""
    if isinstance(node, Cells):
        return node.name, node.selectors
    return (node.value, node.selectors) if isinstance(node, Indexed) else (node, ())


def is_word(node: Node | None, word: str) -> bool:
    """Whether `node` is the unquoted word `word`."""
    return isinstance(node, Name) and node.text == word
