"""Runs the `epiloom` command in this process, which is far cheaper than starting another."""

import io
import shlex
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

from epiloom.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def epiloom(line):
    """`line` is the arguments, as a shell would take them or as a list."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            main(shlex.split(line) if isinstance(line, str) else [str(word) for word in line])
            status = 0
        except SystemExit as stop:
            status = stop.code or 0
    return Outcome(status, out.getvalue(), err.getvalue())
