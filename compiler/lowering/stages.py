"""A stay's tables by stage, and the checks on its arguments."""

from dataclasses import replace

from epiloom.compiler import expressions as ex
from epiloom.compiler.diagnostics import fault
from epiloom.compiler.expressions import ONE, ZERO, Expr, Op
from epiloom.compiler.lowering.program import Check
from epiloom.compiler.lowering.sections import Workshop
from epiloom.compiler.lowering.timing import named
from epiloom.compiler.model import Distribution, Flow, Move


def stay_tables(shop: Workshop, flow: Flow, move: Move) -> list[Expr]:
    """The chance of leaving in a step; or for the ODE engine, the rates of leaving and of moving on."""
    stay, stage = flow.amount, shop.stage_axis(move.source)
    assert isinstance(stay, Distribution) and stage is not None
    continuous = not shop.is_stepped
    if continuous and stay.family == "fixed":
        raise fault("fixed-stay", stay.span, engine=shop.engine, flow=flow.name)
    if shop.engine == "exact" and "cutoff" in stay.arguments:
        raise fault("exact-cutoff", stay.arguments["cutoff"].span, flow=flow.name)
    given = {}
    for name, written in stay.arguments.items():
        value, role = shop.timing.fixed(written, f"a stay's `{name}`"), f"`{name}` in flow `{flow.name}`"
        low, bounds = (0, "at least 0") if name == "time" else (1e-300, "above 0")
        check = Check(
            value, written.span, low, role=role, bounds=bounds, domain=move.domain, fixed=move.fixed
        )
        shop.checks.append(check)
        if name == "shape" and (stay.family == "erlang" or shop.engine == "exact"):
            key = "shape-not-whole" if stay.family == "erlang" else "exact-shape"
            nearest = ex.apply(Op.FLOOR, value + ex.number(0.5))
            uneven = ex.apply(Op.GREATER, ex.apply(Op.ABS, value - nearest), ex.number(1e-9))
            shop.checks.append(replace(check, value=ex.choose(uneven, value), low=0, high=0, key=key))
        if name == "shape" and shop.engine == "ode":
            shop.checks.append(replace(check, low=1 - 1e-9, key="shape-below-one"))
        # Cells that the flow does not leave may hold anything.
        given[name] = ex.choose(
            ex.inside({a: labels for a, labels in move.domain.items() if a in value.axes}), value, ONE
        )
    arguments = (
        given.get("mean") or given["time"],
        given.get("shape", ONE),
        given.get("cutoff", ZERO),
        shop.step,
    )
    kinds = ("leaving", "moving on") if continuous else ("fixed",) if stay.family == "fixed" else ("gamma",)
    axes = ex.union([stage], *(argument.axes for argument in arguments))
    tables = [Expr(Op.STAY, arguments, axes, kind, span=stay.span) for kind in kinds]
    shop.stays.append(tables[0])
    return [named(f"{flow.name} {table.data if continuous else 'chance'}", table) for table in tables]
