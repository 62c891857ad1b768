"""Draws the flow diagram as SVG."""

from collections.abc import Iterator, Sequence
from html import escape

from epiloom.compiler.diagram import geometry
from epiloom.compiler.diagram.chart import Arrow, Box, Chart, TextLine, chart
from epiloom.compiler.diagram.geometry import FONT_SIZES, LEADING, PADDING, Component, Rectangle, text_size
from epiloom.compiler.semantics.checked_model import CheckedModel

TEXT_COLOUR, MUTED_COLOUR = "#1b2733", "#55626f"
FILLS = {"state": "#e6f0f9", "group": "#faf5e6", "outside": "#ffffff"}
STROKES = {"state": "#2f6796", "group": "#94762a", "outside": MUTED_COLOUR}
ARROW_COLOURS = {"move": "#44525f", "copy": "#7a4fa0", "overflow": "#b4500f"}
_DASHES = {"group": "5 3", "copy": "6 4", "overflow": "2 3"}
_MARGIN = 14


def svg(spec: CheckedModel) -> str:
    """Draw a model's flow diagram as SVG.

    It has no ids, styles or scripts, so one HTML page can hold any number of them.

    Args:
        spec: The checked model, which is the `spec` of an `epiloom.Model`.

    Returns:
        The text of one `<svg>` element.
    """
    diagram = chart(spec)
    components = geometry.place(diagram)
    legend = [TextLine(text, "detail") for text in _legend(diagram)]
    bottom = max((component.corner[1] + component.height + 18 for component in components), default=0)
    right = max([text_size(legend)[0], *(component.corner[0] + component.width for component in components)])
    width, height = round(right + 2 * _MARGIN), round(bottom + text_size(legend)[1] + 2 * _MARGIN)
    elements = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" role="img" aria-label="Flow diagram: {escape(diagram.title)}" '
        "font-family=\"Helvetica, Arial, 'Liberation Sans', 'DejaVu Sans', sans-serif\">",
        f'<rect width="{width}" height="{height}" fill="#ffffff"/>',
    ]
    for component in components:
        x, y = component.corner
        elements.append(f'<g transform="translate({x + _MARGIN:.1f} {y + _MARGIN:.1f})">')
        elements += [_arrow(arrow, component) for arrow in component.bends]
        elements += [_box(box, frame) for box, frame in component.boxes.items()]
        elements.append("</g>")
    elements += _text_elements(legend, _MARGIN, bottom + _MARGIN, "start")
    return "\n".join([*elements, "</svg>"]) + "\n"


def _legend(diagram: Chart) -> list[str]:
    """Return the lines of the legend: the axes, and the meaning of each special mark that the diagram uses."""
    if not diagram.boxes:
        return ["This spec has no states."]
    kinds = {box.kind for box in diagram.boxes} | {arrow.kind for arrow in diagram.arrows}
    meanings = {
        "Circle: outside the model.": "outside" in kinds,
        "Dashed box: a group, whose flows leave each of its states.": "group" in kinds,
        "Dashed arrow: a copy, which removes nobody.": "copy" in kinds,
        "Dotted arrow: those who find no room.": "overflow" in kinds,
        "↻ A flow that changes only people's strata.": any(box.self_loops for box in diagram.boxes),
    }
    return [*diagram.strata, *(meaning for meaning, needed in meanings.items() if needed)]


def _text_elements(lines: Sequence[TextLine], x: float, top: float, anchor: str) -> Iterator[str]:
    """Yield a `<text>` element for each line, going down from `top`. `anchor` says how they align with `x`."""
    for line in lines:
        size = FONT_SIZES[line.role]
        weight = ' font-weight="bold"' if line.role == "name" else ""
        colour = MUTED_COLOUR if line.role == "detail" else TEXT_COLOUR
        yield (
            f'<text x="{x:.1f}" y="{top + size * 0.95:.1f}" font-size="{size}" text-anchor="{anchor}" '
            f'fill="{colour}"{weight}>{escape(line.text)}</text>'
        )
        top += size * LEADING


def _group_element(kind: str, tooltips: list[str], elements: list[str]) -> str:
    """Return a `<g>` element of class `kind` that holds these elements and shows a tooltip."""
    tooltip = escape("\n".join(dict.fromkeys(tooltips)))
    return "\n".join([f'<g class="{kind}"><title>{tooltip}</title>', *elements, "</g>"])


def _stroke(kind: str, colour: str) -> str:
    """Return the stroke attributes for a box or an arrow of this kind."""
    dashes = f' stroke-dasharray="{_DASHES[kind]}"' if kind in _DASHES else ""
    return f'stroke="{colour}" stroke-width="1.3"{dashes}'


def _box(box: Box, frame: Rectangle) -> str:
    """Return the SVG for a box: its frame, its text, and its self-loops below a rule."""
    elements = [
        f'<rect x="{frame.x:.1f}" y="{frame.y:.1f}" width="{frame.width:.1f}" height="{frame.height:.1f}" '
        f'rx="7" fill="{FILLS[box.kind]}" {_stroke(box.kind, STROKES[box.kind])}/>'
    ]
    middle = frame.x + frame.width / 2
    text_height = text_size(box.lines + box.self_loops)[1]
    top = frame.y + (frame.height - text_height - PADDING * bool(box.self_loops)) / 2
    elements += _text_elements(box.lines, middle, top, "middle")
    if box.self_loops:
        rule = top + text_size(box.lines)[1] + PADDING / 2
        line = f"M{frame.x:.1f} {rule:.1f}h{frame.width:.1f}"
        elements.append(f'<path d="{line}" stroke="{STROKES[box.kind]}" opacity="0.35"/>')
        elements += _text_elements(box.self_loops, middle, rule + PADDING / 2, "middle")
    return _group_element(box.kind, box.tooltips, elements)


def _arrow(arrow: Arrow, component: Component) -> str:
    """Return the SVG for an arrow: its path, its head and its label."""
    (start, _), *bends, ((x, y), _) = component.bends[arrow]
    steps = [f"M{start[0]:.1f} {start[1]:.1f}"]
    for (x0, y0), (x1, y1) in bends:
        mid_x, mid_y = (x0 + x1) / 2, (y0 + y1) / 2
        handles = (x0, mid_y, x1, mid_y) if component.is_vertical else (mid_x, y0, mid_x, y1)
        steps.append(f"L{x0:.1f} {y0:.1f}C" + " ".join(f"{value:.1f}" for value in (*handles, x1, y1)))
    dx, dy = (x > x1) - (x < x1), (y > y1) - (y < y1)
    steps.append(f"L{x - 7 * dx:.1f} {y - 7 * dy:.1f}")
    head = [(x, y), (x - 9 * dx + 4 * dy, y - 9 * dy + 4 * dx), (x - 9 * dx - 4 * dy, y - 9 * dy - 4 * dx)]
    colour, label = ARROW_COLOURS[arrow.kind], component.labels[arrow]
    left, anchor = (label.x, "start") if component.is_vertical else (label.x + label.width / 2, "middle")
    elements = [
        f'<path d="{"".join(steps)}" fill="none" {_stroke(arrow.kind, colour)}/>',
        f'<polygon points="{" ".join(f"{a:.1f},{b:.1f}" for a, b in head)}" fill="{colour}"/>',
        *_text_elements(arrow.lines, left, label.y, anchor),
    ]
    return _group_element(arrow.kind, arrow.tooltips, elements)
