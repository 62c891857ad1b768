"""The checked model: every name resolved, every axis and unit known."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from epiloom.compiler.common.diagnostics import Diagnostic, printable
from epiloom.compiler.common.dimensions import DAY, PURE, Dimension, Unit
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.common.table_protocol import ReadOptions, TableData
from epiloom.compiler.ir.expr import Axes, Axis, Cells, Domain, Expr, Place


@dataclass(frozen=True, eq=False)
class Declared:
    name: str
    #: The whole statement.
    span: Span
    description: str


@dataclass(frozen=True, eq=False)
class State(Declared):
    axes: Axes
    #: The axes in the order written, which results keep.
    by: Axes


@dataclass(frozen=True, eq=False)
class Distribution:
    """A param's `~`, a stay or a likelihood."""

    family: str
    arguments: Mapping[str, Expr]
    span: Span


@dataclass(frozen=True, eq=False)
class Definition(Declared):
    kind: str  # param, let or output
    value: Expr
    by: Axes
    is_series: bool = False
    dimension: Dimension = PURE
    #: The unit words of a param's declaration, which a plain number takes; None where that is unclear.
    unit: Unit | None = None
    range: tuple[Expr, Expr] | None = None
    distribution: Distribution | None = None
    #: Why the value is a stand-in, if it is one.
    stand_in: str | None = None

    @property
    def axes(self) -> Axes:
        return self.value.axes

    def clauses(self) -> list[Expr]:
        """The bounds of its range, and the arguments of its distribution."""
        return [*(self.range or ()), *(self.distribution.arguments.values() if self.distribution else ())]


@dataclass(frozen=True, eq=False)
class Init:
    cells: Cells
    value: Expr
    span: Span


@dataclass(frozen=True, eq=False)
class Resource(Declared):
    capacity: Expr
    holders: tuple[Cells, ...]


@dataclass(frozen=True, eq=False)
class Branch:
    """Where some of a move's people go."""

    #: None is `outside`.
    target: str | None
    #: Where they land on each of the target's axes.
    place: Place
    share: Expr
    #: The axes that only the share varies over.
    spread: Axes = ()


@dataclass(frozen=True, eq=False)
class Move:
    """A flow's part from one state. A flow from a group has one for each member."""

    #: None for `outside`, and for a copy.
    source: str | None
    #: The source's axes that are fixed to one label, and so are no axes of the move.
    fixed: Mapping[Axis, int]
    #: The source's other axes.
    axes: Axes
    domain: Domain
    branches: tuple[Branch, ...]
    #: Where those go who find no room.
    fallback: Branch | None = None


@dataclass(frozen=True, eq=False)
class EventTime:
    time: Expr
    every: Expr | None
    span: Span


@dataclass(frozen=True, eq=False)
class Flow(Declared):
    how: str  # rate, prob, count or after
    #: The rate, chance or count; for `after`, the stay.
    amount: Expr | Distribution
    #: The axes of the flow as a value.
    axes: Axes
    #: The target's axes that the amount varies over.
    spread: Axes
    moves: tuple[Move, ...]
    phase: int
    #: What a `copy` flow copies.
    copies: Expr | None = None
    at: EventTime | None = None
    priorities: tuple[tuple[Axis, tuple[int, ...]], ...] = ()
    limits: tuple[Expr, ...] = ()
    needs: str | None = None
    #: The shares as written, without `rest`, each with the axes that it is summed over.
    shares: tuple[tuple[Expr, Axes], ...] = ()
    has_rest: bool = False

    @property
    def value(self) -> Expr:
        assert isinstance(self.amount, Expr)
        return self.amount

    def expressions(self) -> Iterator[Expr]:
        yield from self.amount.arguments.values() if isinstance(self.amount, Distribution) else [self.amount]
        yield from (share for share, _ in self.shares)
        yield from self.limits
        yield from filter(None, (self.copies, self.at and self.at.time, self.at and self.at.every))


@dataclass(frozen=True, eq=False)
class Weight(Declared):
    kind: str  # cost, daly or qaly
    #: in, on, lump or running; the last two are told apart by their units.
    form: str
    value: Expr
    #: The people, or people per time, that `in` or `on` names.
    per: Expr | None
    at: EventTime | None
    axes: Axes


@dataclass(frozen=True, eq=False)
class Scenario(Declared):
    #: Those of its ancestors first. An override that names its own param means the value before it.
    overrides: tuple[tuple[str, Expr], ...] = ()
    against: str | None = None


@dataclass(frozen=True, eq=False)
class Observation(Declared):
    axes: Axes
    likelihood: Distribution
    #: By time, then `axes`, as written in the file; a blank is NaN.
    data: TableData
    path: Path
    covering: Expr | None
    dimension: Dimension = PURE
    #: Why the data are a stand-in, if they are.
    stand_in: str | None = None


