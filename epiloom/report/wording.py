"""Writes numbers, names and messages for the reader of the report."""

import math
import re
from collections.abc import Sequence

from epiloom.runtime.simulation.param_display import figure

_LARGE = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))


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
