"""What two models, or two scenarios, differ in. Each is reduced to facts, which are compared by meaning."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from epiloom.compiler.common.diagnostics import listing, make_error, suggestion
from epiloom.compiler.common.dimensions import PURE
from epiloom.compiler.differences import canonical_form
from epiloom.compiler.differences.canonical_form import meaning
from epiloom.compiler.ir.expr import Axis, Expr
from epiloom.compiler.ir.model import Branch, Definition, EventTime, Flow, Move
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import apply_overrides
from epiloom.compiler.syntax import ast


@dataclass(frozen=True)
class Difference:
    #: A statement's keyword, and the name that it declares, if any.
    kind: str
    name: str
    #: The part that differs, such as a flow's `rate`; "" for the main part, or for the whole.
    part: str
    #: As written. None where that side has no such thing.
    before: str | None
    after: str | None
    #: For a table of numbers on both sides: each cell that differs, with its two values.
    cells: tuple[tuple[str, float, float], ...] = ()

    @property
    def change(self) -> str:
        return "added" if self.before is None else "removed" if self.after is None else "changed"


@dataclass(frozen=True)
class _Fact:
    meaning: Hashable
    text: str
    #: A param's value, and the size of the unit in which to show its cells.
    value: tuple[Expr, float] | None = None


@dataclass(frozen=True)
class _Item:
    """A statement's text, and its facts by part."""

    text: str
    facts: Mapping[str, _Fact | None]


def differences(
    first: CheckedModel, second: CheckedModel, scenarios: tuple[str, str] | None = None
) -> list[Difference]:
    """With `scenarios`, each model is taken as it is in its own scenario, and the others are left out."""
    sides = [
        dict(_items(model, scenario))
        for model, scenario in zip((first, second), scenarios or (None, None), strict=True)
    ]
    found = []
    for kind, name in {**sides[1], **sides[0]}:
        before, after = (side.get((kind, name)) for side in sides)
        if before is None or after is None:
            found.append(Difference(kind, name, "", _written(before), _written(after)))
            continue
        for part in {**before.facts, **after.facts}:
            old, new = before.facts.get(part), after.facts.get(part)
            if (old and old.meaning) != (new and new.meaning):
                found.append(Difference(kind, name, part, _written(old), _written(new), _cells(old, new)))
    return found + list(_order(first, second))


def _written(side: _Item | _Fact | None) -> str | None:
    return side.text if side else None


def _items(model: CheckedModel, scenario: str | None) -> Iterator[tuple[tuple[str, str], _Item]]:
    yield from (((keyword, ""), _Item(fact.text, {"": fact})) for keyword, fact in _settings(model))
    overrides = _overrides(model, scenario) if scenario else {}
    for name, written in model.scope.declarations.items():
        yield (written.keyword, name), _Item(written.span.text, _facts(model, written, overrides))
    for code, reason in model.accepted.items():
        yield ("accept", code), _Item(f'accept {code} "{reason}"', {"": _Fact(reason, reason)})
    for init in model.inits:
        picks = (
            f"{axis} = {', '.join(sorted(axis.labels[at] for at in each))}"
            for axis, each in init.cells.chosen
        )
        name = init.cells.state + (f"[{'; '.join(sorted(picks))}]" if init.cells.chosen else "")
        # A value repeats along the axes that it lacks, so they make no difference.
        yield (
            ("init", name),
            _Item(init.span.text, {"": _Fact(canonical_form.cell_by_cell(init.value), _text(init.value))}),
        )
    for name, each in model.scenarios.items() if scenario is None else ():
        facts = {
            **_overrides(model, name),
            "against": _Fact(each.against, each.against) if each.against else None,
        }
        if each.span.text:
            yield ("scenario", name), _Item(each.span.text, facts)


def _text(value: Expr) -> str:
    return value.span.text if value.span else ""


def _fact(*values: Expr | None, text: str = "") -> _Fact | None:
    return _Fact(tuple(map(meaning, values)), text or _text(values[0])) if values and values[0] else None


