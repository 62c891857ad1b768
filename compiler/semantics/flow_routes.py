"""Resolves the route of each flow: the cells that it takes people from and to, and therefore its axes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import listing, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axes, Axis, Cells, Domain, Expr, FlowRef, Next, Op, Place
from epiloom.compiler.semantics.errors import cycle_error, describe_axes
from epiloom.compiler.semantics.scope import Scope
from epiloom.compiler.syntax import ast


@dataclass(frozen=True)
class Destination:
    """Where one target of a flow puts the people of one source state. A `state` of None is `outside`."""

    state: str | None
    place: Place
    #: The axes of the target that these people do not have yet.
    extra: Axes
    span: Span


@dataclass(frozen=True)
class Origin:
    """One source state of a flow, and its destinations. `state` is None for `outside` and for a copy."""

    state: str | None
    #: The state's axes, without those that are fixed to one label.
    axes: Axes
    #: One for each branch, and then the one after `else`, if there is one.
    destinations: tuple[Destination, ...]


@dataclass(frozen=True)
class Route:
    """The origins and the axes of a flow.

    `fixed` has the source's axes that are fixed to one label, and `domain` those restricted to several. `axes`
    are those of the flow as a value, and `copies` is the flow that a `copy` follows.
    """

    name: str
    origins: tuple[Origin, ...]
    fixed: dict[Axis, int]
    domain: Domain
    #: The axes that all origins share.
    source_axes: Axes
    axes: Axes
    copies: Expr | None

    def axes_reaching(self, cells: tuple[Cells, ...], span: Span) -> Axes:
        """Return the axes of the part of the flow that reaches `cells`, or `outside` if there are no cells."""
        states: set[str | None] = {target.state for target in cells} or {None}
        destinations = [destination for origin in self.origins for destination in origin.destinations]
        reaching = [destination for destination in destinations if destination.state in states]
        if not reaching:
            targets = listing(dict.fromkeys(destination.state or "outside" for destination in destinations))
            raise make_error("never-reaches", span, flow=self.name, target=span.brief(), targets=targets)
        return ex.union(self.axes, ex.common_axes(destination.extra for destination in reaching))


class Routes:
    """Resolves and caches the routes of flows.

    A flow's axes are known before its rate is checked, so a rate may read the flow that it drives.
    """

    def __init__(self, scope: Scope, check_expression: Callable[[ast.Node], Expr]) -> None:
        self.scope, self.check_expression = scope, check_expression
        self._routes: dict[str, Route] = {}
        self._pending: list[str] = []

    def of(self, flow: ast.Flow) -> Route:
        """Return the route of a flow, resolving it on first use. Raises if it depends on itself."""
        name = flow.name.text
        if name in self._pending:
            raise cycle_error([*self._pending[self._pending.index(name) :], name], flow.name.span)
        if name not in self._routes:
            limits.CHAIN.check(len(self._pending), flow.name.span)
            self._pending.append(name)
            try:
                self._routes[name] = self._resolve(flow)
            finally:
                self._pending.pop()
        return self._routes[name]

    def select_target(self, value: Expr, selectors: ast.Selectors) -> tuple[Expr, ast.Selectors]:
        """Apply the selector `to = target`, if there is one, to the flow `value`.

        Returns the part of the flow that reaches the target, and the other selectors.
        """
        to = next((s for s in selectors if s.name.text == "to" and "to" not in self.scope.axes), None)
        if to is None:
            return value, selectors
        assert value.span is not None
        if value.op is not Op.FLOW or value.flow_ref != FlowRef("flow", value.flow_ref.flow):
            raise make_error("to-of-non-flow", to.span, text=value.span.brief())
        cells = () if ast.is_word(to.value, "outside") else self.scope.cells(to.value)[0]
        flow = self.scope.declarations[value.flow_ref.flow]
        assert isinstance(flow, ast.Flow)
        axes = self.of(flow).axes_reaching(cells, to.value.span)
        part = Expr(Op.FLOW, (), axes, replace(value.flow_ref, cells=cells), span=value.span)
        return part, tuple(s for s in selectors if s is not to)

    def _resolve(self, flow: ast.Flow) -> Route:
        """Build the route of a flow from its source and its targets."""
        sources, chosen, copies = self._sources(flow)
        fixed = {axis: labels[0] for axis, labels in chosen.items() if len(labels) == 1}
        domain = {axis: labels for axis, labels in chosen.items() if len(labels) > 1}
        targets = [branch.target for branch in flow.branches]
        targets += [c.fallback for c in flow.clauses if isinstance(c, ast.Needs) and c.fallback]
        origins = []
        for state, axes in sources.items():
            destinations = tuple(self._destination(flow, target, state, axes, fixed) for target in targets)
            origins.append(Origin(state, ex.without(axes, fixed), destinations))
        for origin in origins[1:]:
            for first, destination in zip(origins[0].destinations, origin.destinations, strict=True):
                if differing := set(first.extra) ^ set(destination.extra):
                    group = flow.source.name.text
                    raise make_error("uneven-members", destination.span, axis=min(differing), group=group)
        placements = [(origin, destination) for origin in origins for destination in origin.destinations]
        for origin, destination in placements:
            limits.CELLS.check(ex.cell_count(origin.axes + destination.extra), destination.span)
        for to in (to for _, d in placements for to in d.place.values() if isinstance(to, Next)):
            labels = domain.get(to.axis, range(to.axis.size))
            domain[to.axis] = tuple(label for label in labels if label < to.axis.size - 1)
            if not domain[to.axis]:
                raise make_error("no-next", flow.span, axis=to.axis)
        source_axes = ex.common_axes(origin.axes for origin in origins)
        new_axes = [destination.extra for _, destination in placements]
        extras = ex.common_axes(new_axes)
        # An axis that only some of the targets add is an axis of the flow if its rate varies by it.
        if (uneven := ex.without(ex.union(*new_axes), extras)) and flow.how.kind != "after":
            extras += tuple(axis for axis in self.check_expression(flow.how.value).axes if axis in uneven)
        axes = ex.union(source_axes, extras)
        return Route(flow.name.text, tuple(origins), fixed, domain, source_axes, axes, copies)

    def _sources(self, flow: ast.Flow) -> tuple[dict[str | None, Axes], Domain, Expr | None]:
        """Return the axes of each source state of a flow, the labels that it selects, and the flow that it copies."""
        scope, name, selectors = self.scope, flow.source.name, flow.source.selectors
        if flow.copies:
            scope.require_kind(name, "flow", wanted="a flow")
            copied, selectors = self.select_target(self.check_expression(name), selectors)
            return {None: copied.axes}, scope.selected_labels(selectors, copied.axes, name.text), copied
        if _is_outside(flow.source):
            return {None: ()}, {}, None
        selected = scope.selected_labels(selectors, scope.shared_axes(name), name.text)
        return {s.name.text: scope.state_axes(s) for s in scope.member_states(name)}, selected, None

    def _destination(
        self, flow: ast.Flow, target: ast.Cells, source: str | None, axes: Axes, fixed: dict[Axis, int]
    ) -> Destination:
        """Resolve one target for the state `source`, which has these `axes` and `fixed` labels.

        People keep their labels, except where the target selects a label, `next` or the primed axis.
        """
        if _is_outside(target):
            return Destination(None, {}, (), target.span)
        state = self.scope.require_kind(target.name, "state", "group", wanted="a state")
        if isinstance(state, ast.Group):
            if source is None or target.name != flow.source.name:
                raise make_error("group-as-target", target.name.span, name=target.name.text)
            state = self.scope.declarations[source]
        assert isinstance(state, ast.State)
        place: dict[Axis, int | Axis | Next] = {a: fixed.get(a, a) for a in self.scope.state_axes(state)}
        selectable = self.scope.shared_axes(target.name)
        for axis, selector in self.scope.selector_axes(target.selectors):
            value = ast.unbracketed(selector.value)
            if axis in selectable and ast.is_word(value, axis.primed.name):
                place[axis] = fixed.get(axis.primed, axis.primed)
            elif axis in selectable and ast.is_word(value, "next"):
                if axis not in axes or fixed.get(axis) == axis.size - 1:
                    raise make_error("no-next", selector.span, axis=axis)
                place[axis] = fixed[axis] + 1 if axis in fixed else Next(axis)
            else:
                (labels,) = self.scope.selected_labels((selector,), selectable, target.name.text).values()
                if len(labels) > 1:
                    raise make_error("several-targets", selector.span, axis=axis)
                place[axis] = labels[0]
        return Destination(state.name.text, place, ex.without(ex.axes_of(place), axes), target.span)


def _is_outside(cells: ast.Cells) -> bool:
    """Whether a flow's source or target is `outside`. Raises if `outside` has selectors."""
    if cells.name.text == "outside" and cells.selectors:
        axis = cells.selectors[0].name.text
        raise make_error("lacks-axis", cells.span, text="outside", axis=axis, axes=describe_axes(()))
    return cells.name.text == "outside"
