"""The `epiloom` command. It exits with 0 on success, 1 for an error in the spec, data or run, and 2 for wrong usage."""

import importlib
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

from epiloom.cli import commands, garbage, shortcut
from epiloom.cli.app import app
from epiloom.cli.output import configure_streams, note, warn, warned
from epiloom.cli.results import deferred_errors
from epiloom.compiler.common.diagnostics import EpiloomError, EpiloomWarning

# The order in which `--help` lists the commands. Any others follow.
_ORDER = (
    "examples new check run verify cea dsa psa sweep fit forecast report emit graph equations diff fmt "
    "explain lsp"
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the `epiloom` command, and exit with its status.

    Args:
        arguments: The words of the command line after `epiloom`. By default, those of this process.
    """
    configure_streams()
    # Given no words, Typer would expand `%`, `$` and `[...]` on Windows, and `a[1].epi` could become `a1.epi`.
    words = sys.argv[1:] if arguments is None else list(arguments)
    if arguments is None:
        garbage.begin_start_up()
    _register_commands(words)
    warned.clear()
    deferred_errors.clear()
    invocation = SimpleNamespace(is_strict=False)
    with warnings.catch_warnings():
        warnings.simplefilter("always", EpiloomWarning)
        warnings.showwarning = _warning_printer()
        try:
            _run(words, invocation)
        except SystemExit as stop:
            if stop.code:
                _note_single_quotes(words)
            elif deferred_errors:
                sys.exit(1)
            codes = ", ".join(sorted({d.code for d in warned.values() if d.severity == "warning"}))
            if stop.code or not (invocation.is_strict and codes):
                raise
            note(f"error: --strict allows no warnings; fix {codes}, or give a reason with `accept`")
            sys.exit(1)
        except EpiloomError as error:
            note(error)
            _note_single_quotes(words)
            sys.exit(1)
        except ImportError as error:
            note(
                f"error: the library `{error.name}` cannot be used: {error}"
                if error.name
                else f"error: {error}"
            )
            sys.exit(1)
        except MemoryError:
            note("error: there is not enough memory; keep fewer names, runs or rows")
            sys.exit(1)
        except KeyboardInterrupt:
            sys.exit(130)
        finally:
            for deferred in deferred_errors:
                note(deferred)


def _run(words: list[str], invocation: SimpleNamespace) -> None:
    """Run the command that the words ask for, and exit."""
    run_typer = partial(app, args=words, prog_name="epiloom", obj=invocation)
    for command in (each for each in app.registered_commands if [_name(each)] == words[:1]):
        assert command.callback is not None
        if (arguments := shortcut.plain_arguments(command.callback, words[1:])) is not None:
            invocation.is_strict = arguments.get("strict", False)
            shortcut.call(command, arguments, run_typer)
    run_typer()


def _register_commands(words: Sequence[str]) -> None:
    """Import the command that the first word names, or all of them if it names none."""
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in words[:1] if words and words[0] in names else names:
        importlib.import_module(f"{commands.__name__}.{name}")
    app.registered_commands.sort(key=_help_position)


def _note_single_quotes(words: Sequence[str]) -> None:
    """Point out single quotes that the shell has left in the words of a failed command, as cmd.exe does."""
    if any(word.startswith("'") for word in words):
        note('note: your shell did not remove the single quotes; use double quotes, as in "my model.epi"')


def _name(command: Any) -> str:
    """Return the word that names a command."""
    return str(command.name or command.callback.__name__)


def _help_position(command: Any) -> int:
    """Return the position of a command in the list that `--help` prints."""
    name, order = _name(command), _ORDER.split()
    return order.index(name) if name in order else len(order)


def _warning_printer() -> Any:
    """Return a replacement for `warnings.showwarning` that prints an `EpiloomWarning` as a diagnostic."""
    default = warnings.showwarning

    def show(message: Warning, *details: Any, **more: Any) -> None:
        """Print one warning."""
        if isinstance(message, EpiloomWarning):
            warn(message.diagnostic)
        else:
            default(message, *details, **more)

    return show
