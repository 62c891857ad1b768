"""The report's first section: which scenario to choose, and why."""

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
from epiloom.report.blocks import Bullets, Folded, Pictures, Section, Table, Text, Tiles
from epiloom.report.figures import FIGURE_SIZE, picture
from epiloom.report.run_analyses import Analyses
from epiloom.report.wording import as_sentence, number, percentage, quoted_list, rounded

_VERDICTS = {
    "cheapest": "Cheapest",
    "frontier": "Efficient",
    "dominated": "Ruled out: another gives as much health for no more money",
    "extended": "Ruled out: a mix of two others does better",
}


def decision_section(analyses: Analyses, cautions: list[str]) -> Section:
    """Return the section on the decision, or on the results alone if the spec has no costs and health."""
    warnings: list[Any] = [Bullets(cautions, "cautions")] if cautions else []
    if notes := analyses.runner.notes(analyses.outcomes, []):
        warnings.insert(0, Text(" ".join(map(as_sentence, notes))))
    if accepted := analyses.model.accepted:
        rows = [[code, catalogue()[code]["title"], reason] for code, reason in accepted.items()]
        caption = "Warnings that the model's author has accepted"
        warnings.append(Table(caption, ["Code", "Warning", "Reason"], rows))
    if analyses.cea is None:
        explanation = "This model does not weigh costs against health, so it gives results and no decision."
        return Section("results", "The results", [Text(explanation), *warnings, *_output_table(analyses)])
    cea, decision, outcomes = analyses.cea, analyses.decision, analyses.outcomes
    cost, health = analyses.cost_and_health(decision)
    if len(decision) == 1:
        alone = Text(f"There is one scenario, “{decision[0]}”, so there is nothing to choose.", "lead")
        return Section("decision", "The decision", [alone, *warnings, *_output_table(analyses)])
    units = outcomes.currency, outcomes.health_unit
    drawing = plots.frontier(cost, health, decision[0], *units, style.new_figure(*FIGURE_SIZE))
    caption = "Further right is more health, and higher is more money. The line joins the efficient choices."
    others = [_ranking_table(analyses, names) for names in cea.decisions.values() if names != decision]
    blocks = [
        *_recommendation(analyses, efficient_scenarios(cost, health)),
        *warnings,
        _ranking_table(analyses, decision),
        Text(" ".join(_glossary(analyses)), "small"),
        Pictures([picture(drawing, caption)]),
        *_output_table(analyses),
    ]
    if others:
        blocks.append(Folded("The model's other scenarios, each ranked with its own comparator", others))
    return Section("decision", "The decision", blocks)


def _recommendation(analyses: Analyses, efficient: pd.DataFrame) -> Iterator[Any]:
    """Yield the blocks that name the best scenario, give its headline numbers, and say how certain the choice is."""
    outcomes, decision, wtp = analyses.outcomes, analyses.decision, analyses.wtp
    unit = f"{outcomes.currency} per {outcomes.health_unit}"
    steps = _best_by_wtp(efficient)
    if wtp is not None:
        chosen = best_scenarios(efficient["cost"], efficient["effect"], wtp)
        when = f"at a willingness to pay of {number(wtp, 6)} {unit}"
    elif len(steps) == 1:
        chosen, when = steps[0][1], "at any willingness to pay: no other costs less or gives more health"
    else:
        icer, chosen = steps[-1]
        when = f"if the willingness to pay is above {number(icer)} {unit}"
    verb = "is the best choice" if len(chosen) == 1 else "are equally the best choice"
    excluded = _better_excluded(analyses)
    only = f"Between {quoted_list(decision)} alone, " if excluded else ""
    yield Text(f"{only}{quoted_list(chosen)} {verb} {when}.", "lead")
    rest = len(analyses.runner.scenarios) - len(decision)
    aside = f" The model's {rest} other scenarios are not part of this choice; they are ranked below."
    yield Text(f"The choice is between {quoted_list(decision)}.{aside if rest else ''}{excluded}")
    subject = next(name for name in (*chosen, *efficient.index, *decision) if name != decision[0])
    yield Text(f"“{subject}” against “{decision[0]}”", "heading")
    yield Tiles(list(_headline_numbers(analyses, subject)))
    points = []
    if len(steps) > 1:
        below = [f"{quoted_list(steps[0][1])} below {number(steps[1][0])} {unit}"]
        above = [f"{quoted_list(names)} from {number(icer)}" for icer, names in steps[1:]]
        points.append(f"The best choice by willingness to pay: {'; '.join(below + above)}.")
    if analyses.runner.runs > 1:
        points.append(_monte_carlo_note(analyses, subject))
    points += _uncertainty_notes(analyses, chosen[0])
    if points:
        yield Bullets(points)


