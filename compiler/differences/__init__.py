"""A semantic diff of two models, or of two scenarios.

Each statement is divided into parts, which are compared by their canonical forms and not by their text.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import compress, product

import numpy as np

from epiloom.compiler.common.diagnostics import listing, make_error, suggestion
from epiloom.compiler.common.dimensions import PURE
from epiloom.compiler.differences.canonical_form import (
    axis_names,
    canonical,
    canonical_cells,
    canonical_cellwise,
    canonical_data,
    canonical_labels,
    canonical_period,
    canonical_place,
    constant_values,
    is_constant,
    multiset,
    rounded,
)
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Axes, Expr
from epiloom.compiler.ir.model import Branch, Definition, EventTime, Flow, Move
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import apply_overrides
from epiloom.compiler.syntax import ast


@dataclass(frozen=True)
class Difference:
    """One way in which two models differ.

    Attributes:
        kind: The statement's keyword, such as `param` or `flow`.
        name: The name that the statement declares, or "" if it has none.
        part: The part that differs, such as a param's `range`; "" for the main part, or for the whole statement.
        before: The first model's text, or None if it has no such thing.
        after: The second model's text, or None if it has no such thing.
        cells: For a table of numbers on both sides, each cell that differs: its labels, and its two values in the
            second model's unit.
    """

    kind: str
    name: str
    part: str
    before: str | None
    after: str | None
    cells: tuple[tuple[str, float, float], ...] = ()

    @property
    def change(self) -> str:
        """The kind of change: `added`, `removed` or `changed`."""
        return "added" if self.before is None else "removed" if self.after is None else "changed"


@dataclass(frozen=True)
class _Part:
    """One part of a statement, such as a flow's `limit`: its canonical form, and its text as written.

    Attributes:
        value: For a definition's value: the expression, and the size of the unit in which to show its cells.
    """

    form: Hashable
    text: str
    value: tuple[Expr, float] | None = None


@dataclass(frozen=True)
class _Statement:
    """A statement's text, and its parts by name. A part that it lacks may be None."""

    text: str
    parts: Mapping[str, _Part | None]


def differences(
    first: CheckedModel, second: CheckedModel, scenarios: tuple[str, str] | None = None
) -> list[Difference]:
    """List the ways in which two models differ in meaning.

    Layout, comments, the spelling of units and the order of terms make no difference.

    Args:
        first: A checked model, which is the `spec` of an `epiloom.Model`.
        second: The model to compare it with. It may be the same one.
        scenarios: The name of a scenario of each model. Each model is then taken as it is in that scenario, and its
            other scenarios are left out.

    Returns:
        The differences, or an empty list if the models mean the same.

    Raises:
        EpiloomError: If a model has no scenario of the given name.
    """
    sides = [
        dict(_statements(model, scenario))
        for model, scenario in zip((first, second), scenarios or (None, None), strict=True)
    ]
    result = []
    for kind, name in {**sides[1], **sides[0]}:
        before, after = (side.get((kind, name)) for side in sides)
        if before is None or after is None:
            result.append(Difference(kind, name, "", _text_of(before), _text_of(after)))
            continue
        for part in {**before.parts, **after.parts}:
            old, new = before.parts.get(part), after.parts.get(part)
            if (old and old.form) != (new and new.form):
                cells = tuple(_changed_cells(old, new)) if old and new else ()
                result.append(Difference(kind, name, part, _text_of(old), _text_of(new), cells))
    if all(difference.kind == "function" for difference in result):
        # Calls are compared as they are written out, so such a change has altered no meaning.
        result = []
    return result + list(_order_difference(first, second))


def _text_of(side: _Statement | _Part | None) -> str | None:
    """Return the text of a statement or a part, or None if there is none."""
    return side.text if side else None


