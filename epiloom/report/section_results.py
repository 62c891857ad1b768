"""The report's sections on curves, costs and uncertainty."""

from collections.abc import Iterator
from typing import Any

from epiloom import plots
from epiloom.analysis.dsa import DSAResult
from epiloom.analysis.psa import PSAResult
from epiloom.economics.evppi_regression import MIN_EVPPI_DRAWS
from epiloom.report.blocks import (
    Folded,
    Pictures,
    Section,
    Table,
    Text,
    described_table,
    folded_if_long,
    footnotes,
    number_table,
)
from epiloom.report.figures import FIGURE_SIZE, picture
from epiloom.report.run_analyses import Evidence
from epiloom.report.wording import number, rounded, share

_MOST_CURVES = 16
_MOST_BARS = 12
_FEW_DRAWS = 500
_CAPTIONS = {
    "plane": "Each small mark is one draw of the inputs. The wider the cloud, the less sure the result.",
    "acceptability": "The share of draws in which each scenario is the best choice.",
    "loss": "What is lost on average by choosing a scenario, where another turns out to be better.",
    "information": "The most that it is worth paying to remove the uncertainty, in all inputs or in one.",
}


def curves(evidence: Evidence) -> Section | None:
    model, uncertainty = evidence.model, evidence.uncertainty
    if model.timeline is None:
        return None
    results, of = evidence.curves, "runs"
    if uncertainty is not None and uncertainty.has_curves:
        results, of = uncertainty.curves, "draws"
    names = [str(name) for name in results.data_vars if name not in model.weights]
    pictures = []
    for name in names[:_MOST_CURVES]:
        about = results[name].attrs["description"]
        if name in model.totals:
            is_discounted = evidence.is_discounted("cost" if name == "cost" else "health")
            about = "the running total" + ", discounted" * is_discounted
        drawing = plots.curves(results[[name]], of, FIGURE_SIZE)
        pictures.append(picture(drawing, f"{name}: {about}" if about else name))
    blocks: list[Any] = [Pictures(pictures)]
    if (count := results.sizes["run"]) > 1:
        source = "draws of the inputs" if of == "draws" else "runs, which differ by chance alone"
        words = f"Each line is the mean of {count:,} {source}, and its band holds 95% of them."
        blocks.insert(0, Text(words))
    if evidence.endings.coverage.window:
        words = "Outputs are drawn for the whole run, but costs and health only count in the window."
        blocks.append(Text(words, "small"))
    if len(names) > _MOST_CURVES:
        blocks.append(Text(f"Not drawn: {', '.join(names[_MOST_CURVES:])}.", "small"))
    return Section("curves", "Over time", blocks)


def costs(evidence: Evidence) -> Section | None:
    if evidence.appraisal is None:
        return None
    model, focus, currency = evidence.model, evidence.focus, evidence.endings.currency
    lines = evidence.appraisal.lines.loc[focus]
    rows = [[name, *map(number, lines[name]), model.weights[name].description] for name in lines.columns]
    rows.append(["Total", *map(number, lines.sum(axis=1)), ""])
    discounted = ", discounted" * evidence.is_discounted("cost")
    caption = f"Cost by line ({currency}{discounted})"
    blocks: list[Any] = [described_table(caption, ["Line", *focus], rows, range(1, len(focus) + 1))]
    if evidence.years is not None:
        total, impact = (evidence.years.iloc[:, at].unstack("scenario") for at in (-2, -1))
        header = ["Year", *focus, *(f"{name} less {focus[0]}" for name in focus[1:])]
        rows = [
            [str(year), *map(number, total.loc[year, focus]), *map(number, impact.loc[year, focus[1:]])]
            for year in total.index
        ]
        table = number_table(f"Budget impact: cost by year ({currency}, not discounted)", header, rows)
        blocks.append(folded_if_long(table, f"Cost in each of {len(rows)} years"))
        blocks += footnotes(evidence.years.attrs["notes"])
    return Section("costs", "Costs", blocks)


def uncertainty(evidence: Evidence) -> Section:
    blocks: list[Any] = [Text("One input at a time", "heading")]
    params = evidence.model.params.values()
    if evidence.one_way is not None:
        blocks += _one_way(evidence.one_way)
    else:
        reason = "No input has a range"
        if any(param.range for param in params):
            reason = "No input that has a range can move in these scenarios"
        blocks.append(Text(f"{reason}, so there is no one-way analysis."))
    blocks.append(Text("All inputs together", "heading"))
    if evidence.uncertainty is not None:
        blocks += _probabilistic(evidence, evidence.uncertainty)
    else:
        reason = "No input has a distribution to draw from"
        if evidence.has_distributions:
            reason = "No draws were asked for"
        elif any(param.distribution for param in params):
            reason = "Every input that has a distribution was set"
        blocks.append(Text(f"{reason}, so there is no probabilistic analysis."))
    return Section("uncertainty", "How sure is it?", blocks)


