"""The look that all figures share, and their files."""

import math
import textwrap
from collections.abc import Sequence
from numbers import Real
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import Formatter, MaxNLocator

from epiloom.compiler.common.diagnostics import printable
from epiloom.runtime.results.atomic_write import PathLike, atomic_path, check_destination

SUFFIXES = (".png", ".svg", ".pdf")

#: Okabe and Ito's colours for colour-blind readers, without the yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", (0, (5, 2)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)), (0, (10, 2)), (0, (4, 1.2, 1, 1.2, 1, 1.2)))
MARKERS = ("o", "s", "^", "D", "v", "P")
INK, GREY, FAINT = "#222222", "#777777", "#E6E6E6"

_SCALES = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"))


def line(place: int) -> dict[str, Any]:
    """Seven colours against six dashes: neighbours differ in both, and no pair recurs within 42."""
    return {
        "color": COLOURS[place % len(COLOURS)],
        "linestyle": DASHES[place % len(DASHES)],
        "linewidth": 1.7,
    }


def mark(place: int) -> dict[str, Any]:
    return {"color": COLOURS[place % len(COLOURS)], "marker": MARKERS[place % len(MARKERS)], "linestyle": ""}


def text(label: object, width: int = 60, lines: int = 2) -> str:
    """A label that matplotlib will not read as mathematics, wrapped and cut to fit."""
    wrapped = textwrap.wrap(printable(str(label)), width, max_lines=lines, placeholder="…")
    if wrapped == ["…"]:
        wrapped = [printable(str(label))[: width - 1] + "…"]
    return "\n".join(wrapped).replace("$", r"\$")


def with_unit(name: object, unit: object) -> str:
    return text(name if unit in (None, "", "1") else f"{name} ({unit})")


def number(value: float, digits: int = 3) -> str:
    """For a label: 0.0123, 12.3, 12,346, 1.23m."""
    for scale, suffix in _SCALES:
        if scale <= abs(value) < 1e15:
            return number(value / scale, digits) + suffix
    if 10**digits - 0.5 <= abs(value) < 1e6:
        return f"{value:,.0f}".replace("-", "−")
    return f"{value + 0.0:,.{digits}g}".replace("-", "−")


def label(value: object) -> str:
    """A number or a short text, for a tick."""
    return number(float(value), 4) if isinstance(value, Real) else text(value, 24, 1)


class Numbers(Formatter):
    """Ticks that stand alone, with no offset or power of ten in a corner to be overlooked."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return number(x, 6)

    def format_ticks(self, values: list[float]) -> list[str]:
        step = abs(values[1] - values[0]) if len(values) > 1 else 0
        if not step:
            return [self(value) for value in values]
        largest = max(map(abs, values))
        digits = max(6, math.ceil(math.log10(largest / step)) + 2)
        scale, suffix = next((pair for pair in _SCALES if pair[0] <= largest < 1e15), (1, ""))
        return [number(x / scale, digits) + suffix if abs(x) > step * 1e-6 else "0" for x in values]


def numeric(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(nbins=6, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(Numbers())


def new_figure(width: float = 7.0, height: float = 4.6) -> Figure:
    return Figure(figsize=(width, height), layout="constrained", facecolor="white")


def panel(figure: FigureBase, x: str = "", y: str = "", place: tuple[int, int, int] = (1, 1, 1)) -> Axes:
    axes = figure.add_subplot(*place)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=9)
    axes.grid(color=FAINT, linewidth=0.7)
    axes.set_axisbelow(True)
    axes.set_xlabel(x, color=INK)
    axes.set_ylabel(y, color=INK)
    numeric(axes.xaxis)
    numeric(axes.yaxis)
    return axes


def legend(figure: FigureBase, entries: Sequence[tuple[Any, object]]) -> None:
    """Names each artist below the panels. A whole figure grows to make the room."""
    labels = [text(label, 48) for _, label in entries]
    width, height = figure.bbox.size / figure.dpi  # type: ignore[attr-defined]
    longest = max(len(row) for label in labels for row in label.split("\n")) if any(labels) else 0
    columns = max(1, min(len(labels), int(width / (0.8 + 0.075 * longest))))
    key = figure.legend(
        [artist for artist, _ in entries],
        ["x"] * len(labels),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        handlelength=3.2,
    )
    # Set afterwards, since some versions of matplotlib drop an entry that starts with an underscore.
    for written, label in zip(key.get_texts(), labels, strict=True):
        written.set_text(label)
    row_height = 0.35 if any("\n" in label for label in labels) else 0.2
    if isinstance(figure, Figure):
        figure.set_size_inches(width, height + row_height * math.ceil(len(labels) / columns))


def save_figure(figure: Figure, path: PathLike) -> None:
    """Writes PNG, SVG or PDF, as the suffix says, whole or not at all."""
    kind = check_destination(path, SUFFIXES).suffix.lower()[1:]
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=150, metadata=undated)