def _best_by_wtp(efficient: pd.DataFrame) -> list[tuple[float, list[str]]]:
    """Return each willingness to pay at which the best choice changes, from 0, with the best scenarios above it.

    A scenario that lies on the straight line between two others is never among them.
    """
    starts = [0.0]
    for icer in sorted(efficient["icer"].dropna()):
        # ICERs along one line differ by rounding, which the subtraction of large totals magnifies.
        starts += [] if math.isclose(icer, starts[-1], rel_tol=1e-9) else [icer]
    ends = [*starts[1:], 3 * starts[-1]]
    return [
        (start, best_scenarios(efficient["cost"], efficient["effect"], (start + end) / 2))
        for start, end in zip(starts, ends, strict=True)
    ]


def _better_excluded(analyses: Analyses) -> str:
    """Return a sentence that names better scenarios outside the page's decision, or "" if there is none.

    A large decision is cut to two scenarios, and the best of those must not be mistaken for the best of all.
    """
    cea, decision = analyses.cea, analyses.decision
    assert cea is not None
    names = cea.decisions[decision[0]]
    efficient = efficient_scenarios(*analyses.cost_and_health(names))
    if analyses.wtp is None:
        better = [name for name in efficient.index if name not in decision]
        phrase = "the efficient choices include"
    else:
        best = best_scenarios(efficient["cost"], efficient["effect"], analyses.wtp)
        better, phrase = [] if set(best) & set(decision) else best, "the best is"
    if not better:
        return ""
    among = f"Among all {len(names) - 1} that are compared with “{decision[0]}”"
    return f" {among}, {phrase} {quoted_list(better)}. The option --scenario chooses which to compare."


def _headline_numbers(analyses: Analyses, subject: str) -> Iterator[tuple[str, str]]:
    """Yield the health gained, the incremental cost and any ICER of the scenario `subject`, each with its caption."""
    outcomes, comparator = analyses.outcomes, analyses.decision[0]
    row: Any = economics.pairwise(*analyses.cost_and_health([comparator, subject]), comparator).loc[subject]
    cost, health = row["incremental_cost"], row["incremental_effect"]
    lost = outcomes.health_lost.replace(" ", "s ")
    yield rounded(abs(health)), outcomes.health_units if health >= 0 else lost
    yield rounded(abs(cost)), f"{outcomes.currency} {'more spent' if cost >= 0 else 'saved'}"
    if row["status"] == "costlier":
        yield number(row["icer"]), f"{outcomes.currency} per {outcomes.health_unit}"
    elif row["status"] == "cheaper":
        yield number(row["icer"]), f"{outcomes.currency} saved per {outcomes.health_lost}"


def _monte_carlo_note(analyses: Analyses, subject: str) -> str:
    """Return sentences on the Monte Carlo standard errors of the headline numbers, for a random engine."""
    outcomes, runs = analyses.outcomes.run_by_run(), analyses.runner.runs
    cost, health = (
        rounded((table[subject] - table[analyses.decision[0]]).std() / math.sqrt(runs))
        for table in (outcomes.table("cost"), outcomes.health())
    )
    return (
        f"These are means of {runs:,} random runs. There is a Monte Carlo standard error of {health} in the "
        f"{outcomes.health_units}, and of {cost} {outcomes.currency} in the cost."
    )


