"""The arguments and options that the commands share, and their conversion to arguments of the Python interface."""

from collections.abc import Iterable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from epiloom.model import Model


class EngineName(StrEnum):
    """The choices of `--engine`."""

    ode = "ode"
    discrete = "discrete"
    stochastic = "stochastic"
    exact = "exact"


def _record_strict(context: typer.Context, is_given: bool) -> bool:
    """Record that `--strict` was given, so that `main` can fail the command if it raised a warning."""
    if is_given and context.obj is not None:
        context.obj.is_strict = True
    return is_given


Spec = Annotated[
    str, typer.Argument(metavar="SPEC", help="The path of a spec, or the name of a bundled one.")
]
Scenarios = Annotated[
    list[str] | None,
    typer.Option("--scenario", metavar="NAME", help="A scenario; repeat for more. Default: all."),
]
Engine = Annotated[EngineName | None, typer.Option("--engine", help="In place of the spec's own.")]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Give a param another value: an expression, or a number in its declared unit. Repeat for more.",
    ),
]
Data = Annotated[
    Path | None,
    typer.Option("--data", metavar="DIR", help="Look for tables here, before the spec's own folder."),
]
Runs = Annotated[int, typer.Option("--runs", metavar="N", min=1, help="Runs of each scenario.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", min=0, help="The seed of all random numbers.")]
Threads = Annotated[
    int | None, typer.Option("--threads", metavar="N", min=1, help="Default: one for each core.")
]
Keep = Annotated[
    list[str] | None,
    typer.Option(
        "--keep", metavar="NAME", help="A state, flow, output or weight to report; repeat for more."
    ),
]
Rtol = Annotated[float, typer.Option("--rtol", metavar="X", help="The ODE solver's relative tolerance.")]
Atol = Annotated[float, typer.Option("--atol", metavar="X", help="Its absolute tolerance, in people.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
Strict = Annotated[
    bool,
    typer.Option("--strict", callback=_record_strict, help="Exit with status 1 if there is any warning."),
]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="FILE", help="Save the results as .csv, .xlsx or .nc.")
]
Plot = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Draw them as .png, .svg or .pdf.")]
Posterior = Annotated[
    Path | None,
    typer.Option("--posterior", metavar="FILE", help="Take params from the draws of a saved fit."),
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
]


def load(spec: str | Path, data: Path | None = None) -> "Model":
    """Load a spec. The import is late, so that `--help` does not wait for numpy."""
    from epiloom.model import load

    return load(spec, data)


def parse_settings(pairs: Iterable[str] | None) -> dict[str, str]:
    """Return the text that each `--set NAME=VALUE` gives, by the name of the param."""
    values = {}
    for pair in pairs or ():
        name, sign, value = pair.partition("=")
        if not sign or not name.strip():
            raise typer.BadParameter(f"write NAME=VALUE, not {pair!r}", param_hint="--set")
        if name.strip() in values:
            raise typer.BadParameter(f"{name.strip()} is set twice", param_hint="--set")
        values[name.strip()] = value
    return values


def parse_names(given: Iterable[str] | str | None) -> list[str] | None:
    """Return the names given by repeating an option or by using commas, or None if the option was not given."""
    parts = [given] if isinstance(given, str) else list(given or ())
    return [name.strip() for part in parts for name in part.split(",") if name.strip()] if parts else None


def model_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a command's shared options as keyword arguments for a method of `Model`.

    `given` is the command's `locals()`. It must have `scenario`, `engine` and `set_`; the others are optional.
    """
    unchanged = ("runs", "seed", "threads", "rtol", "atol", "scheduler", "posterior", "against")
    arguments = {name: given[name] for name in unchanged if name in given}
    arguments |= {name: parse_names(given[name]) for name in ("keep", "costs") if name in given}
    arguments |= {"scenarios": parse_names(given["scenario"]), "params": parse_settings(given["set_"])}
    return arguments | {"engine": given["engine"] and given["engine"].value}
