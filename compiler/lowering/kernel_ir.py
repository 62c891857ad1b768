"""A lowered model: arrays, statements over them, and what the runtime must work out before and after a run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from epiloom.compiler.common.dimensions import Dimension
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axes, Axis, Cells, Dependence, Domain, Expr, Next, Op, Place
from epiloom.compiler.ir.model import Declared

#: `y` is the state and `dy` its change; `p` is fixed for the run; `w` is for working; `row` is a result's row.
#: The samplers read `trials` and `chance` and fill `drawn`, which three share one layout.
Buffer = Literal["y", "dy", "p", "w", "row", "trials", "chance", "drawn"]
#: When an engine calls a function: after each break; for the moves `at` it; to advance; for a row.
#: The exact engine's `advance` only finds the rates: time passes in `wait`, and someone moves in `jump`.
#: `peaks` is called at every moment at which a value may be at its largest, and before every row.
Hook = Literal["breaks", "events", "advance", "report", "wait", "jump", "peaks"]
HOOKS: tuple[Hook, ...] = ("breaks", "events", "advance", "report", "wait", "jump", "peaks")
Mode = Literal["=", "+=", "-=", "min"]


@dataclass(frozen=True)
class Array:
    buffer: Buffer
    name: str
    #: In the order stored. An axis of stages comes first.
    axes: Axes = field(compare=False)
    note: str = field(default="", compare=False)

    def load(self, reads: Dependence = Dependence.STATE) -> Expr:
        return Expr(Op.STORED, (), ex.union(self.axes), self, reads=reads)


def stored_array(node: Expr) -> Array:
    """Return the array that an `Op.STORED` node loads."""
    assert isinstance(node.data, Array)
    return node.data


#: In the exact engine, the moves per day of all kinds together.
TOTAL_EVENT_RATE = Array("w", "all moves per day", ())


@dataclass(frozen=True)
class Access:
    array: Array
    #: For each stored axis: a label, a loop's variable, or the one after it.
    index: tuple[int | Axis | Next, ...] | None
    #: None is a read. An `index` of None is the whole array.
    mode: Mode | None = None


#: Each loop's axis, and its labels where they are not all.
Loops = tuple[tuple[Axis, tuple[int, ...] | None], ...]


@dataclass(frozen=True, eq=False)
class Check:
    """A value must lie between two bounds. `key` is the catalogue's message for one that does not."""

    value: Expr
    span: Span | None
    low: float = -1.7e308
    high: float = 1.7e308
    role: str = ""
    bounds: str = ""
    key: str = "out-of-bounds"
    domain: Domain = field(default_factory=dict)
    #: The source's fixed labels, for naming the cell.
    fixed: Mapping[Axis, int] = field(default_factory=dict)
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Statement:
    #: The statement of the spec that it comes from.
    origin: Span | None

    def accesses(self) -> Iterator[Access]:
        raise NotImplementedError


def loads(value: Expr) -> Iterator[Access]:
    """In a statement's value, an `INDEX` stands only on a stored array."""
    if value.op in (Op.STORED, Op.INDEX):
        place = dict(value.place) if value.op is Op.INDEX else {}
        array = stored_array(value.args[0] if place else value)
        yield Access(array, tuple(place.get(axis, axis) for axis in array.axes))
    else:
        for argument in value.args:
            yield from loads(argument)


@dataclass(frozen=True, eq=False)
class Looped(Statement):
    loops: Loops
    value: Expr


@dataclass(frozen=True, eq=False)
class Assign(Looped):
    array: Array
    place: Place
    mode: Mode

    @property
    def target(self) -> Access:
        return Access(self.array, tuple(self.place.get(axis, axis) for axis in self.array.axes), self.mode)

    def accesses(self) -> Iterator[Access]:
        yield from loads(self.value)
        yield self.target


@dataclass(frozen=True, eq=False)
class Flag(Looped):
    """Marks the lanes in which a check fails. The runtime then works out which, and where."""

    check: Check

    def accesses(self) -> Iterator[Access]:
        yield from loads(self.value)
        yield from (
            Access(stored_array(node), None) for node in self.check.value.walk() if node.op is Op.STORED
        )


