"""The expression trees of the checked model, whose values are arrays with labelled axes.

There is one node class, `Expr`, and `Op` says what each node means. The functions below build nodes, and broadcast
their arguments by axis name.
"""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Flag, StrEnum, auto
from functools import cache, cached_property, reduce
from typing import Any, Generic, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.dimensions import Dimension, Unit
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.dwell_times import DwellTable


@dataclass(frozen=True, order=True)
class Axis:
    """One axis of a value: a `strata` statement, a primed copy of one, or the hidden axis of a dwell time's stages.

    Axes sort in declared order, each followed by its primed copies. Every value has its axes in that order.

    Attributes:
        rank: The axis's position among the declared axes. It is negative for an axis of stages.
    """

    rank: int
    name: str
    labels: tuple[str, ...] = field(compare=False, repr=False)

    @property
    def size(self) -> int:
        """The number of labels."""
        return len(self.labels)

    @property
    def is_stages(self) -> bool:
        """Whether this is the hidden axis of a dwell time's stages, whose length depends on the params."""
        return self.rank < 0

    @property
    def is_primed(self) -> bool:
        """Whether this is a second copy of an axis, such as `age'` for the columns of a contact matrix."""
        return self.name.endswith("'")

    @property
    def base(self) -> "Axis":
        """The declared axis, without any primes."""
        return replace(self, name=self.name.rstrip("'"))

    @property
    def primed(self) -> "Axis":
        """The copy with one prime."""
        return replace(self, name=self.base.name + "'")

    @property
    def scratch(self) -> "Axis":
        """A copy with two more primes, which no spec can name, for the compiler's own sums."""
        return replace(self, name=self.name + "''")

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Next:
    """An index that stands for the label after the current one of `axis`. It is only written to, never read."""

    axis: Axis


Axes = tuple[Axis, ...]
#: Where an axis is read or written: at one label, along another axis, or one label on.
Place = Mapping[Axis, int | Axis | Next]
#: The labels that are covered, for the axes on which not all are.
Domain = Mapping[Axis, tuple[int, ...]]
#: A number, a condition, or a label of an axis.
ValueType = Literal["number", "condition"] | Axis


class Dependence(Flag):
    """What a value depends on, apart from params. A value with none of these is fixed for the run."""

    NOTHING = 0
    BREAKPOINTS = auto()  # piecewise constant: it changes only at breakpoints
    TIME = auto()
    STATE = auto()
    FLOW = auto()
    TOTAL = auto()
    TIME_IN = auto()  # the time that a person has spent in a state
    OUTPUT_TIMES = auto()  # `new`, `peak` and `reproduction`, which exist only at the output times
    PEOPLE = STATE | FLOW


