"""A dwell time's tables by stage, and the checks on its arguments."""

from dataclasses import replace
from typing import Any

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_times import DwellTable
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import ONE, ZERO, Expr, Op, named
from epiloom.compiler.ir.model import Distribution, Flow, Move
from epiloom.compiler.lowering.builder import LoweringContext
from epiloom.compiler.lowering.kernel_ir import Check


class DwellTime:
    """The dwell time that one move of an `after` flow ends, from which the tables of values by stage are made.

    Making one also registers the dwell time with the program, and adds the checks on its arguments.
    """

    def __init__(self, ctx: LoweringContext, flow: Flow, move: Move) -> None:
        written, stage = flow.amount, ctx.stage_axis(move.source)
        assert isinstance(written, Distribution) and stage is not None
        given = _checked_arguments(ctx, flow, move, written)
        self.flow, self.move, self.mean = flow, move, given.get("mean") or given["time"]
        #: The condition that it is exponential.
        self.is_rate = ZERO if given.keys() != {"mean", "shape"} else ex.apply(Op.EQUAL, given["shape"], ONE)
        arguments = self.mean, given.get("shape", ONE), given.get("cutoff", ZERO), ctx.step
        axes = ex.union([stage], *(argument.axes for argument in arguments))
        entries = ctx.entries.get(str(move.source), ())
        table = DwellTable("probability" if entries else "leaving", entries, written.family == "fixed")
        self._node = Expr(Op.DWELL_TABLE, arguments, axes, table, span=written.span)
        ctx.dwell_tables.append(self._node)

    def table(self, quantity: Any) -> Expr:
        """Return the expression for one table of the dwell time, with a value for each stage and each cell.

        In continuous time, `quantity` is "leaving" or "moving on": the rate per day of leaving the state, or of
        reaching the next stage. On a fixed-step engine, "probability" is the probability that the dwell time ends in
        this step, and "probability at boundary" that it ends exactly at the step's boundary. "at risk" is the share of
        its last step in which other exits can act.
        """
        node = replace(self._node, data=replace(self._node.dwell_table, quantity=quantity))
        return named(f"{self.flow.name} {quantity}", node)


def _checked_arguments(ctx: LoweringContext, flow: Flow, move: Move, dwell: Distribution) -> dict[str, Expr]:
    """Add the checks on a dwell time's arguments to `ctx`, and return the prepared arguments by name.

    A `time` must be at least 0, and the others above 0. A `shape` must also be whole for `erlang` or on the exact
    engine, and at least 1 on the ODE engine. In cells that the move does not leave, each argument is replaced by 1.

    Raises at once if an argument changes during the run, for `fixed` on an engine without fixed steps, and for a
    `cutoff` on the exact engine.
    """
    if not ctx.is_fixed_step and dwell.family == "fixed":
        raise make_error("fixed-stay", dwell.span, engine=ctx.engine, flow=flow.name)
    if ENGINES[ctx.engine].is_gillespie and "cutoff" in dwell.arguments:
        raise make_error("exact-cutoff", dwell.arguments["cutoff"].span, flow=flow.name)
    given = {}
    for name, written in dwell.arguments.items():
        value, role = ctx.prepare_fixed(written, f"a stay's `{name}`"), f"`{name}` in flow `{flow.name}`"
        low, bounds = (0, "at least 0") if name == "time" else (1e-300, "above 0")
        check = Check(
            value, written.span, low, role=role, bounds=bounds, domain=move.domain, fixed=move.fixed
        )
        ctx.checks.append(check)
        if name == "shape" and (dwell.family == "erlang" or ENGINES[ctx.engine].is_gillespie):
            key = "shape-not-whole" if dwell.family == "erlang" else "exact-shape"
            nearest = ex.apply(Op.FLOOR, value + ex.number(0.5))
            uneven = ex.apply(Op.GREATER, ex.apply(Op.ABS, value - nearest), ex.number(1e-9))
            ctx.checks.append(replace(check, value=ex.choose(uneven, value), low=0, high=0, key=key))
        if name == "shape" and ENGINES[ctx.engine].is_ode:
            ctx.checks.append(replace(check, low=1 - 1e-9, key="shape-below-one"))
        # Cells that the flow does not leave may hold anything.
        domain = {axis: labels for axis, labels in move.domain.items() if axis in value.axes}
        given[name] = ex.choose(ex.in_domain(domain), value, ONE)
    return given
