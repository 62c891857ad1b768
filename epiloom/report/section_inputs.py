"""The report's sections on the model itself: its structure, its inputs, and how to make the page again."""

import itertools
import json
import platform
import re
from collections.abc import Iterator
from typing import Any

from epiloom.compiler.diagram import svg
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.overrides import Values
from epiloom.compiler.syntax import ast
from epiloom.report.blocks import (
    Entries,
    Entry,
    Folded,
    Picture,
    Pictures,
    Section,
    Table,
    Text,
    described_table,
    folded_if_long,
)
from epiloom.report.figures import embedded
from epiloom.report.run_analyses import Evidence
from epiloom.report.wording import in_words, prose
from epiloom.runtime.results.dataset import version
from epiloom.runtime.simulation import param_display as cells
from epiloom.runtime.simulation.discounting import percent
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.request import stand_ins
from epiloom.runtime.simulation.scenario_inputs import scenario_params

_MOST_OPEN_CELLS = 12
_MOST_CELLS = 2000


def structure(evidence: Evidence) -> Section:
    model, study = evidence.model, evidence.study
    blocks: list[Any] = []
    if model.states:
        grid = Simulation(study.programs, study.request).grid
        start, end = (grid.describe(time).removeprefix("t = ") for time in (grid.start, grid.end))
        engine = study.request.engine
        blocks.append(Text(f"The model runs from {start} to {end}, as {ENGINES[engine].description}."))
        drawing = svg(model)
        found = re.search(r'width="(\d+)"', drawing)
        least = round(0.7 * int(found[1])) if found else 0
        caption = "Boxes are the states that people can be in, and arrows are the ways that they move."
        blocks.append(Pictures([Picture(caption, embedded(drawing.encode()), least)]))
    else:
        blocks.append(Text("The model has no states or flows: it works from tables of counts."))
    if rows := [[axis.name, ", ".join(axis.labels)] for axis in model.axes.values() if not axis.is_primed]:
        blocks.append(Folded("Strata", [Table("How the model divides things", ["Strata", "Labels"], rows)]))
    rows = []
    for name in study.scenarios:
        scenario = model.scenarios[name]
        changes = [f"{key} = {value.span.text if value.span else '…'}" for key, value in scenario.overrides]
        rows.append([name, "; ".join(changes) or "nothing", scenario.description])
    table = described_table("Scenarios", ["Scenario", "What it changes"], rows)
    blocks.append(folded_if_long(table, f"The {len(rows)} scenarios"))
    if rows := [
        [name, weight.kind, weight.span.text.partition(":")[2].strip(), weight.description]
        for name, weight in model.weights.items()
    ]:
        blocks.append(described_table("How costs and health are counted", ["Line", "Kind", "Rule"], rows))
        blocks.append(Text(" ".join(_discounting(evidence)), "small"))
    return Section("model", "The model", blocks)


def _discounting(evidence: Evidence) -> Iterator[str]:
    """Sentences on what is discounted in the page's decision, and on what counts."""
    model, own = evidence.model, evidence.discounting()
    lines = model.weights.values()
    for kind, subject in (("cost", "Costs are"), ("health", "Health is")):
        if not any((line.kind == "cost") == (kind == "cost") for line in lines):
            continue
        rates = {name: evidence.discounting(name).rate(kind) for name in evidence.focus}
        if len(set(rates.values())) > 1:
            each = ", ".join(f"{percent(rate)} a year in “{name}”" for name, rate in rates.items())
            yield f"{subject} discounted at {each}."
        elif own.rate(kind):
            yield f"{subject} discounted at {percent(own.rate(kind))} a year, from when each amount is counted."
        else:
            yield f"{subject} not discounted for when each amount is counted."
    if names := [line.name for line in lines if own.annuities(line)]:
        yield f"In {in_words(names)}, a span of years is discounted to its own start."
    spans = (each for name in evidence.focus for each in evidence.discounting(name).undiscounted_spans())
    if names := list(dict.fromkeys(each.line.name for each in spans)):
        yield f"The years in {in_words(names)} count as given: they are not discounted over their span here."
    at_once = [line for line in lines if line.form == "lump" and line.at is None]
    if names := [line.name for line in at_once if own.rate("cost" if line.kind == "cost" else "health")]:
        yield f"Discounting does not change {in_words(names)}, counted once at the start."
    yield from map(prose, evidence.study.notes(evidence.endings, []))


