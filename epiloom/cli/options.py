"""The arguments and options that the commands share, and their conversion to arguments of the Python interface."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, BadParameter, Context, Option

from epiloom.cli import garbage

if TYPE_CHECKING:
    from epiloom.model import Model

EngineName = Literal["ode", "discrete", "stochastic", "exact"]


def _record_strict(context: Context, is_given: bool) -> bool:
    """Record that `--strict` was given, so that `main` can fail the command if it raised a warning."""
    if is_given and context.obj is not None:
        context.obj.is_strict = True
    return is_given


Spec = Annotated[str, Argument(metavar="SPEC", help="The path of a spec, or the name of a bundled one.")]
Scenarios = Annotated[
    list[str] | None, Option(metavar="NAME", help="A scenario; repeat for more. Default: all.")
]
Engine = Annotated[EngineName | None, Option(help="The engine. Default: the spec's.")]
Set = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Give a param another value: an expression, or a number in its declared unit. Repeat for more.",
    ),
]
Data = Annotated[
    Path | None, Option(metavar="DIR", help="Look for tables here, before the spec's own folder.")
]
Runs = Annotated[int, Option(metavar="N", min=1, help="Runs of each scenario.")]
Seed = Annotated[int, Option(metavar="N", min=0, help="The seed of all random numbers.")]
Threads = Annotated[int | None, Option(metavar="N", min=1, help="The threads to use. Default: one per core.")]
Keep = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="A state, flow, output or weight to report; repeat for more."),
]
Rtol = Annotated[float, Option(metavar="X", help="The ODE solver's relative tolerance.")]
Atol = Annotated[float, Option(metavar="X", help="Its absolute tolerance, in people.")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of text.")]
Strict = Annotated[
    bool, Option("--strict", callback=_record_strict, help="Exit with status 1 if there is any warning.")
]
Out = Annotated[Path | None, Option(metavar="FILE", help="Save the results as .csv, .xlsx, .parquet or .nc.")]
Bom = Annotated[
    bool, Option("--bom", help="Start a .csv file with the mark that Excel needs to show accents.")
]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Plot the results as .png, .svg or .pdf.")]
Posterior = Annotated[Path | None, Option(metavar="FILE", help="Take params from the draws of a saved fit.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")]


def load(spec: str | Path, data: Path | None = None) -> "Model":
    """Load a spec. The import is late, so that `--help` does not wait for numpy."""
    from epiloom.model import load

    model = load(spec, data)
    garbage.end_start_up()
    return model


def parse_settings(pairs: Iterable[str] | None, option: str = "--set") -> dict[str, str]:
    """Return the text that each `NAME=VALUE` of an option gives, by the name."""
    values = {}
    for pair in pairs or ():
        name, sign, value = pair.partition("=")
        if not sign or not name.strip():
            raise BadParameter(f"write NAME=VALUE, not {pair!r}", param_hint=option)
        if name.strip() in values:
            raise BadParameter(f"{name.strip()} is set twice", param_hint=option)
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
    unchanged = ("engine", "runs", "seed", "threads", "rtol", "atol", "scheduler", "posterior", "against")
    arguments = {name: given[name] for name in unchanged if name in given}
    arguments |= {name: parse_names(given[name]) for name in ("keep", "costs") if name in given}
    return arguments | {"scenarios": parse_names(given["scenario"]), "params": parse_settings(given["set_"])}