def _settings(model: CheckedModel) -> Iterator[tuple[str, _Fact]]:
    timeline, accounting = model.timeline, model.accounting
    rates = {what: rate for what, rate in accounting.discount.items() if not rate.is_number(0)}
    meanings = {
        "time": timeline
        and (meaning(timeline.start), meaning(timeline.end), timeline.dated, timeline.unit.scale),
        "step": timeline and meaning(timeline.step),
        "report": timeline and meaning(timeline.report),
        "currency": model.currency,
        "evaluate": accounting.window and tuple(map(meaning, accounting.window)),
        "discount": rates
        and (
            canonical_form.bag((k, meaning(r)) for k, r in rates.items()),
            meaning(accounting.discount_every),
        ),
        "estimate": frozenset(model.estimated),
    }
    written = {statement.keyword: statement.span.text for statement in model.scope.spec.statements}
    yield from ((keyword, _Fact(meant, written[keyword])) for keyword, meant in meanings.items() if meant)
    yield "engine", _Fact(model.engine, f"engine {model.engine}")
    yield "accrue", _Fact(accounting.accrue, f"accrue {accounting.accrue}")


def _overrides(model: CheckedModel, scenario: str) -> dict[str, _Fact]:
    if scenario not in model.scenarios:
        hint = suggestion(scenario, model.scenarios) or f"it has {listing(model.scenarios)}"
        raise make_error(
            "bad-request", None, hint, what=f"`{model.sources[0].name}` has no scenario `{scenario}`"
        )
    overrides = model.scenarios[scenario].overrides
    values, texts = apply_overrides(model, overrides), dict[str, str]()
    for name, value in overrides:
        earlier = texts.get(name, _text(model.definitions[name].value))
        texts[name] = _text(value) + (f", where {name} was {earlier}" if name in value.names else "")
    return {name: _value(model.definitions[name], values[name], text) for name, text in texts.items()}


def _value(definition: Definition, value: Expr, text: str) -> _Fact:
    # `5 days` and `5` are the same number, though not the same quantity.
    meant = canonical_form.cell_by_cell(value), definition.dimension
    scale = definition.unit.scale if definition.unit else 1 if definition.dimension == PURE else None
    return _Fact(meant, text, (value, scale) if scale else None)


def _facts(
    model: CheckedModel, written: ast.Declaration, overrides: dict[str, _Fact]
) -> dict[str, _Fact | None]:
    name, whole = written.name.text, written.span.text
    match written:
        case ast.Strata():
            return {"": _Fact(model.axes[name].labels, ", ".join(model.axes[name].labels))}
        case ast.State():
            axes = model.states[name].by
            return {"axes": _Fact(canonical_form.names(axes), ", ".join(map(str, axes))) if axes else None}
        case ast.Group():
            return {"": _Fact(frozenset(model.groups[name]), ", ".join(model.groups[name]))}
        case ast.Definition():
            return _definition_facts(model, written, overrides.get(name))
        case ast.Resource():
            resource, holders = model.resources[name], ", ".join(cells.span.text for cells in written.holders)
            return {
                "capacity": _fact(resource.capacity),
                "held by": _Fact(canonical_form.cells(resource.holders), holders),
            }
        case ast.Flow():
            return _flow_facts(model.flows[name], written)
        case ast.Weight():
            weight = model.weights[name]
            return {
                "": _Fact(
                    (weight.form, meaning(weight.value), meaning(weight.per), _timing(weight.at)), whole
                )
            }
    assert isinstance(written, ast.Observe)
    observed = model.observations[name]
    return {
        "likelihood": _Fact(meaning(observed.likelihood), observed.likelihood.span.text),
        "data": _Fact(canonical_form.observed(observed), written.data.span.text),
        "covering": _fact(observed.covering),
    }


def _definition_facts(
    model: CheckedModel, written: ast.Definition, override: _Fact | None
) -> dict[str, _Fact | None]:
    definition = model.definitions[written.name.text]
    clauses = {type(clause): clause.span.text for clause in written.clauses}
    prior = definition.distribution if override is None else None
    return {
        "": override or _value(definition, definition.value, written.value.span.text),
        "axes": _Fact(canonical_form.names(definition.axes), ", ".join(map(str, definition.by)))
        if definition.axes
        else None,
        "range": _fact(*definition.range or (), text=clauses.get(ast.Range, "")),
        "distribution": _Fact(meaning(prior), clauses[ast.Distribution]) if prior else None,
    }


def _timing(at: EventTime | None) -> Hashable:
    return at and (meaning(at.time), meaning(at.every))


