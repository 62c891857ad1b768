"""The command `epiloom fit`: calibration to observations."""

import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from epiloom.cli import options, results
from epiloom.cli.app import app
from epiloom.cli.output import note, number, print_lines, print_results, print_table, print_text
from epiloom.compiler.common.diagnostics import printable

if TYPE_CHECKING:
    from epiloom.inference.posterior import Fit

#: What is added to the name given by `--plot`, for each figure in order.
_FIGURES = ("data", "traces", "priors")
#: The attributes of a fit that `--json` gives if the fit has them.
_OPTIONAL_KEYS = (
    "until",
    "particles",
    "log_likelihood_sd",
    "divergences",
    "at_max_tree_depth",
    "bfmi",
    "pareto_k",
)

Scenario = Annotated[str | None, Option(metavar="NAME", help="The scenario to fit, if the spec has several.")]
Method = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="ensemble, nuts, laplace or particle. Default: Epiloom chooses one, and says which.",
    ),
]
Until = Annotated[
    str | None, Option(metavar="DATE", help="Use no data after this date, or after a time such as 70.")
]
Known = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="A param whose table was known in advance, so its later rows are used."),
]
Steps = Annotated[
    int,
    Option(metavar="N", min=10, help="The most steps after the warm-up. The fit stops once it converges."),
]
Walkers = Annotated[
    int | None,
    Option(metavar="N", min=8, help="Walkers of the ensemble. Default: 16, or more for many params."),
]
Chains = Annotated[
    int | None, Option(metavar="N", min=2, help="Chains of nuts (default 8) or of particle (default 4).")
]
Starts = Annotated[int, Option(metavar="N", min=1, help="Separate searches for the mode.")]
Particles = Annotated[
    int | None,
    Option(
        metavar="N", min=2, help="Particles of the filter, for a random model. Default: as many as it needs."
    ),
]
Out = Annotated[
    Path | None, Option(metavar="FILE", help="The posterior's file (.nc). Default: SPEC-posterior.nc.")
]
Plot = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="For fit.png, draw fit-data.png, fit-traces.png, fit-priors.png and other checks.",
    ),
]
Restart = Annotated[bool, Option("--restart", help="Start again, ignoring a saved unfinished fit.")]


@app.command()
def fit(
    spec: options.Spec,
    scenario: Scenario = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    seed: options.Seed = 0,
    until: Until = None,
    known: Known = None,
    method: Method = None,
    steps: Steps = 5000,
    walkers: Walkers = None,
    chains: Chains = None,
    starts: Starts = 4,
    particles: Particles = None,
    restart: Restart = False,
    threads: options.Threads = None,
    json: options.Json = False,
    out: Out = None,
    plot: Plot = None,
    strict: options.Strict = False,
) -> None:
    """Fit a spec's params to its observations, and save the posterior.

    If the fit is interrupted, the same command resumes it.
    """
    from epiloom.runtime.results.atomic_write import check_destination

    params = options.parse_settings(set_)
    model = options.load(spec, data)
    out = check_destination(out or _default_out(Path(spec).stem), (".nc",))
    results.check_destinations(model, None, plot)
    figure_paths = [check_destination(plot.with_stem(f"{plot.stem}-{name}")) for name in _FIGURES if plot]
    try:
        result = model.fit(
            seed,
            scenario=scenario,
            engine=engine,
            params=params,
            until=until,
            known=options.parse_names(known),
            method=method,
            steps=steps,
            walkers=walkers,
            chains=chains,
            starts=starts,
            particles=particles,
            checkpoint=_checkpoint_path(out),
            restart=restart,
            threads=threads,
        )
    except KeyboardInterrupt:
        if _checkpoint_path(out).exists():
            note(printable(f"The fit's state is in {_checkpoint_path(out)}. The same command resumes it."))
        raise
    with results.continue_if_locked(out) as saved:
        result.save(out)
    can_continue = not result.converged and result.about["steps"] >= steps
    if not can_continue:
        _checkpoint_path(out).unlink(missing_ok=True)
    if json:
        _print_json(result, saved.path)
    else:
        _print_text(result)
    more = " The same command with more --steps takes the fit further." if can_continue else ""
    note(printable(f"The posterior is in {saved.path}.{more}"))
    if plot is not None:
        from epiloom.inference.check_plots import check_figures
        from epiloom.inference.plots import fit_figures

        for path, figure in zip(figure_paths, fit_figures(result).values(), strict=True):
            results.save_plot(figure, path)
        for word, (_, figure) in check_figures(result).items():
            results.save_plot(figure, plot.with_stem(f"{plot.stem}-{word}"))


