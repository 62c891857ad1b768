"""Prints text, tables and JSON. Results go to standard output; notes, warnings and errors go to standard error."""

import errno
import io
import json
import math
import os
import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TextIO

from epiloom.compiler.common.diagnostics import Diagnostic, printable

#: The warnings that this command has printed, by the key that identifies repeats.
warned: dict[Hashable, Diagnostic] = {}


def configure_streams() -> None:
    """Make redirected output UTF-8 with `\\n` line ends on every system. A terminal keeps its own encoding."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if not stream.isatty():
                stream.reconfigure(encoding="utf-8", newline="\n")
            stream.reconfigure(errors="backslashreplace")


def print_text(text: str, stream: TextIO | None = None, end: str = "\n") -> None:
    """Print to a stream, by default standard output, or discard the text if its reader has gone, as `head` does.

    The command then goes on, so that it still saves its files.
    """
    stream = stream or sys.stdout
    try:
        print(text, file=stream, end=end, flush=True)
    except OSError as error:
        # Windows reports a closed pipe as an invalid argument.
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            raise
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def note(message: object) -> None:
    """Print a message to standard error."""
    print_text(str(message), sys.stderr)


def print_lines(*lines: str) -> None:
    """Print each text on its own line, with any character that could control a terminal escaped."""
    print_text("\n".join(map(printable, lines)))


def warn(diagnostic: Diagnostic) -> None:
    """Print a diagnostic to standard error, unless this command has already printed it."""
    if diagnostic.repeat_key not in warned:
        warned[diagnostic.repeat_key] = diagnostic
        note(diagnostic)


def number(value: float, digits: int = 4) -> str:
    """Format a number with at least `digits` significant digits, and with thousands separators. NaN is blank."""
    if math.isnan(value):
        return ""
    if value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value + 0.0:.{digits}g}"
    text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    # Zeros at the end of a rounded number are digits too: 14.698 is 14.70, where 14.7 is 14.7.
    is_exact = math.isclose(float(text.replace(",", "")), value, rel_tol=1e-9)
    return text.rstrip("0").rstrip(".") if "." in text and is_exact else text


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], right: Sequence[int] = ()) -> None:
    """Print a table with aligned columns.

    Columns of numbers, and those in `right`, are right-aligned. No text is cut.
    """
    rows = [list(row) for row in rows]
    numeric = {column for row in rows for column, value in enumerate(row) if isinstance(value, int | float)}
    justify = [str.rjust if column in {*right, *numeric} else str.ljust for column in range(len(header))]
    cells = [[_cell_text(value) for value in row] for row in [header, *rows]]
    widths = [max(len(row[column]) for row in cells) for column in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    lines = ("  ".join(justify[at](text, widths[at]) for at, text in enumerate(row)) for row in cells)
    print_text("\n".join(line.rstrip() for line in lines))


def _cell_text(value: object) -> str:
    """Return the text of one cell of a table."""
    return number(value) if isinstance(value, int | float) else printable(str(value))


def print_json(value: Any) -> None:
    """Print a value as JSON. NaN and infinity, which JSON lacks, become null."""
    # PowerShell decodes a program's output with the console's code page, which only ASCII survives.
    only_ascii = sys.platform == "win32" and not sys.stdout.isatty()
    text = json.dumps(_json_value(value), indent=2, ensure_ascii=only_ascii, allow_nan=False)
    # Characters that could control a terminal are escaped, and other letters are left readable.
    print_text(
        "".join(char if char.isprintable() or char == "\n" else json.dumps(char)[1:-1] for char in text)
    )


def print_results(results: dict[str, Any]) -> None:
    """Print results as JSON, together with the warnings, since a script that reads them may not see standard error."""
    print_json(results | {"diagnostics": [diagnostic.as_json() for diagnostic in warned.values()]})


def _json_value(value: Any) -> Any:
    """Convert a value, at any depth, to types that JSON can hold."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_code(text: str, language: str) -> None:
    """Print source code: highlighted on a terminal, and unchanged anywhere else."""
    if not sys.stdout.isatty():
        print_text(text, end="" if text.endswith("\n") else "\n")
        return
    from rich.console import Console
    from rich.syntax import Syntax

    Console().print(Syntax(text, language, theme="ansi_dark", background_color="default", word_wrap=True))
