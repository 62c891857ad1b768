"""Prints or saves a text that comes in several formats."""

from collections.abc import Mapping
from pathlib import Path

import typer

from epiloom.cli.output import note, print_code


def chosen_format(asked: str | None, out: Path | None, suffixes: Mapping[str, str]) -> str:
    """The one asked for, else the one that the file's suffix names, else the first."""
    if out is None:
        return asked or next(iter(suffixes.values()))
    from epiloom.runtime.results.atomic_write import check_destination

    named = suffixes[check_destination(out, suffixes).suffix.lower()]
    if asked not in (None, named):
        raise typer.BadParameter(f"a {out.suffix} file holds {named}, not {asked}", param_hint="--format")
    return named


def deliver(text: str, out: Path | None, language: str) -> None:
    if out is None:
        print_code(text, language)
        return
    from epiloom.runtime.results.atomic_write import atomic_path

    with atomic_path(out) as temporary:
        temporary.write_text(text, encoding="utf-8")
    note(f"wrote {out}")