def _one_way(result: DSAResult) -> Iterator[Any]:
    table, written = result.table, result.written()
    first = table.iloc[0]
    subject = f"“{result.scenario}”" + (f" against “{result.against}”" if result.against else "")
    words = (
        f"Each input that has a range was moved to its ends. The result is {result.label}, for {subject}. "
    )
    if first["swing"] > 0:
        words += (
            f"It is {rounded(result.base)} in the base case, and {table.index[0]} moves it most: "
            f"to {rounded(first['low'])} at its low end and {rounded(first['high'])} at its high end."
        )
    else:
        words += "None of them moves it."
    yield Text(words)
    yield from footnotes(result.left_out)
    caption = "The longer the bar, the more that input matters."
    yield Pictures([picture(result.plot(_MOST_BARS, FIGURE_SIZE[0] + 0.6), caption)])
    results = table[["low", "high"]]
    rows = [[name, *written.loc[name], *map(number, results.loc[name])] for name in table.index]
    header = ["Input", "Value", "Low", "High", "Result at low", "Result at high"]
    yield Folded("Every input's bounds and results", [number_table(result.label, header, rows)])


def _probabilistic(evidence: Evidence, result: PSAResult) -> Iterator[Any]:
    words = (
        f"The model was run on {result.draws:,} draws of its uncertain inputs, the same for every scenario."
    )
    if result.study.runs > 1:
        words += f" Each draw's result is the mean of {result.study.runs:,} runs, to average out chance."
    if result.draws < _FEW_DRAWS:
        words += " With so few draws, the intervals and chances are rough."
    yield Text(words + " Inputs without a distribution, and the model's structure, are taken as certain.")
    yield from footnotes(result.left_out)
    yield from _intervals(evidence, result)
    if evidence.appraisal is None or len(evidence.focus) == 1:
        return
    (analysis,) = result.decisions.values()
    endings, prices = evidence.endings, result.thresholds(evidence.thresholds or None)
    settings = prices, evidence.wtp, endings.currency, endings.health_unit, FIGURE_SIZE
    figures = {
        caption: plots.decision_sheet(analysis, [kind], *settings) for kind, caption in _CAPTIONS.items()
    }
    yield Pictures([picture(figure, caption) for caption, figure in figures.items()])
    listed = evidence.thresholds or result.thresholds(steps=6)
    chances, errors = analysis.ceac(listed), analysis.ceac_error(listed)
    worth, worth_errors = analysis.evpi(listed), analysis.evpi_error(listed)
    rows = [
        [
            number(price, 6),
            *(_chance(chances.at[price, name], errors.at[price, name]) for name in evidence.focus),
            _with_error(worth[price], worth_errors[price]),
        ]
        for price in listed
    ]
    header = ["Willingness to pay", *evidence.focus, f"Value of perfect information ({endings.currency})"]
    yield number_table("The chance of being the best choice", header, rows)
    price = evidence.wtp if evidence.wtp is not None else worth.idxmax()
    if result.draws >= MIN_EVPPI_DRAWS and not analysis.params.empty and worth[price] > 0:
        partial = analysis.evppi(price).sort_values("evppi", ascending=False, kind="stable").head(5)
        rows = [[name, _with_error(value, error)] for name, value, error in partial.itertuples() if value > 0]
        caption = f"The inputs most worth knowing exactly, at a willingness to pay of {number(price, 6)}"
        if rows:
            yield Table(caption, ["Input", f"Value of knowing it ({endings.currency})"], rows, [1])
    yield Text("± gives the standard error that comes from the limited number of draws.", "small")


def _chance(value: float, error: float) -> str:
    return share(value) + (f" ± {error:.1%}" if error > 0 else "")


def _with_error(value: float, error: float) -> str:
    return rounded(value) + (f" ± {rounded(float(f'{error:.2g}'))}" if error > 0 else "")


def _intervals(evidence: Evidence, result: PSAResult) -> Iterator[Table]:
    """Differences where there is a decision, and otherwise each scenario's own results."""
    extra = result.rising
    table: Any = result.intervals(wtp=evidence.wtp, extra=extra)[["mean", "median", "low", "high"]]
    is_decision = evidence.appraisal is not None and len(evidence.focus) > 1
    for scenario, comparator in result.study.comparators.items():
        rows = []
        for _, name, measure in result.endings.amounts({scenario: comparator}, evidence.wtp, extra):
            if measure.is_relative == is_decision:
                mean, median, low, high = map(rounded, table.loc[(scenario, name)])
                rows.append([measure.label, mean, f"{low} to {high}", median])
        caption = f"“{scenario}”" + f" against “{comparator}”" * is_decision + ", over the draws"
        if rows:
            yield number_table(caption, ["Result", "Mean", "95% of draws", "Median"], rows)
