"""Checks each statement of a resolved spec for axes and types, and builds the model from the results."""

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
from epiloom.compiler.ir import model as ir
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Cells, Dependence, Expr
from epiloom.compiler.semantics.check_definitions import DefinitionChecker, share_unit
from epiloom.compiler.semantics.check_flows import check_event_time, check_flow
from epiloom.compiler.semantics.check_observations import check_observation
from epiloom.compiler.semantics.check_switches import check_switch
from epiloom.compiler.semantics.check_tables import Context
from epiloom.compiler.semantics.check_targets import check_target
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.errors import cycle_error, require_known_during_run, require_within
from epiloom.compiler.semantics.scope import Scope
from epiloom.compiler.syntax import ast

D = TypeVar("D", bound=ir.Declared)
S = TypeVar("S", bound=ast.Statement)
T = TypeVar("T")


def build_model(
    scope: Scope, order: Iterable[str], tables: list[ir.TableUse], collector: DiagnosticCollector
) -> tuple[CheckedModel, list[Expr]]:
    """Build the model from a resolved spec, checking the axes and types of every statement.

    Returns the model, and the unused `otherwise` values, whose units are still to be checked. A statement with an
    error is reported to `collector` and left out. `order` names the definitions, each after those that it reads,
    and `tables` are the files that have been read for labels.
    """
    builder = _ModelBuilder(scope, collector)
    return builder.build(order, tables), builder.checker.tables.unused_fallbacks


