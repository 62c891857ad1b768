"""Runs a plain, valid command line without Typer's parser, which takes a quarter of a warm `epiloom run`.

It reads the same annotations as Typer does. Anything else, such as `--help` or a mistake, is left to Typer.
"""

import inspect
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, NoReturn, get_args, get_origin

from typer import Argument, Option
from typer.models import CommandInfo, OptionInfo

from epiloom.cli.options import Strict
from epiloom.compiler.common.diagnostics import EpiloomError

#: The settings of an option that are followed here, or that only affect its help.
_KNOWN_SETTINGS = {"default", "param_decls", "min", "help", "metavar", "hidden", "show_default"}


class _NotPlain(Exception):
    """The command line is for Typer to parse."""


def plain_arguments(command: Callable[..., Any], words: Sequence[str]) -> dict[str, Any] | None:
    """Return the arguments that Typer would pass to a command for the words after its name, or None if in doubt."""
    try:
        return _arguments(inspect.signature(command).parameters, iter(words))
    except (_NotPlain, StopIteration):
        return None


def call(command: CommandInfo, arguments: dict[str, Any], run_typer: Callable[[], Any]) -> NoReturn:
    """Call a command and exit. If it raises, `run_typer` gets the same exception, to report in Typer's usual way."""
    callback = command.callback
    assert callback is not None
    try:
        callback(**arguments)
    except EpiloomError:
        raise
    except Exception as error:

        @wraps(callback)
        def fail(_error: Exception = error, **_arguments: Any) -> None:
            """Stand in for the command, which has already run."""
            raise _error

        command.callback = fail
    else:
        sys.exit(0)
    try:
        sys.exit(run_typer())
    finally:
        command.callback = callback


def _arguments(parameters: Any, words: Iterator[str]) -> dict[str, Any]:
    """Return the value of each of a command's parameters. Raises unless all of them, and all the words, are plain."""
    positional, by_flag, given = [], dict[str, Any](), dict[str, Any]()
    for parameter in parameters.values():
        if isinstance(info := _settings(parameter), OptionInfo):
            flags = [flag for flag in (info.default, *(info.param_decls or ())) if isinstance(flag, str)]
            by_flag |= dict.fromkeys(flags or ["--" + parameter.name.replace("_", "-")], parameter)
        else:
            positional.append(parameter)
    for word in words:
        flag, sign, text = word.partition("=")
        if not word.startswith("-") and positional:
            parameter, sign, text = positional.pop(0), "=", word
        elif flag.startswith("--") and flag in by_flag:
            parameter = by_flag[flag]
        else:
            raise _NotPlain
        kind, info = get_args(parameter.annotation)
        if type(None) in get_args(kind) and len(get_args(kind)) == 2:
            kind = get_args(kind)[0]
        if kind is bool and not sign:
            given[parameter.name] = True
        elif kind == list[str]:
            given.setdefault(parameter.name, []).append(text if sign else next(words))
        else:
            given[parameter.name] = _converted(text if sign else next(words), kind, info.min)
    arguments = {name: given.get(name, parameter.default) for name, parameter in parameters.items()}
    if inspect.Parameter.empty in arguments.values():
        raise _NotPlain
    return arguments


def _settings(parameter: inspect.Parameter) -> Any:
    """Return a parameter's `Option` or `Argument`. Raises if it has none, or one with other settings."""
    if get_origin(parameter.annotation) is not Annotated or len(get_args(parameter.annotation)) != 2:
        raise _NotPlain
    info = get_args(parameter.annotation)[1]
    usual = vars(Option() if isinstance(info, OptionInfo) else Argument())
    unknown = {name for name, value in vars(info).items() if value != usual[name]} - _KNOWN_SETTINGS
    # The callback of `--strict` only records it, which the caller does.
    if unknown and parameter.annotation is not Strict:
        raise _NotPlain
    return info


def _converted(text: str, kind: Any, least: float | None) -> Any:
    """Return a word as a value of the given type. Raises unless it is surely valid."""
    if kind is str or (get_origin(kind) is Literal and text in get_args(kind)):
        return text
    if kind is int and re.fullmatch(r"0|[1-9][0-9]{0,17}", text) and int(text) >= (least or 0):
        return int(text)
    if (
        kind is Path
        and text.isprintable()
        and text
        and (os.access(text, os.R_OK) or not os.path.exists(text))
    ):
        return Path(text)
    raise _NotPlain
