"""Dates as people write them, and whether a table puts the day or the month first."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from epiloom.compiler.common.table_protocol import TableError
from epiloom.runtime.tables.cells import quoted, refuse_uncalculated
from epiloom.runtime.tables.numbers import Cell

# Not from `calendar`, whose names follow the computer's language.
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
MONTH_NUMBERS = {name[:length]: at for at, name in enumerate(MONTHS, 1) for length in (3, 4, 9)}
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]) ?(\d\d?)\2 ?(\d\d?)\.?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_YEAR_MONTH = re.compile(r"(\d{4})[-/](0[1-9]|1[0-2])")
_COMPACT = re.compile(r"((?:19|20|21)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_SETTLE = "Add `dates = day_first` or `dates = month_first`."


class Written(NamedTuple):
    """A date's parts. If `open_order`, the day is only the first of two numbers that may be swapped."""

    year: int
    month: int
    day: int
    fraction: float = 0.0
    open_order: bool = False
    short_year: bool = False

    def days(self, order: str) -> float | None:
        swap = self.open_order and order == "month_first"
        month, day = (self.day, self.month) if swap else (self.month, self.day)
        try:
            return datetime.date(self.year, month, day).toordinal() - _EPOCH + self.fraction
        except ValueError:
            return None


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else int(digits) + (1900 if int(digits) >= 69 else 2000)


def _parse(text: str) -> Written | None:
    if not 6 <= len(text) <= 60:
        return None
    text, fraction = " ".join(text.lower().replace("–", "-").split()), 0.0
    if ":" in text and (clock := _CLOCK.search(text)):
        hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
        if hour > (12 if clock[4] else 24) or minute > 59 or second >= 61:
            return None
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4] == "pm")
        text, fraction = text[: clock.start()], (hour * 3600 + minute * 60 + second) / 86400
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    if match := _YEAR_FIRST.fullmatch(text):
        return Written(int(match[1]), int(match[3]), int(match[4]), fraction)
    if match := _YEAR_LAST.fullmatch(text):
        return Written(_year(match[4]), int(match[3]), int(match[1]), fraction, True, len(match[4]) == 2)
    if match := _YEAR_MONTH.fullmatch(text):
        return Written(int(match[1]), int(match[2]), 1, fraction)
    return _parse_named(text, fraction)


def _parse_named(text: str, fraction: float) -> Written | None:
    parts = re.findall(r"\d+|[^\d\s,./-]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b| of\b", "", text))
    months = [MONTH_NUMBERS[part] for part in parts if part in MONTH_NUMBERS]
    digits = [part for part in parts if part.isdecimal()]
    if len(months) != 1 or len(digits) != len(parts) - 1:
        return None
    match [len(part) for part in digits]:
        case [4]:
            return Written(int(digits[0]), months[0], 1, fraction)
        case [4, 1 | 2]:
            return Written(int(digits[0]), months[0], int(digits[1]), fraction)
        case [1 | 2, 2 | 4]:
            return Written(_year(digits[1]), months[0], int(digits[0]), fraction)
    return None


def looks_like_date(text: str) -> bool:
    return _parse(text) is not None


def is_compact_date(text: str) -> bool:
    """20200305, which is a date only where one is expected."""
    return bool(_COMPACT.fullmatch(text))


def refuse_false_months(cells: Sequence[Cell], heading: str) -> None:
    """2010-11 is also how a week or a financial year is written."""
    found = [match for _, text in cells if (match := _YEAR_MONTH.fullmatch(text))]
    if len(found) < len(cells) or "month" in heading:
        return
    years = all(int(match[2]) == (int(match[1]) + 1) % 100 for match in found)
    if "week" in heading or (years and (len(found) > 1 or "year" in heading)):
        row, text = cells[0]
        message = f"{quoted(text)} could be a month or a {'week' if 'week' in heading else 'financial year'}."
        raise TableError("ambiguous", message, row, "Write the day on which each begins, as in 2021-03-25.")


