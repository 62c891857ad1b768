"""Matching a file's spelling of a label to the spec's, and explaining a label that is not there."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice

from epiloom.compiler.common.table_protocol import TableError
from epiloom.runtime.tables.cells import listed, quoted, refuse_uncalculated
from epiloom.runtime.tables.dates import MONTH_NUMBERS
from epiloom.runtime.tables.numbers import Cell

_LOOK_ALIKES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-") | {"’": "'", "′": "'"})
AS_TEXT = "Format the column as text, type the labels again, and save."


def fold(text: str) -> str:
    """The text without what saving or retyping changes: letter case, spacing, dashes, a final stop."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_LOOK_ALIKES)
    text = " ".join(text.casefold().split()).replace(" -", "-").replace("- ", "-")
    return text.removeprefix("'").removesuffix(".")


class Axis:
    """An axis's labels, or the labels that cells may hold."""

    def __init__(self, name: str, labels: Sequence[str], rename: Mapping[str, str]) -> None:
        self.name, self.labels = name, tuple(labels)
        own = {label: at for at, label in enumerate(labels)}
        renamed = {theirs: own[ours] for theirs, ours in rename.items() if ours in own}
        self._found: dict[str, int | None] = {**own, **renamed}
        self._folded = _by_fold(own) | _by_fold(renamed)

    def find(self, cell: str) -> int | None:
        if cell not in self._found:
            self._found[cell] = self._folded.get(fold(cell))
        return self._found[cell]

    def among(self, cells: Iterable[str]) -> set[int]:
        return {at for at in map(self.find, cells) if at is not None}


def _by_fold(positions: Mapping[str, int]) -> dict[str, int]:
    """Labels that differ only in letter case must be spelt exactly."""
    uses = Counter(folded for folded, _ in {(fold(text), at) for text, at in positions.items()})
    return {fold(text): at for text, at in positions.items() if uses[fold(text)] == 1}


def nearest(word: str, candidates: Iterable[str]) -> str | None:
    spelt = {fold(text): text for text in islice(candidates, 2000) if len(text) < 100}
    close = difflib.get_close_matches(fold(word)[:100], list(spelt), 1)
    return spelt[close[0]] if close else None


def misspelt(text: str, axis: Axis) -> str | None:
    """The label that `text` is a slip for. Labels with different numbers in them are simply different."""
    folded = fold(text)[:100]
    for label in axis.labels:
        own = fold(label)
        if _bare(own) == _bare(folded) or _became_date(label, text):
            return label
        comparable = len(own) > 3 and re.findall(r"\d+", own) == re.findall(r"\d+", folded)
        if comparable and (own in folded or difflib.SequenceMatcher(None, own, folded).ratio() >= 0.8):
            return label
    return None


def _bare(folded: str) -> str:
    """Without spaces, stops and leading zeros."""
    return re.sub(r"[ .]|(?<!\d)0+(?=\d)", "", folded)


def _became_date(label: str, text: str) -> bool:
    ends = re.fullmatch(r"(\d\d?)[-/](\d\d?)", fold(label))
    return ends is not None and {int(ends[1]), int(ends[2])} <= date_parts(text)


def date_parts(text: str) -> set[int]:
    """The numbers in what may be a range that a spreadsheet took for a date: 9-May gives 9 and 5."""
    if match := re.fullmatch(r"\d\d(\d\d)-(\d\d)-(\d\d)|(\d\d?)[/.](\d\d?)[/.](?:\d\d)?(\d\d)", text):
        return {int(part) for part in match.groups() if part}
    if match := re.fullmatch(r"(\d\d?)[-. ]+([a-z]{3,4})|([a-z]{3,4})[-. ]+(\d\d?)", text.lower()):
        month = MONTH_NUMBERS.get(match[2] or match[3])
        return {month, int(match[1] or match[4])} if month else set()
    return set()


def missing_labels(
    axis: Axis, found: set[int], cells: Iterable[Cell], place: str, guessed: bool
) -> TableError:
    """The fault for labels that `cells` lack, with the likeliest cause. `guessed` is of the code page."""
    missing = [label for at, label in enumerate(axis.labels) if at not in found]
    message = f"There is no {place} for {axis.name} {listed([quoted(label) for label in missing])}."
    strangers: dict[str, int] = {}
    for row, text in cells:
        if text and axis.find(text) is None:
            refuse_uncalculated(text, row)
            strangers.setdefault(text, row)
    for label in missing[:20]:
        for text, row in strangers.items():
            if _became_date(label, text):
                cause = f"A spreadsheet seems to have turned {quoted(label)} into the date {quoted(text)}."
                return TableError("label", f"{message} {cause}", row, AS_TEXT)
            if label.isdecimal() and text.isdecimal() and label.lstrip("0") == text.lstrip("0"):
                cause = (
                    f"The file has {quoted(text)}, which is another label; spreadsheets drop leading zeros."
                )
                return TableError("label", f"{message} {cause}", row, _rename_hint(text, label))
            if guessed and not text.isascii() and not label.isascii():
                return unknown_code_page(text, row)
    if _are_other_bands(missing[0], strangers):
        hint = (
            "The file's bands seem to differ from the axis's, so `rename` would give a band the value of a part. "
            "Combine them in the file: add counts up, and average rates by population."
        )
        return TableError("label", f"{message} The file has {listed([*map(quoted, strangers)])}.", hint=hint)
    for label in missing[:20]:
        alike = [text for text in strangers if _numbers(text) == _numbers(label)]
        if near := nearest(label, alike) or nearest(label, strangers):
            return TableError(
                "label",
                f"{message} The nearest is {quoted(near)}.",
                strangers[near],
                _rename_hint(near, label),
            )
    if not strangers:
        return TableError("label", message)
    return TableError(
        "label",
        f"{message} The file has {listed([quoted(text) for text in strangers])}.",
        hint=f'To translate its spelling, add `rename = {{"...": {quoted(missing[0])}}}`.',
    )


def _numbers(label: str) -> list[int]:
    return [int(digits[:9]) for digits in re.findall(r"\d+", label)]


def _are_other_bands(label: str, strangers: Collection[str]) -> bool:
    """Whether the label is a band, such as `0-14` or `65+`, and the file has others but none with its ends."""
    ends, theirs = _numbers(label), [_numbers(text) for text in strangers]
    is_band = bool(re.fullmatch(r"\d+-\d+|\d+ ?\+", fold(label)))
    # `[0,15)` is `0-14`, and `65 and over` is `65+` unless older bands follow.
    same = ends in theirs or (len(ends) == 2 and [ends[0], ends[1] + 1] in theirs)
    return is_band and any(theirs) and not (same and (len(ends) == 2 or max(theirs) == ends))


def _rename_hint(theirs: str, ours: str) -> str:
    return f"If they are the same, correct the file or add `rename = {{{quoted(theirs)}: {quoted(ours)}}}`."


def unknown_code_page(text: str, row: int) -> TableError:
    return TableError(
        "ambiguous",
        f"The file is not Unicode and does not name its code page, so {quoted(text)} may be misread.",
        row,
        'Add `encoding = "cp1252"` (Western European; "cp1250" is Central European and "cp1251" Cyrillic), '
        'or save the file as "CSV UTF-8".',
    )
