"""Prints and saves the results of the commands that run a model."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from epiloom.cli.output import number, print_lines, print_results, print_table
from epiloom.compiler.common.diagnostics import EpiloomError

if TYPE_CHECKING:
    import pandas as pd

    from epiloom.analysis.outcomes import Outcomes
    from epiloom.analysis.runner import ScenarioRunner
    from epiloom.model import Model


def check_destinations(
    model: "Model", out: Path | None, plot: Path | None, posterior: Path | None = None
) -> None:
    """Results must have somewhere to go, and must not take the place of a table or a fit that they come from."""
    from epiloom.runtime.results.saving import SUFFIXES, check_destination

    if out is not None:
        check_destination(out, SUFFIXES)
    if plot is not None:
        from epiloom import plots

        check_destination(plot, plots.SUFFIXES)
    tables = [use.path for use in model.spec.tables]
    for path in filter(None, [posterior, *tables, *(data.path for data in model.spec.observations.values())]):
        with suppress(OSError):
            if out is not None and os.path.samefile(out.expanduser(), path.expanduser()):
                message = f"{out} is an input of this run; choose another name"
                raise typer.BadParameter(message, param_hint="--out")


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
    print_lines("", text)


def print_notes(notes: Iterable[str]) -> None:
    """Sentences on what the figures above them cover."""
    if lines := list(notes):
        print_lines("", *lines)


def print_frame(table: "pd.DataFrame") -> None:
    from epiloom.runtime.results.long_form import flatten_frame, python_value

    flat = flatten_frame(table)
    rows = (map(python_value, row) for row in flat.itertuples(index=False))
    print_table(list(flat.columns), (["" if cell is None else cell for cell in row] for row in rows))


def print_ranking(table: "pd.DataFrame", endings: "Outcomes") -> None:
    """`cea`'s table, and what its ICERs are where a reader might take them for something else."""
    print_frame(table)
    if (table["status"] == "cheaper").any():
        meaning = f"{endings.currency} saved per {endings.health_lost}, so higher is better"
        print_lines(f"The ICER of a cheaper scenario is {meaning}.")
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

    rows = flatten_frame(table).to_dict("records")
    return [{str(name): cell(value) for name, value in row.items()} for row in rows]


def print_tables_as_json(
    study: "ScenarioRunner",
    summary: dict[str, Any],
    tables: Mapping[str, "pd.DataFrame"],
    notes: Iterable[str],
) -> None:
    """Print an analysis as one JSON object: the title, the `summary`, each table as records, and the notes."""
    as_records = {name: records(table) for name, table in tables.items()}
    print_results({"title": study.model.title, **summary, **as_records, "notes": list(notes)})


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