def inputs(evidence: Evidence) -> Section:
    model, study = evidence.model, evidence.study
    values = study.base
    changing, reasons = scenario_params("", values, values).changing, stand_ins(model, study.request.params)
    entries = []
    for name, param in model.params.items():
        listed = [] if name in changing else _cells(evidence, param, values)
        facts = list(_facts(evidence, param, values, listed))
        if name in reasons:
            facts.append(("Stand-in", reasons[name]))
        more = listed if _MOST_OPEN_CELLS < len(listed) <= _MOST_CELLS else []
        entries.append(Entry(name, param.description, facts, more))
    words = "These are the values before any scenario changes them."
    introduction = Text(words if entries else "The model has no params.")
    return Section("inputs", "Every input", [introduction, Entries(entries)])


def _cells(evidence: Evidence, param: Definition, values: Values) -> list[str]:
    found = cells.worked_out(values, values[param.name], param)[0]
    if (found == found[0]).all():
        return [cells.written(evidence.model, param, found[0], 6, unit=False)]
    labels = itertools.product(*(axis.labels for axis in param.by))
    return [
        f"{', '.join(label)}: {cells.written(evidence.model, param, value, 6, unit=False)}"
        for label, value in zip(labels, found, strict=True)
    ]


def _facts(
    evidence: Evidence, param: Definition, values: Values, listed: list[str]
) -> Iterator[tuple[str, str]]:
    model, name = evidence.model, param.name
    is_set, value = name in evidence.study.request.params, values[name]
    by = ", ".join(axis.name for axis in param.by)
    if not listed:
        yield "Value", "changes over time"
    elif len(listed) <= _MOST_OPEN_CELLS:
        yield "Value", "\n".join(listed) + (f" for every {by}" if by and len(listed) == 1 else "")
    else:
        yield "Value", f"{len(listed):,} values, by {by}"
    if unit := cells.unit_of(model, param)[0]:
        yield "Unit", unit.replace("1 / ", "per ", 1) if unit.startswith("1 / ") else unit
    files = [use.path.name for use in model.tables if use.name == name and use.path]
    if name in evidence.fitted:
        yield "Source", "the fit: a central draw for the base case, and joint draws for the uncertainty"
    elif is_set:
        yield "Source", "set for this report"
    elif files:
        yield "Source", ", ".join(dict.fromkeys(files))
    elif (value.names or not listed) and value.span is not None:
        yield "Formula", value.span.brief(240)
    written = model.scope.declarations[name]
    for clause in written.clauses if isinstance(written, ast.Definition) else ():
        if isinstance(clause, ast.Range):
            yield "Range", clause.span.text.removeprefix("range").strip()
        elif isinstance(clause, ast.Distribution):
            aside = " (the fit's prior)" if name in evidence.fitted else " (not drawn, being set)" * is_set
            yield "Distribution", clause.call.span.text + aside


def reproduction(evidence: Evidence, command: str) -> Section:
    study, uncertainty = evidence.study, evidence.uncertainty
    record = study.provenance()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "matplotlib"))
    rows = [
        ["Epiloom", record["epiloom_version"]],
        ["Python", f"{platform.python_version()}, with {libraries}"],
        ["Engine", record["engine"] if evidence.model.states else "none is needed"],
        ["Seed", str(record["seed"])],
        ["Draws", f"{uncertainty.draws:,}" if uncertainty else "none"],
    ]
    for key in ("spec_sha256", "tables_sha256"):
        rows += [[name, f"SHA-256 {digest}"] for name, digest in json.loads(record[key]).items()]
    texts = [
        Folded(f"The text of {source.path.name if source.path else 'the spec'}", [Text(source.text, "code")])
        for source in evidence.model.sources
    ]
    blocks = [Text("This command makes the page again:"), Text(command, "code"), Table("", [], rows), *texts]
    return Section("reproduce", "How to reproduce it", blocks)
