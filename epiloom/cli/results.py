"""Prints and saves the results of the commands that run a model."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from typer import BadParameter

from epiloom.cli.output import note, number, print_lines, print_results, print_table, print_text
from epiloom.compiler.common.diagnostics import EpiloomError, printable

if TYPE_CHECKING:
    import pandas as pd

    from epiloom.analysis.outcomes import Outcomes
    from epiloom.analysis.runner import ScenarioRunner
    from epiloom.model import Model

_TOO_LARGE_FOR_A_SHEET = "E662"
#: The errors that are printed when the command ends, and that make it fail.
deferred_errors: list[EpiloomError] = []


def check_destinations(
    model: "Model", out: Path | None, plot: Path | None, posterior: Path | None = None
) -> None:
    """Raise an error if `--out` or `--plot` cannot be written, or if `--out` would replace an input of the run.

    Commands call it before any long work, so that results are not lost to a misspelt folder.
    """
    from epiloom.runtime.results.atomic_write import check_destination

    if out is not None:
        from epiloom.runtime.results.saving import check_format

        check_format(out)
        check_destination(out)
    if plot is not None:
        from epiloom import plots

        check_destination(plot, plots.SUFFIXES)
    tables = [use.path for use in model.spec.tables]
    for path in filter(None, [posterior, *tables, *(data.path for data in model.spec.observations.values())]):
        with suppress(OSError):
            if out is not None and os.path.samefile(out.expanduser(), path.expanduser()):
                message = f"{out} is an input of this run; choose another name"
                raise BadParameter(message, param_hint="--out")


@contextmanager
def print_afterwards(show: Callable[[], None]) -> Iterator[None]:
    """Call `show` after the block has saved the results, even if saving fails, so that the run is not wasted."""
    try:
        yield
    except EpiloomError:
        show()
        raise
    show()


@contextmanager
def continue_if_locked(path: Path | None) -> Iterator[SimpleNamespace]:
    """Let the command finish if the block's file is locked and is kept under another name, which becomes `.path`."""
    from epiloom.runtime.results.atomic_write import KeptElsewhere

    saved = SimpleNamespace(path=path)
    try:
        yield saved
    except KeptElsewhere as error:
        deferred_errors.append(error)
        saved.path = error.kept


def with_error(value: float, error: float) -> str:
    """Format a number with its standard error, if it has one."""
    return number(value) + (f" ± {number(error, 2)}" if error > 0 else "")


def randomness_note(runner: "ScenarioRunner") -> str:
    """Return the words that the heading of `dsa` or `sweep` gains on a random engine; otherwise ""."""
    if not runner.is_random:
        return ""
    runs = f"means of {runner.runs:,} runs" if runner.runs > 1 else "one run"
    return f"; {runs}, subject to chance"


def print_heading(text: str) -> None:
    """Print a blank line and a heading."""
    print_lines("", text)


def print_notes(notes: Iterable[str]) -> None:
    """Print a blank line and then one note on each line, or nothing if there are no notes."""
    if lines := list(notes):
        print_lines("", *lines)


def print_frame(table: "pd.DataFrame") -> None:
    """Print a DataFrame as a table, with its index as the first columns."""
    from epiloom.runtime.results.long_form import flatten_frame, python_value

    flat = flatten_frame(table)
    rows = (map(python_value, row) for row in flat.itertuples(index=False))
    print_table(list(flat.columns), (["" if cell is None else cell for cell in row] for row in rows))


def print_ranking(table: Mapping[Any, Any], outcomes: "Outcomes") -> None:
    """Print the cost-effectiveness table, given its columns by name, with a note if its ICERs could be misread."""
    rows = zip(*table.values(), strict=True)
    print_table(list(table), (["" if cell is None else cell for cell in row] for row in rows))
    if "cheaper" in list(table["status"]):
        meaning = f"{outcomes.currency} saved per {outcomes.health_lost}, so higher is better"
        print_lines(f"The ICER of a cheaper scenario is {meaning}.")
    elif "against" in table and not all(map(math.isnan, table["icer"])):
        print_text(
            "`against` names each group's comparator. An ICER is against the previous point of the frontier."
        )


def records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """Return the rows of a DataFrame, including its index, as dicts for JSON."""
    from epiloom.runtime.results.long_form import flatten_frame, python_value

    def cell(value: Any) -> Any:
        """Convert one value to a plain Python value, and a date to ISO text."""
        value = python_value(value)
        return value.isoformat() if hasattr(value, "isoformat") else value

    rows = flatten_frame(table).to_dict("records")
    return [{str(name): cell(value) for name, value in row.items()} for row in rows]


def print_tables_as_json(
    runner: "ScenarioRunner",
    summary: dict[str, Any],
    tables: Mapping[str, "pd.DataFrame"],
    notes: Iterable[str],
) -> None:
    """Print an analysis as one JSON object: the title, the `summary`, each table as records, and the notes."""
    as_records = {name: records(table) for name, table in tables.items()}
    print_results({"title": runner.model.title, **summary, **as_records, "notes": list(notes)})


def save_tables(
    tables: Mapping[str, Any], main: str, out: Path, provenance: Mapping[str, Any], bom: bool = False
) -> None:
    """Save all the tables to a workbook or a NetCDF file, or only the one named `main` to a CSV or Parquet file."""
    from epiloom.runtime.results.atomic_write import unused_name
    from epiloom.runtime.results.saving import ONE_TABLE_SUFFIXES, save

    is_one = out.suffix.lower() in ONE_TABLE_SUFFIXES or len(tables) == 1
    result = tables[main] if is_one else tables
    try:
        with continue_if_locked(out) as saved:
            save(result, out, provenance, bom)
    except EpiloomError as error:
        if error.diagnostics[0].code == _TOO_LARGE_FOR_A_SHEET:
            save(result, kept := unused_name(out.expanduser().with_suffix(".nc")), provenance)
            note(printable(f"The results do not fit in a workbook, so they are in {kept}."))
        raise
    if out.suffix.lower() == ".csv" and not bom:
        with suppress(OSError), saved.path.expanduser().open("rb") as file:
            if not all(block.isascii() for block in iter(lambda: file.read(1 << 20), b"")):
                cure = "For Excel, add --bom or save as .xlsx."
                note(printable(f"Excel will garble some letters in {saved.path}. {cure}"))


def save_plot(figure: Any, path: Path) -> None:
    """Save a figure. The import is late, so that a command without `--plot` does not wait for Matplotlib."""
    from epiloom.plots import save_figure

    with continue_if_locked(path):
        save_figure(figure, path)
