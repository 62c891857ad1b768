"""A dwell time's tables by stage, and the checks on its arguments."""

from dataclasses import replace
from typing import Any

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_times import DwellTable, EntryTiming, Quantity
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import ONE, ZERO, Expr, Op, named
from epiloom.compiler.ir.model import Distribution, Flow, Model, Move
from epiloom.compiler.ir.phase_type import MOST_STAGES
from epiloom.compiler.ir.survival import SURVIVAL_FAMILIES
from epiloom.compiler.lowering.builder import LoweringContext
from epiloom.compiler.lowering.kernel_ir import Check
from epiloom.compiler.semantics.flow_graph import branches_of, source_cells


class DwellTime:
    """The dwell time that one move of an `after` flow ends, from which the tables of values by stage are made.

    Making one adds the checks on its arguments to the program.

    Attributes:
        arguments: Those of its tables, as `DwellTable` lists them.
        is_rate: The condition that it is a gamma of shape 1, which is treated as a constant rate.
    """

    def __init__(self, ctx: LoweringContext, flow: Flow, move: Move) -> None:
        written, stage = flow.amount, ctx.stage_axis(move.source)
        assert isinstance(written, Distribution) and stage is not None
        self.ctx, self.flow, self.move, self.span = ctx, flow, move, written.span
        given = _checked_arguments(ctx, flow, move, written)
        self.family = "gamma" if written.family == "erlang" else written.family
        self.is_rate = (
            ZERO if given.keys() != {"mean", "shape"} else ex.seamless(Op.EQUAL, given["shape"], ONE)
        )
        horizon = ex.number(1e300) if ctx.model.looks_past_end else ctx.duration
        self.arguments = (*table_arguments(ctx.model, self.family, given, horizon), ctx.step)
        self.mean = self.arguments[0]
        entries = ctx.entries.get(str(move.source), ())
        lags = tuple(int(entry is EntryTiming.LATER_PHASE) for entry in entries if move.source in ctx.clocks)
        table = DwellTable("probability" if entries else "leaving", entries, self.family, lags=lags)
        axes = ex.union([stage], *(argument.axes for argument in self.arguments))
        self._node = Expr(Op.DWELL_TABLE, self.arguments, axes, table, span=written.span)
        if self.family in SURVIVAL_FAMILIES and ENGINES[ctx.engine].is_ode:
            self._require_chain()

    def _require_chain(self) -> None:
        """Have it checked that the ODE engine has an accurate chain, and that nobody moves between two such chains."""
        move, node = self.move, self._node
        is_fitted = replace(node, axes=node.axes[1:], data=replace(node.dwell_table, quantity="is fitted"))
        role, bounds = self.flow.name, f"{MOST_STAGES:,}"
        check = Check(is_fitted, self.span, 1, 1, role, bounds, "no-chain", move.domain, move.fixed)
        self.ctx.checks.append(check)
        self.refuse_moves_along(node.axes[1:])

    def refuse_moves_along(self, axes: ex.Axes) -> None:
        """Raise an error if a flow moves people within the state along one of `axes`, or between two dwell times.

        Their stage would mean another time in the cell that they reach.
        """
        state, flows = self.move.source, self.ctx.model.flows.values()
        exits = [move for flow in flows if flow.how == "after" for move in flow.moves if move.source == state]
        differing = {*axes, *(axis for move in exits if len(exits) > 1 for axis in source_cells(move))}
        for flow in (flow for flow in flows if flow.how != "after"):
            for move in (move for move in flow.moves if move.source == state):
                for branch in (branch for branch in branches_of(move) if branch.target == state):
                    for axis in sorted(differing):
                        if branch.place[axis] != move.fixed.get(axis, axis):
                            names: dict[str, Any] = {
                                "flow": flow.name,
                                "state": state,
                                "axis": axis,
                                "stay": self.flow.name,
                            }
                            raise make_error("stay-differs-by-cell", flow.span, **names)

    def table(self, quantity: Quantity) -> Expr:
        """Return the expression for one table of the dwell time, with a value for each stage and each cell.

        In continuous time, `quantity` is "leaving" or "moving on": the rate per day of leaving the state, or of
        reaching the next stage. On a fixed-step engine, "probability" is the probability that the dwell time ends in
        this step, and "probability at boundary" that it ends exactly at the step's boundary. "at risk" is the share of
        its last step in which other exits can act.
        """
        self.ctx.dwell_tables.append(self._node)
        node = replace(self._node, data=replace(self._node.dwell_table, quantity=quantity))
        return named(f"{self.flow.name} {quantity}", node)


