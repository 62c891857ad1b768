"""A file's cells as text, and the words that messages use for them."""

from collections.abc import Sequence
from dataclasses import dataclass

from epiloom.compiler.common.table_protocol import TableError
from epiloom.runtime.tables.limits import CELLS


class StoredNumber(str):
    """A workbook's number. Its decimal mark is a point, whatever the workbook shows."""


class GroupedNumber(StoredNumber):
    """One in the format that a spreadsheet gives to what it took for a number with thousands separators."""


class Uncalculated(str):
    """A workbook's formula that was saved without its result."""


@dataclass(frozen=True, slots=True)
class Row:
    #: Counted from 1, as an editor shows it.
    number: int
    #: Trimmed, and padded to the width of the grid.
    cells: list[str]
    #: How many cells the file itself gives.
    written: int

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty."""

    rows: list[Row]
    #: Empty for a single column of text, and None for a workbook.
    separator: str | None
    #: The file is in a code page, and does not say which.
    unknown_code_page: bool = False

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)


def padded(rows: list[Row]) -> list[Row]:
    if not rows:
        raise TableError("layout", "The table is empty.")
    width = max(len(row.cells) for row in rows)
    CELLS.check(width * len(rows), "The table")
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return rows


def trimmed(cell: str) -> str:
    cell = cell.strip()
    if not cell.isascii():
        cell = cell.replace("\u200b", "").replace("\ufeff", "").strip()
    # ="01" is how exporters keep a spreadsheet from turning a label into a number.
    return cell[2:-1].strip() if cell.startswith('="') and cell.endswith('"') else cell


def quoted(text: str) -> str:
    short = text if len(text) <= 60 else text[:57] + "..."
    return '"' + "".join(char if char.isprintable() else " " for char in short) + '"'


def listed(words: Sequence[str], most: int = 8) -> str:
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def refuse_uncalculated(cell: str, row: int) -> None:
    if isinstance(cell, Uncalculated):
        raise TableError(
            "cell",
            f"The formula {quoted(cell)} was saved without its result.",
            row,
            "Open the workbook in a spreadsheet program, let it calculate, and save it again.",
        )
