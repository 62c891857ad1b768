"""Writes numbers, names and messages for the reader of the report."""

import math
import re
from collections.abc import Sequence

from epiloom.runtime.simulation.param_display import format_number

_LARGE = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))


def number(value: float, digits: int = 4) -> str:
    """Format a number for a table, with a typographic minus sign. NaN is blank."""
    return "" if math.isnan(value) else format_number(value, digits).replace("-", "−")


def rounded(value: float) -> str:
    """Format a number for a sentence, to three significant digits, such as "379 million"."""
    for size, word in _LARGE:
        if abs(value) >= size:
            return f"{number(value / size, 3)} {word}"
    return number(value, 3)


def percentage(value: float) -> str:
    """Format a probability as a whole percentage, but never round one to 0% or 100%."""
    if 0 < value < 0.005 or 0.995 <= value < 1:
        return "under 1%" if value < 0.5 else "over 99%"
    return f"{value:.0%}"


def as_sentence(message: str) -> str:
    """Return a message as a sentence for the page, with quotation marks in place of backticks."""
    return re.sub("`([^`]*)`", r"“\1”", message[:1].upper() + message[1:]).removesuffix(".") + "."


def quoted_list(names: Sequence[str]) -> str:
    """Return names in quotation marks, joined by commas and "and"."""
    quoted = [f"“{name}”" for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))
