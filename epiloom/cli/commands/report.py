"""The command `epiloom report`: the HTML report."""

from pathlib import Path
from typing import Annotated

from typer import Option

from epiloom.cli import analysis_options, options
from epiloom.cli.app import app


@app.command()
def report(
    spec: options.Spec,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The page to write. Default: the spec's name, with .html.")
    ] = None,
    wtp: analysis_options.Thresholds = None,
    draws: Annotated[
        int | None,
        Option(metavar="N", min=0, help="Draws of the params. Default: 1000, or fewer for a large model."),
    ] = None,
    against: analysis_options.Against = None,
    costs: analysis_options.Costs = None,
    scenario: options.Scenarios = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    posterior: options.Posterior = None,
    runs: analysis_options.RunsEach = None,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    strict: options.Strict = False,
) -> None:
    """Write one HTML page with the decision, curves, costs, uncertainty and every input."""
    arguments = options.model_arguments(locals())
    wtps = analysis_options.parse_thresholds(wtp)
    model = options.load(spec, data)
    out = out or Path(f"{Path(spec).stem}.html")
    model.report(out, wtps, draws=draws, **arguments)
    print(out)