@dataclass(frozen=True, eq=False)
class Timeline:
    start: Expr
    end: Expr
    span: Span
    dated: bool = False
    #: What results count time in.
    unit: Unit = DAY
    step: Expr | None = None
    report: Expr | None = None


@dataclass(frozen=True, eq=False)
class Accounting:
    window: tuple[Expr, Expr] | None = None
    #: Yearly rates, by `cost` and `health`.
    discount: Mapping[str, Expr] = field(default_factory=dict)
    discount_every: Expr | None = None
    accrue: str = "midpoint"


@dataclass(frozen=True, eq=False)
class TableUse:
    """One `read(...)`."""

    name: str
    span: Span
    #: None where the file was not found, and `otherwise` stood in.
    path: Path | None
    from_data: bool = False
    digest: str = ""
    #: What was read, and how; None for the labels of a `strata`.
    data: TableData | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    between: str | None = None

    @property
    def ignored(self) -> tuple[str, ...]:
        """The rows and columns that were passed over, in words."""
        return tuple(map(printable, self.data.ignored)) if self.data else ()


@dataclass(frozen=True, eq=False)
class Acceptance:
    """An `accept` statement: the code of the warning that it silences, and the author's reason."""

    code: str
    reason: str
    span: Span


@dataclass(frozen=True, eq=False)
class Model:
    title: str
    sources: tuple[Source, ...]
    engine: str
    currency: str | None
    timeline: Timeline | None
    axes: Mapping[str, Axis]
    states: Mapping[str, State]
    groups: Mapping[str, tuple[str, ...]]
    #: Params, lets and outputs, each after those that it reads.
    definitions: Mapping[str, Definition]
    inits: tuple[Init, ...]
    resources: Mapping[str, Resource]
    phases: tuple[str, ...]
    flows: Mapping[str, Flow]
    weights: Mapping[str, Weight]
    accounting: Accounting
    scenarios: Mapping[str, Scenario]
    observations: Mapping[str, Observation]
    estimated: tuple[str, ...]
    tables: tuple[TableUse, ...]
    #: Every declared name, in the order written.
    declaration_order: tuple[str, ...]
    acceptances: tuple[Acceptance, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def accepted(self) -> dict[str, str]:
        """The reason for each accepted code. Where several files accept one code, their reasons are joined."""
        reasons: dict[str, list[str]] = {}
        for each in self.acceptances:
            reasons.setdefault(each.code, []).append(each.reason)
        return {code: "; ".join(dict.fromkeys(found)) for code, found in reasons.items()}

    def accepts(self, warning: Diagnostic) -> bool:
        """Whether an `accept` silences this warning.

        An inherited one does not cover the lines of the specs that extend it, which its author never saw.
        """
        source = warning.span.source if warning.span else None
        depth = self.sources.index(source) if source in self.sources else len(self.sources)
        return any(
            each.code == warning.code and self.sources.index(each.span.source) <= depth
            for each in self.acceptances
        )

    def _of_kind(self, kind: str) -> dict[str, Definition]:
        found = (self.definitions.get(name) for name in self.declaration_order)
        return {d.name: d for d in found if d is not None and d.kind == kind}

    @cached_property
    def params(self) -> dict[str, Definition]:
        """In the order written."""
        return self._of_kind("param")

    @cached_property
    def outputs(self) -> dict[str, Definition]:
        return self._of_kind("output")

    @property
    def time_span(self) -> Span | None:
        """Where to point when the fault lies with the run as a whole."""
        return self.timeline.span if self.timeline else None

    @property
    def effect(self) -> str | None:
        """`daly` or `qaly`, whichever the spec has."""
        return next((w.kind for w in self.weights.values() if w.kind != "cost"), None)

    @property
    def totals(self) -> tuple[str, ...]:
        kinds = {weight.kind for weight in self.weights.values()}
        return tuple(kind for kind in ("cost", "daly", "qaly") if kind in kinds)

    def expressions(self) -> Iterator[Expr]:
        """Every expression outside the definitions and scenarios."""
        timeline, accounting = self.timeline, self.accounting
        optional: list[Expr | None] = [*(accounting.window or ()), *accounting.discount.values()]
        optional.append(accounting.discount_every)
        if timeline is not None:
            optional += [timeline.start, timeline.end, timeline.step, timeline.report]
        for weight in self.weights.values():
            optional += [weight.value, weight.per, *((weight.at.time, weight.at.every) if weight.at else ())]
        for observation in self.observations.values():
            optional += [*observation.likelihood.arguments.values(), observation.covering]
        yield from filter(None, optional)
        yield from (init.value for init in self.inits)
        yield from (resource.capacity for resource in self.resources.values())
        for flow in self.flows.values():
            yield from flow.expressions()
