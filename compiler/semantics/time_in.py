"""Finds which states `time_in` is taken of, and checks that it stands only where it has a meaning."""

from collections.abc import Iterable

from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.ir.expr import Dependence, Expr, Op
from epiloom.compiler.ir.model import Distribution, Flow, Model, Weight


def timed_by(model: Model, values: Iterable[Expr]) -> set[str]:
    """Return the states whose `time_in` these values read, directly or through definitions."""
    states, seen = set(), set()
    pending = [value for value in values if value.reads & Dependence.TIME_IN]
    while pending:
        if (node := pending.pop()) in seen or not node.reads & Dependence.TIME_IN:
            continue
        seen.add(node)
        if node.op is Op.TIME_IN:
            states.add(node.name)
        definition = model.definitions.get(node.name) if node.op is Op.NAME else None
        pending += [definition.value] if definition else node.args
    return states


def timed_states(model: Model) -> set[str]:
    """Return the states whose `time_in` a flow or a weight reads."""
    values = [value for flow in model.flows.values() for value in flow.expressions()]
    return timed_by(model, [*values, *(weight.value for weight in model.weights.values())])


def check_time_in(model: Model, collector: DiagnosticCollector) -> None:
    """Report each `time_in` that is not in a flow out of its state or a weight in it.

    It also warns of each `lognormal` dwell time that leaves the unit of its `meanlog` to be guessed.
    """
    allowed: list[Expr] = []
    for flow in model.flows.values():
        own = [share for share, _ in flow.shares] + ([flow.value] if flow.how in ("rate", "prob") else [])
        allowed += own
        _check_values(model, own, {str(move.source) for move in flow.moves}, collector)
        _warn_of_log_unit(model, flow, collector)
    for weight in model.weights.values():
        allowed.append(weight.value)
        _check_values(model, [weight.value], _occupied_state(weight), collector)
    others = [value for value in model.expressions() if not any(value is each for each in allowed)]
    others += [each.value for each in model.definitions.values() if each.kind != "let"]
    others += [value for scenario in model.scenarios.values() for _, value in scenario.overrides]
    others += [value for each in model.definitions.values() for value in each.clauses()]
    _check_values(model, others, set(), collector)
    roots = [*allowed, *(each.value for each in model.definitions.values())]
    for root in (root for root in roots if root.reads & Dependence.TIME_IN):
        # A sum over time, or a value from another time, is not one person's.
        nested = [node for node in root.walk() if node.op_name in ("total", "new", "peak", "delay", "recent")]
        _check_values(model, nested, set(), collector)


def _check_values(model: Model, values: list[Expr], states: set[str], collector: DiagnosticCollector) -> None:
    """Report each value that reads the `time_in` of a state, unless that is the only one in `states`."""
    for value in (value for value in values if Dependence.TIME_IN in value.reads):
        for state in sorted(timed_by(model, [value])):
            if {state} != states:
                leaves = (node for node in value.walk() if not node.args and state in timed_by(model, [node]))
                collector.record(make_error("time-in-misplaced", next(leaves).span, state=state).diagnostics)


def _occupied_state(weight: Weight) -> set[str]:
    """Return the state whose people a weight is `in`, if these are some cells of one state. Otherwise it is empty."""
    people = weight.per if weight.form == "in" else None
    while people is not None and people.op in (Op.INDEX, Op.SUM, Op.IF):
        is_selection = people.op is not Op.IF or (not people.args[0].reads and people.args[2].is_number(0))
        people = people.args[people.op is Op.IF] if is_selection else None
    return {people.name} if people is not None and people.op is Op.STATE else set()


def _warn_of_log_unit(model: Model, flow: Flow, collector: DiagnosticCollector) -> None:
    """Warn if a flow's dwell time has a `meanlog` and no `unit`, so that the unit of the run is taken."""
    dwell = flow.amount
    if (
        isinstance(dwell, Distribution)
        and model.timeline
        and {"meanlog", "unit"} & {*dwell.arguments} == {"meanlog"}
    ):
        collector.add("stay-meanlog-unit", dwell.arguments["meanlog"].span, unit=model.timeline.unit.word)