@dataclass(frozen=True, eq=False)
class Draw(Statement):
    """Fills `parts` at random. `multinomial` and `pick` share out `total` among them."""

    sampler: Literal["binomial", "poisson", "multinomial", "pick"]
    parts: tuple[Array, ...]
    total: Array | None = None

    def accesses(self) -> Iterator[Access]:
        for part in self.parts:
            yield Access(Array("trials", part.name, part.axes), None)
            yield Access(Array("chance", part.name, part.axes), None)
            yield Access(part, None, "=")
        if self.total is not None:
            yield Access(self.total, None)


@dataclass(frozen=True, eq=False)
class Product(Statement):
    """result[others, rows] is the sum over columns of matrix[columns, rows] * vector[others, columns]."""

    result: Array
    matrix: Array
    vector: Array

    def accesses(self) -> Iterator[Access]:
        yield from (Access(self.matrix, None), Access(self.vector, None), Access(self.result, None, "="))


@dataclass(frozen=True, eq=False)
class Repeat(Statement):
    """Runs `test` and then `body`, for as long as `more` is above zero in any lane."""

    test: tuple["Statement | Nest", ...]
    more: Array
    body: tuple["Statement | Nest", ...]

    def accesses(self) -> Iterator[Access]:
        yield Access(self.more, None)
        for statement in (*self.test, *self.body):
            yield from (Access(access.array, None, access.mode) for access in statement.accesses())


@dataclass(eq=False)
class Nest:
    """Statements that share their loops."""

    loops: Loops
    statements: list[Looped]

    def accesses(self) -> Iterator[Access]:
        for statement in self.statements:
            yield from statement.accesses()


@dataclass(frozen=True, eq=False)
class Function:
    hook: Hook
    name: str
    purpose: str
    body: tuple[Statement | Nest, ...]
    checks: tuple[Check, ...]


@dataclass(frozen=True, eq=False)
class Breakpoint:
    """Times that no engine steps across: `time`, and with a `period`, each one after it (or on both sides)."""

    time: Expr
    period: Expr | None = None
    both_ways: bool = False
    span: Span | None = None
    #: Whether a stepped engine puts it off to a boundary. A bend is not, nor a lump, which keeps its own date.
    is_delayed: bool = True


@dataclass(frozen=True, eq=False)
class Result:
    """A variable of the results. `value` reads only params, time and arrays of the row."""

    name: str
    value: Expr
    by: Axes
    dimension: Dimension | None
    description: str
    #: state, flow, output, weight, total or value.
    kind: str


@dataclass(frozen=True, eq=False)
class AccrualGap:
    """Two cells of the row: a running total, and what it lacks for being read at each step's start."""

    total: Array
    gap: Array
    #: The declaration that the total is in.
    owner: Declared | None
    #: `total`, or the form of the weight.
    form: str


@dataclass(frozen=True, eq=False)
class Program:
    engine: str
    functions: tuple[Function, ...]
    #: The arrays of `y`, `p`, `w`, `row` and `drawn`, in the order stored.
    layouts: Mapping[Buffer, tuple[Array, ...]]
    #: The value of each array of `p`.
    fixed: Mapping[Array, Expr]
    #: The arrays of `p` that only products read. Where all lanes are alike, these are stored once and not per lane.
    matrices: tuple[Array, ...]
    #: The arrays of `w` that the engine fills at each break.
    series: Mapping[Array, Expr]
    #: Every series that is read, here or in the results.
    spans: tuple[Expr, ...]
    #: The array of each state that is followed.
    states: Mapping[str, Array]
    inits: tuple[tuple[Cells, Expr], ...]
    #: A table of each stay, from which its number of stages follows.
    stays: tuple[Expr, ...]
    breaks: tuple[Breakpoint, ...]
    #: Those on values that are fixed for the run.
    checks: tuple[Check, ...]
    results: tuple[Result, ...]
    #: Each flow's rate per person, to name the one that makes a model stiff.
    speeds: tuple[Check, ...]
    samplers: frozenset[str]
    #: How the ODE's rates depend on time between breaks.
    forcing: Literal["none", "smooth", "abrupt"]
    gaps: tuple[AccrualGap, ...] = ()
