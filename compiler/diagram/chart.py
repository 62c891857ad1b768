"""What a diagram shows: a box for each state whatever its strata, and an arrow for each pair that flows join.

A flow from a group starts at one box for the group, since an arrow from every member would bury the rest.
"""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from epiloom.compiler.common.diagnostics import printable
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.model import Flow
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.flow_graph import may_hold
from epiloom.compiler.syntax import ast

_WRAP, _LONGEST, _FEW_STATES = 26, 44, 6


@dataclass(frozen=True)
class Line:
    text: str
    role: Literal["name", "flow", "detail"]


@dataclass(eq=False)
class Box:
    name: str
    kind: Literal["state", "group", "outside"]
    lines: list[Line] = field(default_factory=list)
    #: Flows that end where they start, and so only change people's labels.
    within: list[Line] = field(default_factory=list)
    tooltips: list[str] = field(default_factory=list)


@dataclass(eq=False)
class Arrow:
    source: Box
    target: Box
    #: An overflow takes those for whom a resource has no room.
    kind: Literal["move", "copy", "overflow"]
    lines: list[Line] = field(default_factory=list)
    tooltips: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Chart:
    title: str
    #: Those that start with people come first.
    boxes: list[Box]
    arrows: list[Arrow]
    strata: list[str]


def chart(model: CheckedModel) -> Chart:
    common = _common_axes(model)
    boxes = {name: _state_box(model, name, common) for name in model.states}
    arrows: dict[tuple[Box, Box, str], Arrow] = {}

    def box(name: str, other_end: str) -> Box:
        # Each state has an outside of its own, or births would close a circle with deaths.
        key = f"outside {other_end}" if name == "outside" else name
        if key not in boxes:
            boxes[key] = (
                Box(name, "outside", tooltips=[name]) if name == "outside" else _group_box(model, name)
            )
        return boxes[key]

    for flow in model.flows.values():
        written = _written(model, flow.name)
        start = written
        while start.copies:
            start = _written(model, start.source.name.text)
        for name, kind, lines in _ends(model, flow, written):
            source = box(start.source.name.text, f"to {name}")
            target = box(name, f"from {source.name}")
            holder: Box | Arrow = source
            if source is target:
                first = Line(f"↻ {lines[0].text}", "flow")
                source.within += [first, *lines[1:]]
            else:
                holder = arrows.setdefault((source, target, kind), Arrow(source, target, kind))
                holder.lines += lines
            holder.tooltips.append(printable(textwrap.shorten(flow.span.text, 400, placeholder=" ...")))
    filled = {init.cells.state for init in model.inits}
    ordered = sorted(boxes.values(), key=lambda each: each.name not in filled)
    used = {axis.base for state in model.states.values() for axis in state.axes}
    strata = [printable(_labels(axis.name, axis.labels)) for axis in sorted(used)]
    if common:
        strata.insert(0, f"Every state is by {', '.join(common)}, and by any axes in its box.")
    return Chart(printable(model.title), ordered, list(arrows.values()), strata)


def _written(model: CheckedModel, name: str) -> ast.Flow:
    flow = model.scope.declarations[name]
    assert isinstance(flow, ast.Flow)
    return flow


def _common_axes(model: CheckedModel) -> list[str]:
    """Those that are named once, in the key. A small diagram has room to name them in every box."""
    states = list(model.states.values())
    if len(states) <= _FEW_STATES:
        return []
    return [axis.name for axis in ex.common_axes(state.by for state in states)]


def _state_box(model: CheckedModel, name: str, common: list[str]) -> Box:
    state = model.states[name]
    axes = ", ".join(axis.name for axis in state.by if axis.name not in common)
    lines = [Line(_short(name), "name"), *_details([axes])]
    return Box(name, "state", lines, tooltips=[printable(state.description or name)])


def _group_box(model: CheckedModel, name: str) -> Box:
    members = "each of " + ", ".join(model.groups[name])
    return Box(name, "group", [Line(_short(name), "name"), *_details([members], 36)], tooltips=[members])


def _ends(
    model: CheckedModel, flow: Flow, written: ast.Flow
) -> Iterator[tuple[str, Literal["move", "copy", "overflow"], list[Line]]]:
    """Each name that a flow leads to, with what its arrow says."""
    targets: dict[str, list[ast.Cells]] = {}
    for branch in written.branches:
        targets.setdefault(branch.target.name.text, []).append(branch.target)
    resource = model.resources.get(flow.needs or "")
    needing = {
        each.target.name.text
        for move in flow.moves
        for each, branch in zip(written.branches, move.branches, strict=True)
        if resource and may_hold(resource, branch)
    }
    title = Line(_short(flow.name), "flow")
    for name, cells in targets.items():
        notes = [f"copy of {written.source.name.text}"] if written.copies else []
        notes += _changes(written.source, cells)
        notes += [f"needs {flow.needs}"] if name in needing else []
        yield name, "copy" if written.copies else "move", [title, *_details(notes)]
    for clause in written.clauses:
        if isinstance(clause, ast.Needs) and clause.fallback:
            notes = [f"if {flow.needs} is full", *_changes(written.source, [clause.fallback])]
            yield clause.fallback.name.text, "overflow", [title, *_details(notes)]


def _changes(source: ast.Cells, targets: list[ast.Cells]) -> list[str]:
    """The labels that a flow picks and sets: `vax: none → full`."""
    before = _picked([source])
    after = _picked(targets)
    notes = []
    for axis in {**before, **after}:
        old, new = before.get(axis), after.get(axis)
        if old and new and old != new:
            notes.append(f"{axis}: {old} → {new}")
        else:
            notes.append(f"{axis}: {old}" if old else f"{axis} → {new}")
    return notes


def _picked(cells: list[ast.Cells]) -> dict[str, str]:
    found: dict[str, dict[str, None]] = {}
    for selector in (selector for each in cells for selector in each.selectors):
        labels = (node.text for node in selector.value.walk() if isinstance(node, ast.Name | ast.Text))
        found.setdefault(selector.name.text, {}).update(dict.fromkeys(labels))
    return {axis: _some(list(labels), 3) for axis, labels in found.items()}


def _some(labels: list[str], most: int) -> str:
    return ", ".join(labels if len(labels) <= most else [*labels[: most - 1], "…", labels[-1]])


def _labels(axis: str, labels: tuple[str, ...]) -> str:
    return f"{_short(axis)} ({len(labels)}): {_some([_short(label, 20) for label in labels], 5)}"


def _details(notes: Iterable[str], width: int = _WRAP) -> list[Line]:
    lines = (line for note in notes for line in textwrap.wrap(printable(note), width, break_on_hyphens=False))
    return [Line(line, "detail") for line in lines]


def _short(text: str, most: int = _LONGEST) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"
