"""Changes to a spec that add to it, or tame it, for the sake of one property."""

from copy import deepcopy

from differential.structure import Param, Stay, name, number

IDLE = "idle"


def with_tally(spec):
    """Also reports `gone`, the people who have left for outside."""
    spec = deepcopy(spec)
    spec.groups["everyone"] = tuple(spec.states)
    if any(target is None for flow in spec.flows.values() for target, _ in flow.branches):
        spec.outputs["gone"] = (
            "total",
            ("sum", ("leaving", "everyone"), sorted(spec.common_axes("everyone"))),
        )
    return spec


def with_idle_axis(original):
    """Every state has one more axis, on which nothing depends."""
    spec, parts = deepcopy(original), name("idle_parts")

    def blind(value):
        if not isinstance(value, tuple):
            return value
        is_people = value[0] == "name" and value[1] in {*spec.states, *spec.groups, *spec.flows}
        if is_people or value[0] in ("to", "entering", "leaving"):
            return ("sum", value, [IDLE])
        return tuple(map(blind, value))

    spec.strata[IDLE] = ("left", "right")
    spec.params["idle_parts"] = Param((IDLE,), {("left",): 0.25, ("right",): 0.75})
    spec.states = {state: (*axes, IDLE) for state, axes in spec.states.items()}
    spec.inits = [(place, ("*", people, parts)) for place, people in spec.inits]
    spec.lets, spec.outputs = ({k: blind(v) for k, v in each.items()} for each in (spec.lets, spec.outputs))
    for weight in spec.weights.values():
        weight.value, weight.of = blind(weight.value), blind(weight.of)
    for flow in spec.flows.values():
        flow.amount = blind(flow.amount)
        flow.branches = [(target, blind(share)) for target, share in flow.branches]
        if flow.source is None and not flow.copies:
            flow.amount = ("*", flow.amount, parts)
    return spec


def converging(original):
    """Leaves out what keeps the engines apart however short the step is.

    The ODE engine has no order of phases or of counts, and its stays are Erlang stages with no cutoff.
    """
    spec, counted = deepcopy(original), set()
    spec.report, spec.scenarios, spec.outputs, spec.weights = 1, {}, {}, {}
    for flow in spec.flows.values():
        flow.phase = 0
        if flow.stay:
            flow.stay.mean, flow.stay.shape, flow.stay.cutoff = number(1.5, "days"), 2, None
        if flow.how == "count" and flow.source and not flow.at:
            if not counted.isdisjoint(spec.members(flow.source.name)):
                flow.amount = ("*", flow.amount, number(0))
            counted.update(spec.members(flow.source.name))
    return spec


def memoryless(original):
    """Has a rate in place of each stay, since a short step makes a stay's stages too many."""
    spec = deepcopy(original)
    for flow in spec.flows.values():
        if flow.stay:
            flow.how, flow.amount, flow.stay = "rate", number(0.7, "/day"), None
    return spec


def with_exponential_stays(original, as_rates):
    """Every stay has shape 1, and is written as a stay or as a rate.

    A rate cannot share a cell with a `prob` and comes after the counts, so those leave its states `at` a moment only.
    """
    spec = deepcopy(original)
    stays = [flow for flow in spec.flows.values() if flow.stay]
    staying = {state for flow in stays for state in spec.members(flow.source.name)}
    for flow in spec.flows.values():
        is_from_stay = flow.source and not staying.isdisjoint(spec.members(flow.source.name))
        if is_from_stay and flow.how in ("prob", "count") and not (flow.at or flow.copies):
            flow.at = number(1, "days")
            flow.amount = flow.amount if flow.how == "prob" else ("*", flow.amount, number(1, "days"))
    for flow in stays:
        flow.stay = Stay("gamma", flow.stay.mean, 1)
        if as_rates:
            flow.how, flow.amount, flow.stay = "rate", ("/", number(1), flow.stay.mean), None
    return spec
