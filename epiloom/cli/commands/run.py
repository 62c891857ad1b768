"""`epiloom run`."""

from typing import TYPE_CHECKING, Any

from epiloom.cli import options
from epiloom.cli.app import app
from epiloom.cli.output import number, print_json, print_table
from epiloom.compiler.diagnostics import printable

if TYPE_CHECKING:
    import xarray as xr

# More cells than this are summed for the table, where that makes sense; the JSON and the files have them all.
_MOST_CELLS = 20


@app.command()
def run(
    spec: options.Spec,
    scenario: options.Scenarios = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    runs: options.Runs = 1,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    keep: options.Keep = None,
    json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Run a spec, and print its outputs' final values (with 95% intervals over several runs)."""
    asked = options.run_options(scenario, engine, set_, runs, seed, threads)
    model = options.load(spec, data)
    options.check_destinations(out, plot)
    results = model.run(keep=options.names(keep), **asked)
    if out is not None:
        from epiloom.runtime.saving import save

        save(results, out, dict(results.attrs))
    if plot is not None:
        from epiloom.runtime import plots

        plots.save_figure(plots.curves(results), plot)
    _print_endings(results, json)


def _endings(results: "xr.Dataset", as_json: bool) -> list[dict[str, Any]]:
    import numpy as np

    found = []
    for name, variable in results.data_vars.items():
        kind, axes = variable.attrs["kind"], list(map(str, variable.dims[3:]))
        # A flow's rows are the people moved since the row before, and the last alone would mislead.
        ending = variable.sum("time") if kind == "flow" else variable.isel(time=-1)
        cells = int(np.prod(variable.shape[3:]))
        if not as_json and (kind != "output" or (cells > _MOST_CELLS and variable.attrs["additive"])):
            ending, axes = ending.sum(axes), []
        low, median, high = np.quantile(ending.values, [0.025, 0.5, 0.975], axis=1)
        mean = ending.values.mean(axis=1)
        for at in np.ndindex(mean.shape):
            labels = {axis: str(ending[axis].values[i]) for axis, i in zip(axes, at[1:], strict=True)}
            entry = {
                "scenario": str(results.scenario.values[at[0]]),
                "name": name,
                "kind": kind,
                "cell": labels,
            }
            figures = {"mean": mean[at], "median": median[at], "low": low[at], "high": high[at]}
            found.append(entry | {"units": variable.attrs["units"]} | figures)
    order = list(results.scenario.values)
    return sorted(found, key=lambda entry: order.index(entry["scenario"]))


def _print_endings(results: "xr.Dataset", as_json: bool) -> None:
    endings, runs, about = _endings(results, as_json), results.sizes["run"], results.attrs
    end, unit = float(results.time[-1]), results.time.attrs.get("units")
    if as_json:
        heading = {key: about[key] for key in ("title", "engine", "seed")}
        return print_json(heading | {"runs": runs, "time": end, "time_units": unit, "results": endings})
    when = str(results.date.values[-1])[:10] if "date" in results.coords else f"{number(end)} {unit}"
    details = [f"{about['engine']} engine", f"at {when}"] if unit else []
    details += [f"{runs:,} runs"] * (runs > 1) + [f"seed {about['seed']}"] * (
        about["engine"] not in ("ode", "discrete")
    )
    print(printable(about["title"]), ", ".join(details), sep="\n", end="\n\n" if details else "\n")
    rows = []
    for entry in endings:
        cell = f"[{', '.join(entry['cell'].values())}]" if entry["cell"] else ""
        name = f"{entry['name']}{cell}{' (whole run)' * (entry['kind'] == 'flow')}"
        interval = [f"{number(entry['low'])} to {number(entry['high'])}"] * (runs > 1)
        rows.append(
            [
                entry["scenario"],
                name,
                float(entry["mean"]),
                *interval,
                entry["units"].removeprefix("1").strip(),
            ]
        )
    print_table(["scenario", "name", *(["mean", "95% of runs"] if runs > 1 else ["value"]), "unit"], rows)
    return None
