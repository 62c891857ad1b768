"""The checked model, in which every name is resolved and every axis and unit is known.

Expressions evaluate to days, people and the spec's currency.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

from epiloom.compiler.common.diagnostics import Diagnostic, printable
from epiloom.compiler.common.dimensions import DAY, PURE, Dimension, Unit
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.common.table_protocol import ReadOptions, TableData
from epiloom.compiler.ir.expr import Axes, Axis, Cells, Domain, Expr, Op, Place


@dataclass(frozen=True, eq=False)
class Declared:
    """Anything that a statement declares by name.

    Attributes:
        span: The whole statement.
        description: The comment that describes it, or "".
    """

    name: str
    span: Span
    description: str


@dataclass(frozen=True, eq=False)
class State(Declared):
    """A compartment.

    Attributes:
        axes: Its axes, in sorted order.
        by: The same axes in the order written, which results keep.
    """

    axes: Axes
    by: Axes


@dataclass(frozen=True, eq=False)
class Distribution:
    """A probability distribution with its arguments by name: a param's `~`, a dwell time or a likelihood."""

    family: str
    arguments: Mapping[str, Expr]
    span: Span


@dataclass(frozen=True, eq=False)
class Definition(Declared):
    """A `param`, `let` or `output`.

    Attributes:
        by: Its axes in the order written, which results keep.
        is_series: Whether it is declared `by time`.
        unit: The unit in a param's declaration, which a plain number given for it takes; None where that is unclear.
        range: The lower and upper bounds of its `range` clause.
        stand_in: The reason why its value is a stand-in, if it is one.
        equation: The `==` of its `such that` clause.
    """

    kind: str  # param, let or output
    value: Expr
    by: Axes
    is_series: bool = False
    dimension: Dimension = PURE
    unit: Unit | None = None
    range: tuple[Expr, Expr] | None = None
    distribution: Distribution | None = None
    stand_in: str | None = None
    equation: Expr | None = None

    @property
    def axes(self) -> Axes:
        """The axes of its value, in sorted order."""
        return self.value.axes

    def clauses(self) -> list[Expr]:
        """Return the bounds of its range, and the arguments of its distribution."""
        return [*(self.range or ()), *(self.distribution.arguments.values() if self.distribution else ())]


@dataclass(frozen=True, eq=False)
class Init:
    """An `init` statement: the number of people in some cells at the start."""

    cells: Cells
    value: Expr
    span: Span


@dataclass(frozen=True, eq=False)
class Resource(Declared):
    """A limited number of places, such as beds. Everyone in the cells of `holders` takes up one."""

    capacity: Expr
    holders: tuple[Cells, ...]


@dataclass(frozen=True, eq=False)
class Switch(Declared):
    """A condition with memory. It turns on when `on` holds, and then stays on until `off` does.

    Attributes:
        axes: Its axes, in sorted order.
        by: The same axes in the order written, which results keep.
        off: None for a switch that stays on.
    """

    axes: Axes
    by: Axes
    on: Expr
    off: Expr | None

    @property
    def conditions(self) -> tuple[Expr, ...]:
        """Its `on`, and its `off` if it has one. They may read the switch itself."""
        return (self.on, self.off) if self.off else (self.on,)

    @property
    def value(self) -> Expr:
        """The expression that reads the switch."""
        return Expr(Op.SWITCH, (), self.axes, self.name, "condition")


@dataclass(frozen=True, eq=False)
class Branch:
    """One destination of a move, with the share of its people who go there.

    Attributes:
        target: The state, or None for `outside`.
        place: Where they arrive on each of the target's axes.
        spread: The axes that only the share varies over.
    """

    target: str | None
    place: Place
    share: Expr
    spread: Axes = ()


@dataclass(frozen=True, eq=False)
class Move:
    """The part of a flow that leaves one state. A flow from a group has one for each member.

    Attributes:
        source: The state; None for `outside`, and for a copy.
        fixed: The source's axes that are fixed to one label, with its position. They are not axes of the move.
        axes: The source's other axes.
        domain: The labels that it covers, on the axes where it does not cover all.
        fallback: Where people go if the resource that they need has no room.
    """

    source: str | None
    fixed: Mapping[Axis, int]
    axes: Axes
    domain: Domain
    branches: tuple[Branch, ...]
    fallback: Branch | None = None


@dataclass(frozen=True, eq=False)
class EventTime:
    """The moments that an `at` or a `when` clause names.

    Attributes:
        time: The time after `at`, or the condition after `when`.
        every: The period after which an `at` recurs, if it does.
    """

    time: Expr
    every: Expr | None
    span: Span

    @property
    def is_triggered(self) -> bool:
        """Whether it is a `when` clause."""
        return self.time.value_type == "condition"


