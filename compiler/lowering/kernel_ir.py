"""The kernel IR: arrays, statements over them, and what the runtime evaluates before and after a run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

from epiloom.compiler.common.dimensions import Dimension
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axes, Axis, Cells, Dependence, Domain, Expr, Next, Op, Place
from epiloom.compiler.ir.model import Declared

#: `y` is the state and `dy` its change; `p` is fixed for the run; `w` is working memory; `row` is one output time.
#: The samplers read `trials` and `chance` and fill `drawn`, which three share one layout.
#: The buffers that end in `_bar` hold adjoints (see `reverse.py`).
Buffer = Literal[
    "y", "dy", "p", "w", "row", "trials", "chance", "drawn", "y_bar", "dy_bar", "p_bar", "row_bar"
]
#: When an engine calls a function: after each breakpoint; for the moves `at` it; to advance; at an output time.
#: The exact engine's `advance` only finds the rates: time passes in `wait`, and an event happens in `jump`.
#: `peaks` is called at every moment at which a value may be at its largest, and before every output time.
#: `switches` tests the switches and `when` conditions, and `triggered` makes the moves that they trigger.
#: `margins` evaluates the comparisons that the ODE engine watches.
#: `history` evaluates the values that the engine keeps for `delay` and `recent`.
Hook = Literal[
    "breaks",
    "events",
    "advance",
    "report",
    "wait",
    "jump",
    "peaks",
    "switches",
    "triggered",
    "margins",
    "history",
]
HOOKS: tuple[Hook, ...] = get_args(Hook)
Mode = Literal["=", "+=", "-=", "min"]


@dataclass(frozen=True)
class Array:
    """A named array in one of the kernels' buffers. Arrays are equal if their buffers and names are."""

    buffer: Buffer
    name: str
    #: In the order stored. An axis of stages comes first.
    axes: Axes = field(compare=False)
    note: str = field(default="", compare=False)
    #: For an array of draws, the key of its random stream. Seeded results depend on it, so it must never change.
    stream: str = field(default="", compare=False)
    #: Whether the engine itself reads or writes it, so that it must be in memory whether or not a kernel needs it.
    is_shared: bool = field(default=False, compare=False)

    def load(self, reads: Dependence = Dependence.STATE) -> Expr:
        """Return the expression that reads this array. `reads` says at what point of a step it must be read."""
        return Expr(Op.STORED, (), ex.union(self.axes), self, reads=reads)


def stored_array(node: Expr) -> Array:
    """Return the array that an `Op.STORED` node loads."""
    assert isinstance(node.data, Array)
    return node.data


#: In the exact engine, the events per day of all kinds together.
TOTAL_EVENT_RATE = Array("w", "all moves per day", ())
#: In the exact engine, the next time at which a dwell time ends, or a value jumps with the time in a state.
NEXT_STOP = Array("w", "next stop", (), is_shared=True)
#: How many switches and `when` conditions have changed since the engine set this to 0.
CHANGES = Array("w", "all changes", (), "of switches and conditions, in this round of tests", is_shared=True)


@dataclass(frozen=True)
class Access:
    """One read or write of an array by a statement, for finding which statements depend on which."""

    array: Array
    #: For each stored axis: a label, a loop's variable, or the one after it.
    index: tuple[int | Axis | Next, ...] | None
    #: None is a read. An `index` of None is the whole array.
    mode: Mode | None = None


#: Each loop's axis, and its labels where they are not all.
Loops = tuple[tuple[Axis, tuple[int, ...] | None], ...]


@dataclass(frozen=True, eq=False)
class Check:
    """A requirement that a value lies between two bounds, with the words for reporting a value that does not.

    `key` is the message's key in the catalogue. Only the cells in `domain` are checked.
    """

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
    """The base class of the kernel IR's statements."""

    #: The statement of the spec that it comes from.
    origin: Span | None
    #: What it does, for a comment in the generated code.
    note: str = field(default="", kw_only=True)

    def accesses(self) -> Iterator[Access]:
        """Yield every read and write that the statement makes."""
        raise NotImplementedError


def loads(value: Expr) -> Iterator[Access]:
    """Yield the array reads in a statement's value. There, an `INDEX` node applies only to a stored array."""
    if value.op in (Op.STORED, Op.INDEX):
        place = dict(value.place) if value.op is Op.INDEX else {}
        array = stored_array(value.args[0] if place else value)
        yield Access(array, tuple(place.get(axis, axis) for axis in array.axes))
    else:
        for argument in value.args:
            yield from loads(argument)


