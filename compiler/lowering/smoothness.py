"""Finds what keeps a model from having a gradient by its estimated params.

An operation that an estimated param reaches is named unless it has a rule. So is every comparison and `floor`, except
those that the compiler has marked as `seamless`. What lies beyond a jump is not named again for the same param.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.derivatives import LINEAR, STEPWISE, has_rule
from epiloom.compiler.ir.desugar import expand
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import T_PLUS, TIME, Expr, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.fusion import BodyItem, statements_in
from epiloom.compiler.lowering.kernel_ir import Array, Program
from epiloom.compiler.lowering.reverse import active_arrays, as_state
from epiloom.compiler.semantics.overrides import upstream

Names = frozenset[str]
_NONE: Names = frozenset()


@dataclass(frozen=True)
class Obstacle:
    """A place in a spec through which some params have no derivative.

    Attributes:
        is_jump: Whether the results may jump there. If not, only a rule is missing, and differences give a gradient.
    """

    diagnostic: Diagnostic
    params: Names
    is_jump: bool


def obstacles(
    model: Model,
    program: Program,
    values: Mapping[str, Expr],
    estimated: Collection[str],
    formulas: Iterable[Expr] = (),
) -> list[Obstacle]:
    """Return the obstacles to the gradient of a program's results, and of further formulas, in the spec's order.

    Args:
        model: The checked model.
        program: The model as lowered for the fit.
        values: The expression of each definition. Those of the estimated params are not read.
        estimated: The names of the params by which the gradient is wanted.
        formulas: Expressions of params and time, in which a `STORED` node names one of the program's results.
    """
    search = _Search(model, program, values, estimated)
    for formula in formulas:
        search.inspect(formula, formula.span)
    return list(search.results())


class _Search:
    """Follows the estimated params through a program, and collects the obstacles that they meet."""

    def __init__(
        self, model: Model, program: Program, values: Mapping[str, Expr], estimated: Collection[str]
    ) -> None:
        self.model, self.program, self.estimated = model, program, frozenset(estimated)
        self.values = {**values, **dict.fromkeys(estimated, ex.ZERO)}
        self._found: dict[tuple[Span, bool], tuple[str, Names]] = {}
        self._reached: dict[Expr, Names] = {}
        self._inspected: dict[int, Expr] = {}
        self._arrays: dict[Array, Names] = defaultdict(frozenset)
        inputs = [*program.fixed.items()]
        inputs += [
            (program.states[c.state], value) for c, value in program.inits if c.state in program.states
        ]
        items = [item for function in program.functions for item in function.body]
        statements = list(statements_in(items))
        for name in estimated:
            for array in active_arrays(statements, (a for a, value in inputs if name in self.reach(value))):
                self._arrays[array] |= {name}
        self._inspect_times()
        self._inspect_engine(statements, _NONE.union(*self._arrays.values()))
        for _, value in inputs:
            self.inspect(value, None)
        self._inspect_kernels(items)
        for result in program.results:
            self.inspect(result.value, None)

    def reach(self, node: Expr) -> Names:
        """Return the estimated params on which a value depends, other than through a jump."""
        if node not in self._reached:
            self._reached[node] = self._own_reach(node)
        return self._reached[node]

    def _own_reach(self, node: Expr) -> Names:
        """Return `reach` of a node, from that of its parts."""
        if node.op is Op.NAME and node.name in self.estimated:
            return frozenset([node.name])
        if node.op is Op.NAME and (equation := self.model.equations.get(node.name)):
            # The solution depends on what any equation reads, and on the whole model if one reads the start of a run.
            read = [*self.model.equations.values(), equation]
            is_run = any(each.reads for each in read)
            return self.estimated & upstream(self.values, [*self.model.expressions()] if is_run else read)
        if node.op is Op.STORED and isinstance(node.data, Array):
            return self._arrays[as_state(node.data)]
        return _NONE if node.op in STEPWISE else _NONE.union(*map(self.reach, self._parts(node)))

    def _parts(self, node: Expr) -> list[Expr]:
        """Return the expressions from which a node's value is computed."""
        if node.op is Op.NAME:
            return [self.values[node.name]]
        if node.op is Op.STORED:
            return [result.value for result in self.program.results if result.name == node.data]
        if node.op is Op.AT_START:
            return [node.held]
        if node.op is Op.REPRODUCTION:
            rates = [value for flow in self.model.flows.values() for value in flow.expressions()]
            return [
                *node.args,
                *(Expr(Op.NAME, data=n) for n in upstream(self.values, rates) & self.estimated),
            ]
        if node.op is not Op.TABLE and (expanded := expand(node)) is not node:
            return [expanded]
        return list(node.args)

    def add(self, key: str, span: Span | None, names: Names, is_jump: bool = True) -> None:
        """Record an obstacle, if any param meets it. The first message for a place stands."""
        if names:
            moments = (point.span for point in self.program.breaks if names & self.reach(point.time))
            span = span or next(filter(None, moments), self.model.params[min(names)].span)
            key, earlier = self._found.get((span, is_jump), (key, _NONE))
            self._found[span, is_jump] = key, names | earlier

    def inspect(self, node: Expr, span: Span | None) -> None:
        """Record the obstacles in an expression. `span` is the nearest place in the spec that is known."""
        # Equal nodes may have been written in different places.
        if id(node) in self._inspected:
            return
        self._inspected[id(node)], span, parts = node, node.span or span, self._parts(node)
        if node.op is Op.NAME and node.name in self.model.equations:
            self.add("gradient-solved", self.model.equations[node.name].span, self.reach(node), False)
            return
        for part in parts:
            self.inspect(part, span)
        if node.op in STEPWISE:
            if not _is_seamless(node):
                names = _NONE.union(*map(self.reach, parts))
                # The compiler's own comparisons mostly carry out a jump that has been named in the spec's terms.
                self.add("gradient-jump", span, names if node.span else names - self._jumping())
        elif node.op is Op.DWELL_TABLE:
            self._inspect_dwell_table(node, span)
        elif node.op is Op.LINEAR:
            self._inspect_lines(node)
        elif node.op is Op.REPRODUCTION or (node.args and parts == list(node.args) and not _passes(node)):
            self.add("gradient-no-rule", span, self.reach(node), False)

    def _jumping(self) -> Names:
        """Return the params that have met a jump so far."""
        return _NONE.union(*(names for (_, is_jump), (_, names) in self._found.items() if is_jump))

    def _inspect_lines(self, schedule: Expr) -> None:
        """Record the jump in a `linear` that has one estimated time twice."""
        for earlier, later in pairwise(schedule.args[::2]):
            if earlier == later:
                self.add("gradient-time", schedule.span, self.reach(later))

    def _inspect_dwell_table(self, node: Expr, span: Span | None) -> None:
        """Record the arguments of a dwell time in which its tables are not smooth."""
        table, reached = node.dwell_table, [self.reach(argument) for argument in node.args]
        if table.quantity in ("form", "scale"):
            return
        if table.family in ("", "fixed"):
            self.add("gradient-time", span, _NONE.union(*reached))
            return
        self.add("gradient-time", span, reached[2])
        if not table.entries:
            # The chain of stages itself then changes. Only that of a gamma does so continuously.
            self.add("gradient-stay-shape", span, reached[1], table.family != "gamma")

    def _inspect_times(self) -> None:
        """Record the jumps whose times the params set."""
        for point in self.program.breaks:
            if point.is_delayed:
                names = self.reach(point.time) | (self.reach(point.period) if point.period else _NONE)
                self.add("gradient-time", point.span, names)
        for table in self.program.dwell_tables:
            self._inspect_dwell_table(table, table.span)
        for value in self.model.expressions():
            for node in value.walk():
                if node.op is Op.LINEAR:
                    self._inspect_lines(node)

    def _inspect_engine(self, statements: list[kir.Statement], names: Names) -> None:
        """Record what keeps a whole run from being differentiated, given the params that reach its kernels."""
        program = self.program
        if ENGINES[program.engine].is_random:
            self.add("gradient-random", self.model.time_span, names)
        for statement in statements:
            if isinstance(statement, kir.Draw) and not ENGINES[program.engine].is_random:
                self.add("gradient-random", statement.origin, names)
            elif isinstance(statement, kir.Recall):
                self.add("gradient-delay", statement.delay.span or statement.origin, names, False)
                self.add(
                    "gradient-time", statement.delay.span or statement.origin, self.reach(statement.delay)
                )
        if self.model.equilibrium:
            self.add("gradient-equilibrium", self.model.equilibrium, names, False)
        for comparison in program.comparisons:
            span = _span_in(comparison.value)
            self.add("gradient-jump", span, self._arrays[comparison.margin])
            self.add("gradient-no-rule", span, names, False)

    def _inspect_kernels(self, items: Iterable[BodyItem]) -> None:
        """Record the obstacles in the statements of kernels."""
        for item in items:
            # The rounds in which a count is allocated compare only what is left of it, and their result has no jumps.
            for statement in () if isinstance(item, kir.WhileLoop) else statements_in([item]):
                if isinstance(statement, kir.Assign):
                    self.inspect(statement.value, statement.origin)
            for statement in statements_in([item]):
                if isinstance(statement, kir.Assign) and statement.mode == "min":
                    self.add("gradient-no-rule", statement.origin, self._arrays[statement.array], False)

    def results(self) -> Iterator[Obstacle]:
        """Yield the obstacles that have been found, in the order of their places."""
        for span, is_jump in sorted(self._found, key=lambda each: each[0].start):
            key, names = self._found[span, is_jump]
            if not is_jump and (span, True) in self._found:
                names -= self._found[span, True][1]
            if names:
                message = diagnostic(key, span, names=listing(sorted(names)), text=span.brief())
                yield Obstacle(message, names, is_jump)


def _passes(node: Expr) -> bool:
    """Return whether a derivative passes through a node."""
    return has_rule(node) or node.op in LINEAR or node.op in (Op.NAMED, Op.PEAK, Op.TABLE, Op.RADIUS)


def _span_in(value: Expr) -> Span | None:
    """Return the first place in the spec that any node of a value has."""
    return next((node.span for node in value.walk() if node.span), None)


def _is_seamless(node: Expr) -> bool:
    """Return whether a comparison or a `floor` is the compiler's own, in a formula that does not jump there."""
    if node.data == ex.SEAMLESS:
        return True
    if node.span is not None or node.op is not Op.LESS:
        return False
    # It may pick a piece of `linear`. Any other comparison of the time with a fixed time makes a breakpoint, which is
    # named for itself.
    now, moment = node.args
    if now.op is Op.ADD and _is_fixed(now.args[1]):
        now = now.args[0]
    return now in (TIME, T_PLUS) and _is_fixed(moment)


def _is_fixed(value: Expr) -> bool:
    """Return whether a value, in a kernel or outside one, is the same throughout a run."""
    if value.op is Op.STORED:
        return isinstance(value.data, Array) and value.data.buffer == "p"
    return all(map(_is_fixed, value.args)) if value.args else not value.reads