class _ModelBuilder:
    """Converts the statements of a spec to the parts of a model, with one method for each kind of statement."""

    def __init__(self, scope: Scope, collector: DiagnosticCollector) -> None:
        self.scope, self.collector = scope, collector
        self.definitions = DefinitionChecker(scope, collector)
        self.checker = self.definitions.checker

    def build(self, order: Iterable[str], tables: list[ir.TableUse]) -> CheckedModel:
        """Check the definitions in `order`, then all the other statements, and return the model."""
        scope, attempt = self.scope, self.collector.attempt
        for name in order:
            attempt(self.definitions.define, scope.declarations[name].name)
        for name in list(self.definitions.checked):
            attempt(self.definitions.add_clauses, name)
        phases = ("", *(s.name.text for s in scope.spec.statements if isinstance(s, ast.Phase)))
        phase_index = {name: index for index, name in enumerate(phases)}
        flows = self._check_each(ast.Flow, lambda f: check_flow(self.checker, f, phase_index.get(f.phase, 0)))
        groups = dict(self._check_each(ast.Group, self._group))
        title = scope.setting("model")
        source = scope.spec.sources[0]
        return CheckedModel(
            title=title.parts[0].text if title else source.path.stem if source.path else source.name,  # type: ignore[attr-defined]
            sources=scope.spec.sources,
            engine=attempt(self._choice, "engine", tuple(ENGINES)) or "ode",
            currency=scope.currency,
            timeline=attempt(self._timeline),
            axes=scope.axes,
            states=_by_name(self._check_each(ast.State, self._state)),
            groups=groups,
            definitions=self.definitions.checked,
            inits=tuple(self._check_each(ast.Init, self._init)),
            resources=_by_name(self._check_each(ast.Resource, self._resource)),
            phases=phases,
            flows=_by_name(flows),
            weights=_by_name(self._check_each(ast.Weight, self._weight)),
            accounting=attempt(self._accounting) or ir.Accounting(),
            scenarios=self._scenarios(),
            observations=_by_name(
                [
                    *self._check_each(ast.Observe, lambda o: check_observation(self.checker, o)),
                    *self._check_each(ast.Target, lambda target: check_target(self.checker, target)),
                ]
            ),
            estimated=attempt(self._estimated) or (),
            tables=tuple({use.span: use for use in [*tables, *self.checker.tables.uses]}.values()),
            declaration_order=tuple(scope.declarations),
            scope=scope,
            equilibrium=attempt(self._equilibrium),
            acceptances=tuple(self._check_each(ast.Accept, _acceptance)),
            switches=_by_name(self._check_each(ast.Switch, lambda s: check_switch(self.checker, s))),
        )

    def _check_each(self, kind: type[S], check: Callable[[S], T]) -> list[T]:
        """Return the result of `check` for each statement of this kind, leaving out and reporting those that fail."""
        statements = (s for s in self.scope.spec.statements if isinstance(s, kind))
        return [result for s in statements if (result := self.collector.attempt(check, s)) is not None]

    def _choice(self, keyword: str, choices: tuple[str, ...]) -> str:
        """Return the word after `keyword`, which must be one of `choices`, or "" if there is no such statement."""
        setting = self.scope.setting(keyword)
        return _one_of(setting.parts[0], keyword, choices) if setting else ""

    def _scalar(self, node: ast.Node, owner: str) -> Expr:
        """Convert a value in a setting, such as the length of `step`, to an expression. Raises if it has any axis.

        `owner` is the setting's keyword, for the message.
        """
        return require_within(self.checker.expression(node), (), owner)

    def _period(self, node: ast.Node, owner: str) -> Expr:
        """Convert the period in a setting to an expression, as `_scalar` does. It may be of the calendar."""
        return require_within(self.checker.period(node), (), owner)

    def _timeline(self) -> ir.Timeline | None:
        """Build the `Timeline` from the `time`, `step` and `report` statements. Without `time`, return None."""
        setting = self.scope.setting("time")
        if setting is None:
            return None
        start, end = (self._scalar(part, "time") for part in share_unit(*setting.parts))
        step, report = (
            check(period.parts[0], keyword) if (period := self.scope.setting(keyword)) else None
            for keyword, check in (("step", self._scalar), ("report", self._period))
        )
        return ir.Timeline(start, end, setting.span, self.scope.is_dated, self.scope.time_unit, step, report)

    def _state(self, state: ast.State) -> ir.State:
        """Build a `State` from its declaration. Raises if it has a primed axis or too many cells."""
        by = self.scope.axes_of(state.by)
        for axis, name in zip(by, state.by, strict=True):
            if axis.is_primed:
                raise make_error("primed-state", name.span, axis=axis)
        limits.CELLS.check(ex.cell_count(by), state.name.span)
        return ir.State(state.name.text, state.span, state.description, ex.union(by), by)

    def _group(self, group: ast.Group) -> tuple[str, tuple[str, ...]]:
        """Return the name of a `group` and the names of its states, including those of nested groups."""
        return group.name.text, tuple(state.name.text for state in self.scope.member_states(group.name))

    def _init(self, init: ast.Init) -> ir.Init:
        """Build an `Init`, the starting people of some cells of one state, from an `init` statement.

        Raises if the value reads anything that the run computes, such as a state, or has an axis that the cells
        lack.
        """
        self.scope.require_kind(init.cells.name, "state", wanted="a state")
        (cells,), axes = self.scope.cells(init.cells)
        state = self.scope.member_states(init.cells.name)[0]
        by = tuple(axis for axis in self.scope.axes_of(state.by) if axis in axes)
        value = self.checker.expression(init.value, Context(cells.state, by))
        if value.reads & (Dependence.PEOPLE | Dependence.TOTAL | Dependence.OUTPUT_TIMES):
            raise make_error("init-reads-state", init.value.span)
        return ir.Init(cells, require_within(value, axes, init.cells.span.brief()), init.span)

    def _equilibrium(self) -> Span | None:
        """Return the span of `init equilibrium`, or None if the spec has none."""
        setting = self.scope.setting("equilibrium")
        if setting and not self.scope.may_have("time"):
            raise make_error("needs-dynamics", setting.span, feature="init equilibrium")
        return setting.span if setting else None

    def _resource(self, resource: ast.Resource) -> ir.Resource:
        """Build a `Resource`, with its capacity and the cells that hold it, from a `resource` statement.

        Raises if the capacity varies by an axis that some holder lacks.
        """
        capacity = require_known_during_run(self.checker.expression(resource.capacity), "a capacity")
        holders: list[Cells] = []
        for written in resource.holders:
            holders += self.scope.cells(written)[0]
            require_within(capacity, self.scope.shared_axes(written.name), written.name.text)
        return ir.Resource(resource.name.text, resource.span, resource.description, capacity, tuple(holders))

    def _weight(self, weight: ast.Weight) -> ir.Weight:
        """Build a `Weight` from a `cost`, `daly` or `qaly` statement.

        A weight without `in` or `on` gets the form "lump", a one-off amount. The check of units later changes that
        to "running" if the value is an amount per time.
        """
        value = require_known_during_run(self.checker.expression(weight.value), "a weight")
        form, per, at, axes = "lump", None, None, value.axes
        if isinstance(weight.clause, ast.How):
            form = weight.clause.kind
            per = require_known_during_run(self.checker.expression(weight.clause.value), "a weight")
            axes = ex.union(value.axes, per.axes)
            # The weight may have axes of its own, such as items of cost, but not an axis of the population:
            # each person would then be charged once for every label.
            states = (s for s in self.scope.declarations.values() if isinstance(s, ast.State))
            population_axes = {name.text for state in states for name in state.by}
            for axis in ex.without(value.axes, per.axes):
                if axis.name in population_axes:
                    text = weight.clause.value.span.brief()
                    raise make_error("charged-twice", weight.value.span, axis=axis, text=text)
        elif weight.clause is not None:
            at = check_event_time(self.checker, weight.clause)
            axes = ex.union(axes, at.time.axes) if at.is_triggered else axes
            for time in filter(None, (at.time, at.every)):
                require_within(time, axes, weight.value.span.brief())
        name = weight.name.text
        return ir.Weight(name, weight.span, weight.description, weight.keyword, form, value, per, at, axes)

    def _accounting(self) -> ir.Accounting:
        """Build the `Accounting` from the `evaluate`, `discount` and `accrue` statements, which are optional."""
        evaluate, window = self.scope.setting("evaluate"), None
        if evaluate is not None:
            opens, closes = (self._scalar(part, "evaluate") for part in share_unit(*evaluate.parts))
            window = opens, closes
        rates, every = {}, None
        for discount in (s for s in self.scope.spec.statements if isinstance(s, ast.Discount)):
            for rate in discount.rates:
                if _one_of(rate.name, "discount", ("cost", "health")) in rates:
                    raise make_error("listed-twice", rate.name.span, name=rate.name.text)
                rates[rate.name.text] = self._scalar(rate.value, "discount")
            every = self._period(discount.every, "discount") if discount.every else None
        accrue = self._choice("accrue", ("start", "end", "midpoint")) or "midpoint"
        return ir.Accounting(window, rates, every, accrue)

    def _scenarios(self) -> dict[str, ir.Scenario]:
        """Build the scenarios, by name. A spec without any gets one called `base`.

        A scenario or an override that has an error is reported and left out.
        """
        written = {s.name.text: s for s in self.scope.spec.statements if isinstance(s, ast.Scenario)}

        def find(name: ast.Name) -> ast.Scenario:
            """Return the scenario with this name, or raise."""
            if name.text in written:
                return written[name.text]
            if name.text in self.scope.invalid:
                raise already_reported()
            hint = suggestion(name.text, written)
            raise make_error("unknown-kind", name.span, hint, name=name.text, wanted="a scenario")

        def own_overrides(scenario: ast.Scenario) -> tuple[str, list[tuple[str, Expr]]]:
            """Return a scenario's name, and its checked overrides without those that it inherits."""
            overrides: dict[str, Expr] = {}
            for override in scenario.overrides:
                with self.collector.recover():
                    if override.name.text in overrides:
                        raise make_error("listed-twice", override.name.span, name=override.name.text)
                    overrides[override.name.text] = self.definitions.override(override.name, override.value)
            return scenario.name.text, list(overrides.items())

        own = dict(self._check_each(ast.Scenario, own_overrides))

        def with_inherited(statement: ast.Scenario) -> ir.Scenario:
            """Return a scenario with the overrides and the comparator that it inherits through `from`."""
            lineage = [statement]
            while (parent := lineage[-1].parent) is not None:
                if parent.text in (names := [ancestor.name.text for ancestor in lineage]):
                    raise cycle_error([*names, parent.text], parent.span)
                lineage.append(find(parent))
            against = next((ancestor.against for ancestor in lineage if ancestor.against), None)
            if against is not None and find(against) is statement and statement.against:
                raise make_error("against-itself", against.span, name=against.text)
            name = statement.name.text
            overrides = tuple(pair for ancestor in reversed(lineage) for pair in own[ancestor.name.text])
            comparator = against.text if against and against.text != name else None
            return ir.Scenario(name, statement.span, statement.description, overrides, comparator)

        if not written:
            return {"base": ir.Scenario("base", Span(self.scope.spec.sources[0], 0, 0), "")}
        return _by_name(self._check_each(ast.Scenario, with_inherited))

    def _estimated(self) -> tuple[str, ...]:
        """Return the names of the params in the `estimate` statement, or () if there is no such statement.

        A name that is not a param, has no prior or is repeated is reported and left out.
        """
        setting, names = self.scope.setting("estimate"), list[str]()
        for name in setting.parts if setting else ():
            assert isinstance(name, ast.Name)
            with self.collector.recover():
                written = self.scope.require_kind(name, "param", wanted="a param")
                if not any(isinstance(node, ast.Distribution) for node in written.children()):
                    raise make_error("no-prior", name.span, name=name.text)
                if name.text in names:
                    raise make_error("listed-twice", name.span, name=name.text)
                names.append(name.text)
        return tuple(names)


def _acceptance(accept: ast.Accept) -> ir.Acceptance:
    """Build an `Acceptance`, which silences one warning or note, from an `accept` statement.

    Raises if the code is unknown or is that of an error, or if the reason is blank.
    """
    code = accept.code
    if code.text not in catalogue():
        raise make_error("accept-unknown", code.span, code=code.text)
    if code.text.startswith("E"):
        raise make_error("accept-error", code.span, code=code.text)
    if not accept.reason.text.strip():
        raise make_error("accept-reason", accept.reason.span)
    return ir.Acceptance(code.text, accept.reason.text, accept.span)


def _one_of(word: ast.Node, keyword: str, choices: tuple[str, ...]) -> str:
    """Return the text of `word`, which follows `keyword`, or raise unless it is one of `choices`."""
    text = word.span.text
    if text not in choices:
        hint, known = suggestion(text, choices), listing(choices, "or")
        raise make_error("unknown-choice", word.span, hint, keyword=keyword, found=text, known=known)
    return text


def _by_name(declarations: Iterable[D]) -> dict[str, D]:
    """Return the declarations by name."""
    return {declared.name: declared for declared in declarations}
