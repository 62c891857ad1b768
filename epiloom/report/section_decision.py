"""The report's first section: what to choose, and why."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from epiloom import economics, plots
from epiloom.analysis.comparators import efficient_scenarios, health_gained
from epiloom.analysis.outcomes import labelled
from epiloom.compiler.common.diagnostics import catalogue
from epiloom.economics.icers import best_scenarios
from epiloom.plots import style
from epiloom.report.blocks import (
    Folded,
    Pictures,
    Points,
    Section,
    Table,
    Text,
    Tiles,
    number_table,
)
from epiloom.report.figures import FIGURE_SIZE, picture
from epiloom.report.run_analyses import Evidence
from epiloom.report.wording import in_words, number, prose, rounded, share

_VERDICTS = {
    "cheapest": "Cheapest",
    "frontier": "Efficient",
    "dominated": "Ruled out: another gives as much health for no more money",
    "extended": "Ruled out: a mix of two others does better",
}


def decision(evidence: Evidence, cautions: list[str]) -> Section:
    warnings: list[Any] = [Points(cautions, "cautions")] if cautions else []
    if notes := evidence.study.notes(evidence.endings, []):
        warnings.insert(0, Text(" ".join(map(prose, notes))))
    if accepted := evidence.model.accepted:
        rows = [[code, catalogue()[code]["title"], reason] for code, reason in accepted.items()]
        caption = "Warnings that the model's author has accepted"
        warnings.append(Table(caption, ["Code", "Warning", "Reason"], rows))
    if evidence.appraisal is None:
        lacking = "This model does not weigh costs against health, so it gives results and no decision."
        return Section("results", "The results", [Text(lacking), *warnings, *outcomes(evidence)])
    appraisal, focus, endings = evidence.appraisal, evidence.focus, evidence.endings
    cost, health = evidence.cost_and_health(focus)
    if len(focus) == 1:
        alone = Text(f"There is one scenario, “{focus[0]}”, so there is nothing to choose between.", "lead")
        return Section("decision", "The decision", [alone, *warnings, *outcomes(evidence)])
    units = endings.currency, endings.health_unit
    drawing = plots.frontier(cost, health, focus[0], *units, style.new_figure(*FIGURE_SIZE))
    caption = "Further right is more health, and higher is more money. The line joins the efficient choices."
    others = [_ranking(evidence, names) for names in appraisal.decisions.values() if names != focus]
    blocks = [
        *_verdict(evidence, efficient_scenarios(cost, health)),
        *warnings,
        _ranking(evidence, focus),
        Text(" ".join(_glossary(evidence)), "small"),
        Pictures([picture(drawing, caption)]),
        *outcomes(evidence),
    ]
    if others:
        blocks.append(Folded("The model's other scenarios, each ranked with its own comparator", others))
    return Section("decision", "The decision", blocks)


def _verdict(evidence: Evidence, efficient: pd.DataFrame) -> Iterator[Any]:
    endings, focus, wtp = evidence.endings, evidence.focus, evidence.wtp
    unit = f"{endings.currency} per {endings.health_unit}"
    steps = _steps(efficient)
    if wtp is not None:
        chosen = best_scenarios(efficient["cost"], efficient["effect"], wtp)
        when = f"at a willingness to pay of {number(wtp, 6)} {unit}"
    elif len(steps) == 1:
        chosen, when = steps[0][1], "at any willingness to pay: no other costs less or gives more health"
    else:
        icer, chosen = steps[-1]
        when = f"if the willingness to pay is above {number(icer)} {unit}"
    verb = "is the best choice" if len(chosen) == 1 else "are equally the best choice"
    beyond = _beyond(evidence)
    only = f"Between {in_words(focus)} alone, " if beyond else ""
    yield Text(f"{only}{in_words(chosen)} {verb} {when}.", "lead")
    rest = len(evidence.study.scenarios) - len(focus)
    aside = f" The model's {rest} other scenarios are no part of this choice; they are ranked below."
    yield Text(f"The choice is between {in_words(focus)}.{aside if rest else ''}{beyond}")
    subject = next((name for name in (*chosen, *efficient.index, *focus) if name != focus[0]), focus[1])
    yield Text(f"“{subject}” against “{focus[0]}”", "heading")
    yield Tiles(list(_tiles(evidence, subject)))
    points = []
    if len(steps) > 1:
        below = [f"{in_words(steps[0][1])} below {number(steps[1][0])} {unit}"]
        above = [f"{in_words(names)} from {number(icer)}" for icer, names in steps[1:]]
        points.append(f"The best choice by willingness to pay: {'; '.join(below + above)}.")
    if evidence.study.runs > 1:
        points.append(_chance(evidence, subject))
    points += _doubts(evidence, chosen[0])
    if points:
        yield Points(points)


def _steps(efficient: pd.DataFrame) -> list[tuple[float, list[str]]]:
    """The best scenarios from each threshold up to the next. One on the line between two others is never so."""
    starts = [0.0]
    for icer in sorted(efficient["icer"].dropna()):
        # ICERs along one line differ by rounding, which the subtraction of large totals magnifies.
        starts += [] if math.isclose(icer, starts[-1], rel_tol=1e-9) else [icer]
    ends = [*starts[1:], 3 * starts[-1]]
    return [
        (start, best_scenarios(efficient["cost"], efficient["effect"], (start + end) / 2))
        for start, end in zip(starts, ends, strict=True)
    ]


def _beyond(evidence: Evidence) -> str:
    """A decision with many rivals is cut to two, and the best of those must not pass for the best of all."""
    appraisal, focus = evidence.appraisal, evidence.focus
    assert appraisal is not None
    names = appraisal.decisions[focus[0]]
    efficient = efficient_scenarios(*evidence.cost_and_health(names))
    if evidence.wtp is None:
        better = [name for name in efficient.index if name not in focus]
        words = "the efficient choices include"
    else:
        best = best_scenarios(efficient["cost"], efficient["effect"], evidence.wtp)
        better, words = [] if set(best) & set(focus) else best, "the best is"
    if not better:
        return ""
    among = f"Among all {len(names) - 1} that are compared with “{focus[0]}”"
    return f" {among}, {words} {in_words(better)}. The option --scenario chooses the rivals."


def _tiles(evidence: Evidence, subject: str) -> Iterator[tuple[str, str]]:
    endings, comparator = evidence.endings, evidence.focus[0]
    row: Any = economics.pairwise(*evidence.cost_and_health([comparator, subject]), comparator).loc[subject]
    cost, health = row["incremental_cost"], row["incremental_effect"]
    lost = endings.health_lost.replace(" ", "s ")
    yield rounded(abs(health)), endings.health_units if health >= 0 else lost
    yield rounded(abs(cost)), f"{endings.currency} {'more spent' if cost >= 0 else 'saved'}"
    if row["status"] == "costlier":
        yield number(row["icer"]), f"{endings.currency} per {endings.health_unit}"
    elif row["status"] == "cheaper":
        yield number(row["icer"]), f"{endings.currency} saved per {endings.health_lost}"


def _chance(evidence: Evidence, subject: str) -> str:
    """How far chance alone may have moved the headline figures of a random engine."""
    endings, runs = evidence.endings.run_by_run(), evidence.study.runs
    cost, health = (
        rounded((each[subject] - each[evidence.focus[0]]).std() / math.sqrt(runs))
        for each in (endings.table("cost"), endings.health())
    )
    return (
        f"These are means of {runs:,} random runs. Chance leaves a standard error of {health} in the "
        f"{endings.health_units}, and of {cost} {endings.currency} in the cost."
    )


def _doubts(evidence: Evidence, chosen: str) -> Iterator[str]:
    wtp, uncertainty, one_way = evidence.wtp, evidence.uncertainty, evidence.one_way
    if wtp is not None and uncertainty is not None:
        # Naming them keeps a few drawn inputs from passing for all the doubt that there is.
        drawn = [
            name + (f" (except in {in_words(holders)})" if holders else "")
            for name, holders in uncertainty.drawn.items()
        ]
        which = ", ".join(drawn) if len(drawn) <= 6 else f"{len(drawn)} inputs"
        yield (
            f"Allowing for uncertainty in {which}, and in nothing else, “{chosen}” is the best in "
            f"{share(uncertainty.ceac(wtp)[chosen])} of {uncertainty.draws:,} draws."
            if drawn
            else "No input with a distribution bears on this choice, so the draws do not say how sure it is."
        )
        losses = uncertainty.expected_loss(wtp)
        if losses[chosen] > losses.min():
            yield f"On average over those draws, however, “{losses.idxmin()}” does better."
    if one_way is not None and one_way.best is not None:
        for switch in one_way.switches.itertuples():
            yield f"The best becomes “{switch.best}” if {switch.param} is {switch.side} {switch.shown}."
        if one_way.switches.empty:
            yield "The choice is the same at each value tried across the inputs' ranges, one input at a time."
    if uncertainty is None and one_way is None:
        yield "This page does not say how sure that is: it has no analysis of uncertainty."


def _ranking(evidence: Evidence, names: list[str]) -> Table:
    endings, effect = evidence.endings, str(evidence.model.effect)
    cost, health = evidence.cost_and_health(names)
    benefits = [economics.net_benefit(cost, health, price, names[0]) for price in evidence.thresholds[:3]]
    # With one rival, the ICER on the frontier is the ICER against the comparator.
    pairs = economics.pairwise(cost, health, names[0])[["status", "icer"]].itertuples()
    against = {name: number(icer) if status == "costlier" else status for name, status, icer in pairs}
    against[names[0]] = ""
    rows = [
        [
            str(name),
            number(row["cost"]),
            number(health_gained(evidence.model, row["effect"])),
            number(row["icer"]),
            *[against[name]] * (len(names) > 2),
            *(number(benefit[name]) for benefit in benefits),
            _VERDICTS[row["status"]],
        ]
        for name, row in economics.frontier(cost, health).iterrows()
    ]
    header = ["Scenario", f"Cost ({endings.currency})", f"{effect.upper()}s", "ICER"]
    header += [f"ICER against {names[0]}"] * (len(names) > 2)
    header += [f"Net benefit at {number(price, 6)}" for price in evidence.thresholds[:3]]
    caption = f"“{names[0]}” and its rivals, cheapest first"
    return Table(caption, [*header, "Verdict"], rows, range(1, len(header)))


def _glossary(evidence: Evidence) -> Iterator[str]:
    endings = evidence.endings
    if evidence.model.effect == "daly":
        yield "A DALY is a year of healthy life lost, so fewer is better."
    else:
        yield "A QALY is a year of life in full health, so more is better."
    yield f"The ICER is the extra cost in {endings.currency} of each {endings.health_unit},"
    yield "against the next cheaper efficient scenario."
    if evidence.thresholds:
        yield f"Net benefit is the worth of the health gained, less the extra cost, against “{evidence.focus[0]}”."


def outcomes(evidence: Evidence) -> Iterator[Table]:
    """Each output's final value, and how far each rival moves it."""
    endings, model = evidence.endings, evidence.model
    hidden = {*model.weights, *(model.totals if len(evidence.focus) > 1 and evidence.appraisal else ())}
    names = [name for name in endings.values if name not in hidden]
    comparators = evidence.study.comparators
    shown = evidence.focus if evidence.appraisal else list(comparators)
    rows = []
    for name in names:
        means = endings.table(name).iloc[0]
        row = [labelled(name, endings.units[name], endings.coverage.label(name))]
        for scenario in shown:
            row.append(number(means[scenario]))
            if (comparator := comparators[scenario]) is not None:
                change = means[scenario] - means[comparator]
                row.append("+" * bool(change > 0) + number(change))
        rows.append(row)
    header = ["Output"]
    for scenario in shown:
        header += [scenario, *[f"change from {comparators[scenario]}"] * bool(comparators[scenario])]
    caption = "Outputs at the end of the run" if model.timeline else "Outputs"
    if endings.coverage.window:
        caption = "Outputs over the window"
    if evidence.study.runs > 1:
        caption += f", as means of {evidence.study.runs:,} runs"
    if rows:
        yield number_table(caption, header, rows)
