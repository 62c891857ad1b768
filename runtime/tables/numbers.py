"""Numbers as people write them, and which decimal mark a table uses."""

import math
import re
from collections.abc import Iterable, Sequence

from epiloom.compiler.common.table_protocol import TableError
from epiloom.runtime.tables.cells import GroupedNumber, StoredNumber, quoted, refuse_uncalculated

#: A cell's row and text.
Cell = tuple[int, str]

_LOOK_ALIKES = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2007": " "}
    | dict(zip("．，－＋％", ".,-+%", strict=True))
)


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    thousands = rf"(?![0０])\d{{1,3}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return re.compile(
        rf"(?P<sign>[-+]?)(?:[$€£¥₹] ?(?P<late_sign>-?))?(?P<whole>\d+|{thousands}{lakhs}|(?=[{mark}]\d))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?:[eE](?P<exponent>[-+]?\d{{1,4}}))? ?(?P<suffix>[%$€£¥₹]?)"
    )


_GRAMMARS = {"point": _grammar(".", ","), "comma": _grammar(",", ".")}
# The usual cases, which skip the grammars: whole numbers, and decimals whose point cannot mark thousands.
_PLAIN = re.compile(r"-?(?:\d+|(?P<point>0\.\d+|\d+\.(?:\d\d?|\d{4,})))")
_SETTLE = "Add `decimal = point` if the decimal mark is a point, or `decimal = comma` if it is a comma."


def _read(text: str, mark: str) -> float | None:
    match = _GRAMMARS[mark].fullmatch(text if text.isascii() else text.translate(_LOOK_ALIKES))
    if not match or (match["sign"] and match["late_sign"]):
        return None
    # Shifting the exponent makes 4.1% the very same number as 0.041.
    exponent = int(match["exponent"] or 0) - 2 * (match["suffix"] == "%")
    whole = re.sub(r"\D", "", match["whole"])
    return float(f"{match['sign'] or match['late_sign'] or ''}0{whole}.{match['fraction'] or 0}e{exponent}")


def _readings(text: str) -> tuple[float | None, float | None]:
    """The value if the decimal mark is a point, and if it is a comma."""
    if isinstance(text, StoredNumber):
        return float(text), float(text)
    if plain := _PLAIN.fullmatch(text):
        return float(text), None if plain["point"] else float(text)
    return _read(text, "point"), _read(text, "comma")


def looks_like_number(text: str) -> bool:
    return _readings(text) != (None, None)


def approximate_number(text: str, mark: str | None) -> float | None:
    """The likeliest value of a cell that is not read, for the size of what is left out."""
    point, comma = _readings(text)
    return comma if point is None or (mark == "comma" and comma is not None) else point


def read_numbers(
    cells: Sequence[Cell], mark: str | None, others: Iterable[Cell], separator: str | None
) -> list[float]:
    """The cells' values. Where they leave the decimal mark open, the table's `others` may show it."""
    readings = [_readings(text) for _, text in cells]
    for (row, text), reading in zip(cells, readings, strict=True):
        if reading == (None, None):
            raise _not_a_number(row, text)
    chosen = mark or _find_mark(cells, readings, others, separator)
    values = []
    for (row, text), reading in zip(cells, readings, strict=True):
        value = reading[chosen == "comma"]
        if value is None:
            raise TableError("cell", f"{quoted(text)} is not a number with `decimal = {chosen}`.", row)
        if not math.isfinite(value):
            raise TableError("cell", f"{quoted(text)} is too large to calculate with.", row)
        values.append(value)
    return values


def _witnesses(
    cells: Iterable[tuple[Cell, tuple[float | None, float | None]]],
) -> dict[str, Cell]:
    """For each decimal mark, the first cell that can be read with it alone."""
    found: dict[str, Cell] = {}
    for cell, (point, comma) in cells:
        if (point is None) != (comma is None):
            found.setdefault("comma" if point is None else "point", cell)
    return found


def _find_mark(
    cells: Sequence[Cell],
    readings: list[tuple[float | None, float | None]],
    others: Iterable[Cell],
    separator: str | None,
) -> str:
    shown = _witnesses(zip(cells, readings, strict=True))
    if len(shown) == 2:
        (row, text), (later_row, later) = sorted(shown.values())
        message = f"{quoted(later)} and {quoted(text)} on row {row} use different decimal marks."
        raise TableError("cell", message, later_row, "Write all the numbers in one way.")
    if shown:
        _refuse_half_converted(cells, readings, *shown.values())
        return next(iter(shown))
    doubts = [(cell, both) for cell, both in zip(cells, readings, strict=True) if both[0] != both[1]]
    if not doubts:
        return "point"
    shown = _witnesses((cell, _readings(cell[1])) for cell in others)
    if len(shown) == 1:
        return next(iter(shown))
    if separator in (",", ""):
        # Where the decimal mark is a comma, programs separate cells with something else.
        doubts = [doubt for doubt in doubts if "," in doubt[0][1]]
        if not doubts:
            return "point"
    (row, text), (point, comma) = doubts[0]
    message = (
        f"{quoted(text)} could be {point:.12g} or {comma:.12g}: its mark may be a decimal mark or "
        "a thousands separator, and the other numbers in the file do not settle which."
    )
    raise TableError("ambiguous", message, row, _SETTLE)


def _refuse_half_converted(
    cells: Sequence[Cell], readings: list[tuple[float | None, float | None]], left: Cell
) -> None:
    """A spreadsheet with the other decimal mark opens 1.375 as 1375, and leaves 0.25 as text."""
    stored = [(row, text) for row, text in cells if isinstance(text, StoredNumber)]
    if any("." in text for _, text in stored) or any(
        None not in two and two[0] != two[1] for two in readings
    ):
        return
    for row, text in stored:
        if isinstance(text, GroupedNumber) and 1000 <= abs(float(text)) < 1e6:
            message = (
                f"{quoted(left[1])} is text among cells that hold numbers, so the spreadsheet may have taken "
                f"a decimal mark for a thousands separator: {text} on row {row} may be {float(text) / 1000:g}."
            )
            raise TableError(
                "ambiguous", message, left[0], f"Check those cells. If they are right: {_SETTLE}"
            )


def _not_a_number(row: int, text: str) -> TableError:
    refuse_uncalculated(text, row)
    hint = ""
    if text.casefold().lstrip("+-") in ("nan", "inf", "infinity") or text.startswith("#"):
        hint = "The calculation that made the table failed here. Put a number in its place."
    elif text in ("-", "–", "—", ".", ".."):
        hint = "Write 0 for none. In a series, leave the cell empty where the value is not known."
    elif re.fullmatch(r"\d{4}-\d\d-\d\d|\d\d?[-. ]+[A-Za-z]{3}|[A-Za-z]{3}[- ]\d\d", text):
        hint = "A spreadsheet may have turned the number into a date."
    return TableError("cell", f"{quoted(text)} is not a number.", row, hint)
