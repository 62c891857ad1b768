"""Works through a spec's statements, giving each expression its axes, and puts the model together."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import (
    DiagnosticCollector,
    already_reported,
    catalogue,
    listing,
    make_error,
    suggestion,
)
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Axes, Cells, Dependence, Expr
from epiloom.compiler.ir.model import (
    Acceptance,
    Accounting,
    Init,
    Observation,
    Resource,
    Scenario,
    State,
    TableUse,
    Timeline,
    Weight,
)
from epiloom.compiler.semantics.check_axes import NOWHERE, Context, describe_axes
from epiloom.compiler.semantics.check_calls import LIKELIHOODS, distribution
from epiloom.compiler.semantics.check_definitions import Definitions, sharing_unit
from epiloom.compiler.semantics.check_flows import check_flow, during_run, timing
from epiloom.compiler.semantics.check_reads import clock_times, parse_read, read_values
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.scope import Scope
from epiloom.compiler.syntax import ast

S = TypeVar("S", bound=ast.Statement)
T = TypeVar("T")


def build_model(
    scope: Scope, order: Iterable[str], tables: list[TableUse], collector: DiagnosticCollector
) -> tuple[CheckedModel, list[Expr]]:
    """The model, and the expressions that are no part of it. Whatever is faulty is reported and left out."""
    assembly = _Assembly(scope, collector)
    return assembly.model(order, tables), assembly.typer.spare


class _Assembly:
    def __init__(self, scope: Scope, collector: DiagnosticCollector) -> None:
        self.scope, self.collector = scope, collector
        self.definitions = Definitions(scope, collector)
        self.typer = self.definitions.typer

    def model(self, order: Iterable[str], tables: list[TableUse]) -> CheckedModel:
        scope = self.scope
        for name in order:
            with self.collector.recover():
                self.definitions.define(scope.declarations[name].name)
        for name in list(self.definitions.known):
            with self.collector.recover():
                self.definitions.add_clauses(name)
        phases = ("", *(s.name.text for s in scope.spec.statements if isinstance(s, ast.Phase)))
        flows = self._each(
            ast.Flow,
            lambda f: check_flow(self.typer, f, phases.index(f.phase) if f.phase in phases else 0),
        )
        groups = self._each(
            ast.Group, lambda g: (g.name.text, tuple(s.name.text for s in scope.members(g.name)))
        )
        title = scope.setting("model")
        source = scope.spec.sources[0]
        model = CheckedModel(
            title=title.parts[0].text if title else source.path.stem if source.path else source.name,  # type: ignore[attr-defined]
            sources=scope.spec.sources,
            engine=self._attempt(lambda: self._choice("engine", tuple(ENGINES))) or "ode",
            currency=scope.currency,
            timeline=self._attempt(self._timeline),
            axes=scope.axes,
            states={state.name: state for state in self._each(ast.State, self._state)},
            groups=dict(groups),
            definitions=self.definitions.known,
            inits=tuple(self._each(ast.Init, self._init)),
            resources={resource.name: resource for resource in self._each(ast.Resource, self._resource)},
            phases=phases,
            flows={flow.name: flow for flow in flows},
            weights={weight.name: weight for weight in self._each(ast.Weight, self._weight)},
            accounting=self._attempt(self._accounting) or Accounting(),
            scenarios=self._scenarios(),
            observations={each.name: each for each in self._each(ast.Observe, self._observation)},
            estimated=self._attempt(self._estimated) or (),
            tables=tuple({use.span: use for use in [*tables, *self.typer.tables]}.values()),
            declaration_order=tuple(scope.declarations),
            scope=scope,
            acceptances=tuple(self._each(ast.Accept, _acceptance)),
        )
        return model

    def _attempt(self, check: Callable[[], T | None]) -> T | None:
        with self.collector.recover():
            return check()
        return None

    def _each(self, kind: type[S], check: Callable[[S], T]) -> list[T]:
        found = []
        for statement in self.scope.spec.statements:
            if isinstance(statement, kind):
                with self.collector.recover():
                    found.append(check(statement))
        return found

    def _choice(self, keyword: str, known: tuple[str, ...]) -> str | None:
        setting = self.scope.setting(keyword)
        return None if setting is None else _one_of(setting.parts[0], keyword, known)

    def _scalar(self, node: ast.Node, owner: str) -> Expr:
        return _within(self.typer.expression(node), (), owner)

    def _timeline(self) -> Timeline | None:
        setting = self.scope.setting("time")
        if setting is None:
            return None
        start, end = (self._scalar(part, "`time`") for part in sharing_unit(*setting.parts))
        step, report = (
            self._scalar(found.parts[0], f"`{found.keyword}`") if found else None
            for found in map(self.scope.setting, ("step", "report"))
        )
        return Timeline(start, end, setting.span, self.scope.is_dated, self.scope.time_unit, step, report)

    def _state(self, state: ast.State) -> State:
        by = self.scope.axes_of(state.by)
        for axis, name in zip(by, state.by, strict=True):
            if axis.is_primed:
                raise make_error("primed-state", name.span, axis=axis)
        limits.CELLS.check(ex.cell_count(by), state.name.span)
        return State(state.name.text, state.span, state.description, ex.union(by), by)

    def _init(self, init: ast.Init) -> Init:
        self.scope.declared(init.cells.name, "state", wanted="a state")
        (cells,), axes = self.typer.cells(init.cells)
        state = self.scope.members(init.cells.name)[0]
        by = tuple(axis for axis in self.scope.axes_of(state.by) if axis in axes)
        value = self.typer.expression(init.value, Context(cells.state, by))
        if value.reads & (Dependence.PEOPLE | Dependence.TOTAL | Dependence.OUTPUT_TIMES):
            raise make_error("init-reads-state", init.value.span)
        return Init(cells, _within(value, axes, f"`{init.cells.span.brief()}`"), init.span)

    def _resource(self, resource: ast.Resource) -> Resource:
        capacity = during_run(self.typer.expression(resource.capacity), "a capacity")
        holders: list[Cells] = []
        for written in resource.holders:
            holders += self.typer.cells(written)[0]
            _within(capacity, self.typer.shared_axes(written.name), f"`{written.name.text}`")
        return Resource(resource.name.text, resource.span, resource.description, capacity, tuple(holders))

    def _weight(self, weight: ast.Weight) -> Weight:
        value = during_run(self.typer.expression(weight.value), "a weight")
        form, per, at, axes = "lump", None, None, value.axes
        if isinstance(weight.clause, ast.How):
            form, per = weight.clause.kind, during_run(self.typer.expression(weight.clause.value), "a weight")
            axes = ex.union(value.axes, per.axes)
            # Items of cost may be an axis of the weight alone. An axis of the population may not:
            # each person would be charged once for every label.
            states = (s for s in self.scope.declarations.values() if isinstance(s, ast.State))
            of_people = {name.text for state in states for name in state.by}
            for axis in ex.without(value.axes, per.axes):
                if axis.name in of_people:
                    text = weight.clause.value.span.brief()
                    raise make_error("charged-twice", weight.value.span, axis=axis, text=text)
        elif weight.clause is not None:
            at = timing(self.typer, weight.clause)
            for moment in filter(None, (at.time, at.every)):
                _within(moment, axes, f"`{weight.value.span.brief()}`")
        name = weight.name.text
        return Weight(name, weight.span, weight.description, weight.keyword, form, value, per, at, axes)

    def _accounting(self) -> Accounting:
        evaluate, window = self.scope.setting("evaluate"), None
        if evaluate is not None:
            opens, closes = (self._scalar(part, "`evaluate`") for part in sharing_unit(*evaluate.parts))
            window = opens, closes
        rates, every = {}, None
        for discount in (s for s in self.scope.spec.statements if isinstance(s, ast.Discount)):
            for rate in discount.rates:
                if _one_of(rate.name, "discount", ("cost", "health")) in rates:
                    raise make_error("listed-twice", rate.name.span, name=rate.name.text)
                rates[rate.name.text] = self._scalar(rate.value, "`discount`")
            every = self._scalar(discount.every, "`discount`") if discount.every else None
        return Accounting(
            window, rates, every, self._choice("accrue", ("start", "end", "midpoint")) or "midpoint"
        )

    def _scenarios(self) -> dict[str, Scenario]:
        written = {s.name.text: s for s in self.scope.spec.statements if isinstance(s, ast.Scenario)}

        def named(name: ast.Name) -> ast.Scenario:
            if name.text in written:
                return written[name.text]
            if name.text in self.scope.faulty:
                raise already_reported()
            hint = suggestion(name.text, written)
            raise make_error("unknown-kind", name.span, hint, name=name.text, wanted="a scenario")

        def own_overrides(scenario: ast.Scenario) -> tuple[str, list[tuple[str, Expr]]]:
            overrides: dict[str, Expr] = {}
            for override in scenario.overrides:
                with self.collector.recover():
                    if override.name.text in overrides:
                        raise make_error("listed-twice", override.name.span, name=override.name.text)
                    overrides[override.name.text] = self.definitions.override(override.name, override.value)
            return scenario.name.text, list(overrides.items())

        own = dict(self._each(ast.Scenario, own_overrides))

        def scenario(statement: ast.Scenario) -> Scenario:
            line = [statement]
            while (parent := line[-1].parent) is not None:
                if any(parent.text == each.name.text for each in line):
                    circle = [*(each.name.text for each in line), parent.text]
                    raise make_error("circle", parent.span, circle=" -> ".join(circle))
                line.append(named(parent))
            against = next((each.against for each in line if each.against), None)
            if against is not None and named(against) is statement and statement.against:
                raise make_error("against-itself", against.span, name=against.text)
            name = statement.name.text
            overrides = tuple(override for each in reversed(line) for override in own[each.name.text])
            comparator = against.text if against and against.text != name else None
            return Scenario(name, statement.span, statement.description, overrides, comparator)

        if not written:
            return {"base": Scenario("base", Span(self.scope.spec.sources[0], 0, 0), "")}
        return {each.name: each for each in self._each(ast.Scenario, scenario)}

    def _observation(self, observe: ast.Observe) -> Observation:
        name, by = observe.name.text, self.scope.axes_of(tuple(n for n in observe.by if n.text != "time"))
        limits.CELLS.check(ex.cell_count(by), observe.name.span)
        likelihood = distribution(self.typer, observe.likelihood, LIKELIHOODS, NOWHERE)
        for argument in likelihood.arguments.values():
            _within(argument, by, f"`{name}`")
        read = parse_read(observe.data)
        if read.between or read.beyond:
            raise make_error("series-option", read.span)
        data, use = read_values(name, read, self.scope.files, by, timed=True)
        if data is None or use.path is None:
            raise make_error("observed-otherwise", read.span, file=read.file.text)
        clock_times(data, self.scope.is_dated, 1, read.span)
        self.typer.warn_of_times(data, read)
        self.typer.tables.append(use)
        covering = self._scalar(observe.covering, "`covering`") if observe.covering else None
        about = name, observe.span, observe.description
        reason = observe.stand_in.text if observe.stand_in else None
        return Observation(*about, by, likelihood, data, use.path, covering, stand_in=reason)

    def _estimated(self) -> tuple[str, ...]:
        setting, names = self.scope.setting("estimate"), list[str]()
        for name in setting.parts if setting else ():
            assert isinstance(name, ast.Name)
            with self.collector.recover():
                written = self.scope.declared(name, "param", wanted="a param")
                if not any(isinstance(node, ast.Distribution) for node in written.children()):
                    raise make_error("no-prior", name.span, name=name.text)
                if name.text in names:
                    raise make_error("listed-twice", name.span, name=name.text)
                names.append(name.text)
        return tuple(names)


def _acceptance(accept: ast.Accept) -> Acceptance:
    code = accept.code
    if code.text not in catalogue():
        raise make_error("accept-unknown", code.span, code=code.text)
    if code.text.startswith("E"):
        raise make_error("accept-error", code.span, code=code.text)
    if not accept.reason.text.strip():
        raise make_error("accept-reason", accept.reason.span)
    return Acceptance(code.text, accept.reason.text, accept.span)


def _one_of(word: ast.Node, keyword: str, known: tuple[str, ...]) -> str:
    text = word.span.text
    if text not in known:
        raise make_error(
            "unknown-choice",
            word.span,
            suggestion(text, known),
            keyword=keyword,
            found=text,
            known=listing(known, "or"),
        )
    return text


def _within(value: Expr, axes: Axes, owner: str) -> Expr:
    if surplus := ex.without(value.axes, axes):
        assert value.span is not None
        raise make_error(
            "surplus-axis",
            value.span,
            text=value.span.brief(),
            axis=surplus[0],
            owner=owner,
            axes=describe_axes(axes),
        )
    return value
