"""Builds the report: runs the analyses, lays out the sections, and writes the page."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import jinja2

from epiloom.analysis.options import RunOptions
from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomWarning
from epiloom.compiler.common.shell import command_text
from epiloom.compiler.syntax.loader import bundled_specs
from epiloom.economics.validate import thresholds
from epiloom.report import section_inputs, section_results
from epiloom.report.blocks import Pictures, Section, Text
from epiloom.report.figures import picture
from epiloom.report.run_analyses import Analyses, run_analyses
from epiloom.report.section_decision import decision_section
from epiloom.report.wording import as_sentence
from epiloom.runtime.results.atomic_write import PathLike, atomic_path, check_destination
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import stand_ins

SUFFIXES = (".html", ".htm")
_MAX_NAMED = 3


def report(
    programs: Programs, options: RunOptions, path: PathLike | None, wtp: Any, draws: int | None
) -> str:
    """Run the analyses that the spec allows, and return them as one HTML page.

    The page is also written to `path`, if that is given. `wtp` is a willingness to pay or a list of them. `draws`
    is the number of draws of the probabilistic analysis, or None to choose it from the size of the model.
    """
    if path is not None:
        check_destination(path, SUFFIXES)
    wtps = [] if wtp is None else list(thresholds(wtp).unique())
    with _record_warnings() as warnings_seen:
        analyses = run_analyses(programs, options, wtps, draws)
    sections = [
        decision_section(analyses, list(_cautions(analyses, warnings_seen))),
        section_results.curves_section(analyses),
        section_results.costs_section(analyses),
        section_results.uncertainty_section(analyses),
        None if options.posterior is None else _fit_section(options.posterior),
        section_inputs.structure_section(analyses),
        section_inputs.inputs_section(analyses),
        section_inputs.reproduction_section(analyses, _reproducing_command(analyses, options)),
    ]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html").render(
        title=programs.model.title, sections=[section for section in sections if section is not None]
    )
    if path is not None:
        with atomic_path(path) as temporary:
            temporary.write_text(page, "utf-8", errors="replace", newline="\n")
    return page


@contextmanager
def _record_warnings() -> Iterator[list[Diagnostic]]:
    """Record the warnings raised in the block, for the page, and then raise each one once more for the caller.

    The list that it yields is filled when the block ends.
    """
    diagnostics: list[Diagnostic] = []
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield diagnostics
    finally:
        for warning in {str(warning.message): warning for warning in caught}.values():
            if isinstance(warning.message, EpiloomWarning):
                diagnostics.append(warning.message.diagnostic)
            warnings.warn(warning.message, stacklevel=4)


def _cautions(analyses: Analyses, raised: list[Diagnostic]) -> Iterator[str]:
    """Yield the cautions for the top of the page: the stand-in inputs, and the warnings of the spec and the
    analyses.
    """
    reasons = stand_ins(analyses.model, analyses.runner.request.params)
    if len(reasons) > _MAX_NAMED:
        first = ", ".join(list(reasons)[:_MAX_NAMED])
        yield f"{len(reasons)} inputs are stand-ins, not real data, such as {first}. See “Every input”."
    else:
        yield from (f"The input {name} is a stand-in: {why.rstrip('.')}." for name, why in reasons.items())
    for diagnostic in dict.fromkeys([*analyses.model.warnings, *raised]):
        if diagnostic.severity == "warning":
            yield as_sentence(diagnostic.message)


def _fit_section(posterior: Any) -> Section:
    """Return the section with the figures of a fit."""
    from epiloom.inference.check_plots import check_figures
    from epiloom.inference.plots import fit_figures

    introduction = (
        "Some inputs were fitted to data. The base case takes the joint draw from that fit which is nearest "
        "to its medians, and the analysis of uncertainty takes many."
    )
    figures = [*fit_figures(posterior).items(), *check_figures(posterior).values()]
    pictures = [picture(figure, title) for title, figure in figures]
    return Section("fit", "The fit to data", [Text(introduction), *(Pictures([image]) for image in pictures)])


def _reproducing_command(analyses: Analyses, options: RunOptions) -> str:
    """Return the `epiloom report` command that makes the same page, with a comment on settings that it cannot
    express.
    """
    runner, model, posterior = analyses.runner, analyses.model, options.posterior
    source = model.sources[0]
    bundled = {path.resolve(): name for name, path in bundled_specs().items()}
    spec = bundled.get(source.path.resolve(), source.name) if source.path else "SPEC.epi"
    no_draws = 0 if analyses.has_distributions else None
    flags: list[tuple[str, Any]] = [
        ("data", model.scope.files.data),
        *(("scenario", name) for name in (runner.scenarios if options.scenarios is not None else ())),
        ("against", runner.against),
        ("costs", runner.lines and ",".join(runner.lines)),
        ("engine", options.engine),
        *(("wtp", f"{wtp_value:.15g}") for wtp_value in analyses.thresholds),
        ("draws", analyses.psa.draws if analyses.psa else no_draws),
        ("runs", options.runs),
        ("seed", runner.request.settings.seed),
    ]
    in_python = [name for name in ("rtol", "atol") if getattr(options, name) != getattr(RunOptions, name)]
    for name, value in (options.params or {}).items():
        if isinstance(value, str | Real) and "[" not in name:
            flags.append(("set", f"{name}={value}"))
        else:
            in_python.append(name)
    if posterior is not None:
        flags.append(("posterior", posterior if isinstance(posterior, str | os.PathLike) else "FIT.nc"))
    words = [word for option, value in flags if value is not None for word in (f"--{option}", str(value))]
    comment = f"\n# Also set from Python, which the command cannot show: {', '.join(in_python)}"
    return command_text(["epiloom", "report", spec, *words]) + comment * bool(in_python)
