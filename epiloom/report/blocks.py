"""The blocks that make up the report, which `templates/page.html` renders according to their `kind`.

All text is plain, and is escaped when the page is written.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from epiloom.report.wording import as_sentence

_MAX_OPEN_ROWS = 12


@dataclass(frozen=True)
class Text:
    """A paragraph, a heading or a piece of code."""

    text: str
    #: lead, plain, small, heading or code.
    kind: str = "plain"


@dataclass(frozen=True)
class Bullets:
    """A bulleted list."""

    points: Sequence[str]
    #: points or cautions.
    kind: str = "points"


@dataclass(frozen=True)
class Tiles:
    """A row of headline numbers, each as (number, caption)."""

    tiles: Sequence[tuple[str, str]]
    kind = "tiles"


@dataclass(frozen=True)
class Table:
    """A table of text. The first column names the rows, and `figures` has the indices of right-aligned columns."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    figures: Sequence[int] = ()
    kind = "table"

    @classmethod
    def of_numbers(cls, caption: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> Self:
        """Return a table in which every column but the first holds numbers."""
        return cls(caption, header, rows, range(1, len(header)))

    @classmethod
    def described(
        cls, caption: str, header: list[str], rows: list[list[str]], figures: Sequence[int] = ()
    ) -> Self:
        """Return a table whose rows end in a description. That column is left out if it is empty in every row."""
        if any(row[-1] for row in rows):
            return cls(caption, [*header, "Description"], rows, figures)
        return cls(caption, header, [row[:-1] for row in rows], figures)

    def folded_if_long(self, summary: str) -> "Table | Folded":
        """Return the table as it is if it is short, and otherwise folded away under `summary`."""
        return self if len(self.rows) <= _MAX_OPEN_ROWS else Folded(summary, [self])


@dataclass(frozen=True)
class Picture:
    """An image with its caption. `address` is its data URI."""

    caption: str
    address: str
    #: In pixels, for one that is too detailed to shrink to a phone's width.
    least_width: int = 0


@dataclass(frozen=True)
class Pictures:
    """A group of images, shown side by side where there is room."""

    pictures: Sequence[Picture]
    kind = "pictures"


@dataclass(frozen=True)
class InputEntry:
    """The description of one param, with its facts as (heading, text) pairs."""

    name: str
    description: str
    facts: Sequence[tuple[str, str]]
    #: The values of a table too long to show at once.
    more: Sequence[str] = ()


@dataclass(frozen=True)
class InputList:
    """The list of all params."""

    entries: Sequence[InputEntry]
    kind = "entries"


@dataclass(frozen=True)
class Folded:
    """Blocks that stay hidden under a summary line until the reader opens them."""

    summary: str
    blocks: Sequence[Any]
    kind = "folded"


@dataclass(frozen=True)
class Section:
    """A titled section of the page. `anchor` is the target of its link."""

    anchor: str
    title: str
    blocks: list[Any] = field(default_factory=list)


def footnotes(notes: Sequence[str]) -> list[Text]:
    """Return the notes of an analysis as paragraphs in small type."""
    return [Text(as_sentence(note), "small") for note in notes]
