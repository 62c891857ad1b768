"""The diagram as SVG. It has no ids, styles or scripts, so any number of them can stand in one HTML page."""

from collections.abc import Iterator, Sequence
from html import escape

from epiloom.compiler.diagram.chart import Arrow, Box, Chart, Line, chart
from epiloom.compiler.diagram.geometry import FONT_SIZES, LEADING, PADDING, Part, Rectangle, place, text_size
from epiloom.compiler.semantics.checked_model import CheckedModel

INK, FAINT = "#1b2733", "#55626f"
FILLS = {"state": "#e6f0f9", "group": "#faf5e6", "outside": "#ffffff"}
STROKES = {"state": "#2f6796", "group": "#94762a", "outside": FAINT}
ARROWS = {"move": "#44525f", "copy": "#7a4fa0", "overflow": "#b4500f"}
_DASHES = {"group": "5 3", "copy": "6 4", "overflow": "2 3"}
_MARGIN = 14


def svg(spec: CheckedModel) -> str:
    shown = chart(spec)
    parts = place(shown)
    key = [Line(text, "detail") for text in _key(shown)]
    bottom = max((part.corner[1] + part.height + 18 for part in parts), default=0)
    right = max([text_size(key)[0], *(part.corner[0] + part.width for part in parts)])
    width, height = round(right + 2 * _MARGIN), round(bottom + text_size(key)[1] + 2 * _MARGIN)
    elements = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" role="img" aria-label="Flow diagram: {escape(shown.title)}" '
        "font-family=\"Helvetica, Arial, 'Liberation Sans', 'DejaVu Sans', sans-serif\">",
        f'<rect width="{width}" height="{height}" fill="#ffffff"/>',
    ]
    for part in parts:
        x, y = part.corner
        elements.append(f'<g transform="translate({x + _MARGIN:.1f} {y + _MARGIN:.1f})">')
        elements += [_arrow(arrow, part) for arrow in part.bends]
        elements += [_box(box, frame) for box, frame in part.boxes.items()]
        elements.append("</g>")
    return "\n".join([*elements, *_text(key, _MARGIN, bottom + _MARGIN, "start"), "</svg>"]) + "\n"


def _key(shown: Chart) -> list[str]:
    if not shown.boxes:
        return ["This spec has no states."]
    kinds = {box.kind for box in shown.boxes} | {arrow.kind for arrow in shown.arrows}
    meanings = {
        "Circle: outside the model.": "outside" in kinds,
        "Dashed box: a group, whose flows leave each of its states.": "group" in kinds,
        "Dashed arrow: a copy, which removes nobody.": "copy" in kinds,
        "Dotted arrow: those who find no room.": "overflow" in kinds,
        "↻ A flow that changes only people's strata.": any(box.within for box in shown.boxes),
    }
    return [*shown.strata, *(meaning for meaning, needed in meanings.items() if needed)]


def _text(lines: Sequence[Line], x: float, top: float, anchor: str) -> Iterator[str]:
    for line in lines:
        size = FONT_SIZES[line.role]
        weight = ' font-weight="bold"' if line.role == "name" else ""
        colour = FAINT if line.role == "detail" else INK
        yield (
            f'<text x="{x:.1f}" y="{top + size * 0.95:.1f}" font-size="{size}" text-anchor="{anchor}" '
            f'fill="{colour}"{weight}>{escape(line.text)}</text>'
        )
        top += size * LEADING


def _grouped(kind: str, tooltips: list[str], elements: list[str]) -> str:
    tooltip = escape("\n".join(dict.fromkeys(tooltips)))
    return "\n".join([f'<g class="{kind}"><title>{tooltip}</title>', *elements, "</g>"])


def _pen(kind: str, colour: str) -> str:
    dashes = f' stroke-dasharray="{_DASHES[kind]}"' if kind in _DASHES else ""
    return f'stroke="{colour}" stroke-width="1.3"{dashes}'


def _box(box: Box, frame: Rectangle) -> str:
    elements = [
        f'<rect x="{frame.x:.1f}" y="{frame.y:.1f}" width="{frame.width:.1f}" height="{frame.height:.1f}" '
        f'rx="7" fill="{FILLS[box.kind]}" {_pen(box.kind, STROKES[box.kind])}/>'
    ]
    middle = frame.x + frame.width / 2
    top = frame.y + (frame.height - text_size(box.lines + box.within)[1] - PADDING * bool(box.within)) / 2
    elements += _text(box.lines, middle, top, "middle")
    if box.within:
        rule = top + text_size(box.lines)[1] + PADDING / 2
        line = f"M{frame.x:.1f} {rule:.1f}h{frame.width:.1f}"
        elements.append(f'<path d="{line}" stroke="{STROKES[box.kind]}" opacity="0.35"/>')
        elements += _text(box.within, middle, rule + PADDING / 2, "middle")
    return _grouped(box.kind, box.tooltips, elements)


def _arrow(arrow: Arrow, part: Part) -> str:
    (start, _), *bends, ((x, y), _) = part.bends[arrow]
    steps = [f"M{start[0]:.1f} {start[1]:.1f}"]
    for (x0, y0), (x1, y1) in bends:
        mid_x, mid_y = (x0 + x1) / 2, (y0 + y1) / 2
        handles = (x0, mid_y, x1, mid_y) if part.upright else (mid_x, y0, mid_x, y1)
        steps.append(f"L{x0:.1f} {y0:.1f}C" + " ".join(f"{value:.1f}" for value in (*handles, x1, y1)))
    dx, dy = (x > x1) - (x < x1), (y > y1) - (y < y1)
    steps.append(f"L{x - 7 * dx:.1f} {y - 7 * dy:.1f}")
    head = [(x, y), (x - 9 * dx + 4 * dy, y - 9 * dy + 4 * dx), (x - 9 * dx - 4 * dy, y - 9 * dy - 4 * dx)]
    colour, label = ARROWS[arrow.kind], part.labels[arrow]
    left, anchor = (label.x, "start") if part.upright else (label.x + label.width / 2, "middle")
    elements = [
        f'<path d="{"".join(steps)}" fill="none" {_pen(arrow.kind, colour)}/>',
        f'<polygon points="{" ".join(f"{a:.1f},{b:.1f}" for a, b in head)}" fill="{colour}"/>',
        *_text(arrow.lines, left, label.y, anchor),
    ]
    return _grouped(arrow.kind, arrow.tooltips, elements)
