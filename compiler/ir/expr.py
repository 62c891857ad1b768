"""Labelled-array expressions: what every pass after `axes` works on.

There is one node class. `Op` says what each node means, and what its `data` holds.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Flag, StrEnum, auto
from functools import cached_property, reduce
from typing import Any, Generic, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.dimensions import Dimension, Unit
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.dwell_times import DwellTable


@dataclass(frozen=True, order=True)
class Axis:
    """Axes sort in declared order, each followed by its primed twins. That is every value's axis order."""

    rank: int
    name: str
    labels: tuple[str, ...] = field(compare=False, repr=False)

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def is_stages(self) -> bool:
        """The hidden axis of a stay. Its length depends on params, and is known only when they are."""
        return self.rank < 0

    @property
    def is_primed(self) -> bool:
        return self.name.endswith("'")

    @property
    def base(self) -> "Axis":
        return replace(self, name=self.name.rstrip("'"))

    @property
    def primed(self) -> "Axis":
        return replace(self, name=self.base.name + "'")

    @property
    def scratch(self) -> "Axis":
        """A twin that no spec can name, for the compiler's own sums."""
        return replace(self, name=self.name + "''")

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Next:
    """The label after the current one of `axis`. Values are written there, and never read."""

    axis: Axis


Axes = tuple[Axis, ...]
#: Where an axis is read or written: at one label, along another axis, or one label on.
Place = Mapping[Axis, int | Axis | Next]
#: The labels that are covered, for the axes on which not all are.
Domain = Mapping[Axis, tuple[int, ...]]
#: A number, a condition, or a label of an axis.
ValueType = Literal["number", "condition"] | Axis


class Dependence(Flag):
    """What a value depends on, beyond params."""

    NOTHING = 0
    BREAKPOINTS = auto()  # changes only at breaks
    TIME = auto()
    STATE = auto()
    FLOW = auto()
    TOTAL = auto()
    OUTPUT_TIMES = auto()  # `new` and `peak`, which exist only at the rows of a result
    PEOPLE = STATE | FLOW


class Op(StrEnum):
    NUMBER = auto()  # data: the value
    UNIT = auto()  # data: a `Unit`
    DATE = auto()  # data: days since 1970-01-01
    INPUT_ARRAY = auto()  # data: a `InputArray` array, from a file or from Python
    SERIES = auto()  # data: a `Series`, which is constant between its knots
    POSITION = auto()  # each label's position on the node's one axis
    AMONG = auto()  # data: the positions on the node's one axis at which it holds
    TIME = auto()
    NAME = auto()  # data: the name of a param, let or output
    STATE = auto()  # data: its name
    FLOW = auto()  # data: a `Traffic`

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    POWER = auto()
    NEGATE = auto()
    MIN = auto()
    MAX = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    SQRT = auto()
    ABS = auto()
    FLOOR = auto()
    SIN = auto()
    COS = auto()
    LOGISTIC = auto()
    ANNUITY = auto()
    CALL = auto()  # any other built-in function; data: its name
    LESS = auto()
    AT_MOST = auto()
    GREATER = auto()
    AT_LEAST = auto()
    EQUAL = auto()
    UNEQUAL = auto()
    AND = auto()
    OR = auto()
    NOT = auto()
    IF = auto()

    TABLE = auto()  # data: the axis; an argument for each label
    REPEAT = auto()  # the argument, repeated along the node's further axes
    INDEX = auto()  # data: pairs of an axis and its place
    READ = auto()  # as REPEAT, of what a file holds; data: its dimension
    OTHERWISE = auto()  # likewise, of what stands in for the file
    SUM = auto()  # over the argument's axes that the node lacks
    LOOK_UP = auto()  # a SUM of `if ... then x else 0`, of which one term is chosen
    RADIUS = auto()  # over the argument's axes that the node lacks
    STEPS = auto()  # arguments: time, value, time, value, ...
    LINEAR = auto()
    TOTAL = auto()
    NEW = auto()
    PEAK = auto()

    # These appear only once a model is lowered.
    NAMED = auto()  # data: the name of the let, or the changing param, that the argument defines
    CLOCK = auto()  # data: a field of the engine's clock
    DWELL_TABLE = auto()  # data: a `DwellTable`; arguments: mean, shape, cutoff, step
    STORED = auto()  # data: an `Array`


