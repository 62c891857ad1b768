"""Warnings for a table that was read without an error, but probably not as its author meant."""

import re
from collections.abc import Iterator

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing, printable
from epiloom.compiler.common.dimensions import PEOPLE, PURE, YEAR, Dimension
from epiloom.compiler.common.headings import (
    heading_words,
    says_age,
    says_cumulative,
    says_end,
    says_only_time,
    says_time,
    stated_period,
    stated_scale,
)
from epiloom.compiler.common.table_protocol import TableData, UnmatchedLabels
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Definition, TableUse
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import upstream

_OLDEST = 130
_AGES = re.compile(r"(?:[\[(]|ages?d? ?|[ay])?(\d{1,3})(?!\d)(?: ?(?:-|to|,|_) ?(\d{1,3}))?(.{0,20})")


def table_lints(model: CheckedModel) -> Iterator[Diagnostic]:
    for use in model.tables:
        if (data := use.data) is None:
            continue
        declared = model.definitions.get(use.name) or model.observations.get(use.name)
        dimension = declared.dimension if declared else PURE
        for each in data.unmatched:
            yield from _unmatched(use, each, dimension == PEOPLE)
        yield from _codes_as_values(use, data)
        yield from _scale_in_heading(model, use, data)
        if data.times is not None and not data.dated:
            yield from list(_times(model, use, data, data.times))[:1]
        if isinstance(declared, Definition):
            yield from _period_in_heading(declared, use, data)
        if isinstance(declared, Definition) and data.times is not None:
            yield from _running_total(use, data, dimension)
            if use.between in (None, "step"):
                yield from _held_values(use, data, data.times, dimension)


def _file(use: TableUse) -> str:
    return use.path.name if use.path else ""


def _run(model: CheckedModel) -> Array:
    """The start and end of the run as a file's numbers count time. They are NaN if they are not fixed."""
    timeline = model.timeline
    if timeline is None or timeline.start.reads or timeline.end.reads:
        return np.full(2, np.nan)
    evaluate = Evaluator({name: each.value for name, each in model.definitions.items()})
    run = np.array([evaluate(each).flat[0] for each in (timeline.start, timeline.end)])
    return (run - run[0] * timeline.dated) / timeline.unit.scale


def _are_period_codes(numbers: Array) -> bool:
    """Whether each is a year followed by a week or a month, as 202301 is."""
    years, parts = np.divmod(numbers, 100)
    return bool(((years >= 1900) & (years <= 2100) & (parts >= 1) & (parts <= 53) & (parts % 1 == 0)).all())


def _are_years(numbers: Array) -> bool:
    return bool(((numbers >= 1900) & (numbers <= 2100)).all())


