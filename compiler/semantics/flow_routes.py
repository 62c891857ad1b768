"""Where a flow takes people from and where it puts them, and so which axes it has."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import listing, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axes, Axis, Cells, Domain, Expr, Next, Place
from epiloom.compiler.syntax import ast

if TYPE_CHECKING:
    from epiloom.compiler.semantics.check_axes import AxisChecker


@dataclass(frozen=True)
class Landing:
    """Where one target puts the people of one source state."""

    state: str | None
    place: Place
    #: Axes that these people do not have yet.
    extra: Axes
    span: Span


@dataclass(frozen=True)
class Origin:
    state: str | None
    #: Without those fixed to one label.
    axes: Axes
    #: One for each branch, and then the one after `else`, if there is one.
    landings: tuple[Landing, ...]


@dataclass(frozen=True)
class Route:
    name: str
    origins: tuple[Origin, ...]
    fixed: dict[Axis, int]
    domain: Domain
    #: The axes that all origins share.
    source_axes: Axes
    axes: Axes
    copies: Expr | None

    def axes_reaching(self, cells: tuple[Cells, ...], span: Span) -> Axes:
        states: set[str | None] = {each.state for each in cells} or {None}
        landings = [landing for origin in self.origins for landing in origin.landings]
        reaching = [landing for landing in landings if landing.state in states]
        if not reaching:
            targets = listing(dict.fromkeys(landing.state or "outside" for landing in landings))
            raise make_error("never-reaches", span, flow=self.name, target=span.brief(), targets=targets)
        return ex.union(self.axes, _shared_extras(reaching))


def _shared_extras(landings: list[Landing]) -> Axes:
    return ex.common_axes(landing.extra for landing in landings)


class Routes:
    """A flow's axes are known before its rate is, so a rate may read the flow that it drives."""

    def __init__(self, typer: "AxisChecker") -> None:
        self.typer, self.scope = typer, typer.scope
        self._known: dict[str, Route] = {}
        self._pending: list[str] = []

    def of(self, flow: ast.Flow) -> Route:
        name = flow.name.text
        if name in self._pending:
            circle = [*self._pending[self._pending.index(name) :], name]
            raise make_error("circle", flow.name.span, circle=" -> ".join(circle))
        if name not in self._known:
            limits.CHAIN.check(len(self._pending), flow.name.span)
            self._pending.append(name)
            try:
                self._known[name] = self._route(flow)
            finally:
                self._pending.pop()
        return self._known[name]

    def _route(self, flow: ast.Flow) -> Route:
        sources, chosen, copies = self._sources(flow)
        fixed = {axis: labels[0] for axis, labels in chosen.items() if len(labels) == 1}
        domain = {axis: labels for axis, labels in chosen.items() if len(labels) > 1}
        targets = [branch.target for branch in flow.branches]
        targets += [c.fallback for c in flow.clauses if isinstance(c, ast.Needs) and c.fallback]
        origins = []
        for state, axes in sources.items():
            landings = tuple(self._landing(flow, target, state, axes, fixed) for target in targets)
            origins.append(Origin(state, ex.without(axes, fixed), landings))
        for origin in origins[1:]:
            for first, landing in zip(origins[0].landings, origin.landings, strict=True):
                if differing := set(first.extra) ^ set(landing.extra):
                    raise make_error(
                        "uneven-members", landing.span, axis=min(differing), group=flow.source.name.text
                    )
        for origin in origins:
            for landing in origin.landings:
                limits.CELLS.check(ex.cell_count(origin.axes + landing.extra), landing.span)
        everywhere = [landing for origin in origins for landing in origin.landings]
        for to in (to for landing in everywhere for to in landing.place.values() if isinstance(to, Next)):
            labels = domain.get(to.axis, range(to.axis.size))
            domain[to.axis] = tuple(label for label in labels if label < to.axis.size - 1)
            if not domain[to.axis]:
                raise make_error("no-next", flow.span, axis=to.axis)
        source_axes = ex.common_axes(origin.axes for origin in origins)
        extras = _shared_extras(everywhere)
        uneven = ex.without(ex.union(*(landing.extra for landing in everywhere)), extras)
        if uneven and flow.how.kind != "after":
            extras += tuple(axis for axis in self.typer.expression(flow.how.value).axes if axis in uneven)
        return Route(
            flow.name.text, tuple(origins), fixed, domain, source_axes, ex.union(source_axes, extras), copies
        )

    def _sources(self, flow: ast.Flow) -> tuple[dict[str | None, Axes], Domain, Expr | None]:
        source = flow.source
        if flow.copies:
            self.scope.declared(source.name, "flow", wanted="a flow")
            copied, selectors = self.typer.reaching(source.name, source.selectors)
            return {None: copied.axes}, self.typer.selection(selectors, copied.axes, source.name.text), copied
        if _is_outside(source):
            return {None: ()}, {}, None
        chosen = self.typer.selection(source.selectors, self.typer.shared_axes(source.name), source.name.text)
        return {s.name.text: self.typer.state_axes(s) for s in self.scope.members(source.name)}, chosen, None

    def _landing(
        self, flow: ast.Flow, target: ast.Cells, source: str | None, axes: Axes, fixed: dict[Axis, int]
    ) -> Landing:
        if _is_outside(target):
            return Landing(None, {}, (), target.span)
        state = self.scope.declared(target.name, "state", "group", wanted="a state")
        if isinstance(state, ast.Group):
            if source is None or target.name != flow.source.name:
                raise make_error("group-as-target", target.name.span, name=target.name.text)
            state = self.scope.declarations[source]
        assert isinstance(state, ast.State)
        place: dict[Axis, int | Axis | Next] = {a: fixed.get(a, a) for a in self.typer.state_axes(state)}
        selectable = self.typer.shared_axes(target.name)
        named = self.scope.axes_of(tuple(selector.name for selector in target.selectors))
        for axis, selector in zip(named, target.selectors, strict=True):
            value = ast.unbracketed(selector.value)
            if axis in selectable and ast.is_word(value, axis.primed.name):
                place[axis] = fixed.get(axis.primed, axis.primed)
            elif axis in selectable and ast.is_word(value, "next"):
                if axis not in axes or fixed.get(axis) == axis.size - 1:
                    raise make_error("no-next", selector.span, axis=axis)
                place[axis] = fixed[axis] + 1 if axis in fixed else Next(axis)
            else:
                (labels,) = self.typer.selection((selector,), selectable, target.name.text).values()
                if len(labels) > 1:
                    raise make_error("several-targets", selector.span, axis=axis)
                place[axis] = labels[0]
        return Landing(state.name.text, place, ex.without(ex.axes_of(place), axes), target.span)


def _is_outside(cells: ast.Cells) -> bool:
    if cells.name.text == "outside" and cells.selectors:
        raise make_error(
            "lacks-axis", cells.span, text="outside", axis=cells.selectors[0].name.text, axes="without axes"
        )
    return cells.name.text == "outside"
