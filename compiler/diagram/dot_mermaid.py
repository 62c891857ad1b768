"""The diagram in the languages of programs that do their own layout."""

from collections.abc import Sequence

from epiloom.compiler.diagram.chart import Line, chart
from epiloom.compiler.diagram.svg import ARROWS, FILLS, STROKES
from epiloom.compiler.semantics.checked_model import CheckedModel


def dot(spec: CheckedModel) -> str:
    shown = chart(spec)
    ids = {
        box: _quoted(f"outside {number}" if box.kind == "outside" else box.name)
        for number, box in enumerate(shown.boxes)
    }
    lines = [
        f"digraph {_quoted(shown.title)} {{",
        '    node [shape=box, style="rounded,filled", fontname="Helvetica", fontsize=12]',
        '    edge [fontname="Helvetica", fontsize=10]',
    ]
    shapes = {"state": "", "group": ', style="rounded,filled,dashed"', "outside": ", shape=circle, width=0.2"}
    for box, name in ids.items():
        label = _quoted(*(line.text for line in box.lines + box.within))
        colours = f'color="{STROKES[box.kind]}", fillcolor="{FILLS[box.kind]}"'
        lines.append(f"    {name} [label={label}, {colours}{shapes[box.kind]}]")
    styles = {"move": "", "copy": ", style=dashed", "overflow": ", style=dotted"}
    for arrow in shown.arrows:
        look = f'label={_quoted(*(line.text for line in arrow.lines))}, color="{ARROWS[arrow.kind]}"'
        lines.append(f"    {ids[arrow.source]} -> {ids[arrow.target]} [{look}{styles[arrow.kind]}]")
    return "\n".join([*lines, "}"]) + "\n"


def _quoted(*lines: str) -> str:
    escaped = (line.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in lines)
    return '"' + "\\n".join(escaped) + '"'


def mermaid(spec: CheckedModel) -> str:
    shown = chart(spec)
    # Numbered, since a state may be called `end` or `class`.
    ids = {box: f"n{number}" for number, box in enumerate(shown.boxes)}
    lines = ["flowchart TB"]
    for box, name in ids.items():
        label = _label(box.lines + box.within)
        shape = {"state": f"({label})", "group": f"[[{label}]]", "outside": '(("outside"))'}[box.kind]
        lines.append(f"    {name}{shape}")
    for arrow in shown.arrows:
        link = "-->" if arrow.kind == "move" else "-.->"
        lines.append(f"    {ids[arrow.source]} {link}|{_label(arrow.lines)}| {ids[arrow.target]}")
    return "\n".join(lines) + "\n"


def _label(lines: Sequence[Line]) -> str:
    def escaped(text: str) -> str:
        return "".join(c if c.isalnum() or c in " _,.:-→↻…" else f"#{ord(c)};" for c in text)

    return '"' + "<br/>".join(escaped(line.text) for line in lines) + '"'