def _times(model: CheckedModel, use: TableUse, data: TableData, times: Array) -> Iterator[Diagnostic]:
    """For times that are numbers, the likeliest cause first."""
    (start, end), unit, heading = _run(model), model.scope.time_unit, printable(data.time_heading)
    fields = {"file": _file(use), "heading": heading, "counts": model.scope.time_count}
    spans = {"times": f"{times[0]:.10g} to {times[-1]:.10g}", "run": f"{start:.10g} to {end:.10g}"}
    distance = max(times[0] - end, start - times[-1])
    is_named = bool(use.options.key)
    if says_age(heading):
        if not is_named and start == 0 and unit == YEAR:
            yield diagnostic("ages-as-times", use.span, **fields)
        elif unit != YEAR and unit.word not in heading_words(heading):
            yield diagnostic("ages-in-other-unit", use.span, **fields)
    elif heading and not is_named and not says_time(heading):
        yield diagnostic("times-by-guess", use.span, **fields)
    if _are_period_codes(times) and not (start >= 190000 and times[0] // 100 == times[-1] // 100):
        yield diagnostic("times-are-codes", use.span, first=times[0], **fields)
    if _are_years(times) and unit != YEAR and distance > 0:
        yield diagnostic("times-are-years", use.span, first=times[0], **fields)
    if distance > max(times[-1] - times[0], end - start) and use.name in model.definitions and len(times) > 1:
        yield diagnostic("times-far-from-run", use.span, **spans, **fields)
    rows = data.rows.reshape(len(times), -1).max(axis=1)
    in_file = times[rows > 0][np.argsort(rows[rows > 0])]
    falls = np.flatnonzero(np.diff(in_file) < 0)
    wraps = len(falls) == 1 and len(in_file) > 3 and in_file[falls[0] + 1] <= 1 and in_file[-1] < in_file[0]
    if wraps and (in_file[falls[0]] in (12, 52, 53, 365, 366)):
        yield diagnostic("times-wrap", use.span, last=in_file[falls[0]], then=in_file[falls[0] + 1], **fields)


def _codes_as_values(use: TableUse, data: TableData) -> Iterator[Diagnostic]:
    values = data.values[~np.isnan(data.values)]
    if use.options.column is not None or not data.value_heading or len(values) < 3:
        return
    is_calendar = _are_period_codes(values) or _are_years(values)
    if (
        is_calendar
        and says_only_time(data.value_heading)
        and (values % 1 == 0).all()
        and (np.diff(values) >= 0).all()
    ):
        heading = printable(data.value_heading)
        yield diagnostic("values-are-times", use.span, file=_file(use), heading=heading, first=values[0])


def _running_total(use: TableUse, data: TableData, dimension: Dimension) -> Iterator[Diagnostic]:
    columns = [each[~np.isnan(each)] for each in data.values.reshape(len(data.values), -1).T]
    rises = np.concatenate([np.diff(each) for each in columns])
    if len(rises) < 2:
        return
    # Published totals are now and then corrected downward.
    falls = np.mean(rises < 0)
    is_named = says_cumulative(data.value_heading) or (not data.value_heading and says_cumulative(_file(use)))
    if use.between != "slope" and dimension == PEOPLE / YEAR.dimension and is_named and falls <= 0.1:
        yield diagnostic("series-cumulative", use.span, file=_file(use))
    if use.between == "slope" and not is_named and 0.25 < falls < 0.75 and len(rises) >= 8:
        yield diagnostic("series-not-cumulative", use.span, file=_file(use), count=(rises < 0).sum())


def _held_values(use: TableUse, data: TableData, times: Array, dimension: Dimension) -> Iterator[Diagnostic]:
    """Each value of a stepped series holds from its own time until that of the next."""
    gaps = np.diff(times)
    if says_end(data.time_heading) and len(gaps) and not (data.dated and gaps.min() <= 1):
        yield diagnostic("series-ending", use.span, file=_file(use), heading=printable(data.time_heading))
    # A schedule gives only the times of change, where a record has a row for nearly every period.
    if dimension != PEOPLE / YEAR.dimension or len(gaps) < 5 or np.mean(gaps < 1.2 * gaps.min()) < 2 / 3:
        return
    columns, rows = (each.reshape(len(times), -1).T for each in (data.values, data.rows))
    for column, file_rows in zip(columns, rows, strict=True):
        known = np.flatnonzero(~np.isnan(column))
        periods = np.round(np.diff(times[known]) / gaps.min())
        repeated = column[known[:-1]] * (periods - 1)
        if repeated.any() and np.mean(periods == 1) > 0.5:
            first = np.flatnonzero(repeated)[0]
            yield diagnostic(
                "series-gap",
                use.span,
                file=_file(use),
                row=file_rows[known[first]],
                periods=periods[first],
                share=repeated.sum() / np.nansum(np.abs(column)),
            )
            return


def _period_in_heading(param: Definition, use: TableUse, data: TableData) -> Iterator[Diagnostic]:
    """For a rate that is just `read(...)` and a unit."""
    period, unit = stated_period(data.value_heading), param.unit
    is_plain = not any(node.op in (Op.NUMBER, Op.NAME) for node in param.value.walk())
    is_rate = unit is not None and param.dimension.time == -1 and use.between != "slope"
    # A scenario's override has a unit of its own.
    is_own = any(node.span == use.span for node in param.value.walk())
    if period and unit and is_rate and is_plain and is_own and period not in unit.word:
        heading, per = printable(data.value_heading), "(1 year / 12)" if period == "month" else period
        yield diagnostic(
            "period-in-heading", use.span, file=_file(use), heading=heading, unit=unit.word, per=per
        )


def _scale_in_heading(model: CheckedModel, use: TableUse, data: TableData) -> Iterator[Diagnostic]:
    """A heading says `%` or `per 100,000`, and nothing that uses the values has such a factor."""
    scale = stated_scale(data.value_heading)
    if scale is None or data.has_percent_signs or (scale == 0.01 and np.nanmax(np.abs(data.values)) <= 1):
        return
    values = {name: each.value for name, each in model.definitions.items()}
    roots: list[Expr] = [*values.values(), *model.expressions()]
    users = [each for each in roots if use.name in upstream(values, [each])]
    if use.name in model.observations:
        users += model.observations[use.name].likelihood.arguments.values()
    users += [values[name] for name in upstream(values, users) | {use.name} & values.keys()]
    numbers = np.array([node.number for each in users for node in each.walk() if node.op is Op.NUMBER])
    if not (np.isclose(numbers, scale, atol=0) | np.isclose(numbers, 1 / scale, atol=0)).any():
        heading, factor = printable(data.value_heading), f"{max(scale, 1 / scale):_.0f}"
        is_observed = use.name in model.observations
        sign = "*" if (scale > 1) != is_observed else "/"
        after = "the likelihood's mean" if is_observed else "`read(...)` and its unit"
        yield diagnostic(
            "scale-in-heading",
            use.span,
            file=_file(use),
            heading=heading,
            factor=factor,
            sign=sign,
            after=after,
        )


def _ages(label: str) -> tuple[float, float] | None:
    """The first and last age of a label such as `5`, `5-9` or `80+`."""
    match = _AGES.fullmatch(label.casefold().replace("–", "-"))
    if match is None or int(match[1]) > _OLDEST:
        return None
    is_open = bool(re.search(r"\+|plus|over|older|above", match[3]))
    return int(match[1]), np.inf if is_open else int(match[2] or match[1])


def _unmatched(use: TableUse, found: UnmatchedLabels, counts_people: bool) -> Iterator[Diagnostic]:
    """To pick a few places from a long file is usual. To lose ages, a misspelt label or a few people is not."""
    own = [_ages(label) for label in found.labels]
    bands = [each for each in own if each]
    is_by_age = len(bands) == len(own) and (
        counts_people or says_age(found.axis) or any(low != high for low, high in bands)
    )
    youngest, oldest = (min(bands)[0], max(high for _, high in bands)) if bands else (0, 0)

    def is_lost(label: str) -> bool:
        ages = _ages(label) if is_by_age else None
        if ages is None:
            return label in found.near_misses
        is_subtotal = any(ages[0] == low for low, _ in bands) and any(ages[1] == high for _, high in bands)
        return not is_subtotal and ages[1] >= youngest and (counts_people or ages[0] <= oldest)

    lost = list(filter(is_lost, found.sums))
    others = [label for label in found.sums if not (is_by_age and _ages(label))]
    if counts_people and 0 < sum(found.sums[label] for label in others) < found.kept / 2:
        lost = [label for label in found.sums if label in lost or label in others]
    if lost:
        amount = sum(found.sums[label] for label in lost)
        share = amount / (amount + found.kept) if counts_people and amount > 0 else 0
        yield diagnostic(
            "labels-dropped",
            use.span,
            file=_file(use),
            what=found.what,
            labels=listing(map(printable, lost), most=6),
            first=printable(lost[0]),
            axis=found.axis,
            size=f"; they hold {amount:,.10g}, which is {100 * share:.3g}% of the people" * bool(share),
        )
