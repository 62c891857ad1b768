"""Finds where a spec uses its time step as part of the model, and not only as a numerical setting."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import networkx as nx

from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering.transfers import contributors
from epiloom.compiler.semantics.overrides import Values, upstream


def flows_read(model: Model, values: Values, roots: Iterable[Expr]) -> set[str]:
    """Return the flows that these expressions read as rates, which a fixed-step engine takes from the previous step.

    A flow inside `total` or `new` is left out.
    """
    names, seen, pending = set[str](), set[Expr](), list(roots)
    while pending:
        node = pending.pop()
        if node not in seen and node.op not in (Op.TOTAL, Op.NEW):
            seen.add(node)
            pending += [values[node.name]] if node.op is Op.NAME else node.args
            if node.op is Op.FLOW:
                names |= {flow.name for flow in contributors(model, node.flow_ref)}
    return names


def _lagged_reads(model: Model, scenarios: Iterable[Values]) -> Iterator[tuple[str, str]]:
    """Yield (flow, other) for each flow that reads another.

    A copy acts in the same step as its flow, and has no lag.
    """
    for values in scenarios:
        for flow in model.flows.values():
            expressions = (value for value in flow.expressions() if value is not flow.copies)
            yield from ((flow.name, read) for read in sorted(flows_read(model, values, expressions)))


def why_step_is_fixed(model: Model, scenarios: Iterable[Values]) -> str:
    """Return why a different step would certainly give a different model, or "" if it would not."""
    if flow := next((flow for flow in model.flows.values() if flow.is_probability_per_step), None):
        return f"the `prob` of flow `{flow.name}` is a probability per step"
    try:
        (name, _), *_ = nx.find_cycle(nx.DiGraph(_lagged_reads(model, scenarios)))
    except nx.NetworkXNoCycle:
        return ""
    return f"flow `{name}` depends on its own moves in the step before"


def why_step_may_matter(model: Model, scenarios: list[Values], is_weight: bool) -> str:
    """Return why a result may depend on the step by design, or "" if there is no such reason.

    `is_weight` says whether the result is a total of cost or health.
    """
    assert model.timeline is not None
    step, rules = model.timeline.step, model.accounting
    if step is None:
        return ""
    dynamics = replace(model, timeline=None, observations={}, accounting=replace(rules, discount_every=None))
    roots = [*dynamics.expressions(), *(output.value for output in model.outputs.values())]
    for values in scenarios:
        if shared := upstream(values, [step]) & upstream(values, roots):
            return f"`{min(shared)}` sets the step, and the model reads it too"
    # A spec that was written for continuous time cannot mean a lag, or a convention for the ends of a step.
    if not ENGINES[model.engine].is_fixed_step:
        return ""
    if lag := next(_lagged_reads(model, scenarios), None):
        return f"flow `{lag[0]}` reads `{lag[1]}` as it was one step before"
    if is_weight and rules.discount_every is not None and rules.accrue != "start":
        return "under `discount ... every`, the last step of each period takes the next period's factor"
    return ""


def ode_uses_step(model: Model) -> bool:
    """Return whether the ODE engine uses the step, as it does to smooth the limits of a resource or a `count` flow."""
    flows = (flow for flow in model.flows.values() if flow.at is None)
    return any(
        flow.needs or (flow.how == "count" and (flow.limits or flow.moves[0].source)) for flow in flows
    )