class Op(StrEnum):
    """The operation of a node. A name in backticks is the attribute of `Expr` that holds the node's data."""

    NUMBER = auto()  # `number`
    UNIT = auto()  # `unit`
    DATE = auto()  # `number`: days since 1970-01-01
    INPUT_ARRAY = auto()  # `input_array`
    SPARSE = auto()  # `sparse_table`, by an axis and its primed copy
    SERIES = auto()  # `series`
    POSITION = auto()  # each label's position on the node's one axis
    AMONG = auto()  # a condition that holds at these `positions` of the node's one axis
    TIME = auto()  # `name`: "t", its field of the engine's clock
    NAME = auto()  # `name`: that of a param, let or output
    STATE = auto()  # `name`: that of the state
    FLOW = auto()  # `flow_ref`
    TIME_IN = auto()  # `name`: that of the state
    SWITCH = auto()  # a condition; `name`: that of the switch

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
    LOG1P = auto()
    LOG_RISING = auto()  # log(gamma(a + k) / gamma(a)), of the arguments a and k
    DIGAMMA = auto()
    CHAIN = auto()  # a product that is 0 where its first factor is 0 (see `derivatives.chain`)
    SQRT = auto()
    ABS = auto()
    FLOOR = auto()
    SIN = auto()
    COS = auto()
    LOGISTIC = auto()
    ANNUITY = auto()
    CALL = auto()  # any other built-in function; `name`: its name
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

    TABLE = auto()  # an argument for each label of `table_axis`
    REPEAT = "broadcast"  # the argument, repeated along the node's further axes
    INDEX = auto()  # the argument, read at `place`
    READ = auto()  # as REPEAT, of what a file holds; `dimension`
    OTHERWISE = auto()  # likewise, of what stands in for the file
    SUM = auto()  # over the argument's axes that the node lacks
    LOOK_UP = auto()  # a SUM of `if ... then x else 0`, of which one term is chosen
    RADIUS = auto()  # over the argument's axes that the node lacks
    STEPS = auto()  # arguments: time, value, time, value, ...
    LINEAR = auto()
    RECUR = "repeat"  # arguments: a STEPS or a LINEAR, and its period
    RANDOM = auto()  # see `random_inputs.py`
    DELAY = auto()  # arguments: a value, and how long ago
    RECENT = auto()  # likewise
    TOTAL = auto()
    NEW = auto()
    PEAK = auto()
    REPRODUCTION = auto()  # `infections`; once lowered, a `NextGeneration` and the values that it reads
    SOLVED = auto()  # a param's value that `such that` sets; the argument is the first guess
    BECOMES = auto()  # a unit impulse whenever the argument, a condition, becomes true; only inside a TOTAL

    # These appear only once a model is lowered.
    NAMED = auto()  # the argument, to be computed once and stored under `name`
    AT_START = auto()  # `held`, as it is at the start of the run; the arguments are the names that it reads
    MONTH_START = auto()  # the first day of a month that is counted from January 1970
    SPARSE_PRODUCT = auto()  # `sparse_product`: its table times the argument, summed over its columns
    CLOCK = auto()  # `name`: a field of the engine's clock
    DWELL_TABLE = auto()  # `dwell_table`, which lists its arguments
    PAST = auto()  # a value from the run's history (see `lowering/delays.py`)
    STORED = auto()  # a kernel's array (see `stored_array`); in a likelihood, the result called `name`


COMPARISONS = frozenset({Op.LESS, Op.AT_MOST, Op.GREATER, Op.AT_LEAST, Op.EQUAL, Op.UNEQUAL})
CONDITIONS = COMPARISONS | {Op.AND, Op.OR, Op.NOT}
_NO_READS = Dependence.NOTHING
#: A node remembers the nodes below it if they are at most this many, since the checks walk each tree many times.
_MOST_REMEMBERED = 100
_OWN_READS = {
    Op.TIME: Dependence.TIME,
    Op.STEPS: Dependence.TIME,
    Op.LINEAR: Dependence.TIME,
    Op.SERIES: Dependence.BREAKPOINTS,
    Op.RANDOM: Dependence.BREAKPOINTS,
    Op.DELAY: Dependence.TOTAL,
    Op.RECENT: Dependence.TOTAL,
    Op.STATE: Dependence.STATE,
    Op.SWITCH: Dependence.STATE,
    Op.BECOMES: Dependence.STATE,
    Op.FLOW: Dependence.FLOW,
    Op.TOTAL: Dependence.TOTAL,
    Op.TIME_IN: Dependence.TIME_IN,
    Op.NEW: Dependence.OUTPUT_TIMES | Dependence.TOTAL,
    Op.PEAK: Dependence.OUTPUT_TIMES,
    Op.REPRODUCTION: Dependence.OUTPUT_TIMES | Dependence.STATE,
}


@dataclass(frozen=True, eq=False)
class InputArray:
    """Numbers from a file or from Python, of shape (run, *axes). One row serves all runs."""

    values: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class SparseTable:
    """The cells of a square matrix that are not 0, called its links, in order of their rows and then their columns."""

    #: What the generated code calls it.
    name: str
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    values: NDArray[np.float64]


