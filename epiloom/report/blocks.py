"""What a page is made of. All text is plain, and is escaped when the page is written."""

import base64
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from epiloom.runtime.simulation.param_display import figure

#: In inches. Two such figures fill a page's width, and one can still be read on a phone.
FIGURE_SIZE = (4.8, 3.4)
_LARGE = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))


@dataclass(frozen=True)
class Text:
    text: str
    #: lead, plain, small, heading or code.
    kind: str = "plain"


@dataclass(frozen=True)
class Points:
    points: Sequence[str]
    #: points or cautions.
    kind: str = "points"


@dataclass(frozen=True)
class Tiles:
    """A few figures, each with what it is."""

    tiles: Sequence[tuple[str, str]]
    kind = "tiles"


@dataclass(frozen=True)
class Table:
    """The first column names the rows. `figures` are the columns that are set flush right."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    figures: Sequence[int] = ()
    kind = "table"


@dataclass(frozen=True)
class Picture:
    caption: str
    address: str
    #: In pixels, for one that is too detailed to shrink to a phone's width.
    least_width: int = 0


@dataclass(frozen=True)
class Pictures:
    pictures: Sequence[Picture]
    kind = "pictures"


@dataclass(frozen=True)
class Entry:
    name: str
    description: str
    facts: Sequence[tuple[str, str]]
    #: The values of a table too long to show at once.
    more: Sequence[str] = ()


@dataclass(frozen=True)
class Entries:
    entries: Sequence[Entry]
    kind = "entries"


@dataclass(frozen=True)
class Folded:
    """Closed until the reader opens it."""

    summary: str
    blocks: Sequence[Any]
    kind = "folded"


@dataclass(frozen=True)
class Section:
    anchor: str
    title: str
    blocks: list[Any] = field(default_factory=list)


def embedded(svg: bytes) -> str:
    """As an image, a drawing can neither run a script nor fetch anything."""
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


def picture(drawing: Figure, caption: str) -> Picture:
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "epiloom", "svg.fonttype": "path"}):
        drawing.savefig(file, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    width = drawing.get_size_inches()[0]
    return Picture(caption, embedded(file.getvalue()), round(62 * width) if width > 6.5 else 0)


def number(value: float, digits: int = 4) -> str:
    """For a table. NaN is blank."""
    return "" if math.isnan(value) else figure(value, digits).replace("-", "−")


def rounded(value: float) -> str:
    """For a sentence: 379 million."""
    for size, word in _LARGE:
        if abs(value) >= size:
            return f"{number(value / size, 3)} {word}"
    return number(value, 3)


def share(value: float) -> str:
    """Rounding never turns a doubt into a certainty."""
    if 0 < value < 0.005 or 0.995 <= value < 1:
        return "under 1%" if value < 0.5 else "over 99%"
    return f"{value:.0%}"


def prose(message: str) -> str:
    """A message or note as a sentence of the page, with its names in quotation marks."""
    return re.sub("`([^`]*)`", r"“\1”", message[:1].upper() + message[1:]).removesuffix(".") + "."


def in_words(names: Sequence[str]) -> str:
    quoted = [f"“{name}”" for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))