def read_dates(cells: Sequence[Cell], order: str | None, others: Iterable[Cell]) -> list[float]:
    """Days since 1970-01-01. Where the cells leave the order open, the table's `others` may show it."""
    written: dict[str, tuple[int, Written]] = {}
    for row, text in cells:
        if text not in written:
            written[text] = row, _require_date(row, text)
    chosen = order or _find_order(written, others)
    days = {}
    for text, (row, date) in written.items():
        if (value := date.days(chosen)) is None:
            raise TableError("cell", f"{quoted(text)} is not a date with `dates = {chosen}`.", row)
        days[text] = value
    return [days[text] for _, text in cells]


def _require_date(row: int, text: str) -> Written:
    refuse_uncalculated(text, row)
    compact = _COMPACT.fullmatch(text)
    date = Written(int(compact[1]), int(compact[2]), int(compact[3])) if compact else _parse(text)
    if date is None:
        hint = "Write the year, the month and the day, as in 2021-03-25."
        if re.fullmatch(r"\d{5}([.,]\d+)?", text):
            hint = "It may be a spreadsheet's count of days. Format the column as dates and save it again."
        raise TableError("cell", f"{quoted(text)} is not a date.", row, hint)
    if date.days("day_first") is None and date.days("month_first") is None:
        raise TableError("cell", f"{quoted(text)} is not a day of the calendar.", row)
    return date


def _witnesses(dates: Iterable[tuple[Cell, Written | None]]) -> dict[str, Cell]:
    """For each order, the first cell that can be read in it alone."""
    found: dict[str, Cell] = {}
    for cell, date in dates:
        if date and date.open_order and (date.day > 12) != (date.month > 12):
            found.setdefault("day_first" if date.day > 12 else "month_first", cell)
    return found


def _find_order(written: dict[str, tuple[int, Written]], others: Iterable[Cell]) -> str:
    unsure = [((row, text), date) for text, (row, date) in written.items() if date.open_order]
    if not unsure:
        return "day_first"
    shown = _witnesses(unsure)
    if len(shown) == 2:
        (row, text), (later_row, later) = sorted(shown.values())
        message = f"{quoted(later)} and {quoted(text)} on row {row} put day and month in different orders."
        raise TableError("cell", message, later_row, "Write all the dates in one way.")
    _refuse_half_converted(written)
    doubts = [(cell, date) for cell, date in unsure if date.day != date.month]
    if doubts and not shown:
        shown = _witnesses((cell, _parse(cell[1])) for cell in others)
        if len(shown) != 1:
            (row, text), date = doubts[0]
            message = (
                f"{quoted(text)} could be {date.day} {MONTHS[date.month - 1].title()} or "
                f"{date.month} {MONTHS[date.day - 1].title()}, and the other dates do not settle which."
            )
            raise TableError("ambiguous", message, row, _SETTLE)
    order = next(iter(shown), "day_first")
    _refuse_year_first(unsure, order)
    return order


def _refuse_year_first(dates: list[tuple[Cell, Written]], order: str) -> None:
    """20-03-05, 20-03-06 are days of March 2020 sooner than one day in each of several years."""
    if not all(date.short_year for _, date in dates):
        return
    turned = [Written(2000 + date.day, date.month, date.year % 100).days(order) for _, date in dates]
    if None in turned:
        return
    rival, usual = [day or 0 for day in turned], [date.days(order) or 0 for _, date in dates]
    if max(rival) - min(rival) < max(usual) - min(usual):
        row, text = dates[0][0]
        message = f"{quoted(text)} has a year of two digits, which could be its first part or its last."
        hint = f"If it is the last, add `dates = {order}`. Otherwise write the years in full."
        raise TableError("ambiguous", message, row, hint)


def _refuse_half_converted(written: dict[str, tuple[int, Written]]) -> None:
    """A spreadsheet of the other order swaps the dates that it can, and leaves the rest as text."""
    stored = [date for _, date in written.values() if not date.open_order]
    left = [(row, text, date) for text, (row, date) in written.items() if date.open_order]
    if (
        any(date.day != date.month for date in stored)
        and all(date.day <= 12 for date in stored)
        and all(max(date.day, date.month) > 12 for *_, date in left)
    ):
        message = (
            f"{quoted(left[0][1])} is not written as the other dates are, so a spreadsheet may have "
            "swapped day and month in those."
        )
        raise TableError("ambiguous", message, left[0][0], f"Check those cells. If they are right: {_SETTLE}")
