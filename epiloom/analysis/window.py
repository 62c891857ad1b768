"""Outputs rewritten to cover the `evaluate` window, as costs and health do."""

from collections.abc import Container
from enum import Enum, auto
from functools import cache

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import TIME, ZERO, Cells, Dependence, Expr, FlowRef, Op
from epiloom.compiler.ir.model import Model

# Keeps a time that rounding has put just short of a boundary on its proper side.
TIME_EPSILON = ex.number(1e-9)
# Below any value that a peak could have, and still finite when it is scaled.
_LOWEST = ex.number(-1e100)
_LINEAR = (Op.ADD, Op.SUBTRACT, Op.NEGATE, Op.MIN, Op.MAX, Op.ABS, Op.IF, Op.TABLE)
_RESHAPING = (Op.REPEAT, Op.INDEX, Op.SUM, Op.LOOK_UP)


class Kind(Enum):
    """How a value builds up over a run."""

    #: The same at every time.
    FIXED = auto()
    #: A sum over time, such as `total(x)` or a state that only fills, perhaps scaled or per head.
    CUMULATIVE = auto()
    #: A peak, a ratio of sums over time, or a function of those.
    STATISTIC = auto()
    #: A value at an instant, such as a prevalence. Anything that cannot be cut to a window counts as one.
    LEVEL = auto()


class WindowedOutputs:
    """Gives the expression of each kept name that, read when the window closes, covers that window alone.

    `changing` are the definitions that are not fixed for the run. Without `has_window`, the run is the window.
    """

    def __init__(self, model: Model, changing: Container[str], has_window: bool) -> None:
        assert model.timeline is not None
        self.model, self._changing = model, changing
        self._is_open = self._has_opened = ex.ONE
        self._opens_late = ZERO
        if has_window and model.accounting.window is not None:
            opens, closes = model.accounting.window
            to_the_end = ex.apply(Op.AT_LEAST, closes + TIME_EPSILON, model.timeline.end)
            self._has_opened = ex.apply(Op.AT_LEAST, TIME, opens)
            not_closed = ex.any_of([ex.apply(Op.LESS, TIME, closes), to_the_end])
            self._is_open = ex.all_of([self._has_opened, not_closed])
            self._opens_late = ex.apply(Op.GREATER, opens, model.timeline.start + TIME_EPSILON)
        moves = [move for flow in model.flows.values() for move in flow.moves]
        branches = (branch for move in moves for branch in (*move.branches, move.fallback) if branch)
        self._absorbing = {branch.target for branch in branches} - {move.source for move in moves}
        self._rewritten = cache(self._rewrite)

    def whole_run(self, name: str) -> Expr:
        """The value of a kept state, group, flow or definition. A flow is all the people that it has moved."""
        model = self.model
        if name in model.definitions:
            return model.definitions[name].value
        if name in model.flows:
            return ex.apply(Op.TOTAL, Expr(Op.FLOW, (), model.flows[name].axes, FlowRef("flow", name)))
        members = [model.states[member] for member in model.groups.get(name, [name])]
        axes = ex.common_axes(member.axes for member in members)
        return ex.sum_of(ex.sum_to(Expr(Op.STATE, (), each.axes, each.name), axes) for each in members)

    def of(self, name: str) -> tuple[Kind, Expr]:
        """The kind of a kept name, and its value over the window. A level is left as it is."""
        value = self.whole_run(name)
        kind, inside = self._rewritten(value)
        if kind is Kind.FIXED and name in self._changing:
            return Kind.LEVEL, value
        # Before the window opens, a ratio or a logarithm of what it holds may be undefined.
        return kind, value if inside is value else ex.choose(self._has_opened, inside)

    def _rewrite(self, value: Expr) -> tuple[Kind, Expr]:
        match value.op:
            case Op.NAME if value.name in self.model.params:
                return Kind.LEVEL if value.name in self._changing else Kind.FIXED, value
            case Op.NAME:
                definition = self.model.definitions[value.name].value
                kind, inside = self._rewritten(definition)
                return kind, value if inside is definition else inside
            case Op.TOTAL | Op.NEW:
                return Kind.CUMULATIVE, value.map(lambda rate: ex.choose(self._is_open, rate))
            case Op.PEAK:
                return Kind.STATISTIC, value.map(
                    lambda each: ex.choose(self._has_opened, self._rewritten(each)[1], _LOWEST)
                )
            case Op.STATE if value.name in self._absorbing:
                return Kind.CUMULATIVE, self._arrivals(value)
            case Op.STATE | Op.FLOW | Op.TIME | Op.SERIES | Op.STEPS | Op.LINEAR:
                return Kind.LEVEL, value
        kind = self._combined(value, [self._rewritten(argument)[0] for argument in value.args])
        return kind, value if kind is Kind.LEVEL else value.map(lambda each: self._rewritten(each)[1])

    def _combined(self, value: Expr, kinds: list[Kind]) -> Kind:
        """The kind of an operation, from the kinds of its arguments."""
        # Dividing by a count of people gives an amount per head, which is of the same kind.
        if value.op is Op.DIVIDE and kinds[1] is Kind.LEVEL and value.args[1].reads == Dependence.STATE:
            return Kind.LEVEL if kinds[0] is Kind.FIXED else kinds[0]
        if Kind.LEVEL in kinds:
            return Kind.LEVEL
        if Kind.CUMULATIVE not in kinds:
            return Kind.STATISTIC if Kind.STATISTIC in kinds else Kind.FIXED
        if value.op is Op.DIVIDE and kinds[1] is Kind.CUMULATIVE:
            return Kind.STATISTIC
        if value.op in (Op.MULTIPLY, Op.DIVIDE, *_RESHAPING):
            return Kind.CUMULATIVE
        # `supply - total(jab)` is what is left, which depends on all that came before the window.
        terms = list(zip(kinds, value.args, strict=True))[value.op is Op.IF :]
        is_sum = all(kind is Kind.CUMULATIVE or term.is_number(0) for kind, term in terms)
        return Kind.CUMULATIVE if value.op in _LINEAR and is_sum else Kind.LEVEL

    def _arrivals(self, state: Expr) -> Expr:
        """Those who enter an absorbing state in the window. Those who start there count if it opens with the run."""
        if self._is_open == ex.ONE:
            return state
        entering = Expr(Op.FLOW, (), state.axes, FlowRef("entering", "", (Cells(state.name),)))
        inside = ex.apply(Op.TOTAL, ex.choose(self._is_open, entering))
        if all(init.cells.state != state.name for init in self.model.inits):
            return inside
        outside = ex.apply(Op.TOTAL, ex.choose(self._is_open, ZERO, entering))
        return ex.choose(self._opens_late, inside, state - outside)