@dataclass(frozen=True)
class SparseProduct:
    """A sparse table as the left side of a matrix product, with the axes of its rows and its columns."""

    table: SparseTable
    rows: Axis
    columns: Axis


@dataclass(frozen=True, eq=False)
class Series:
    """A piecewise-constant time series from a file. All times are in days.

    Attributes:
        knots: The times at which the value changes.
        values: Of shape (knots + 1, *axes). `values[i]` holds from `knots[i - 1]` until `knots[i]`.
        covers: The first and last times that a run must keep within; None if the spec has `beyond`.
        file: The file's name, for messages.
        is_joined: Whether it is a part of a linearly interpolated series, which has no jumps.
        points: The times of the file's rows. `knots` has only those with a change.
        is_given: Whether the file has a value, of shape (point, *axes).
        is_sampled: Whether it is held between its points only because the spec does not say what lies between them.
        is_at_end: Whether a fixed-step engine reads it at the end of the step, and not at the start.
        point_values: Only if several points share a time: each one's value, of shape (point, *axes).
    """

    knots: NDArray[np.float64]
    values: NDArray[np.float64]
    covers: tuple[float, float] | None = None
    file: str = ""
    is_joined: bool = False
    points: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    is_given: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))
    is_sampled: bool = False
    is_at_end: bool = False
    point_values: NDArray[np.float64] | None = None

    @property
    def is_survival_curve(self) -> bool:
        """Whether it is taken for samples of a continuous curve: the spec has no `between`, and it never rises."""
        return self.is_sampled and bool((np.diff(self.values[1:], axis=0) <= 0).all())


@dataclass(frozen=True)
class Cells:
    """A selection of cells of one state.

    Attributes:
        chosen: For each restricted axis, the positions of the selected labels.
    """

    state: str
    chosen: tuple[tuple[Axis, tuple[int, ...]], ...] = ()


@dataclass(frozen=True)
class FlowRef:
    """A reference to a flux, in people per time.

    Of kind `flow`, it is the flow of that name, or the part of it that reaches `cells` if they are given. Of the
    other kinds, it is all who enter or leave `cells`, by any flow.
    """

    kind: Literal["flow", "entering", "leaving"]
    flow: str = ""
    cells: tuple[Cells, ...] | None = None


@dataclass(frozen=True)
class FlowCells:
    """A flow, or a part of it.

    Attributes:
        chosen: For each restricted axis, the positions of the selected labels.
    """

    flow: str
    chosen: tuple[tuple[Axis, tuple[int, ...]], ...] = ()


@dataclass(frozen=True)
class Infections:
    """The flows that a reproduction number counts as new infections."""

    flows: tuple[FlowCells, ...]


_T = TypeVar("_T")


class _TypedData(Generic[_T]):
    """A read-only attribute of `Expr` that returns the node's `data`, which must be of the given type."""

    def __init__(self, data_type: type[_T]) -> None:
        self._data_type = data_type

    def __get__(self, node: "Expr", _owner: object = None) -> _T:
        assert isinstance(node.data, self._data_type), f"a {node.op} node holds no {self._data_type.__name__}"
        return node.data


