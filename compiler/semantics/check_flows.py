"""Checks one flow: its amount, shares and clauses against its route."""

from typing import Any

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axes, Dependence, Expr
from epiloom.compiler.ir.model import Branch, Distribution, EventTime, Flow, Move
from epiloom.compiler.semantics.check_axes import NOWHERE, AxisChecker, describe_axes
from epiloom.compiler.semantics.check_calls import STAYS, distribution
from epiloom.compiler.semantics.flow_routes import Landing, Route
from epiloom.compiler.syntax import ast


def during_run(value: Expr, place: str) -> Expr:
    if value.reads & Dependence.OUTPUT_TIMES:
        raise make_error("rows-only", value.span, place=place)
    return value


def timing(typer: AxisChecker, at: ast.At) -> EventTime:
    return EventTime(typer.expression(at.time), typer.expression(at.every) if at.every else None, at.span)


def check_flow(typer: AxisChecker, flow: ast.Flow, phase: int) -> Flow:
    route = typer.routes.of(flow)
    clauses = _clauses(flow)
    landings = route.origins[0].landings
    extras = ex.union(*(landing.extra for landing in landings))

    def within(value: Expr, axes: Axes) -> Expr:
        if surplus := ex.without(value.axes, axes):
            raise _surplus_axis(value, surplus[0], route, flow)
        return during_run(value, "a flow")

    amount: Expr | Distribution
    spread: Axes = ()
    if flow.how.kind == "after":
        amount = distribution(typer, flow.how.value, STAYS, NOWHERE)
        for argument in amount.arguments.values():
            within(argument, route.source_axes)
    else:
        amount = within(typer.expression(flow.how.value), route.source_axes + extras)
        spread = tuple(axis for axis in amount.axes if axis in extras)
    moving = route.source_axes + spread

    rests = [branch for branch in flow.branches if ast.is_word(branch.share, "rest")]
    if len(rests) > 1:
        raise make_error("listed-twice", rests[1].span, name="rest")
    written = {
        place: (
            within(typer.expression(branch.share), moving + landing.extra),
            ex.without(landing.extra, spread),
        )
        for place, (branch, landing) in enumerate(zip(flow.branches, landings, strict=False))
        if branch.share is not None and not ast.is_word(branch.share, "rest")
    }
    rest = ex.ONE - ex.sum_of(ex.sum_over(share, axes) for share, axes in written.values())

    def branch_to(landing: Landing, place: int) -> Branch:
        share = written[place][0] if place in written else rest if place < len(flow.branches) else ex.ONE
        own = ex.without(landing.extra, spread)
        if missing := ex.without(own, share.axes if place in written else ()):
            axis = missing[0]
            example = f"{landing.state}[{axis.base} = {_spelt(axis.labels[0])}]"
            raise make_error("target-axis", landing.span, target=landing.state, axis=axis, example=example)
        return Branch(landing.state, landing.place, share, own)

    moves = []
    for origin in route.origins:
        branches = tuple(branch_to(landing, place) for place, landing in enumerate(origin.landings))
        fallback = branches[-1] if len(branches) > len(flow.branches) else None
        moves.append(
            Move(
                origin.state, route.fixed, origin.axes, route.domain, branches[: len(flow.branches)], fallback
            )
        )

    at = timing(typer, clauses["at"][0]) if clauses["at"] else None
    for moment in filter(None, (at.time, at.every) if at else ()):
        within(moment, moving)
    needs = clauses["needs"][0].resource if clauses["needs"] else None
    if needs is not None:
        typer.scope.declared(needs, "resource", wanted="a resource")
    return Flow(
        flow.name.text,
        flow.span,
        flow.description,
        flow.how.kind,
        amount,
        route.axes,
        spread,
        tuple(moves),
        phase,
        copies=route.copies,
        at=at,
        priorities=_priorities(typer, clauses["priority"], route, amount, at),
        limits=tuple(within(typer.expression(limit.value), moving) for limit in clauses["limit"]),
        needs=needs.text if needs else None,
        shares=tuple(written.values()),
        has_rest=bool(rests),
    )


def _spelt(label: str) -> str:
    return label if label.isidentifier() else f'"{label}"'


def _surplus_axis(value: Expr, axis: ex.Axis, route: Route, flow: ast.Flow) -> Exception:
    assert value.span is not None
    if axis in route.fixed:
        label = _spelt(axis.labels[route.fixed[axis]])
        hint = f"the source fixes it, so pick the same label: `[{axis} = {label}]`"
    elif axis.is_primed:
        hint = f"a matrix is applied with `@`, as in `contacts @ (I / N)`, which sums over `{axis}`"
    else:
        hint = (
            "give the states that axis, and divide their `init`s among its labels; or pick one label."
            " A `sum` is right for a count, but rates and shares need a weighted mean"
        )
    text, axes = value.span.brief(), describe_axes(route.axes)
    return make_error(
        "surplus-axis", value.span, hint, text=text, axis=axis, owner=f"flow `{flow.name.text}`", axes=axes
    )


def _clauses(flow: ast.Flow) -> dict[str, list[Any]]:
    """The clauses by keyword, once it is known that they go with this kind of flow."""
    clauses: dict[str, list[Any]] = {"at": [], "priority": [], "limit": [], "needs": []}
    how = flow.how.kind
    for clause in flow.clauses:
        keyword = type(clause).__name__.lower()
        if keyword in ("at", "needs") and clauses[keyword]:
            raise make_error("listed-twice", clause.span, name=keyword)
        allowed = {"at": ("prob", "count"), "priority": ("count",), "limit": ("count",)}.get(keyword, (how,))
        if how not in allowed:
            raise make_error(
                "clause-needs",
                clause.span,
                clause=keyword,
                wanted=" or ".join(f"`{k}`" for k in allowed),
                how=how,
            )
        if flow.copies:
            raise make_error("copy-clause", clause.span, clause=keyword)
        if how == "after" and isinstance(clause, ast.Needs) and clause.fallback is None:
            raise make_error("stay-needs-else", clause.span, resource=clause.resource.text)
        clauses[keyword].append(clause)
    if flow.copies and how != "prob":
        raise make_error("copy-needs-prob", flow.how.span)
    if flow.source.name.text == "outside" and how not in ("rate", "count"):
        raise make_error("outside-how", flow.how.span, how=how)
    return clauses


def _priorities(
    typer: AxisChecker,
    clauses: list[ast.Priority],
    route: Route,
    amount: Expr | Distribution,
    at: EventTime | None,
) -> tuple[tuple[ex.Axis, tuple[int, ...]], ...]:
    found = []
    for axis, clause in zip(typer.scope.axes_of(tuple(c.axis for c in clauses)), clauses, strict=True):
        if axis not in route.source_axes:
            raise make_error(
                "lacks-axis",
                clause.axis.span,
                text=route.name,
                axis=axis,
                axes=describe_axes(route.source_axes),
            )
        if isinstance(amount, Expr) and axis in amount.axes:
            raise make_error("priority-and-count", clause.span, axis=axis)
        if at and any(axis in moment.axes for moment in (at.time, at.every) if moment):
            raise make_error("priority-and-moments", clause.span, axis=axis)
        found.append((axis, typer.labels(axis, clause.labels)))
    return tuple(found)
