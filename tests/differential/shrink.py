"""Cuts a failing spec down. Each try may cost a compilation, so whole statements go first."""

from copy import deepcopy
from dataclasses import replace

from differential.structure import number, operands


def shrink(spec, fails, tries=60):
    """The smallest spec found for which `fails` still holds."""
    position, stale = 0, 0
    while tries > 0:
        candidates = list(smaller(spec))
        if stale >= len(candidates):
            break
        candidate = candidates[position % len(candidates)]
        tries -= 1
        if fails(candidate):
            spec, stale = candidate, 0
        else:
            position, stale = position + 1, stale + 1
    return spec


def smaller(spec):
    for change in changes(spec):
        candidate = deepcopy(spec)
        change(candidate)
        if prune(candidate):
            yield candidate


def changes(spec):
    for part in ("scenarios", "factors", "weights", "outputs"):
        if getattr(spec, part):
            yield lambda s, part=part: getattr(s, part).clear()
    for part in ("outputs", "weights", "flows"):
        for key in reversed(getattr(spec, part)):
            yield lambda s, part=part, key=key: getattr(s, part).pop(key)
    for part in ("window", "discount", "accrue"):
        if getattr(spec, part):
            yield lambda s, part=part: setattr(s, part, None)
    for key, flow in spec.flows.items():
        simpler = [{"needs": None, "otherwise": None}, {"every": None}, {"priority": None}]
        simpler += [{"limits": flow.limits[1:]}, {"limits": flow.limits[:-1]}]
        if flow.amount and flow.amount[0] == "*":
            simpler.append({"amount": operands(flow.amount)[0]})
        if len(flow.branches) > 1:
            simpler.append({"branches": [(flow.branches[-1][0], None)]})
        for fields in simpler:
            if replace(flow, **fields) != flow:
                yield lambda s, key=key, fields=fields: s.flows.update({key: replace(s.flows[key], **fields)})
    for key, weight in spec.weights.items():
        if weight.value[0] == "*":
            yield lambda s, key=key: setattr(s.weights[key], "value", s.weights[key].value[1])
    for key, resource in spec.resources.items():
        if resource.capacity != number(20, "people"):
            yield lambda s, key=key: setattr(s.resources[key], "capacity", number(20, "people"))


def prune(spec):
    """Drops what nothing names, and says whether all that is named is still there."""
    spec.resources = {
        k: v for k, v in spec.resources.items() if any(f.needs == k for f in spec.flows.values())
    }
    while True:
        named = {item for part in spec.parts() for item in part[1:] if isinstance(item, str)}
        unused = [
            (t, key)
            for t in (spec.params, spec.series, spec.formulas, spec.lets)
            for key in t
            if key not in named
        ]
        if not unused:
            break
        for table, key in unused:
            del table[key]
    spec.scenarios = {s: {k: v for k, v in own.items() if k in named} for s, own in spec.scenarios.items()}
    spec.factors = {k: v for k, v in spec.factors.items() if k in named}
    named |= {flow.copies for flow in spec.flows.values() if flow.copies}
    return all(key in spec.flows for key in named if key.startswith("f") and key[1:].isdigit())
