"""`epiloom emit`."""

from enum import StrEnum
from typing import Annotated

import typer

from epiloom.cli import options
from epiloom.cli.app import app
from epiloom.cli.output import print_code


class Stage(StrEnum):
    python = "python"
    ast = "ast"
    ir = "ir"
    llvm = "llvm"
    asm = "asm"


_LANGUAGES = {Stage.ast: "yaml", Stage.llvm: "llvm", Stage.asm: "gas"}


@app.command()
def emit(
    spec: options.Spec,
    stage: Annotated[
        Stage, typer.Option(help="The syntax tree, the lowered program, or the code from it.")
    ] = Stage.python,
    scenario: Annotated[str | None, typer.Option(metavar="NAME", help="Default: the first.")] = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    keep: options.Keep = None,
) -> None:
    """Print the code that a spec compiles to."""
    from epiloom.runtime.listings import listing
    from epiloom.runtime.requests import make_request

    model = options.load(spec, data)
    asked = options.run_options([scenario or model.scenarios[0]], engine, set_)
    request = make_request(model.spec, keep=options.names(keep), **asked)
    print_code(listing(model.programs, request, stage.value), _LANGUAGES.get(stage, "python"))
