"""The colours, labels, panels and legends that all figures share, and the saving of a figure."""

import math
import textwrap
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import Formatter, MaxNLocator

from epiloom.compiler.common.diagnostics import printable
from epiloom.runtime.results.atomic_write import PathLike, atomic_path, check_suffix

SUFFIXES = (".png", ".svg", ".pdf")

#: Okabe and Ito's colours for colour-blind readers, without the yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", (0, (5, 2)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)), (0, (10, 2)), (0, (4, 1.2, 1, 1.2, 1, 1.2)))
MARKERS = ("o", "s", "^", "D", "v", "P")
INK, GREY, FAINT = "#222222", "#777777", "#E6E6E6"

#: The line that marks a reference value, such as a threshold.
REFERENCE_LINE: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1}
#: A legend's artists, each with its label.
LegendEntries = list[tuple[Any, object]]

_SCALES = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"))


def line(index: int) -> dict[str, Any]:
    """Return matplotlib's line properties for the series of this index.

    There are seven colours and six dash patterns, so neighbours differ in both, and the first 42 pairs are
    distinct.
    """
    colour, dashes = COLOURS[index % len(COLOURS)], DASHES[index % len(DASHES)]
    return {"color": colour, "linestyle": dashes, "linewidth": 1.7}


def marker(index: int) -> dict[str, Any]:
    """Return matplotlib's properties for the points of the series of this index, in the colour of its line."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)], "linestyle": ""}


def text(label: object, width: int = 60, lines: int = 2) -> str:
    """Return a label wrapped to `width` characters and cut to `lines`, escaped so that it is not read as TeX."""
    wrapped = textwrap.wrap(printable(str(label)), width, max_lines=lines, placeholder="…")
    if wrapped == ["…"]:
        wrapped = [printable(str(label))[: width - 1] + "…"]
    return "\n".join(wrapped).replace("$", r"\$")


def with_unit(name: object, unit: object) -> str:
    """Return the label "name (unit)", or only the name if there is no unit."""
    return text(name if unit in (None, "", "1") else f"{name} ({unit})")


def number(value: float, digits: int = 3) -> str:
    """Format a number for a label, with about `digits` significant digits: 0.0123, 12.3, 12,346, 1.23m."""
    for scale, suffix in _SCALES:
        if scale <= abs(value) < 1e15:
            return number(value / scale, digits) + suffix
    if 10**digits - 0.5 <= abs(value) < 1e6:
        return f"{value:,.0f}".replace("-", "−")
    return f"{value + 0.0:,.{digits}g}".replace("-", "−")


def tick_label(value: object) -> str:
    """Format a number or a short text as the label of a tick."""
    return number(float(value), 4) if isinstance(value, Real) else text(value, 24, 1)


class NumberFormatter(Formatter):
    """A tick formatter that writes each number in full, with no offset or power of ten that could be overlooked."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return number(x, 6)

    def format_ticks(self, values: list[float]) -> list[str]:
        """Format all the ticks of an axis with one suffix, and with enough digits to tell them apart."""
        step = abs(values[1] - values[0]) if len(values) > 1 else 0
        if not step:
            return [self(value) for value in values]
        largest = max(map(abs, values))
        digits = max(6, math.ceil(math.log10(largest / step)) + 2)
        scale, suffix = next((pair for pair in _SCALES if pair[0] <= largest < 1e15), (1, ""))
        return [number(x / scale, digits) + suffix if abs(x) > step * 1e-6 else "0" for x in values]


def number_ticks(axis: Axis) -> None:
    """Give an axis a few ticks at round numbers, written in full."""
    axis.set_major_locator(MaxNLocator(nbins=6, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(NumberFormatter())


def date_ticks(axis: Axis, fewest: int = 2, most: int = 6) -> None:
    """Give an axis about `fewest` to `most` ticks that show dates. Plain numbers count as days since 1970-01-01."""
    locator = AutoDateLocator(minticks=fewest, maxticks=most)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ConciseDateFormatter(locator))


def new_figure(width: float = 7.0, height: float = 4.6) -> Figure:
    """Return an empty white figure of this size in inches."""
    return Figure(figsize=(width, height), layout="constrained", facecolor="white")


def panel(figure: FigureBase, x: str = "", y: str = "", position: tuple[int, int, int] = (1, 1, 1)) -> Axes:
    """Add styled axes to a figure, with the labels `x` and `y`. `position` is (rows, columns, number from 1)."""
    axes = figure.add_subplot(*position)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=9)
    axes.grid(color=FAINT, linewidth=0.7)
    axes.set_axisbelow(True)
    axes.set_xlabel(x, color=INK)
    axes.set_ylabel(y, color=INK)
    number_ticks(axes.xaxis)
    number_ticks(axes.yaxis)
    return axes


def grid_shape(count: int, max_columns: int = 4) -> tuple[int, int]:
    """Return the rows and columns of a grid for `count` panels that is as nearly square as `max_columns` allows."""
    columns = min(math.ceil(math.sqrt(count)), max_columns)
    return math.ceil(count / columns), columns


def panel_grid(figure: Figure, titles: Sequence[str], columns: int) -> list[Axes]:
    """Add a panel for each title to a figure, in rows of `columns`, and return them."""
    rows = math.ceil(len(titles) / columns)
    panels = [panel(figure, position=(rows, columns, index + 1)) for index in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(text(title, 42), loc="left", fontsize=10, color=INK)
    return panels


def legend(figure: FigureBase, entries: Sequence[tuple[Any, object]]) -> None:
    """Add a legend of (artist, label) pairs below the panels. A whole figure is made taller to fit it."""
    labels = [text(label, 48) for _, label in entries]
    width, height = figure.bbox.size / figure.dpi  # type: ignore[attr-defined]
    longest = max(len(row) for label in labels for row in label.split("\n")) if any(labels) else 0
    columns = max(1, min(len(labels), int(width / (0.8 + 0.075 * longest))))
    box = figure.legend(
        [artist for artist, _ in entries],
        ["x"] * len(labels),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        handlelength=3.2,
    )
    # Set afterwards, since some versions of matplotlib drop an entry that starts with an underscore.
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set_text(label)
    row_height = 0.35 if any("\n" in label for label in labels) else 0.2
    if isinstance(figure, Figure):
        figure.set_size_inches(width, height + row_height * math.ceil(len(labels) / columns))


def save_figure(figure: Figure, path: PathLike) -> None:
    """Save a figure as PNG, SVG or PDF. The file is written completely or not at all.

    Args:
        figure: The figure to save.
        path: The file to write. Its suffix, `.png`, `.svg` or `.pdf`, sets the format.

    Raises:
        DataError: If the suffix is another one, or the file cannot be written.
    """
    kind = check_suffix(path, SUFFIXES)[1:]
    metadata = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=150, metadata=metadata)


def keep_data_visible(axes: Axes, data: np.ndarray, predicted: np.ndarray) -> None:
    """Give a panel a logarithmic scale, which is linear near 0, if wide predictions would flatten the data."""
    if predicted.size and predicted.min() >= 0 and predicted.max() > 20 * np.nanmax(data, initial=0) > 0:
        axes.set_yscale("symlog", linthresh=data[data > 0].min())
        axes.set_ylim(bottom=0)
