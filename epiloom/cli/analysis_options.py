"""What the commands of analysis share: lists and ranges of values, and tables to print or save."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epiloom.cli import options
from epiloom.cli.output import note, number, print_table
from epiloom.compiler.common.diagnostics import EpiloomError, printable

if TYPE_CHECKING:
    import pandas as pd

    from epiloom.analysis.outcomes import Outcomes
    from epiloom.analysis.runner import ScenarioRunner
    from epiloom.model import Model

Against = Annotated[
    str | None, typer.Option("--against", metavar="NAME", help="Compare each scenario with this one.")
]
Costs = Annotated[
    str | None, typer.Option("--costs", metavar="A,B", help="The lines of cost that count. Default: all.")
]
Thresholds = Annotated[
    list[str] | None,
    typer.Option(
        "--wtp",
        metavar="VALUES",
        help="Willingness to pay for a DALY or QALY: one value, a list such as 500,3250, or LOW:HIGH:STEP.",
    ),
]
Threshold = Annotated[
    list[str] | None, typer.Option("--wtp", metavar="VALUE", help="Willingness to pay for a DALY or QALY.")
]
Outcome = Annotated[
    str | None,
    typer.Option(
        "--outcome",
        metavar="NAME",
        help="icer (the default), net_benefit, incremental_cost, an output, or one such as deaths_averted.",
    ),
]
RunsEach = Annotated[
    int | None,
    typer.Option(
        "--runs", metavar="N", min=1, help="With a random engine, the runs to average at each point."
    ),
]

_MOST_VALUES = 10_000
_USUAL_STEPS = 10


def parts(text: str, separator: str = ",") -> list[str]:
    """Split at each separator that is outside brackets and quotes."""
    found, depth, quoted = [""], 0, False
    for character in text:
        quoted ^= character == '"'
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == separator and not depth and not quoted:
            found.append("")
        else:
            found[-1] += character
    return [part.strip() for part in found]


def values(text: str, option: str) -> list[str]:
    """`a,b,c`, in which any may be `LOW:HIGH:STEP`, or `LOW:HIGH` for ten steps."""
    items = parts(text)
    if re.fullmatch(r"[1-9],\d{3}(\.\d+)?", text.strip()) or re.search(r"\d,0\d\d(?!\d)", text):
        hint = "write a number without commas, as in 150000; to give two values, put a space after the comma"
        raise typer.BadParameter(f"{text!r} could be one number or several: {hint}", param_hint=option)
    if "" in items:
        raise typer.BadParameter(f"a value is missing in {text!r}", param_hint=option)
    return [value for item in items for value in (_range(item, option) if parts(item, ":")[1:] else [item])]


def _range(text: str, option: str) -> list[str]:
    bounds = parts(text, ":")
    try:
        # In decimals, so that 0.1:0.3:0.1 ends at 0.3.
        low, high, *given = (Decimal(b.rstrip("% ")) / (100 if b.endswith("%") else 1) for b in bounds)
        (step,) = given or [(high - low) / _USUAL_STEPS]
        is_sound = low < high and step > 0 and (high - low) / step < _MOST_VALUES and step.is_finite()
    except (InvalidOperation, ValueError, ArithmeticError):
        is_sound = False
    if not is_sound:
        wanted = f"LOW:HIGH:STEP in plain numbers, rising, with at most {_MOST_VALUES:,} values"
        raise typer.BadParameter(f"write a range as {wanted}, not {text!r}", param_hint=option)
    return [f"{low + at * step:f}" for at in range(int((high - low) / step) + 1)]


def thresholds(given: Iterable[str] | None) -> list[float] | None:
    found = []
    for text in (value for each in given or () for value in values(each, "--wtp")):
        try:
            found.append(float(text))
        except ValueError:
            raise typer.BadParameter(f"{text!r} is not a plain number", param_hint="--wtp") from None
        if not 0 <= found[-1] < float("inf"):
            raise typer.BadParameter(f"{text} is not a finite number, 0 or more", param_hint="--wtp")
    for text in given or ():
        if re.fullmatch(r"\d{2,3},\d{3}", text.strip()):
            note(f"note: --wtp {text} is taken as two thresholds; for one, write {text.replace(',', '')}")
    return list(dict.fromkeys(found)) or None


def threshold(given: Iterable[str] | None) -> float | None:
    found = thresholds(given)
    if found is not None and len(found) > 1:
        raise typer.BadParameter("this command takes one value", param_hint="--wtp")
    return None if found is None else found[0]


def check_destinations(
    model: "Model", out: Path | None, plot: Path | None, posterior: Path | None = None
) -> None:
    """Results must have somewhere to go, and must not take the place of a table or a fit that they come from."""
    options.check_destinations(out, plot)
    spec = model.spec
    inputs = [
        posterior,
        *(use.path for use in spec.tables),
        *(each.path for each in spec.observations.values()),
    ]
    for path in filter(None, inputs):
        with suppress(OSError):
            if out is not None and os.path.samefile(out.expanduser(), path.expanduser()):
                raise typer.BadParameter(
                    f"{out} is an input of this run; choose another name", param_hint="--out"
                )


@contextmanager
def then(show: Callable[[], None]) -> Iterator[None]:
    """Prints the results after their files are written, and also if one cannot be, so that no run is wasted."""
    try:
        yield
    except EpiloomError:
        show()
        raise
    show()


def with_error(value: float, error: float) -> str:
    return number(value) + (f" ± {number(error, 2)}" if error > 0 else "")


def on_chance(study: "ScenarioRunner") -> str:
    """What a reader of `dsa` or `sweep` must know of a random engine's figures."""
    if not study.is_random:
        return ""
    return f"; {f'means of {study.runs:,} runs' if study.runs > 1 else 'one run'}, subject to chance"


