"""The report's sections on outputs over time, costs and uncertainty."""

from collections.abc import Iterator
from typing import Any

from epiloom import plots
from epiloom.analysis.dsa import DSAResult
from epiloom.analysis.psa import PSAResult
from epiloom.economics.evppi_regression import MIN_EVPPI_DRAWS
from epiloom.report.blocks import Folded, Pictures, Section, Table, Text, footnotes
from epiloom.report.figures import FIGURE_SIZE, picture
from epiloom.report.run_analyses import Analyses
from epiloom.report.wording import number, percentage, rounded

_MAX_CURVES = 16
_MAX_BARS = 12
_FEW_DRAWS = 500
_CAPTIONS = {
    "plane": "Each small mark is one draw of the inputs. The wider the cloud, the less certain the result.",
    "acceptability": "The share of draws in which each scenario is the best choice.",
    "loss": "What is lost on average by choosing a scenario, where another turns out to be better.",
    "information": "The most that it is worth paying to remove the uncertainty, in all inputs or in one.",
}


def curves_section(analyses: Analyses) -> Section | None:
    """Return the section with a plot of each output over time, or None for a spec without `time`."""
    model, psa = analyses.model, analyses.psa
    if model.timeline is None:
        return None
    results, of = analyses.curves, "runs"
    if psa is not None and psa.has_curves:
        results, of = psa.curves, "draws"
    names = [str(name) for name in results.data_vars if name not in model.weights]
    pictures = []
    for name in names[:_MAX_CURVES]:
        description = results[name].attrs["description"]
        if name in model.totals:
            is_discounted = analyses.is_discounted("cost" if name == "cost" else "health")
            description = "the running total" + ", discounted" * is_discounted
        drawing = plots.curves(results[[name]], of, FIGURE_SIZE)
        pictures.append(picture(drawing, f"{name}: {description}" if description else name))
    blocks: list[Any] = [Pictures(pictures)]
    if (count := results.sizes["run"]) > 1:
        source = "draws of the inputs" if of == "draws" else "runs, which differ by chance alone"
        text = f"Each line is the mean of {count:,} {source}, and its band holds 95% of them."
        blocks.insert(0, Text(text))
    if analyses.outcomes.coverage.window:
        text = "Outputs are drawn for the whole run, but costs and health only count in the window."
        blocks.append(Text(text, "small"))
    if len(names) > _MAX_CURVES:
        blocks.append(Text(f"Not drawn: {', '.join(names[_MAX_CURVES:])}.", "small"))
    return Section("curves", "Over time", blocks)


def costs_section(analyses: Analyses) -> Section | None:
    """Return the section on cost by line and by year, or None for a spec without costs and health."""
    if analyses.cea is None:
        return None
    model, decision, currency = analyses.model, analyses.decision, analyses.outcomes.currency
    lines = analyses.cea.lines.loc[decision]
    rows = [[name, *map(number, lines[name]), model.weights[name].description] for name in lines.columns]
    rows.append(["Total", *map(number, lines.sum(axis=1)), ""])
    discounted = ", discounted" * analyses.is_discounted("cost")
    caption = f"Cost by line ({currency}{discounted})"
    blocks: list[Any] = [Table.described(caption, ["Line", *decision], rows, range(1, len(decision) + 1))]
    if analyses.years is not None:
        total, impact = (analyses.years.iloc[:, at].unstack("scenario") for at in (-2, -1))
        header = ["Year", *decision, *(f"{name} less {decision[0]}" for name in decision[1:])]
        rows = [
            [str(year), *map(number, total.loc[year, decision]), *map(number, impact.loc[year, decision[1:]])]
            for year in total.index
        ]
        table = Table.of_numbers(f"Budget impact: cost by year ({currency}, not discounted)", header, rows)
        blocks.append(table.folded_if_long(f"Cost in each of {len(rows)} years"))
        blocks += footnotes(analyses.years.attrs["notes"])
    return Section("costs", "Costs", blocks)


def uncertainty_section(analyses: Analyses) -> Section:
    """Return the section with the one-way and probabilistic analyses, or the reason why either is missing."""
    blocks: list[Any] = [Text("One input at a time", "heading")]
    params = analyses.model.params.values()
    if analyses.dsa is not None:
        blocks += _dsa_blocks(analyses.dsa)
    else:
        reason = "No input has a range"
        if any(param.range for param in params):
            reason = "No input that has a range can move in these scenarios"
        blocks.append(Text(f"{reason}, so there is no one-way analysis."))
    blocks.append(Text("All inputs together", "heading"))
    if analyses.psa is not None:
        blocks += _psa_blocks(analyses, analyses.psa)
    else:
        reason = "No input has a distribution to draw from"
        if analyses.has_distributions:
            reason = "No draws were asked for"
        elif any(param.distribution for param in params):
            reason = "Every input that has a distribution was set"
        blocks.append(Text(f"{reason}, so there is no probabilistic analysis."))
    return Section("uncertainty", "How sure is it?", blocks)