def table_arguments(
    model: Model, family: str, given: dict[str, Expr], horizon: Expr
) -> tuple[Expr, Expr, Expr]:
    """Return the first three arguments of a dwell time's tables, from the arguments that the spec gives by name."""
    if family not in SURVIVAL_FAMILIES:
        return given.get("mean") or given["time"], given.get("shape", ONE), given.get("cutoff", ZERO)
    if "mean" in given:
        moments = given["mean"], given["sd"]
        axes, tables = ex.union(*(each.axes for each in moments)), (DwellTable("scale"), DwellTable("form"))
        scale, form = (Expr(Op.DWELL_TABLE, moments, axes, replace(each, family=family)) for each in tables)
    elif family == "lognormal":
        assert model.timeline is not None
        unit = given.get("unit", ex.number(model.timeline.unit.scale))
        scale, form = ex.apply(Op.EXP, given["meanlog"]) * unit, given["sdlog"]
    elif family == "gompertz":
        scale, form = ONE / given["rate"], given["shape"] / given["rate"]
    else:
        scale, form = given["scale"], given["shape"]
    return scale, form, horizon


def _checked_arguments(ctx: LoweringContext, flow: Flow, move: Move, dwell: Distribution) -> dict[str, Expr]:
    """Add the checks on a dwell time's arguments to `ctx`, and return the prepared arguments by name.

    A `time` must be at least 0, or above it on the ODE engine. `meanlog` and a Gompertz's `shape` may be any number,
    and the others must be above 0. A gamma's `shape` must also be whole for `erlang` or for the exact engine's stages,
    and at least 1 on the ODE engine. In cells that the move does not leave, each argument is replaced by a valid one.

    Raises at once if an argument changes during the run.
    """
    given, has_exact_stages = {}, ENGINES[ctx.engine].is_gillespie and move.source not in ctx.clocks
    for name, written in dwell.arguments.items():
        value, role = ctx.prepare_fixed(written, f"a stay's `{name}`"), f"`{name}` in flow `{flow.name}`"
        low, bounds = (0, "at least 0") if name == "time" else (1e-300, "above 0")
        if name == "time" and ENGINES[ctx.engine].is_ode:
            low, bounds = 1e-300, "above 0 on the ODE engine"
        if name == "meanlog" or (name, dwell.family) == ("shape", "gompertz"):
            low = -1e300
        is_gamma_shape = name == "shape" and dwell.family not in SURVIVAL_FAMILIES
        check = Check(
            value, written.span, low, role=role, bounds=bounds, domain=move.domain, fixed=move.fixed
        )
        ctx.checks.append(check)
        if is_gamma_shape and (dwell.family == "erlang" or has_exact_stages):
            key = "shape-not-whole" if dwell.family == "erlang" else "exact-shape"
            nearest = ex.apply(Op.FLOOR, value + ex.number(0.5))
            uneven = ex.apply(Op.GREATER, ex.apply(Op.ABS, value - nearest), ex.number(1e-9))
            ctx.checks.append(replace(check, value=ex.choose(uneven, value), low=0, high=0, key=key))
        if is_gamma_shape and ENGINES[ctx.engine].is_ode:
            ctx.checks.append(replace(check, low=1 - 1e-9, key="shape-below-one"))
        # Cells that the flow does not leave may hold anything.
        domain = {axis: labels for axis, labels in move.domain.items() if axis in value.axes}
        given[name] = ex.choose(ex.in_domain(domain), value, ex.number(0.5) if name == "sd" else ONE)
    if dwell.family == "gompertz" and "sd" in given:
        ratio, span = given["sd"] / given["mean"], dwell.arguments["sd"].span
        ctx.checks.append(Check(ratio, span, high=1 - 1e-6, key="gompertz-spread", fixed=move.fixed))
    return given