def _statements(model: CheckedModel, scenario: str | None) -> Iterator[tuple[tuple[str, str], _Statement]]:
    """Yield each statement of a model under its keyword and name, with the overrides of `scenario` if one is given."""
    yield from (((keyword, ""), _Statement(part.text, {"": part})) for keyword, part in _settings(model))
    overrides = _override_parts(model, scenario) if scenario else {}
    for name, written in model.scope.declarations.items():
        parts = _declaration_parts(model, written, overrides)
        yield (written.keyword, name), _Statement(written.span.text, parts)
    for code, reason in model.accepted.items():
        yield ("accept", code), _Statement(f'accept {code} "{reason}"', {"": _Part(reason, reason)})
    for init in model.inits:
        picks = (f"{a} = {', '.join(sorted(a.labels[i] for i in labels))}" for a, labels in init.cells.chosen)
        name = init.cells.state + (f"[{'; '.join(sorted(picks))}]" if init.cells.chosen else "")
        # A value repeats along the axes that it lacks, so they make no difference.
        value = _Part(canonical_cellwise(init.value), _source_text(init.value))
        yield ("init", name), _Statement(init.span.text, {"": value})
    for name, each in model.scenarios.items() if scenario is None else ():
        against = _Part(each.against, each.against) if each.against else None
        parts = {**_override_parts(model, name), "against": against}
        if each.span.text:
            yield ("scenario", name), _Statement(each.span.text, parts)


def _source_text(value: Expr) -> str:
    """Return an expression as the spec wrote it, or "" if the compiler made it."""
    return value.span.text if value.span else ""


def _expression_part(*values: Expr | None, text: str = "") -> _Part | None:
    """Return the `_Part` made of these expressions, or None if there are none or the first is None.

    `text` is what a reader is shown, by default the first expression as the spec wrote it.
    """
    if not values or values[0] is None:
        return None
    return _Part(tuple(map(canonical, values)), text or _source_text(values[0]))


def _axes_part(axes: Axes) -> _Part | None:
    """Return the part for a declaration's axes, or None if it has none. Their order makes no difference."""
    return _Part(axis_names(axes), ", ".join(map(str, axes))) if axes else None


def _settings(model: CheckedModel) -> Iterator[tuple[str, _Part]]:
    """Yield the keyword and the only part of each statement that declares no name, such as `time` or `engine`."""
    timeline, accounting = model.timeline, model.accounting
    rates = [(what, canonical(rate)) for what, rate in accounting.discount.items() if not rate.is_number(0)]
    forms = {
        "time": timeline
        and (canonical(timeline.start), canonical(timeline.end), timeline.dated, timeline.unit.scale),
        "step": timeline and canonical(timeline.step),
        "report": timeline and canonical_period(timeline.report),
        "currency": model.currency,
        "evaluate": accounting.window and tuple(map(canonical, accounting.window)),
        "discount": rates and (multiset(rates), canonical_period(accounting.discount_every)),
        "equilibrium": bool(model.equilibrium),
        "estimate": frozenset(model.estimated),
    }
    written = {statement.keyword: statement.span.text for statement in model.scope.spec.statements}
    yield from ((keyword, _Part(form, written[keyword])) for keyword, form in forms.items() if form)
    yield "engine", _Part(model.engine, f"engine {model.engine}")
    yield "accrue", _Part(accounting.accrue, f"accrue {accounting.accrue}")


def _override_parts(model: CheckedModel, scenario: str) -> dict[str, _Part]:
    """Return the value that a scenario gives each param that it changes, by name."""
    if scenario not in model.scenarios:
        hint = suggestion(scenario, model.scenarios) or f"it has {listing(model.scenarios)}"
        what = f"`{model.sources[0].name}` has no scenario `{scenario}`"
        raise make_error("bad-request", None, hint, what=what)
    overrides = model.scenarios[scenario].overrides
    values, texts = apply_overrides(model, overrides), dict[str, str]()
    for name, value in overrides:
        earlier = texts.get(name, _source_text(model.definitions[name].value))
        texts[name] = _source_text(value) + (f", where {name} was {earlier}" if name in value.names else "")
    return {name: _value_part(model.definitions[name], values[name], text) for name, text in texts.items()}