def _dsa_blocks(result: DSAResult) -> Iterator[Any]:
    """Yield the blocks of the one-way analysis: a summary, the tornado diagram and a table."""
    table, written = result.table, result.written()
    first = table.iloc[0]
    subject = f"“{result.scenario}”" + (f" against “{result.against}”" if result.against else "")
    text = f"Each input that has a range was set to its bounds. The result is {result.label}, for {subject}. "
    if first["swing"] > 0:
        text += (
            f"It is {rounded(result.base)} in the base case, and {table.index[0]} moves it most: "
            f"to {rounded(first['low'])} at its low bound and {rounded(first['high'])} at its high bound."
        )
    else:
        text += "None of them moves it."
    yield Text(text)
    yield from footnotes(result.left_out)
    caption = "The longer the bar, the more that input matters."
    yield Pictures([picture(result.plot(_MAX_BARS, FIGURE_SIZE[0] + 0.6), caption)])
    results = table[["low", "high"]]
    rows = [[name, *written.loc[name], *map(number, results.loc[name])] for name in table.index]
    header = ["Input", "Value", "Low", "High", "Result at low", "Result at high"]
    yield Folded("Every input's bounds and results", [Table.of_numbers(result.label, header, rows)])


def _psa_blocks(analyses: Analyses, result: PSAResult) -> Iterator[Any]:
    """Yield the blocks of the probabilistic analysis: intervals, figures, acceptability and the value of
    information.
    """
    text = (
        f"The model was run on {result.draws:,} draws of its uncertain inputs, the same for every scenario."
    )
    if result.study.runs > 1:
        text += f" Each draw's result is the mean of {result.study.runs:,} runs, to average out chance."
    if result.draws < _FEW_DRAWS:
        text += " With so few draws, the intervals and probabilities are rough."
    yield Text(text + " Inputs without a distribution, and the model's structure, are taken as certain.")
    yield from footnotes(result.left_out)
    yield from _interval_tables(analyses, result)
    if analyses.cea is None or len(analyses.decision) == 1:
        return
    (analysis,) = result.decisions.values()
    outcomes, wtps = analyses.outcomes, result.thresholds(analyses.thresholds or None)
    settings = wtps, analyses.wtp, outcomes.currency, outcomes.health_unit, FIGURE_SIZE
    figures = (plots.decision_sheet(analysis, [kind], *settings) for kind in _CAPTIONS)
    yield Pictures(list(map(picture, figures, _CAPTIONS.values())))
    listed = analyses.thresholds or result.thresholds(steps=6)
    probabilities, errors = analysis.ceac(listed), analysis.ceac_error(listed)
    evpi, evpi_errors = analysis.evpi(listed), analysis.evpi_error(listed)
    rows = [
        [
            number(wtp_value, 6),
            *(
                _percent_with_error(probabilities.at[wtp_value, name], errors.at[wtp_value, name])
                for name in analyses.decision
            ),
            _with_error(evpi[wtp_value], evpi_errors[wtp_value]),
        ]
        for wtp_value in listed
    ]
    header = ["Willingness to pay", *analyses.decision, f"Value of perfect information ({outcomes.currency})"]
    yield Table.of_numbers("The probability of being the best choice", header, rows)
    wtp_value = analyses.wtp if analyses.wtp is not None else evpi.idxmax()
    if result.draws >= MIN_EVPPI_DRAWS and not analysis.params.empty and evpi[wtp_value] > 0:
        evppi = analysis.evppi(wtp_value).sort_values("evppi", ascending=False, kind="stable").head(5)
        rows = [[name, _with_error(value, error)] for name, value, error in evppi.itertuples() if value > 0]
        caption = f"The inputs most worth knowing exactly, at a willingness to pay of {number(wtp_value, 6)}"
        if rows:
            yield Table(caption, ["Input", f"Value of knowing it ({outcomes.currency})"], rows, [1])
    yield Text("± gives the standard error that comes from the limited number of draws.", "small")


def _percent_with_error(value: float, error: float) -> str:
    """Format a probability as a percentage, with its standard error."""
    return percentage(value) + (f" ± {error:.1%}" if error > 0 else "")


def _with_error(value: float, error: float) -> str:
    """Format a number with its standard error."""
    return rounded(value) + (f" ± {rounded(float(f'{error:.2g}'))}" if error > 0 else "")


def _interval_tables(analyses: Analyses, result: PSAResult) -> Iterator[Table]:
    """Yield each scenario's table of intervals: of its differences if there is a decision, or else of its own
    results.
    """
    extra = result.rising
    table: Any = result.intervals(wtp=analyses.wtp, extra=extra)[["mean", "median", "low", "high"]]
    is_decision = analyses.cea is not None and len(analyses.decision) > 1
    for scenario, comparator in result.study.comparators.items():
        rows = []
        for _, name, measure in result.endings.amounts({scenario: comparator}, analyses.wtp, extra):
            if measure.is_relative == is_decision:
                mean, median, low, high = map(rounded, table.loc[(scenario, name)])
                rows.append([measure.label, mean, f"{low} to {high}", median])
        caption = f"“{scenario}”" + f" against “{comparator}”" * is_decision + ", over the draws"
        if rows:
            yield Table.of_numbers(caption, ["Result", "Mean", "95% of draws", "Median"], rows)