@dataclass(frozen=True, eq=False)
class Flow(Declared):
    """A `flow` statement.

    Attributes:
        amount: The rate, probability or count; for `after`, the distribution of the dwell time.
        axes: The axes of the flow as a value.
        spread: The target's axes that the amount varies over.
        phase: Its position in `Model.phases`.
        copies: The flux that a `copy` flow copies.
        priorities: For each `priority` clause, the axis and the positions of its labels in the order served.
        limits: The most people that a `count` flow may move in all, from its `limit` clauses.
        needs: The name of the resource that it needs.
        shares: The shares of a `split` as written, without `rest`, each with the axes that it is summed over.
        has_rest: Whether one branch takes the `rest`.
    """

    how: str  # rate, prob, count or after
    amount: Expr | Distribution
    axes: Axes
    spread: Axes
    moves: tuple[Move, ...]
    phase: int
    copies: Expr | None = None
    at: EventTime | None = None
    priorities: tuple[tuple[Axis, tuple[int, ...]], ...] = ()
    limits: tuple[Expr, ...] = ()
    needs: str | None = None
    shares: tuple[tuple[Expr, Axes], ...] = ()
    has_rest: bool = False

    @property
    def value(self) -> Expr:
        """The flow's rate, probability or count.

        Do not read it for an `after` flow, whose amount is a distribution.
        """
        assert isinstance(self.amount, Expr)
        return self.amount

    @property
    def is_probability_per_step(self) -> bool:
        """Whether the flow moves people with a probability that is for one step, and so depends on its length."""
        return self.how == "prob" and self.at is None and self.copies is None

    @property
    def has_fixed_dwell_time(self) -> bool:
        """Whether the flow ends a `fixed` dwell time."""
        return isinstance(self.amount, Distribution) and self.amount.family == "fixed"

    def expressions(self) -> Iterator[Expr]:
        """Yield the expressions of its amount, shares, limits, copied flux and times."""
        yield from self.amount.arguments.values() if isinstance(self.amount, Distribution) else [self.amount]
        yield from (share for share, _ in self.shares)
        yield from self.limits
        yield from filter(None, (self.copies, self.at and self.at.time, self.at and self.at.every))


@dataclass(frozen=True, eq=False)
class Weight(Declared):
    """A `cost`, `daly` or `qaly` statement.

    Attributes:
        form: `in` (per person in some cells), `on` (per person moved), `lump` (a one-off amount) or `running` (an
            amount per time). The last two are told apart by their units.
        per: The people, or people per time, that `in` or `on` names.
    """

    kind: str  # cost, daly or qaly
    form: str
    value: Expr
    per: Expr | None
    at: EventTime | None
    axes: Axes


@dataclass(frozen=True, eq=False)
class Scenario(Declared):
    """A named set of changes to params.

    Attributes:
        overrides: Each param's name and new value, with those of its ancestors first. An override that names its own
            param means the value before it.
        against: The name of its comparator, if the spec gives one.
    """

    overrides: tuple[tuple[str, Expr], ...] = ()
    against: str | None = None


@dataclass(frozen=True, eq=False)
class Target:
    """The parts of a `target` statement: what the model gives, and its known value with a 95% interval, at a time."""

    modelled: Expr
    value: Expr
    low: Expr
    high: Expr
    at: Expr


@dataclass(frozen=True, eq=False)
class Observation(Declared):
    """An `observe` or `target` statement: data, and their likelihood under the model.

    Attributes:
        data: Of shape (time, *axes), as written in the file. A blank is NaN.
        covering: The length of time that each row covers, if the spec gives it.
        stand_in: The reason why the data are a stand-in, if they are.
        covers: Whether a row's period begins at its time, ends with it, or goes back over the blank rows before it.
        is_cumulative: Whether `data` are running totals, whose rises are observed.
        target: For a `target`, its parts. It has no `path`, and the one time of its `data` is in days.
    """

    axes: Axes
    likelihood: Distribution
    data: TableData
    path: Path | None
    covering: Expr | None
    dimension: Dimension = PURE
    stand_in: str | None = None
    covers: Literal["forward", "ending", "gaps"] = "forward"
    is_cumulative: bool = False
    target: Target | None = None


@dataclass(frozen=True, eq=False)
class Timeline:
    """The `time`, `step` and `report every` statements.

    Attributes:
        dated: Whether times are dates, counted in days since 1970-01-01.
        unit: The unit that results count time in.
        report: The interval between output times.
        halvings: How many times `verify` has halved the step, and so the ODE engine's bins of the time in a state.
        is_step_default: Whether `verify` has put in a `step` where the spec has none.
    """

    start: Expr
    end: Expr
    span: Span
    dated: bool = False
    unit: Unit = DAY
    step: Expr | None = None
    report: Expr | None = None
    halvings: int = 0
    is_step_default: bool = False


@dataclass(frozen=True, eq=False)
class Accounting:
    """The `evaluate`, `discount` and `accrue` statements, which say how costs and health are added up.

    Attributes:
        window: The first and last times that count; None for the whole run.
        discount: The yearly discount rates, under `cost` and `health`.
        discount_every: The period by which discounting moves in jumps; None if it is continuous.
        accrue: Where in a fixed step people are counted: `start`, `end` or `midpoint`.
    """

    window: tuple[Expr, Expr] | None = None
    discount: Mapping[str, Expr] = field(default_factory=dict)
    discount_every: Expr | None = None
    accrue: str = "midpoint"