def _uncertainty_notes(analyses: Analyses, chosen: str) -> Iterator[str]:
    """Yield sentences on how certain it is that `chosen` is the best, from the probabilistic and one-way analyses."""
    wtp, psa, dsa = analyses.wtp, analyses.psa, analyses.dsa
    if wtp is not None and psa is not None:
        # The inputs are named, so that a few drawn ones are not mistaken for all the uncertainty.
        drawn = [
            name + (f" (except in {quoted_list(overriding)})" if overriding else "")
            for name, overriding in psa.drawn.items()
        ]
        which = ", ".join(drawn) if len(drawn) <= 6 else f"{len(drawn)} inputs"
        yield (
            f"Allowing for uncertainty in {which}, and in nothing else, “{chosen}” is the best in "
            f"{percentage(psa.ceac(wtp)[chosen])} of {psa.draws:,} draws."
            if drawn
            else "No input with a distribution affects this choice, so the draws do not show how certain it is."
        )
        losses = psa.expected_loss(wtp)
        if losses[chosen] > losses.min():
            yield f"On average over those draws, however, “{losses.idxmin()}” does better."
    if dsa is not None and dsa.best is not None:
        for switch in dsa.switches.itertuples():
            yield f"The best becomes “{switch.best}” if {switch.param} is {switch.side} {switch.shown}."
        if dsa.switches.empty:
            yield "The choice is the same at each value tried across the inputs' ranges, one input at a time."
    if psa is None and dsa is None:
        yield "This page does not say how certain that is: it has no analysis of uncertainty."


def _ranking_table(analyses: Analyses, names: list[str]) -> Table:
    """Return the cost-effectiveness table of these scenarios, the first of which is the comparator."""
    outcomes, effect = analyses.outcomes, str(analyses.model.effect)
    cost, health = analyses.cost_and_health(names)
    benefits = [
        economics.net_benefit(cost, health, wtp_value, names[0]) for wtp_value in analyses.thresholds[:3]
    ]
    # With two scenarios, the ICER on the frontier is the ICER against the comparator.
    pairs = economics.pairwise(cost, health, names[0])[["status", "icer"]].itertuples()
    against = {name: number(icer) if status == "costlier" else status for name, status, icer in pairs}
    against[names[0]] = ""
    rows = [
        [
            str(name),
            number(row["cost"]),
            number(health_gained(analyses.model, row["effect"])),
            number(row["icer"]),
            *[against[name]] * (len(names) > 2),
            *(number(benefit[name]) for benefit in benefits),
            _VERDICTS[row["status"]],
        ]
        for name, row in economics.frontier(cost, health).iterrows()
    ]
    header = ["Scenario", f"Cost ({outcomes.currency})", f"{effect.upper()}s", "ICER"]
    header += [f"ICER against {names[0]}"] * (len(names) > 2)
    header += [f"Net benefit at {number(wtp_value, 6)}" for wtp_value in analyses.thresholds[:3]]
    caption = f"“{names[0]}” and the scenarios compared with it, cheapest first"
    return Table(caption, [*header, "Verdict"], rows, range(1, len(header)))


def _glossary(analyses: Analyses) -> Iterator[str]:
    """Yield, in parts, a paragraph that explains the DALY or QALY, the ICER and net benefit."""
    outcomes = analyses.outcomes
    if analyses.model.effect == "daly":
        yield "A DALY is a year of healthy life lost, so fewer is better."
    else:
        yield "A QALY is a year of life in full health, so more is better."
    yield f"The ICER is the extra cost in {outcomes.currency} of each {outcomes.health_unit},"
    yield "against the next cheaper efficient scenario."
    if analyses.thresholds:
        yield f"Net benefit is the value of the health gained, minus the extra cost, against “{analyses.decision[0]}”."


def _output_table(analyses: Analyses) -> Iterator[Table]:
    """Yield the table of each output's final value and its change from the comparator, if there are outputs."""
    outcomes, model = analyses.outcomes, analyses.model
    hidden = {*model.weights, *(model.totals if len(analyses.decision) > 1 and analyses.cea else ())}
    names = [name for name in outcomes.values if name not in hidden]
    comparators = analyses.runner.comparators
    shown = analyses.decision if analyses.cea else list(comparators)
    rows = []
    for name in names:
        means = outcomes.table(name).iloc[0]
        row = [labelled(name, outcomes.units[name], outcomes.coverage.label(name))]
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
    if outcomes.coverage.window:
        caption = "Outputs over the window"
    if analyses.runner.runs > 1:
        caption += f", as means of {analyses.runner.runs:,} runs"
    if rows:
        yield Table.of_numbers(caption, header, rows)
