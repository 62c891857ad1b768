"""The options that the analysis commands share, and the parsing of their lists and ranges of values."""

import re
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from itertools import chain
from typing import Annotated

from typer import BadParameter, Option

from epiloom.cli.output import note

Against = Annotated[str | None, Option(metavar="NAME", help="Compare each scenario with this one.")]
Costs = Annotated[str | None, Option(metavar="A,B", help="The cost lines to count. Default: all.")]
Thresholds = Annotated[
    list[str] | None,
    Option(
        metavar="VALUES",
        help="Willingness to pay for a DALY or QALY: one value, a list such as 500,3250, or LOW:HIGH:STEP.",
    ),
]
Threshold = Annotated[
    list[str] | None, Option(metavar="VALUE", help="Willingness to pay for a DALY or QALY.")
]
Outcome = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="icer (the default), net_benefit, incremental_cost, an output, or one such as deaths_averted.",
    ),
]
RunsEach = Annotated[
    int | None, Option(metavar="N", min=1, help="With a random engine, runs to average per parameter set.")
]

_MAX_VALUES = 10_000
_DEFAULT_STEPS = 10


def split_outside_brackets(text: str, separator: str = ",") -> list[str]:
    """Split a text at each separator that is outside brackets and quotes, and strip the parts."""
    parts, depth, quoted = [""], 0, False
    for character in text:
        quoted ^= character == '"'
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == separator and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def parse_values(text: str, option: str) -> list[str]:
    """Return the values in a list such as `a,b,c`, with each range expanded. `option` names the flag in errors."""
    items = split_outside_brackets(text)
    if re.fullmatch(r"[1-9],\d{3}(\.\d+)?", text.strip()) or re.search(r"\d,0\d\d(?!\d)", text):
        hint = "write a number without commas, as in 150000; to give two values, put a space after the comma"
        raise BadParameter(f"{text!r} could be one number or several: {hint}", param_hint=option)
    if "" in items:
        raise BadParameter(f"a value is missing in {text!r}", param_hint=option)
    ranges = (
        _expand_range(item, option) if split_outside_brackets(item, ":")[1:] else [item] for item in items
    )
    return list(chain(*ranges))


def _expand_range(text: str, option: str) -> list[str]:
    """Return the values of `LOW:HIGH:STEP` as text. `LOW:HIGH` gives ten steps."""
    bounds = split_outside_brackets(text, ":")
    try:
        # In decimals, so that 0.1:0.3:0.1 ends at 0.3.
        low, high, *given = (Decimal(b.rstrip("% ")) / (100 if b.endswith("%") else 1) for b in bounds)
        (step,) = given or [(high - low) / _DEFAULT_STEPS]
        is_valid = low < high and step > 0 and (high - low) / step < _MAX_VALUES and step.is_finite()
    except (InvalidOperation, ValueError, ArithmeticError):
        is_valid = False
    if not is_valid:
        form = f"LOW:HIGH:STEP in plain numbers, rising, with at most {_MAX_VALUES:,} values"
        raise BadParameter(f"write a range as {form}, not {text!r}", param_hint=option)
    return [f"{low + index * step:f}" for index in range(int((high - low) / step) + 1)]


def parse_thresholds(given: Iterable[str] | None) -> list[float] | None:
    """Return the distinct willingness-to-pay thresholds of the `--wtp` options, or None if there is none."""
    numbers = []
    for text in (value for option in given or () for value in parse_values(option, "--wtp")):
        try:
            numbers.append(float(text))
        except ValueError:
            raise BadParameter(f"{text!r} is not a plain number", param_hint="--wtp") from None
        if not 0 <= numbers[-1] < float("inf"):
            raise BadParameter(f"{text} is not a finite number, 0 or more", param_hint="--wtp")
    for text in given or ():
        if re.fullmatch(r"\d{2,3},\d{3}", text.strip()):
            note(f"note: --wtp {text} is taken as two thresholds; for one, write {text.replace(',', '')}")
    return list(dict.fromkeys(numbers)) or None


def parse_threshold(given: Iterable[str] | None) -> float | None:
    """Return the value of `--wtp` for a command that takes only one, or None if it was not given."""
    numbers = parse_thresholds(given)
    if numbers is not None and len(numbers) > 1:
        raise BadParameter("this command takes one value", param_hint="--wtp")
    return None if numbers is None else numbers[0]