@dataclass(frozen=True, eq=False, init=False)
class Expr:
    """An immutable node of an expression tree. Two nodes are equal if they mean the same, wherever they were
    written.

    Attributes:
        axes: The axes of its value, in sorted order.
        data: What the operation needs besides `args`. Read it through the typed attribute that `Op` names.
        span: Where the spec wrote it; None for a node that the compiler made.
        reads: What it depends on, including through its arguments and the definitions that it names.
    """

    op: Op
    args: tuple["Expr", ...] = ()
    axes: Axes = ()
    data: Hashable = None
    value_type: ValueType = "number"
    span: Span | None = field(default=None, repr=False)
    reads: Dependence = Dependence.NOTHING

    number = _TypedData(float)
    name = _TypedData(str)
    unit = _TypedData(Unit)
    dimension = _TypedData(Dimension)
    input_array = _TypedData(InputArray)
    sparse_table = _TypedData(SparseTable)
    sparse_product = _TypedData(SparseProduct)
    series = _TypedData(Series)
    flow_ref = _TypedData(FlowRef)
    infections = _TypedData(Infections)
    table_axis = _TypedData(Axis)
    dwell_table = _TypedData(DwellTable)
    positions = _TypedData[tuple[int, ...]](tuple)
    place = _TypedData[tuple[tuple[Axis, int | Axis], ...]](tuple)

    @property
    def held(self) -> "Expr":
        """The expression whose starting value an `AT_START` node stands for."""
        assert isinstance(self.data, Expr)
        return self.data

    def __init__(
        self,
        op: Op,
        args: tuple["Expr", ...] = (),
        axes: Axes = (),
        data: Hashable = None,
        value_type: ValueType = "number",
        span: Span | None = None,
        reads: Dependence = Dependence.NOTHING,
    ) -> None:
        if op in _OWN_READS:
            reads |= _OWN_READS[op]
        for argument in args:
            # Joining flags is slow, and most nodes have none.
            if argument.reads is not reads and argument.reads is not _NO_READS:
                reads |= argument.reads
        # The method that a frozen dataclass generates takes three times as long to set the fields.
        own = self.__dict__
        own["op"], own["args"], own["axes"], own["data"] = op, args, axes, data
        own["value_type"], own["span"], own["reads"] = value_type, span, reads
        own["_hash"] = hash(self._identity)

    @property
    def _identity(self) -> Hashable:
        """The fields that equality and hashing compare."""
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
        # Hashes of strings differ between processes, so the cached hash must not be pickled.
        return Expr, (self.op, self.args, self.axes, self.data, self.value_type, self.span, self.reads)

    def with_args(self, args: Iterable["Expr"]) -> "Expr":
        """Return a copy with other arguments, and with `reads` computed afresh from them."""
        return Expr(self.op, tuple(args), self.axes, self.data, self.value_type, self.span)

    def map(self, transform: Callable[["Expr"], "Expr"]) -> "Expr":
        """Return the node with `transform` applied to each argument, or the node itself if none changes."""
        args = [transform(argument) for argument in self.args]
        is_unchanged = all(new is old for new, old in zip(args, self.args, strict=True))
        return self if is_unchanged else self.with_args(args)

    def at(self, span: Span | None) -> "Expr":
        """Return a copy that points to another place in the spec."""
        # Nothing that a node has calculated depends on its own span.
        copy = object.__new__(Expr)
        copy.__dict__.update(self.__dict__, span=span)
        return copy

    def walk(self) -> Iterator["Expr"]:
        """Yield this node and all below it, parents first. A shared node is yielded once."""
        yield self
        if not self.args:
            return
        if (remembered := self.__dict__.get("_below")) is not None:
            yield from remembered
            return
        below, pending = dict[int, Expr](), list(self.args[::-1])
        while pending:
            node = pending.pop()
            if id(node) not in below:
                below[id(node)] = node
                yield node
                pending += node.args[::-1]
        if len(below) <= _MOST_REMEMBERED:
            self.__dict__["_below"] = tuple(below.values())

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The params, lets and outputs that the expression names directly, each once, in the order written."""
        return tuple(dict.fromkeys(node.name for node in self.walk() if node.op is Op.NAME))

    @cached_property
    def own_reads(self) -> Dependence:
        """What the expression itself depends on, such as the time or a state.

        Unlike `reads`, this leaves out what comes through the definitions that it names, since an override may
        change those.
        """
        own = (_OWN_READS[node.op] for node in self.walk() if node.op in _OWN_READS)
        return reduce(operator.or_, own, Dependence.NOTHING)

    @property
    def op_name(self) -> str:
        """The name of the node's operation, which for a `CALL` is the name of the function."""
        return self.name if self.op is Op.CALL else str(self.op)

    def is_number(self, value: float) -> bool:
        """Return whether the node is the literal number `value`."""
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
    """Return the axes that are in any of the groups, in sorted order."""
    axes = {axis for group in groups for axis in group}
    return tuple(sorted(axes) if len(axes) > 1 else axes)