@dataclass(frozen=True, eq=False)
class CellStatement(Statement):
    """A statement that evaluates `value` once for each cell of its `loops`."""

    loops: Loops
    value: Expr


@dataclass(frozen=True, eq=False)
class Assign(CellStatement):
    """Writes, adds or subtracts a value at `place` in an array, or keeps the smaller of the two."""

    array: Array
    place: Place
    mode: Mode

    @property
    def target(self) -> Access:
        """The write that the statement makes."""
        return Access(self.array, tuple(self.place.get(axis, axis) for axis in self.array.axes), self.mode)

    def accesses(self) -> Iterator[Access]:
        """Yield the value's reads, and then the write."""
        yield from loads(self.value)
        yield self.target


@dataclass(frozen=True, eq=False)
class RuntimeCheck(CellStatement):
    """Marks the runs in which a check fails. The runtime then finds the cell and the cause."""

    check: Check

    def accesses(self) -> Iterator[Access]:
        """Yield the value's reads, and the whole of each array that explaining a failure needs."""
        yield from loads(self.value)
        yield from (
            Access(stored_array(node), None) for node in self.check.value.walk() if node.op is Op.STORED
        )


@dataclass(frozen=True, eq=False)
class Draw(Statement):
    """Fills the arrays `parts` with random numbers. `multinomial` and `pick` share out `total` among them.

    For `dwell`, `total` is each cohort's people, and the parts are the inputs of `runtime.sampling.dwell`.
    """

    sampler: Literal["binomial", "poisson", "multinomial", "pick", "dwell", "uniform", "normal", "gamma"]
    parts: tuple[Array, ...]
    total: Array | None = None

    def accesses(self) -> Iterator[Access]:
        """Yield the reads of the samplers' inputs, and the writes of the draws."""
        for part in self.parts:
            yield Access(Array("trials", part.name, part.axes), None)
            yield Access(Array("chance", part.name, part.axes), None)
            yield Access(part, None, "=")
        if self.total is not None:
            yield Access(self.total, None)


@dataclass(frozen=True, eq=False)
class Recall(Statement):
    """Replaces each cell of `result` by the value that `kept` had there, as long ago as that cell of `delays` says.

    `delay` is the spec's own delay, which is fixed for the run and is never shorter. With `before_jumps`, a value
    that jumped at exactly that time is taken from before the jump.
    """

    result: Array
    kept: Array
    delays: Array
    delay: Expr
    before_jumps: bool

    def accesses(self) -> Iterator[Access]:
        """Yield the reads of all three arrays, and the write of the result."""
        yield from (Access(array, None) for array in (self.kept, self.delays, self.result))
        yield Access(self.result, None, "=")


@dataclass(frozen=True, eq=False)
class MatrixProduct(Statement):
    """Sets `result[others, rows]` to the sum over columns of `matrix[columns, rows] * vector[others, columns]`."""

    result: Array
    matrix: Array
    vector: Array

    def accesses(self) -> Iterator[Access]:
        """Yield the reads of the operands, and the write of the result."""
        yield from (Access(self.matrix, None), Access(self.vector, None), Access(self.result, None, "="))


@dataclass(frozen=True, eq=False)
class SparseMatrixProduct(Statement):
    """Sets `result[rows, others]` to a sparse matrix times `vector[columns, others]`.

    `matrix` has its compressed sparse rows: the end of each row's links, and each link's column and weight.
    If it `is_transposed`, the transpose times `vector[rows, others]` is added to `result[columns, others]`.
    """

    result: Array
    matrix: tuple[Array, ...]
    vector: Array
    is_transposed: bool = False

    def accesses(self) -> Iterator[Access]:
        """Yield the reads of the operands, and the write of the result."""
        yield from (Access(array, None) for array in (*self.matrix, self.vector))
        yield Access(self.result, None, "+=" if self.is_transposed else "=")


@dataclass(frozen=True, eq=False)
class WhileLoop(Statement):
    """Runs `test` and then `body`, for as long as `more` is above zero in any run of the batch."""

    test: tuple["Statement | LoopNest", ...]
    more: Array
    body: tuple["Statement | LoopNest", ...]

    def accesses(self) -> Iterator[Access]:
        """Yield the accesses of the inner statements, each widened to its whole array."""
        yield Access(self.more, None)
        for statement in (*self.test, *self.body):
            yield from (Access(access.array, None, access.mode) for access in statement.accesses())