@dataclass(frozen=True, eq=False)
class TableUse:
    """The record of one `read(...)`.

    Attributes:
        name: The name whose declaration reads the file.
        path: The file; None if it was not found, and `otherwise` stood in.
        from_data: Whether the file was found in the user's data folder.
        digest: A hash of the file's contents.
        data: What was read; None for the labels of a `strata`.
        between: The `between` option of a series, if the spec gives it.
    """

    name: str
    span: Span
    path: Path | None
    from_data: bool = False
    digest: str = ""
    data: TableData | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    between: str | None = None

    @property
    def ignored(self) -> tuple[str, ...]:
        """Descriptions of the file's rows and columns that were not used."""
        return tuple(map(printable, self.data.ignored)) if self.data else ()


@dataclass(frozen=True, eq=False)
class Acceptance:
    """An `accept` statement: the code of the warning that it silences, and the author's reason."""

    code: str
    reason: str
    span: Span


@dataclass(frozen=True, eq=False)
class Model:
    """A whole checked model.

    Attributes:
        sources: The spec's own text, and then those that it extends, nearest first.
        timeline: None for a spec without `time`.
        groups: The member states of each group.
        definitions: Params, lets and outputs, each after those that it reads.
        estimated: The params that `estimate` names.
        equilibrium: The span of `init equilibrium`, if the spec has it.
        declaration_order: Every declared name, in the order written.
    """

    title: str
    sources: tuple[Source, ...]
    engine: str
    currency: str | None
    timeline: Timeline | None
    axes: Mapping[str, Axis]
    states: Mapping[str, State]
    groups: Mapping[str, tuple[str, ...]]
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
    declaration_order: tuple[str, ...]
    acceptances: tuple[Acceptance, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()
    equilibrium: Span | None = None
    switches: Mapping[str, Switch] = field(default_factory=dict)

    @property
    def accepted(self) -> dict[str, str]:
        """The reason for each accepted code. Where several files accept one code, their reasons are joined."""
        reasons: dict[str, list[str]] = {}
        for acceptance in self.acceptances:
            reasons.setdefault(acceptance.code, []).append(acceptance.reason)
        return {code: "; ".join(dict.fromkeys(texts)) for code, texts in reasons.items()}

    def accepts(self, warning: Diagnostic) -> bool:
        """Return whether an `accept` statement silences this warning.

        An inherited one does not cover the lines of the specs that extend it, which its author never saw.
        """
        source = warning.span.source if warning.span else None
        depth = self.sources.index(source) if source in self.sources else len(self.sources)
        return any(
            acceptance.code == warning.code and self.sources.index(acceptance.span.source) <= depth
            for acceptance in self.acceptances
        )

    def definitions_of(self, kind: str) -> dict[str, Definition]:
        """Return the definitions of one kind (`param`, `let` or `output`) by name, in the order written."""
        declared = filter(None, map(self.definitions.get, self.declaration_order))
        return {definition.name: definition for definition in declared if definition.kind == kind}

    @cached_property
    def params(self) -> dict[str, Definition]:
        """The params by name, in the order written."""
        return self.definitions_of("param")

    @cached_property
    def outputs(self) -> dict[str, Definition]:
        """The outputs by name, in the order written."""
        return self.definitions_of("output")

    @cached_property
    def equations(self) -> dict[str, Expr]:
        """The `such that` equation of each param that has one, by the param's name."""
        return {name: param.equation for name, param in self.params.items() if param.equation}

    @cached_property
    def reproductions(self) -> tuple[Expr, ...]:
        """The different calls of `reproduction` in the spec."""
        values = (*self.expressions(), *(definition.value for definition in self.definitions.values()))
        return tuple({node: None for value in values for node in value.walk() if node.op is Op.REPRODUCTION})

    @property
    def looks_past_end(self) -> bool:
        """Whether a result depends on what would happen after the run, so that no dwell time may be cut there."""
        return bool(self.equilibrium or self.reproductions)

    @property
    def time_span(self) -> Span | None:
        """The span of the `time` statement, where a message about the run as a whole points."""
        return self.timeline.span if self.timeline else None

    @property
    def effect(self) -> str | None:
        """The measure of health that the spec uses: `daly`, `qaly`, or None if it has neither."""
        return next((w.kind for w in self.weights.values() if w.kind != "cost"), None)

    @property
    def totals(self) -> tuple[str, ...]:
        """Those of `cost`, `daly` and `qaly` that the spec has, in that order."""
        kinds = {weight.kind for weight in self.weights.values()}
        return tuple(kind for kind in ("cost", "daly", "qaly") if kind in kinds)

    def expressions(self) -> Iterator[Expr]:
        """Yield every expression outside the definitions and scenarios."""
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
        yield from self.equations.values()
        yield from (resource.capacity for resource in self.resources.values())
        yield from (condition for switch in self.switches.values() for condition in switch.conditions)
        for flow in self.flows.values():
            yield from flow.expressions()
