"""`epiloom cea`."""

from typing import Annotated

import typer

from epiloom.cli import options
from epiloom.cli.app import app
from epiloom.cli.output import print_json, print_table


@app.command()
def cea(
    spec: options.Spec,
    against: Annotated[
        str | None, typer.Option(metavar="NAME", help="Compare each scenario with this one alone.")
    ] = None,
    costs: Annotated[
        str | None, typer.Option(metavar="A,B", help="The lines of cost that count. Default: all.")
    ] = None,
    scenario: options.Scenarios = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    runs: options.Runs = 1,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Costs, health, dominance and ICERs of the scenarios."""
    asked = options.run_options(scenario, engine, set_, runs, seed, threads)
    model = options.load(spec, data)
    options.check_destinations(out)
    table = model.cea(against, options.names(costs), **asked)
    if out is not None:
        from epiloom.runtime.saving import save

        save(table, out, {})
    if json:
        print_json({"title": model.title, "results": table.reset_index().to_dict("records")})
    else:
        print_table(["scenario", *table.columns], table.reset_index().to_numpy().tolist())