def common_axes(groups: Iterable[Axes]) -> Axes:
    """Return the axes that are in every group, in the order of the first."""
    first, *others = groups
    return tuple(axis for axis in first if all(axis in axes for axes in others))


def without(axes: Iterable[Axis], removed: Iterable[Axis]) -> Axes:
    """Return `axes` less those in `removed`, in their given order."""
    excluded = set(removed)
    return tuple(axis for axis in axes if axis not in excluded)


def cell_count(axes: Iterable[Axis]) -> int:
    """Return the number of cells in an array with these axes."""
    return math.prod(axis.size for axis in axes)


def number(value: float, span: Span | None = None) -> Expr:
    """Return a literal number."""
    return Expr(Op.NUMBER, data=float(value), span=span)


ZERO, ONE, TIME = number(0), number(1), Expr(Op.TIME, data="t")
#: The latest breakpoint plus a small tolerance. Piecewise-constant values are evaluated at this time, so that they
#: are right-continuous despite rounding.
T_PLUS = Expr(Op.CLOCK, data="t_plus", reads=Dependence.BREAKPOINTS)
#: What `T_PLUS` was before the latest breakpoint.
PREVIOUS_T_PLUS = Expr(Op.CLOCK, data="previous_t_plus", reads=Dependence.BREAKPOINTS)


def apply(op: Op, *args: Expr, span: Span | None = None) -> Expr:
    """Return a cell-by-cell operation on `args`, which are broadcast by axis name."""
    value_type = "condition" if op in CONDITIONS else args[-1].value_type if op is Op.IF else "number"
    groups = [argument.axes for argument in args if argument.axes]
    return Expr(op, args, union(*groups) if groups else (), None, value_type, span)


#: The data of a node that `seamless` makes.
SEAMLESS = "seamless"


def seamless(op: Op, *args: Expr) -> Expr:
    """Return a comparison or a `floor` for a formula that does not jump where it does, and so has a gradient."""
    return replace(apply(op, *args), data=SEAMLESS)


def choose(condition: Expr, then: Expr, otherwise: Expr = ZERO) -> Expr:
    """Return `if condition then ... else ...`, or just one branch if the condition is `ONE` (true) or `ZERO`
    (false).
    """
    if condition in (ONE, ZERO):
        return then if condition == ONE else otherwise
    return apply(Op.IF, condition, then, otherwise)


def all_of(conditions: Iterable[Expr]) -> Expr:
    """Return the `and` of the conditions, simplifying `ONE` (true) and `ZERO` (false). It is `ONE` if there are
    none.
    """
    kept = [condition for condition in conditions if condition != ONE]
    return ZERO if ZERO in kept else balanced(Op.AND, kept) if kept else ONE


def any_of(conditions: Iterable[Expr]) -> Expr:
    """Return the `or` of the conditions, simplifying `ONE` (true) and `ZERO` (false). It is `ZERO` if there are
    none.
    """
    kept = [condition for condition in conditions if condition != ZERO]
    return ONE if ONE in kept else balanced(Op.OR, kept) if kept else ZERO


def negation(condition: Expr) -> Expr:
    """Return `not condition`, simplifying `ONE` (true) and `ZERO` (false)."""
    return ZERO if condition == ONE else ONE if condition == ZERO else apply(Op.NOT, condition)


def sum_of(terms: Iterable[Expr]) -> Expr:
    """Return the cell-by-cell sum of the terms, or `ZERO` if there are none."""
    kept = [term for term in terms if term != ZERO]
    return balanced(Op.ADD, kept) if kept else ZERO


