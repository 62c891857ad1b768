"""Gathers the evidence, lays out the sections, and writes the page."""

import os
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import jinja2

from epiloom.analysis.options import RunOptions
from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomWarning
from epiloom.compiler.syntax.loader import bundled_specs
from epiloom.economics.validate import thresholds
from epiloom.report import section_inputs as inputs
from epiloom.report import section_results as analyses
from epiloom.report.blocks import Pictures, Section, Text
from epiloom.report.figures import picture
from epiloom.report.run_analyses import Evidence, gather
from epiloom.report.section_decision import decision
from epiloom.report.wording import prose
from epiloom.runtime.results.atomic_write import PathLike, atomic_path, check_destination
from epiloom.runtime.simulation.driver import Programs
from epiloom.runtime.simulation.request import stand_ins

SUFFIXES = (".html", ".htm")
_MOST_NAMED = 3


def report(
    programs: Programs, options: RunOptions, path: PathLike | None, wtp: Any, draws: int | None
) -> str:
    """The first of `wtp` is the one that decides. Left out, `draws` follows the model's size; 0 is none."""
    if path is not None:
        check_destination(path, SUFFIXES)
    prices = [] if wtp is None else list(thresholds(wtp).unique())
    with _noting() as noted:
        evidence = gather(programs, options, prices, draws)
    sections = [
        decision(evidence, list(_cautions(evidence, noted))),
        analyses.curves(evidence),
        analyses.costs(evidence),
        analyses.uncertainty(evidence),
        None if options.posterior is None else _fit(options.posterior),
        inputs.structure(evidence),
        inputs.inputs(evidence),
        inputs.reproduction(evidence, _command(evidence, options)),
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
            temporary.write_text(page, "utf-8", errors="replace")
    return page


@contextmanager
def _noting() -> Iterator[list[Diagnostic]]:
    """What the analyses warn of belongs on the page too. The caller still hears each warning, once."""
    noted: list[Diagnostic] = []
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield noted
    finally:
        for each in {str(each.message): each for each in caught}.values():
            if isinstance(each.message, EpiloomWarning):
                noted.append(each.message.diagnostic)
            warnings.warn(each.message, stacklevel=4)


def _cautions(evidence: Evidence, noted: list[Diagnostic]) -> Iterator[str]:
    reasons = stand_ins(evidence.model, evidence.study.request.params)
    if len(reasons) > _MOST_NAMED:
        first = ", ".join(list(reasons)[:_MOST_NAMED])
        yield f"{len(reasons)} inputs are stand-ins, not real data, such as {first}. See “Every input”."
    else:
        yield from (f"The input {name} is a stand-in: {why.rstrip('.')}." for name, why in reasons.items())
    for each in dict.fromkeys([*evidence.model.warnings, *noted]):
        if each.severity == "warning":
            yield prose(each.message)


def _fit(posterior: Any) -> Section:
    from epiloom.inference.plots import fit_figures

    words = (
        "Some inputs were fitted to data. The base case takes the joint draw from that fit which is nearest "
        "to its medians, and the analysis of uncertainty takes many."
    )
    pictures = [picture(figure, title) for title, figure in fit_figures(posterior).items()]
    return Section("fit", "The fit to data", [Text(words), *(Pictures([each]) for each in pictures)])


def _command(evidence: Evidence, options: RunOptions) -> str:
    study, model, posterior = evidence.study, evidence.model, options.posterior
    source = model.sources[0]
    bundled = {path.resolve(): name for name, path in bundled_specs().items()}
    spec = bundled.get(source.path.resolve(), source.name) if source.path else "SPEC.epi"
    no_draws = 0 if evidence.has_distributions else None
    given: list[tuple[str, Any]] = [
        ("data", model.scope.files.data),
        *(("scenario", name) for name in (study.scenarios if options.scenarios is not None else ())),
        ("against", study.against),
        ("costs", study.lines and ",".join(study.lines)),
        ("engine", options.engine),
        *(("wtp", f"{price:.15g}") for price in evidence.thresholds),
        ("draws", evidence.uncertainty.draws if evidence.uncertainty else no_draws),
        ("runs", options.runs),
        ("seed", study.request.settings.seed),
    ]
    in_python = [name for name in ("rtol", "atol") if getattr(options, name) != getattr(RunOptions, name)]
    for name, value in (options.params or {}).items():
        if isinstance(value, str | Real) and "[" not in name:
            given.append(("set", f"{name}={value}"))
        else:
            in_python.append(name)
    if posterior is not None:
        given.append(("posterior", posterior if isinstance(posterior, str | os.PathLike) else "FIT.nc"))
    words = [word for option, value in given if value is not None for word in (f"--{option}", str(value))]
    aside = f"\n# Also set from Python, which the command cannot show: {', '.join(in_python)}"
    return shlex.join(["epiloom", "report", spec, *words]) + aside * bool(in_python)
