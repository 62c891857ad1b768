"""Gives each box, arrow and label of a chart its place on the page."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import networkx as nx

from epiloom.compiler.diagram.chart import Arrow, Box, Chart, Line
from epiloom.compiler.diagram.sugiyama import Layering, Slot, arrange, spread

Point = tuple[float, float]

FONT_SIZES = {"name": 15, "flow": 12, "detail": 10}
LEADING, PADDING = 1.25, 7
#: A part is laid from left to right if it then fits this width, and from top to bottom otherwise.
PAGE_WIDTH = 900
_GAP, _PORT, _BETWEEN_PARTS = 16, 13, 28


@dataclass(frozen=True)
class Rectangle:
    x: float
    y: float
    width: float
    height: float


@dataclass
class Part:
    """States that flows connect. Places are measured from its own corner."""

    upright: bool
    width: float = 0
    height: float = 0
    corner: Point = (0, 0)
    boxes: dict[Box, Rectangle] = field(default_factory=dict)
    labels: dict[Arrow, Rectangle] = field(default_factory=dict)
    #: Pairs of points: an arrow bends between the two of a pair, and runs straight from one pair to the next.
    bends: dict[Arrow, list[tuple[Point, Point]]] = field(default_factory=dict)


def text_size(lines: Sequence[Line]) -> Point:
    """The viewer picks the font, so widths are those of a wide one."""
    widths = (FONT_SIZES[line.role] * _ems(line.text) * (1.1 if line.role == "name" else 1) for line in lines)
    return max(widths, default=0), sum(FONT_SIZES[line.role] * LEADING for line in lines)


def _ems(text: str) -> float:
    def width(character: str) -> float:
        if character in "mwMW→↻…" or unicodedata.east_asian_width(character) in "WF":
            return 1.0
        return 0.36 if character in "fijlrtI ,.:'()" else 0.74 if character.isupper() else 0.62

    return sum(map(width, text))


def place(chart: Chart) -> list[Part]:
    """The connected parts, largest first."""
    graph: nx.Graph[Box] = nx.Graph()
    graph.add_nodes_from(chart.boxes)
    graph.add_edges_from((arrow.source, arrow.target) for arrow in chart.arrows)
    parts = []
    for members in sorted(nx.connected_components(graph), key=len, reverse=True):
        boxes = [box for box in chart.boxes if box in members]
        arrows = [arrow for arrow in chart.arrows if arrow.source in members]
        numbers = {box: number for number, box in enumerate(boxes)}
        layering = arrange(len(boxes), [(numbers[arrow.source], numbers[arrow.target]) for arrow in arrows])
        part = _part(boxes, arrows, layering, upright=False)
        parts.append(part if part.width <= PAGE_WIDTH else _part(boxes, arrows, layering, upright=True))
    _pack(parts)
    return parts


def _pack(parts: list[Part]) -> None:
    """Small parts go in a column beside an upright first part while they fit, and the rest in rows below."""
    if not parts:
        return
    first, *others = parts
    room, left = max(PAGE_WIDTH, first.width), first.width + _BETWEEN_PARTS
    beside = x = 0.0
    y = bottom = first.height + _BETWEEN_PARTS
    for part in others:
        if first.upright and left + part.width <= room and beside + part.height <= first.height:
            part.corner, beside = (left, beside), beside + part.height + _BETWEEN_PARTS
            continue
        if x + part.width > room:
            x, y = 0, bottom
        part.corner = x, y
        x, bottom = x + part.width + _BETWEEN_PARTS, max(bottom, y + part.height + _BETWEEN_PARTS)


def _part(boxes: list[Box], arrows: list[Arrow], layering: Layering, upright: bool) -> Part:
    def turned(along: float, across: float) -> Point:
        """From along and across a layer to x and y, or back."""
        return (along, across) if upright else (across, along)

    for box, slot in zip(boxes, layering.nodes, strict=True):
        width, height = text_size(box.lines + box.within)
        size = max(width + 3 * PADDING, 52), height + (3 if box.within else 2) * PADDING
        breadth, slot.depth = turned(*size)
        breadth = max(breadth, _PORT * (max(len(slot.above), len(slot.below)) + 1))
        if box.kind == "outside":
            breadth = slot.depth = 14
        slot.before = slot.after = breadth / 2
    # Next to the source, where a reader who follows the arrow looks first.
    holders = [path[1] for path in layering.paths]
    for arrow, slot in zip(arrows, holders, strict=True):
        breadth, slot.depth = turned(*text_size(arrow.lines))
        slot.before, slot.after = (0, breadth + 5) if upright else (breadth + 3, 0)
    spread(layering.layers, _GAP)
    bands = _bands(layering.layers)

    def rectangle(slot: Slot, start: float, breadth: float) -> Rectangle:
        top = (sum(bands[slot.layer]) - slot.depth) / 2
        return Rectangle(*turned(start, top), *turned(breadth, slot.depth))

    def end(slot: Slot, other: Slot, box: Box | None) -> list[Point]:
        """Where the line to `other` leaves a slot's layer, after where it leaves the slot's box."""
        down = other.layer > slot.layer
        at = slot.at if box is None or box.kind == "outside" else _port(slot, other)
        side = (sum(bands[slot.layer]) + (slot.depth if down else -slot.depth)) / 2
        return [
            turned(at, side),
            turned(at, bands[slot.layer][down] + (0 if box is None else 8 * (2 * down - 1))),
        ]

    breadth = max(layer[-1].at + layer[-1].after for layer in layering.layers if layer)
    part = Part(upright, *turned(breadth, bands[-1][1]))
    for box, slot in zip(boxes, layering.nodes, strict=True):
        part.boxes[box] = rectangle(slot, slot.at - slot.before, 2 * slot.before)
    for arrow, path, slot in zip(arrows, layering.paths, holders, strict=True):
        start = slot.at + 5 if upright else slot.at - slot.before
        part.labels[arrow] = rectangle(slot, start, slot.after - 5 if upright else slot.before - 3)
        owners = {path[0]: arrow.source, path[-1]: arrow.target}
        ends = [(end(a, b, owners.get(a)), end(b, a, owners.get(b))) for a, b in pairwise(path)]
        first, last = ends[0][0][0], ends[-1][1][0]
        part.bends[arrow] = [(first, first), *((a[1], b[1]) for a, b in ends), (last, last)]
    return part


def _bands(layers: list[list[Slot]]) -> list[tuple[float, float]]:
    """Where each layer starts and ends. The further that edges go sideways, the more room they get."""
    bands, start = [], 0.0
    for layer in layers:
        bands.append((start, start + max((slot.depth for slot in layer), default=0)))
        sideways = max((abs(slot.at - lower.at) for slot in layer for lower in slot.below), default=0)
        start = bands[-1][1] + min(16 + sideways / 6, 70)
    return bands


def _port(node: Slot, other: Slot) -> float:
    """Where on a box's side the line to `other` starts: as nearly opposite it as the other lines allow."""
    ends = sorted(node.below if other.layer > node.layer else node.above, key=lambda slot: slot.at)
    place = ends.index(other)
    low = node.at - node.before + _PORT * (place + 1)
    high = node.at + node.after - _PORT * (len(ends) - place)
    return min(max(other.at, low), high)