COMPARISONS = frozenset({Op.LESS, Op.AT_MOST, Op.GREATER, Op.AT_LEAST, Op.EQUAL, Op.UNEQUAL})
_CONDITIONS = COMPARISONS | {Op.AND, Op.OR, Op.NOT}
_OWN_READS = {
    Op.TIME: Dependence.TIME,
    Op.STEPS: Dependence.TIME,
    Op.LINEAR: Dependence.TIME,
    Op.SERIES: Dependence.BREAKPOINTS,
    Op.STATE: Dependence.STATE,
    Op.FLOW: Dependence.FLOW,
    Op.TOTAL: Dependence.TOTAL,
    Op.NEW: Dependence.OUTPUT_TIMES | Dependence.TOTAL,
    Op.PEAK: Dependence.OUTPUT_TIMES,
}


@dataclass(frozen=True, eq=False)
class InputArray:
    """Numbers by run (or one row for all runs), then by the node's axes."""

    values: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Series:
    """`values[i]` holds from `knots[i - 1]` until `knots[i]`, so there is one row more than there are knots."""

    knots: NDArray[np.float64]
    values: NDArray[np.float64]
    #: The times that a run must keep within, and the file that says so; None with `beyond`.
    covers: tuple[float, float] | None = None
    file: str = ""
    #: Whether it is a part of one whose points are joined by lines, and which so has no jumps.
    is_joined: bool = False
    #: The times of the file's rows, of which `knots` has only those with a change.
    points: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    #: Whether the file has a value, by point and then by the node's axes.
    is_given: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))
    #: Whether it is held between its points only because the spec does not say what lies between them.
    is_sampled: bool = False
    #: Whether a stepped engine reads it at the end of the step, and not at the start.
    is_at_end: bool = False


@dataclass(frozen=True)
class Cells:
    """Some cells of one state: for each restricted axis, the positions of its labels."""

    state: str
    chosen: tuple[tuple[Axis, tuple[int, ...]], ...] = ()


@dataclass(frozen=True)
class FlowRef:
    """People per time: of a flow, of the part of it that reaches `cells`, or into or out of `cells`."""

    kind: Literal["flow", "entering", "leaving"]
    flow: str = ""
    cells: tuple[Cells, ...] | None = None


_T = TypeVar("_T")


class _TypedData(Generic[_T]):
    """A read-only attribute of `Expr` that returns the node's `data`, which must be of the given type."""

    def __init__(self, data_type: type[_T]) -> None:
        self._data_type = data_type

    def __get__(self, node: "Expr", _owner: object = None) -> _T:
        assert isinstance(node.data, self._data_type), f"a {node.op} node holds no {self._data_type.__name__}"
        return node.data


