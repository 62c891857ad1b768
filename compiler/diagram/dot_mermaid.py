"""The flow diagram as source text for Graphviz and Mermaid, which do their own layout."""

import re
from collections.abc import Sequence

from epiloom.compiler.diagram.chart import TextLine, chart
from epiloom.compiler.diagram.svg import ARROW_COLOURS, FILLS, STROKES
from epiloom.compiler.semantics.checked_model import CheckedModel


def dot(spec: CheckedModel) -> str:
    """Write a model's flow diagram in Graphviz's DOT language.

    Args:
        spec: The checked model, which is the `spec` of an `epiloom.Model`.

    Returns:
        The text of a `.dot` file.
    """
    diagram = chart(spec)
    names = (f"outside {n}" if box.kind == "outside" else box.name for n, box in enumerate(diagram.boxes))
    ids = dict(zip(diagram.boxes, map(_dot_string, names), strict=True))
    lines = [
        f"digraph {_dot_string(diagram.title)} {{",
        '    node [shape=box, style="rounded,filled", fontname="Helvetica", fontsize=12]',
        '    edge [fontname="Helvetica", fontsize=10]',
    ]
    shapes = {"state": "", "group": ', style="rounded,filled,dashed"', "outside": ", shape=circle, width=0.2"}
    for box, name in ids.items():
        label = _dot_string(*(line.text for line in box.lines + box.self_loops))
        colours = f'color="{STROKES[box.kind]}", fillcolor="{FILLS[box.kind]}"'
        lines.append(f"    {name} [label={label}, {colours}{shapes[box.kind]}]")
    styles = {"move": "", "copy": ", style=dashed", "overflow": ", style=dotted"}
    for arrow in diagram.arrows:
        label = _dot_string(*(line.text for line in arrow.lines))
        look = f'label={label}, color="{ARROW_COLOURS[arrow.kind]}"'
        lines.append(f"    {ids[arrow.source]} -> {ids[arrow.target]} [{look}{styles[arrow.kind]}]")
    return "\n".join([*lines, "}"]) + "\n"


def _dot_string(*lines: str) -> str:
    """Return lines of text as one quoted and escaped DOT string."""
    escaped = (line.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in lines)
    return '"' + "\\n".join(escaped) + '"'


def mermaid(spec: CheckedModel) -> str:
    """Write a model's flow diagram as a Mermaid flowchart.

    Args:
        spec: The checked model, which is the `spec` of an `epiloom.Model`.

    Returns:
        The flowchart's source, without a code fence.
    """
    diagram = chart(spec)
    # Numbered, since a state may be called `end` or `class`.
    ids = {box: f"n{number}" for number, box in enumerate(diagram.boxes)}
    lines = ["flowchart TB"]
    for box, name in ids.items():
        label = _mermaid_label(box.lines + box.self_loops)
        shape = {"state": f"({label})", "group": f"[[{label}]]", "outside": '(("outside"))'}[box.kind]
        lines.append(f"    {name}{shape}")
    for arrow in diagram.arrows:
        link = "-->" if arrow.kind == "move" else "-.->"
        lines.append(f"    {ids[arrow.source]} {link}|{_mermaid_label(arrow.lines)}| {ids[arrow.target]}")
    return "\n".join(lines) + "\n"


def _mermaid_label(lines: Sequence[TextLine]) -> str:
    """Return lines of text as one quoted Mermaid label, with character codes for anything that could be markup."""
    escaped = (re.sub(r"[^\w ,.:\-→↻…]", lambda c: f"#{ord(c[0])};", line.text) for line in lines)
    return '"' + "<br/>".join(escaped) + '"'