def balanced(op: Op, terms: Sequence[Expr]) -> Expr:
    """Return the terms combined by an associative binary operation.

    Up to eight terms form a chain, which reads best. More form a balanced tree, so that the nesting stays shallow.
    """
    if len(terms) <= 8:
        return reduce(lambda left, right: apply(op, left, right), terms)
    return apply(op, balanced(op, terms[: len(terms) // 2]), balanced(op, terms[len(terms) // 2 :]))


def named(name: str, value: Expr) -> Expr:
    """Return `value` under a name, so that a kernel computes it once and stores it under that name."""
    return Expr(Op.NAMED, (value,), value.axes, name, value.value_type, value.span)


def is_count(value: Expr) -> bool:
    """Return whether a node is a `times(...)`: a total that counts how often a condition has become true."""
    return value.op is Op.TOTAL and has_impulses(value.args[0])


def has_impulses(integrand: Expr) -> bool:
    """Return whether an integrand is that of a `times(...)`, perhaps restricted to a part of the run."""
    return integrand.op is Op.BECOMES or (
        integrand.op is Op.IF and any(map(has_impulses, integrand.args[1:]))
    )


def position(axis: Axis) -> Expr:
    """Return the value along `axis` that is each label's own position, from 0."""
    return Expr(Op.POSITION, axes=(axis,), value_type=axis.base)


def among(axis: Axis, labels: Iterable[int]) -> Expr:
    """Return the condition along `axis` that holds at the labels with these positions."""
    return Expr(Op.AMONG, axes=(axis,), data=tuple(sorted(labels)), value_type="condition")


def in_domain(domain: Domain) -> Expr:
    """Return the condition that holds in the cells of `domain`."""
    return all_of(among(axis, labels) for axis, labels in domain.items())


def repeat(value: Expr, axes: Iterable[Axis]) -> Expr:
    """Return `value`, repeated along those of `axes` that it lacks."""
    wider = union(value.axes, axes)
    if wider == value.axes:
        return value
    return Expr(Op.REPEAT, (value,), wider, value_type=value.value_type, span=value.span)


def index(value: Expr, place: Place, span: Span | None = None) -> Expr:
    """Return `value` indexed by `place`, on all its axes at once. Axes that the value lacks are ignored."""
    changed = {axis: to for axis, to in place.items() if axis in value.axes and to != axis}
    if not changed:
        return value
    axes = union(without(value.axes, changed), axes_of(changed))
    return Expr(Op.INDEX, (value,), axes, tuple(sorted(changed.items())), value.value_type, span)


def axes_of(place: Place) -> Axes:
    """Return the axes along which the indices of `place` run."""
    return union(to.axis if isinstance(to, Next) else to for to in place.values() if not isinstance(to, int))


def sum_over(value: Expr, axes: Iterable[Axis], span: Span | None = None) -> Expr:
    """Return the sum of `value` along those of `axes` that it has."""
    kept = without(value.axes, axes)
    return value if kept == value.axes else Expr(Op.SUM, (value,), kept, span=span)


def sum_to(value: Expr, axes: Iterable[Axis]) -> Expr:
    """Return the sum of `value` along all its axes other than `axes`."""
    return sum_over(value, without(value.axes, axes))


def substitute(value: Expr, old: Expr, new: Expr) -> Expr:
    """Return `value` with `new` in place of every subexpression that equals `old`."""
    return new if value == old else value.map(lambda argument: substitute(argument, old, new))


def rebuilt(value: Expr, replacement: Callable[[Expr], Expr | None]) -> Expr:
    """Return `value` with some nodes replaced by values that may have hidden axes, which those above them gain.

    `replacement` is asked about each node, parents first, and returns None for one that is to be searched.
    """

    @cache
    def visit(node: Expr, _span: object) -> Expr:
        """Return one node rebuilt. Its place in the spec is part of the key, since messages point to it."""
        if (found := replacement(node)) is not None:
            return found
        args = tuple(visit(argument, argument.span) for argument in node.args)
        if all(new is old for new, old in zip(args, node.args, strict=True)):
            return node
        gained = (without(new.axes, old.axes) for new, old in zip(args, node.args, strict=True))
        return Expr(node.op, args, union(node.axes, *gained), node.data, node.value_type, node.span)

    return visit(value, value.span)
