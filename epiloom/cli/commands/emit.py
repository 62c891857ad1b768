"""The command `epiloom emit`: the code that a spec compiles to."""

from pathlib import Path
from typing import Annotated, Literal

from typer import BadParameter, Option

from epiloom.cli import options
from epiloom.cli.app import app
from epiloom.cli.output import note, print_code

Stage = Literal["python", "ast", "ir", "llvm", "asm", "density"]
_LANGUAGES = {"ast": "yaml", "llvm": "llvm", "asm": "gas"}


@app.command()
def emit(
    spec: options.Spec,
    stage: Annotated[Stage, Option(help="The compiler stage to print.")] = "python",
    scenario: Annotated[str | None, Option(metavar="NAME", help="The scenario. Default: the first.")] = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    keep: options.Keep = None,
    standalone: Annotated[
        bool, Option("--standalone", help="Write one run as a plain Python script.")
    ] = False,
    seed: options.Seed = 0,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the code to a file.")] = None,
    strict: options.Strict = False,
) -> None:
    """Print the code that a spec compiles to."""
    from epiloom.export.stages import stage_text
    from epiloom.export.standalone import standalone_script
    from epiloom.runtime.results.atomic_write import atomic_path, check_destination
    from epiloom.runtime.simulation.request import make_request
    from epiloom.runtime.simulation.request_warnings import request_warnings

    if standalone and stage != "python":
        raise BadParameter("a standalone script is Python", param_hint="--stage")
    if out is not None:
        check_destination(out)
    model = options.load(spec, data)
    scenario = scenario or model.scenarios[0]
    request = make_request(model.spec, **options.model_arguments(locals()))
    for remark in request_warnings(model.spec, request) if standalone else ():
        note(remark)
    programs = model.programs
    text = standalone_script(programs, request) if standalone else stage_text(programs, request, stage)
    if out is None:
        print_code(text, _LANGUAGES.get(stage, "python"))
        return
    with atomic_path(out) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")