def _value_part(definition: Definition, value: Expr, text: str) -> _Part:
    """Return the part for a definition's value, which is `value` whether it was declared or set by a scenario."""
    # `5 days` and `5` are the same number, though not the same quantity.
    form = canonical_cellwise(value), definition.dimension
    scale = definition.unit.scale if definition.unit else 1 if definition.dimension == PURE else None
    return _Part(form, text, (value, scale) if scale else None)


def _declaration_parts(
    model: CheckedModel, written: ast.Declaration, overrides: dict[str, _Part]
) -> dict[str, _Part | None]:
    """Return the parts of a statement that declares a name. `overrides` replace the values of params."""
    name = written.name.text
    match written:
        case ast.Strata():
            return {"": _Part(model.axes[name].labels, ", ".join(model.axes[name].labels))}
        case ast.State():
            return {"axes": _axes_part(model.states[name].by)}
        case ast.Group():
            return {"": _Part(frozenset(model.groups[name]), ", ".join(model.groups[name]))}
        case ast.Definition():
            return _definition_parts(model, written, overrides.get(name))
        case ast.Function():
            return {"": _Part((written.arguments, written.body), written.span.text)}
        case ast.Resource():
            resource, text = model.resources[name], ", ".join(cells.span.text for cells in written.holders)
            holders = _Part(canonical_cells(resource.holders), text)
            return {"capacity": _expression_part(resource.capacity), "held by": holders}
        case ast.Switch():
            switch = model.switches[name]
            on, off = _expression_part(switch.on), _expression_part(switch.off)
            return {"axes": _axes_part(switch.by), "on": on, "off": off}
        case ast.Flow():
            return _flow_parts(model.flows[name], written)
        case ast.Weight():
            weight = model.weights[name]
            form = weight.form, canonical(weight.value), canonical(weight.per), _canonical_time(weight.at)
            return {"": _Part(form, written.span.text)}
    assert isinstance(written, ast.Observe | ast.Target)
    observed = model.observations[name]
    period = canonical_period(observed.covering), observed.covers
    if isinstance(written, ast.Target):
        return {
            "": _Part((canonical(observed.likelihood), canonical_data(observed), period), written.span.text)
        }
    return {
        "likelihood": _Part(canonical(observed.likelihood), observed.likelihood.span.text),
        "data": _Part(canonical_data(observed), written.data.span.text),
        "covering": _Part(period, written.covering.span.text) if written.covering else None,
    }


def _definition_parts(
    model: CheckedModel, written: ast.Definition, override: _Part | None
) -> dict[str, _Part | None]:
    """Return the parts of a param, let or output. An `override` replaces its value and drops its distribution."""
    definition = model.definitions[written.name.text]
    clauses = {type(clause): clause.span.text for clause in written.clauses}
    prior = definition.distribution if override is None else None
    return {
        "": override or _value_part(definition, definition.value, written.value.span.text),
        "axes": _axes_part(definition.by),
        "range": _expression_part(*definition.range or (), text=clauses.get(ast.Range, "")),
        "such that": None if override else _expression_part(definition.equation),
        "distribution": _Part(canonical(prior), clauses[ast.Distribution]) if prior else None,
    }


def _canonical_time(at: EventTime | None) -> Hashable:
    """Return the canonical form of an `at` clause, or None if there is none."""
    return at and (canonical(at.time), canonical_period(at.every))


