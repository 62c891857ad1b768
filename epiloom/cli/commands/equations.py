"""The command `epiloom equations`: the model as mathematics."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from epiloom.cli import options
from epiloom.cli.app import app
from epiloom.cli.documents import choose_format, print_or_save

_SUFFIXES = {".md": "markdown", ".tex": "latex"}
Format = Literal["markdown", "latex"]


@app.command()
def equations(
    spec: options.Spec,
    format_: Annotated[Format | None, Option("--format", help="Default: from --out, or markdown.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save as .md or .tex.")] = None,
    engine: options.Engine = None,
    data: options.Data = None,
    strict: options.Strict = False,
) -> None:
    """State the model as mathematics, with tables of its states and params."""
    from epiloom.compiler.equations import latex, markdown

    chosen = choose_format(format_, out, _SUFFIXES)
    model = options.load(spec, data).spec
    model = replace(model, engine=engine) if engine else model
    print_or_save(latex(model) if chosen == "latex" else markdown(model), out, chosen)