def _checkpoint_path(out: Path) -> Path:
    """Return the path of the checkpoint file that belongs to a posterior's file."""
    return out.with_name(f"{out.name}.state")


def _default_out(stem: str) -> Path:
    """Return the first default name for the posterior's file that is unused, or that belongs to an unfinished fit.

    The user did not choose this name, so it must not replace a finished fit.
    """
    suffixes = itertools.chain([""], (f"-{count}" for count in itertools.count(2)))
    paths = (Path(f"{stem}-posterior{suffix}.nc") for suffix in suffixes)
    return next(path for path in paths if not os.path.lexists(path) or _checkpoint_path(path).exists())


def _print_json(result: "Fit", out: Path) -> None:
    """Print the summary of a fit as JSON. `out` is the file of its posterior."""
    keys: tuple[str, ...] = (
        "title",
        "engine",
        "seed",
        "walkers",
        "warm_up_steps",
        "steps",
        "model_runs",
        "faults",
    )
    keys += ("method", "method_reason")
    rows = result.summary.rename(columns={"2.5%": "low", "97.5%": "high", "unit": "units"}).reset_index()
    heading = {key: result.about[key] for key in keys}
    heading |= {key: result.about[key] for key in _OPTIONAL_KEYS if key in result.about}
    heading |= {"converged": result.converged, "posterior": str(out)}
    print_results(heading | {"params": rows.to_dict("records")})


def _describe_sampling(about: Mapping[str, Any]) -> str:
    """Return how much sampling a fit did, with its method's own diagnostic."""
    if about["method"] == "laplace":
        return f"{about['steps']:,} draws, Pareto k {about['pareto_k']:.2f}"
    text = f"{about['walkers']} {'walkers' if about['method'] == 'ensemble' else 'chains'}, {about['steps']:,} steps"
    return f"{text}, {about['divergences']:,} divergences" if "divergences" in about else text


def _print_text(result: "Fit") -> None:
    """Print whether the fit converged, and each param's median, 95% interval and convergence diagnostics."""
    about, summary = result.about, result.summary
    print_lines(about["title"] + (f" (data up to {about['until']})" if "until" in about else ""))
    reason = f", because {about['method_reason']}" if about["method_reason"] else ""
    print_text(f"Method: {about['method']}{reason}")
    if "particles" in about:
        sd = f"{about['log_likelihood_sd']:.2g}"
        print_text(
            f"Filter: {about['particles']:,} particles, which estimate the log-likelihood with an sd of {sd}"
        )
    print_text(
        f"{'Converged' if result.converged else 'NOT CONVERGED'}: {_describe_sampling(about)}, "
        f"{about['model_runs']:,} runs of the {about['engine']} engine, "
        f"{about['faults']:,} faults, seed {about['seed']}\n"
    )
    table = []
    for name, row in summary.iterrows():
        figures, unit = [number(row[title]) for title in ("median", "2.5%", "97.5%")], row["unit"]
        if result.draws[name].dtype.kind == "M":
            dates = result.draws[name].quantile([0.5, 0.025, 0.975])
            figures, unit = [str(date)[:10] for date in dates], ""
        checks = [f"{row.r_hat:.3f}", f"{min(row.ess_bulk, row.ess_tail):,.0f}"]
        checks = ["" if text == "nan" else text for text in checks]
        table.append([name, figures[0], " to ".join(figures[1:]), unit.removeprefix("1 "), *checks])
    print_table(["param", "median", "95% interval", "unit", "R-hat", "effective draws"], table, (1, 4, 5))