@dataclass(frozen=True, eq=False)
class Expr:
    op: Op
    args: tuple["Expr", ...] = ()
    axes: Axes = ()
    #: Read it through one of the typed attributes below.
    data: Hashable = None
    value_type: ValueType = "number"
    span: Span | None = field(default=None, repr=False)
    reads: Dependence = Dependence.NOTHING

    number = _TypedData(float)
    name = _TypedData(str)
    unit = _TypedData(Unit)
    dimension = _TypedData(Dimension)
    input_array = _TypedData(InputArray)
    series = _TypedData(Series)
    flow_ref = _TypedData(FlowRef)
    table_axis = _TypedData(Axis)
    dwell_table = _TypedData(DwellTable)
    positions = _TypedData[tuple[int, ...]](tuple)
    place = _TypedData[tuple[tuple[Axis, int | Axis], ...]](tuple)

    def __post_init__(self) -> None:
        reads = self.reads | _OWN_READS.get(self.op, Dependence.NOTHING)
        for argument in self.args:
            reads |= argument.reads
        object.__setattr__(self, "reads", reads)
        object.__setattr__(self, "_hash", hash(self._identity))

    @property
    def _identity(self) -> Hashable:
        # An array read at a step's start and at its end differ only in `reads`.
        return self.op, self.data, self.axes, self.args, self.op is Op.STORED and self.reads

    def __hash__(self) -> int:
        return self._hash  # type: ignore[attr-defined]

    def __eq__(self, other: object) -> bool:
        """Equal in meaning, wherever written."""
        return self is other or (
            isinstance(other, Expr) and hash(self) == hash(other) and self._identity == other._identity
        )

    def __reduce__(self) -> Any:
        # Hashes of text differ between processes, so the stored one must not travel.
        return Expr, (self.op, self.args, self.axes, self.data, self.value_type, self.span, self.reads)

    def with_args(self, args: Iterable["Expr"]) -> "Expr":
        return Expr(self.op, tuple(args), self.axes, self.data, self.value_type, self.span)

    def map(self, change: Callable[["Expr"], "Expr"]) -> "Expr":
        args = [change(argument) for argument in self.args]
        return (
            self
            if all(new is old for new, old in zip(args, self.args, strict=True))
            else self.with_args(args)
        )

    def at(self, span: Span | None) -> "Expr":
        return replace(self, span=span)

    def walk(self) -> Iterator["Expr"]:
        """Each node once."""
        seen, pending = set(), [self]
        while pending:
            node = pending.pop()
            if id(node) not in seen:
                seen.add(id(node))
                yield node
                pending.extend(reversed(node.args))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.name for node in self.walk() if node.op is Op.NAME))

    @cached_property
    def own_reads(self) -> Dependence:
        """What it reads, leaving aside the definitions that it names, which an override may change."""
        reads = Dependence.NOTHING
        for node in self.walk():
            reads |= _OWN_READS.get(node.op, Dependence.NOTHING)
        return reads

    @property
    def op_name(self) -> str:
        """The name of the node's operation, which for a `CALL` is the name of the function."""
        return self.name if self.op is Op.CALL else self.op.value

    def is_number(self, value: float) -> bool:
        return self.op is Op.NUMBER and self.number == value

    # The operators are for the compiler's own formulas, and leave out terms that change nothing.

    def __add__(self, other: "Expr") -> "Expr":
        return self if other == ZERO else other if self == ZERO else apply(Op.ADD, self, other)

    def __sub__(self, other: "Expr") -> "Expr":
        return self if other == ZERO else -other if self == ZERO else apply(Op.SUBTRACT, self, other)

    def __mul__(self, other: "Expr") -> "Expr":
        return self if other == ONE else other if self == ONE else apply(Op.MULTIPLY, self, other)

    def __truediv__(self, other: "Expr") -> "Expr":
        return self if other == ONE else apply(Op.DIVIDE, self, other)

    def __neg__(self) -> "Expr":
        return self.args[0] if self.op is Op.NEGATE else apply(Op.NEGATE, self)


def union(*groups: Iterable[Axis]) -> Axes:
    return tuple(sorted({axis for group in groups for axis in group}))


def common_axes(groups: Iterable[Axes]) -> Axes:
    """The axes that all have, in the order of the first."""
    first, *others = groups
    return tuple(axis for axis in first if all(axis in axes for axes in others))


def without(axes: Iterable[Axis], removed: Iterable[Axis]) -> Axes:
    gone = set(removed)
    return tuple(axis for axis in axes if axis not in gone)


def cell_count(axes: Iterable[Axis]) -> int:
    return math.prod(axis.size for axis in axes)


def number(value: float, span: Span | None = None) -> Expr:
    return Expr(Op.NUMBER, data=float(value), span=span)


ZERO, ONE, TIME = number(0), number(1), Expr(Op.TIME, data="t")
#: A hair after the latest break. Whatever changes only at breaks is read here, so that it holds from its
#: break onward however the times were rounded.
T_PLUS = Expr(Op.CLOCK, data="t_plus", reads=Dependence.BREAKPOINTS)
#: What `T_PLUS` was before that break.
PREVIOUS_T_PLUS = Expr(Op.CLOCK, data="previous_t_plus", reads=Dependence.BREAKPOINTS)