def _flow_parts(flow: Flow, written: ast.Flow) -> dict[str, _Part | None]:
    """Return the parts of a flow: its route, its amount, and its `at`, `priority` and `limit` clauses."""

    def branch(leg: Branch) -> Hashable:
        """Return the canonical form of a branch."""
        return leg.target, canonical_place(leg.place), canonical_cellwise(leg.share)

    def move(part: Move) -> Hashable:
        """Return the canonical form of a move."""
        labels = canonical_place(part.fixed), canonical_labels(part.domain.items())
        fallback = part.fallback and branch(part.fallback)
        return part.source, labels, multiset(map(branch, part.branches)), fallback

    def clause(kind: type, form: Hashable) -> _Part | None:
        """Return the part for the flow's clauses of one kind, or None if it has none."""
        text = " ".join(each.span.text for each in written.clauses if isinstance(each, kind))
        return _Part(form, text) if text else None

    # A count is shared over the axes that it lacks, where a rate or a probability only repeats along them.
    amount = canonical_cellwise(flow.value) if flow.how in ("rate", "prob") else canonical(flow.amount)
    targets = ", ".join(each.span.text for each in written.branches)
    route = f"{'copy ' * written.copies}{written.source.span.text} -> "
    route += targets if written.branches[0].share is None else f"split({targets})"
    route += "".join(f" {each.span.text}" for each in written.clauses if isinstance(each, ast.Needs))
    orders = tuple((axis.name, tuple(axis.labels[at] for at in each)) for axis, each in flow.priorities)
    return {
        "route": _Part((multiset(map(move, flow.moves)), canonical(flow.copies), flow.needs), route),
        "": _Part((flow.how, amount, axis_names(flow.spread)), written.how.span.text),
        "at": clause(ast.At, _canonical_time(flow.at)),
        "when": clause(ast.When, _canonical_time(flow.at)),
        "priority": clause(ast.Priority, orders),
        "limit": clause(ast.Limit, multiset(map(canonical, flow.limits))),
    }


def _order_difference(first: CheckedModel, second: CheckedModel) -> Iterator[Difference]:
    """Yield one difference if the flows that both models have act in another order.

    That covers which flows share a phase, the order of the phases, and the order of `count` and `at` flows in a
    phase.
    """

    def phases(model: CheckedModel) -> list[list[str]]:
        """Return the names of the flows that both models have, grouped by phase, in this model's order."""
        flows = [flow for name, flow in model.flows.items() if name in first.flows and name in second.flows]
        return [[f.name for f in flows if f.phase == phase] for phase in sorted({f.phase for f in flows})]

    scheduled = [{f.name for f in m.flows.values() if f.how == "count" or f.at} for m in (first, second)]
    ordered, sides = scheduled[0] & scheduled[1], (phases(first), phases(second))
    forms = [[(set(phase), [name for name in phase if name in ordered]) for phase in side] for side in sides]
    if forms[0] != forms[1]:
        before, after = ("; then ".join(map(", ".join, side)) for side in sides)
        yield Difference("phase", "", "order of flows", before, after)


def _changed_cells(old: _Part, new: _Part) -> Iterator[tuple[str, float, float]]:
    """Yield the labels, the old value and the new value of each cell in which two constant tables differ.

    Both values are in the new side's unit. Tables with different axes yield nothing, and labels that only one side
    has are skipped. This shows what changed where both sides read a file of the same name, and so have the same
    text.
    """
    if not (old.value and new.value):
        return
    (before, _), (after, scale) = old.value, new.value
    is_numeric = all(is_constant(value) and value.value_type == "number" for value in (before, after))
    is_comparable = is_numeric and axis_names(before.axes) == axis_names(after.axes)
    # The text of a single number says it all, unless it is the same on both sides.
    if not is_comparable or not (after.axes or old.text == new.text):
        return
    old_axes = {axis.name: axis for axis in before.axes}
    shared = {a.name: [label for label in a.labels if label in old_axes[a.name].labels] for a in after.axes}

    def shared_cells(value: Expr) -> Array:
        """Return a value's numbers at the labels that both sides have, flattened in the second side's order."""
        picks = ([axis.labels.index(label) for label in shared[axis.name]] for axis in value.axes)
        order = [[axis.name for axis in value.axes].index(name) for name in shared]
        return constant_values(value)[np.ix_(*picks)].transpose(order).ravel()

    first, second = shared_cells(before), shared_cells(after)
    cells = zip(product(*shared.values()), first.tolist(), second.tolist(), strict=True)
    for labels, a, b in compress(cells, rounded(first) != rounded(second)):
        yield ", ".join(map("{} = {}".format, shared, labels)), a / scale, b / scale