@dataclass(eq=False)
class LoopNest:
    """Statements that run inside one set of nested loops."""

    loops: Loops
    statements: list[CellStatement]

    def accesses(self) -> Iterator[Access]:
        """Yield the accesses of the statements, in order."""
        for statement in self.statements:
            yield from statement.accesses()


@dataclass(frozen=True, eq=False)
class Function:
    """One kernel: its statements, the hook at which an engine calls it, and the checks that it makes."""

    hook: Hook
    name: str
    purpose: str
    body: tuple[Statement | LoopNest, ...]
    checks: tuple[Check, ...]
    #: The buffers that it takes, if they are not the usual ones of its hook.
    arguments: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Breakpoint:
    """A time at which an input jumps or has a kink, and at which the ODE solver therefore stops.

    With a `period`, it recurs after `time`, and with `both_ways` before it too.
    """

    time: Expr
    period: Expr | None = None
    both_ways: bool = False
    span: Span | None = None
    #: Whether a fixed-step engine delays it to a boundary. It does not delay a kink or a one-off amount.
    is_delayed: bool = True


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two values that the spec compares, at whose crossings the ODE solver stops.

    `value` is the left one less the right, which a kernel stores in `margin`. The engine keeps its sign in `side`.
    `size` holds the absolute value of the one that is nearer to 0.
    """

    value: Expr
    margin: Array
    side: Array
    size: Array


@dataclass(frozen=True, eq=False)
class Result:
    """A variable of the results. `value` reads only params, time and the arrays that the kernel records."""

    name: str
    value: Expr
    by: Axes
    dimension: Dimension | None
    description: str
    #: state, flow, output, weight, total or value.
    kind: str


@dataclass(frozen=True, eq=False)
class AccrualGap:
    """Two recorded scalars: an accumulator, and what it lacks because it is read at the start of each step."""

    total: Array
    gap: Array
    #: The declaration that the total is in.
    owner: Declared | None
    #: `total`, or the form of the weight.
    form: str


@dataclass(frozen=True, eq=False)
class Program:
    """A model lowered for one engine and one set of results."""

    engine: str
    functions: tuple[Function, ...]
    #: The arrays of `y`, `p`, `w`, `row` and `drawn`, in the order stored.
    layouts: Mapping[Buffer, tuple[Array, ...]]
    #: The value of each array of `p`.
    fixed: Mapping[Array, Expr]
    #: The arrays of `p` that only products read. Where all lanes are alike, these are stored once and not per lane.
    matrices: tuple[Array, ...]
    #: The arrays of `w` that the engine fills at each breakpoint.
    series: Mapping[Array, Expr]
    #: Every series that is read, here or in the results.
    spans: tuple[Expr, ...]
    #: The array of each state that is simulated.
    states: Mapping[str, Array]
    inits: tuple[tuple[Cells, Expr], ...]
    #: A table of each dwell time, from which its number of stages follows.
    dwell_tables: tuple[Expr, ...]
    breaks: tuple[Breakpoint, ...]
    #: The checks on values that are fixed for the run.
    checks: tuple[Check, ...]
    results: tuple[Result, ...]
    #: Each flow's rate per person, to name the one that makes a model stiff.
    exit_rates: tuple[Check, ...]
    samplers: frozenset[str]
    #: How the ODE's rates depend on time between breakpoints.
    forcing: Literal["none", "smooth", "abrupt"]
    gaps: tuple[AccrualGap, ...] = ()
    #: Whether the exact engine's rates change between events and breakpoints.
    rates_vary: bool = False
    comparisons: tuple[Comparison, ...] = ()
    recalls: tuple[Recall, ...] = ()
    #: With `init equilibrium` on a fixed-step engine, the array of `y` for each `FLOW` node that is read as a value.
    #: It holds the people moved in the step before, and starts with those of a steady step.
    previous_moves: Mapping[Expr, Array] = field(default_factory=dict)

    @property
    def delays(self) -> tuple[Expr, ...]:
        """The distinct delays that the kernels read from the history."""
        return tuple(dict.fromkeys(recall.delay for recall in self.recalls))
