"""Results go to standard output; progress, notes and errors go to standard error."""

import json
import math
import re
import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from epiloom.compiler.common.diagnostics import Diagnostic, printable

#: The warnings that this command has given, by their gist.
warned: dict[Hashable, Diagnostic] = {}


def note(message: object) -> None:
    print(message, file=sys.stderr)


def print_lines(*lines: str) -> None:
    """Print each text on its own line, with any character that could control a terminal escaped."""
    print(*map(printable, lines), sep="\n")


def warn(found: Diagnostic) -> None:
    """Each is shown once."""
    if found.repeat_key not in warned:
        warned[found.repeat_key] = found
        note(found)


def number(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, with thousands marked. NaN is blank."""
    if math.isnan(value):
        return ""
    if value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value + 0.0:.{digits}g}"
    text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    # Zeros at the end of a rounded number are digits too: 14.698 is 14.70, where 14.7 is 14.7.
    is_exact = math.isclose(float(text.replace(",", "")), value, rel_tol=1e-9)
    return text.rstrip("0").rstrip(".") if "." in text and is_exact else text


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], right: Iterable[int] = ()) -> None:
    """Columns of numbers, and those in `right`, are set flush right. Nothing is ever cut short."""
    rows = [list(row) for row in rows]
    flush = {*right, *(at for row in rows for at, value in enumerate(row) if isinstance(value, int | float))}
    cells = [[_cell_text(value) for value in row] for row in [header, *rows]]
    widths = [max(len(row[at]) for row in cells) for at in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        padded = (f"{text:{'>' if at in flush else '<'}{widths[at]}}" for at, text in enumerate(row))
        print("  ".join(padded).rstrip())


def _cell_text(value: object) -> str:
    """Return the text of one cell of a table."""
    return number(value) if isinstance(value, int | float) else printable(str(value))


def print_json(value: Any) -> None:
    """JSON has no NaN or infinity, so those are null."""
    text = json.dumps(_plain(value), indent=2, ensure_ascii=False, allow_nan=False)
    # What could steer a terminal is escaped, and other letters are left readable.
    print(
        re.sub(
            r"[^\n -~]", lambda char: char[0] if char[0].isprintable() else json.dumps(char[0])[1:-1], text
        )
    )


def print_results(results: dict[str, Any]) -> None:
    """As JSON, with the warnings, since a script that reads it may never see standard error."""
    print_json(results | {"diagnostics": [each.as_json() for each in warned.values()]})


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_code(text: str, language: str) -> None:
    """Highlighted on a terminal, and exactly as it is anywhere else."""
    if not sys.stdout.isatty():
        print(text, end="" if text.endswith("\n") else "\n")
        return
    from rich.console import Console
    from rich.syntax import Syntax

    Console().print(Syntax(text, language, theme="ansi_dark", background_color="default", word_wrap=True))
