"""The `epiloom` command. Exit status: 0 done, 1 a fault in the spec, the data or the run, 2 wrong usage."""

import importlib
import io
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from epiloom.cli import commands
from epiloom.cli.app import app
from epiloom.cli.output import note, warn, warned
from epiloom.compiler.common.diagnostics import EpiloomError, EpiloomWarning

# As `--help` lists them; any others follow.
_ORDER = (
    "examples new check run verify cea dsa psa sweep fit report emit graph equations diff fmt explain lsp"
)


def main(arguments: Sequence[str] | None = None) -> None:
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}")
    app.registered_commands.sort(key=_place)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warned.clear()
    invocation = SimpleNamespace(is_strict=False)
    with warnings.catch_warnings():
        warnings.simplefilter("always", EpiloomWarning)
        warnings.showwarning = _warning_printer()
        try:
            app(args=arguments, prog_name="epiloom", obj=invocation)
        except SystemExit as stop:
            codes = sorted({each.code for each in warned.values() if each.severity == "warning"})
            if stop.code or not (invocation.is_strict and codes):
                raise
            note(
                f"error: --strict allows no warnings; mend {', '.join(codes)}, or give a reason with `accept`"
            )
            sys.exit(1)
        except EpiloomError as error:
            note(error)
            sys.exit(1)
        except MemoryError:
            note("error: there is not enough memory; keep fewer names, runs or rows")
            sys.exit(1)
        except KeyboardInterrupt:
            sys.exit(130)


def _place(command: Any) -> int:
    name, order = command.name or command.callback.__name__, _ORDER.split()
    return order.index(name) if name in order else len(order)


def _warning_printer() -> Any:
    """Ours are shown as diagnostics."""
    usual = warnings.showwarning

    def show(message: Warning, *details: Any, **more: Any) -> None:
        if isinstance(message, EpiloomWarning):
            warn(message.diagnostic)
        else:
            usual(message, *details, **more)

    return show
