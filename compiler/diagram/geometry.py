"""Gives each box, arrow and label of a chart its place on the page. All lengths are in pixels."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import networkx as nx

from epiloom.compiler.diagram.chart import Arrow, Box, Chart, TextLine
from epiloom.compiler.diagram.sugiyama import Layering, Slot, arrange, assign_positions

Point = tuple[float, float]

FONT_SIZES = {"name": 15, "flow": 12, "detail": 10}
LEADING, PADDING = 1.25, 7
#: A component is laid out from left to right if it then fits this width, and from top to bottom otherwise.
PAGE_WIDTH = 900
_GAP, _PORT_SPACING, _COMPONENT_GAP = 16, 13, 28


@dataclass(frozen=True)
class Rectangle:
    """A rectangle, by its top left corner and its size."""

    x: float
    y: float
    width: float
    height: float


@dataclass
class Component:
    """The layout of one connected component of the diagram. Positions are measured from its own corner.

    Attributes:
        is_vertical: Whether it reads from top to bottom, and not from left to right.
        corner: The position of its top left corner on the page.
        bends: Each arrow's path, as pairs of points. The arrow curves between the two points of a pair, and runs
            straight from one pair to the next.
    """

    is_vertical: bool
    width: float = 0
    height: float = 0
    corner: Point = (0, 0)
    boxes: dict[Box, Rectangle] = field(default_factory=dict)
    labels: dict[Arrow, Rectangle] = field(default_factory=dict)
    bends: dict[Arrow, list[tuple[Point, Point]]] = field(default_factory=dict)


def text_size(lines: Sequence[TextLine]) -> Point:
    """Estimate the width and height of lines of text. The viewer picks the font, so a wide one is assumed."""
    return max(map(_line_width, lines), default=0), sum(FONT_SIZES[line.role] * LEADING for line in lines)


def _line_width(line: TextLine) -> float:
    """Estimate the width of one line of text. A name is in bold, and so a tenth wider."""
    return FONT_SIZES[line.role] * sum(map(_width_in_ems, line.text)) * (1.1 if line.role == "name" else 1)


def _width_in_ems(character: str) -> float:
    """Estimate the width of a character, as a multiple of the font size."""
    if character in "mwMW→↻…" or unicodedata.east_asian_width(character) in "WF":
        return 1.0
    return 0.36 if character in "fijlrtI ,.:'()" else 0.74 if character.isupper() else 0.62


def place(chart: Chart) -> list[Component]:
    """Lay out each connected component of a chart on the page, and return the components, largest first."""
    graph: nx.Graph[Box] = nx.Graph()
    graph.add_nodes_from(chart.boxes)
    graph.add_edges_from((arrow.source, arrow.target) for arrow in chart.arrows)
    components = []
    for members in sorted(nx.connected_components(graph), key=len, reverse=True):
        boxes = [box for box in chart.boxes if box in members]
        arrows = [arrow for arrow in chart.arrows if arrow.source in members]
        numbers = {box: number for number, box in enumerate(boxes)}
        layering = arrange(len(boxes), [(numbers[arrow.source], numbers[arrow.target]) for arrow in arrows])
        component = _lay_out(boxes, arrows, layering, is_vertical=False)
        if component.width > PAGE_WIDTH:
            component = _lay_out(boxes, arrows, layering, is_vertical=True)
        components.append(component)
    _pack(components)
    return components


def _pack(components: list[Component]) -> None:
    """Set the corner of each component, so that none overlap.

    If the first is vertical, later ones go in a column beside it while they fit. The rest go in rows below it.
    """
    if not components:
        return
    first, *others = components
    page_width, left = max(PAGE_WIDTH, first.width), first.width + _COMPONENT_GAP
    beside = x = 0.0
    y = bottom = first.height + _COMPONENT_GAP
    for component in others:
        fits_beside = left + component.width <= page_width and beside + component.height <= first.height
        if first.is_vertical and fits_beside:
            component.corner, beside = (left, beside), beside + component.height + _COMPONENT_GAP
            continue
        if x + component.width > page_width:
            x, y = 0, bottom
        component.corner = x, y
        x, bottom = x + component.width + _COMPONENT_GAP, max(bottom, y + component.height + _COMPONENT_GAP)


def _lay_out(boxes: list[Box], arrows: list[Arrow], layering: Layering, is_vertical: bool) -> Component:
    """Return the coordinates of a component's boxes, labels and arrows, given their order in layers."""

    def oriented(along: float, across: float) -> Point:
        """Convert distances along and across a layer to x and y, or the other way round."""
        return (along, across) if is_vertical else (across, along)

    for box, slot in zip(boxes, layering.nodes, strict=True):
        width, height = text_size(box.lines + box.self_loops)
        size = max(width + 3 * PADDING, 52), height + (3 if box.self_loops else 2) * PADDING
        breadth, slot.depth = oriented(*size)
        breadth = max(breadth, _PORT_SPACING * (max(len(slot.above), len(slot.below)) + 1))
        if box.kind == "outside":
            breadth = slot.depth = 14
        slot.before = slot.after = breadth / 2
    # Next to the source, where a reader who follows the arrow looks first.
    label_slots = [path[1] for path in layering.paths]
    for arrow, slot in zip(arrows, label_slots, strict=True):
        breadth, slot.depth = oriented(*text_size(arrow.lines))
        slot.before, slot.after = (0, breadth + 5) if is_vertical else (breadth + 3, 0)
    assign_positions(layering.layers, _GAP)
    bands = _layer_bands(layering.layers)

    def rectangle(slot: Slot, start: float, breadth: float) -> Rectangle:
        """Return the rectangle that has a slot's depth, is centred across its layer, and starts at `start` along it."""
        top = (sum(bands[slot.layer]) - slot.depth) / 2
        return Rectangle(*oriented(start, top), *oriented(breadth, slot.depth))

    def end(slot: Slot, other: Slot, box: Box | None) -> list[Point]:
        """Return two points of the line from `slot` to `other`: where it leaves the slot, and where it may curve.

        `box` is the box in the slot, or None if the arrow only passes through. The second point is on the edge of
        the slot's layer, or 8 pixels beyond it for a box.
        """
        down = other.layer > slot.layer
        position = slot.position if box is None or box.kind == "outside" else _port_position(slot, other)
        side = (sum(bands[slot.layer]) + (slot.depth if down else -slot.depth)) / 2
        edge = bands[slot.layer][down] + (0 if box is None else 8 * (2 * down - 1))
        return [oriented(position, side), oriented(position, edge)]

    breadth = max(layer[-1].position + layer[-1].after for layer in layering.layers if layer)
    component = Component(is_vertical, *oriented(breadth, bands[-1][1]))
    for box, slot in zip(boxes, layering.nodes, strict=True):
        component.boxes[box] = rectangle(slot, slot.position - slot.before, 2 * slot.before)
    for arrow, path, slot in zip(arrows, layering.paths, label_slots, strict=True):
        start = slot.position + 5 if is_vertical else slot.position - slot.before
        component.labels[arrow] = rectangle(slot, start, slot.after - 5 if is_vertical else slot.before - 3)
        owners = {path[0]: arrow.source, path[-1]: arrow.target}
        ends = [(end(a, b, owners.get(a)), end(b, a, owners.get(b))) for a, b in pairwise(path)]
        first, last = ends[0][0][0], ends[-1][1][0]
        component.bends[arrow] = [(first, first), *((a[1], b[1]) for a, b in ends), (last, last)]
    return component


def _layer_bands(layers: list[list[Slot]]) -> list[tuple[float, float]]:
    """Return the distances at which each layer starts and ends. Edges that go far sideways get a wider gap."""
    bands, start = [], 0.0
    for layer in layers:
        bands.append((start, start + max((slot.depth for slot in layer), default=0)))
        offsets = (abs(slot.position - lower.position) for slot in layer for lower in slot.below)
        start = bands[-1][1] + min(16 + max(offsets, default=0) / 6, 70)
    return bands


def _port_position(node: Slot, other: Slot) -> float:
    """Return where along a box's side the line to `other` starts: as nearly opposite it as the other lines allow."""
    ends = sorted(node.below if other.layer > node.layer else node.above, key=lambda slot: slot.position)
    rank = ends.index(other)
    low = node.position - node.before + _PORT_SPACING * (rank + 1)
    high = node.position + node.after - _PORT_SPACING * (len(ends) - rank)
    return min(max(other.position, low), high)