def _flow_facts(flow: Flow, written: ast.Flow) -> dict[str, _Fact | None]:
    def branch(each: Branch) -> Hashable:
        return each.target, canonical_form.place(each.place), canonical_form.cell_by_cell(each.share)

    def move(each: Move) -> Hashable:
        labels = canonical_form.place(each.fixed), canonical_form.chosen(each.domain.items())
        return (
            each.source,
            labels,
            canonical_form.bag(map(branch, each.branches)),
            each.fallback and branch(each.fallback),
        )

    def clause(kind: type, meant: Hashable) -> _Fact | None:
        text = " ".join(each.span.text for each in written.clauses if isinstance(each, kind))
        return _Fact(meant, text) if text else None

    # A count is shared over the axes that it lacks, where a rate or a chance only repeats along them.
    amount = canonical_form.cell_by_cell(flow.value) if flow.how in ("rate", "prob") else meaning(flow.amount)
    targets = ", ".join(each.span.text for each in written.branches)
    route = f"{'copy ' * written.copies}{written.source.span.text} -> "
    route += targets if written.branches[0].share is None else f"split({targets})"
    route += "".join(f" {each.span.text}" for each in written.clauses if isinstance(each, ast.Needs))
    orders = tuple((axis.name, tuple(axis.labels[at] for at in each)) for axis, each in flow.priorities)
    return {
        "route": _Fact((canonical_form.bag(map(move, flow.moves)), meaning(flow.copies), flow.needs), route),
        "": _Fact((flow.how, amount, canonical_form.names(flow.spread)), written.how.span.text),
        "at": clause(ast.At, _timing(flow.at)),
        "priority": clause(ast.Priority, orders),
        "limit": clause(ast.Limit, canonical_form.bag(map(meaning, flow.limits))),
    }


def _order(first: CheckedModel, second: CheckedModel) -> Iterator[Difference]:
    """Among the flows that both have: which share a phase, the phases' order, and that of scheduled moves."""

    def phases(model: CheckedModel) -> list[list[Flow]]:
        flows = [flow for name, flow in model.flows.items() if name in first.flows and name in second.flows]
        return [[flow for flow in flows if flow.phase == at] for at in sorted({flow.phase for flow in flows})]

    def is_ordered(flow: Flow) -> bool:
        return all(
            model.flows[flow.name].how == "count" or model.flows[flow.name].at for model in (first, second)
        )

    sides = phases(first), phases(second)
    meanings = [
        [({flow.name for flow in phase}, [flow.name for flow in phase if is_ordered(flow)]) for phase in side]
        for side in sides
    ]
    if meanings[0] != meanings[1]:
        before, after = (
            "; then ".join(", ".join(flow.name for flow in phase) for phase in side) for side in sides
        )
        yield Difference("phase", "", "order of flows", before, after)


def _cells(old: _Fact | None, new: _Fact | None) -> tuple[tuple[str, float, float], ...]:
    """Needed above all where both sides read a file of the same name. Values are in the second's unit."""
    if not (old and new and old.value and new.value):
        return ()
    (before, _), (after, scale) = old.value, new.value
    plain = all(
        canonical_form.is_constant(value) and value.value_type == "number" for value in (before, after)
    )
    if (
        not plain
        or canonical_form.names(before.axes) != canonical_form.names(after.axes)
        or not (after.axes or old.text == new.text)
    ):
        return ()
    twins: dict[str, Axis] = {axis.name: axis for axis in before.axes}
    shared = [[label for label in axis.labels if label in twins[axis.name].labels] for axis in after.axes]
    turned = canonical_form.numbers(before).transpose(
        [before.axes.index(twins[axis.name]) for axis in after.axes]
    )
    first, second = (
        array[
            np.ix_(
                *(
                    [axis.labels.index(label) for label in labels]
                    for axis, labels in zip(axes, shared, strict=True)
                )
            )
        ]
        for array, axes in (
            (turned, [twins[axis.name] for axis in after.axes]),
            (canonical_form.numbers(after), after.axes),
        )
    )
    differs = np.ravel(canonical_form.rounded(first) != canonical_form.rounded(second))
    return tuple(
        (
            ", ".join(f"{axis} = {label}" for axis, label in zip(after.axes, labels, strict=True)),
            a / scale,
            b / scale,
        )
        for labels, a, b, changed in zip(
            product(*shared), np.ravel(first).tolist(), np.ravel(second).tolist(), differs, strict=True
        )
        if changed
    )