def heading(text: str) -> None:
    print(f"\n{printable(text)}")


def print_notes(notes: Iterable[str]) -> None:
    """Sentences on what the figures above them cover."""
    if lines := [printable(each) for each in notes]:
        print("", *lines, sep="\n")


def print_frame(table: "pd.DataFrame", right: Iterable[int] = ()) -> None:
    from epiloom.runtime.results.long_form import flatten_frame, python_value

    flat = flatten_frame(table)
    rows = [
        ["" if (cell := python_value(each)) is None else cell for each in row]
        for row in flat.itertuples(index=False)
    ]
    print_table(list(flat.columns), rows, right)


def print_ranking(table: "pd.DataFrame", endings: "Outcomes") -> None:
    """`cea`'s table, and what its ICERs are where a reader might take them for something else."""
    print_frame(table)
    if (table["status"] == "cheaper").any():
        meaning = f"{endings.currency} saved per {endings.health_lost}, so higher is better"
        print(printable(f"The ICER of a cheaper scenario is {meaning}."))
    elif "against" in table and table["icer"].notna().any():
        print(
            "`against` names each group's comparator. An ICER is against the previous point of the frontier."
        )


def records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """The rows, for JSON."""
    from epiloom.runtime.results.long_form import flatten_frame, python_value

    def cell(value: Any) -> Any:
        value = python_value(value)
        return value.isoformat() if hasattr(value, "isoformat") else value

    return [
        {str(name): cell(value) for name, value in row.items()}
        for row in flatten_frame(table).to_dict("records")
    ]


def save_tables(
    tables: Mapping[str, "pd.DataFrame"], main: str, out: Path, provenance: Mapping[str, Any]
) -> None:
    """A workbook or a NetCDF file takes every table. A CSV file is one table, so it takes the main one."""
    from epiloom.runtime.results.saving import save

    is_one = out.suffix.lower() == ".csv" or len(tables) == 1
    save(tables[main] if is_one else tables, out, provenance)


def save_plot(figure: Any, path: Path) -> None:
    from epiloom.plots import save_figure

    save_figure(figure, path)
