"""The command `epiloom graph`: the flow diagram."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from epiloom.cli import options
from epiloom.cli.app import app
from epiloom.cli.documents import choose_format, print_or_save

_SUFFIXES = {".dot": "dot", ".gv": "dot", ".mmd": "mermaid", ".svg": "svg"}
Format = Literal["dot", "mermaid", "svg"]


@app.command()
def graph(
    spec: options.Spec,
    format_: Annotated[Format | None, Option("--format", help="Default: from --out, or dot.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save as .svg, .dot or .mmd.")] = None,
    data: options.Data = None,
    strict: options.Strict = False,
) -> None:
    """Draw the flow diagram. For a picture, add --out FILE.svg."""
    from epiloom.compiler import diagram

    chosen = choose_format(format_, out, _SUFFIXES)
    draw = {"dot": diagram.dot, "mermaid": diagram.mermaid, "svg": diagram.svg}[chosen]
    print_or_save(draw(options.load(spec, data).spec), out, "xml" if chosen == "svg" else chosen)