def apply(op: Op, *args: Expr, span: Span | None = None) -> Expr:
    """A cell-by-cell operation, broadcast by name."""
    value_type: ValueType = (
        "condition" if op in _CONDITIONS else args[-1].value_type if op is Op.IF else "number"
    )
    return Expr(op, args, union(*(argument.axes for argument in args)), value_type=value_type, span=span)


def choose(condition: Expr, then: Expr, otherwise: Expr = ZERO) -> Expr:
    """`ONE` and `ZERO` stand for conditions that always and never hold."""
    return (
        then
        if condition == ONE
        else otherwise
        if condition == ZERO
        else apply(Op.IF, condition, then, otherwise)
    )


def all_of(conditions: Iterable[Expr]) -> Expr:
    kept = [condition for condition in conditions if condition != ONE]
    return ZERO if ZERO in kept else balanced(Op.AND, kept) if kept else ONE


def any_of(conditions: Iterable[Expr]) -> Expr:
    kept = [condition for condition in conditions if condition != ZERO]
    return ONE if ONE in kept else balanced(Op.OR, kept) if kept else ZERO


def negation(condition: Expr) -> Expr:
    return ZERO if condition == ONE else ONE if condition == ZERO else apply(Op.NOT, condition)


def sum_of(terms: Iterable[Expr]) -> Expr:
    kept = [term for term in terms if term != ZERO]
    return balanced(Op.ADD, kept) if kept else ZERO


def balanced(op: Op, terms: Sequence[Expr]) -> Expr:
    """A short list reads best as a chain; a long one must not nest as deep as it is long."""
    if len(terms) <= 8:
        return reduce(lambda left, right: apply(op, left, right), terms)
    return apply(op, balanced(op, terms[: len(terms) // 2]), balanced(op, terms[len(terms) // 2 :]))


def named(name: str, value: Expr) -> Expr:
    """Return `value` under a name, so that a kernel computes it once and stores it under that name."""
    return Expr(Op.NAMED, (value,), value.axes, name, value.value_type, value.span)


def position(axis: Axis) -> Expr:
    return Expr(Op.POSITION, axes=(axis,), value_type=axis.base)


def among(axis: Axis, labels: Iterable[int]) -> Expr:
    return Expr(Op.AMONG, axes=(axis,), data=tuple(sorted(labels)), value_type="condition")


def in_domain(domain: Domain) -> Expr:
    return all_of(among(axis, labels) for axis, labels in domain.items())


def repeat(value: Expr, axes: Iterable[Axis]) -> Expr:
    wider = union(value.axes, axes)
    return (
        value
        if wider == value.axes
        else Expr(Op.REPEAT, (value,), wider, value_type=value.value_type, span=value.span)
    )


def index(value: Expr, place: Place, span: Span | None = None) -> Expr:
    """`value` read at `place`, on all its axes at once."""
    moved = {axis: to for axis, to in place.items() if axis in value.axes and to != axis}
    if not moved:
        return value
    axes = union(without(value.axes, moved), axes_of(moved))
    return Expr(Op.INDEX, (value,), axes, tuple(sorted(moved.items())), value.value_type, span)


def axes_of(place: Place) -> Axes:
    return union(to.axis if isinstance(to, Next) else to for to in place.values() if not isinstance(to, int))


def sum_over(value: Expr, axes: Iterable[Axis], span: Span | None = None) -> Expr:
    kept = without(value.axes, axes)
    return value if kept == value.axes else Expr(Op.SUM, (value,), kept, span=span)


def sum_to(value: Expr, axes: Iterable[Axis]) -> Expr:
    return sum_over(value, without(value.axes, axes))


def substitute(value: Expr, old: Expr, new: Expr) -> Expr:
    return new if value == old else value.map(lambda argument: substitute(argument, old, new))
