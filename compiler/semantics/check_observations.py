"""Checks an `observe` statement, and reads its data."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.common.headings import heading_words
from epiloom.compiler.common.table_protocol import TableData
from epiloom.compiler.ir import densities
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Dependence, Expr
from epiloom.compiler.ir.model import Observation, TableUse
from epiloom.compiler.ir.periods import calendar_months
from epiloom.compiler.semantics.check_axes import AxisChecker
from epiloom.compiler.semantics.check_distributions import LIKELIHOODS, check_distribution
from epiloom.compiler.semantics.check_reads import (
    Read,
    expression_arguments,
    parse_read,
    read_values,
    require_matching_clock,
)
from epiloom.compiler.semantics.errors import require_within
from epiloom.compiler.semantics.regrouping import Regrouper
from epiloom.compiler.syntax import ast

#: The arguments that give the size or the error of a sample.
_SAMPLE_SIZES = ("n", "sd", "sdlog", "scale")


def check_observation(checker: AxisChecker, observe: ast.Observe) -> Observation:
    """Build an `Observation` from an `observe` statement, reading its data from the file that it names.

    It also records the use of that file, and warns if the file's time column may be misread.
    """
    scope, name = checker.scope, observe.name.text
    by = scope.axes_of(tuple(axis for axis in observe.by if axis.text != "time"))
    limits.CELLS.check(ex.cell_count(by), observe.name.span)
    likelihood = check_distribution(observe.likelihood, LIKELIHOODS, checker.expression)
    arguments = list(likelihood.arguments.values())
    for argument in arguments:
        require_within(argument, by, name)
    family = densities.LIKELIHOODS[likelihood.family]
    if family.is_joint and not (by and by[-1] in arguments[0].axes):
        raise make_error("multinomial-axis", likelihood.span, name=name)
    df = likelihood.arguments.get("df")
    if df is not None and "sd" in likelihood.arguments and df.op is ex.Op.NUMBER and df.number <= 2:
        raise make_error("student-no-sd", df.span, df=df.number)
    read = parse_read(observe.data)
    if read.between or read.beyond:
        raise make_error("series-option", read.span)
    covering, covers = check_covering(checker, observe.covering)
    is_cumulative = read.options.values == "cumulative"
    # Each row of these counts from the one before, so the rows must have an order.
    is_chained = is_cumulative or covers == "gaps"
    if is_chained and not any(argument.reads & Dependence.OUTPUT_TIMES for argument in arguments):
        option = "values = cumulative" if is_cumulative else "covering gaps"
        raise make_error("observed-needs-new", likelihood.span, option=option)
    # Rows with a size or an error of their own are separate samples, where other rows are parts of one count.
    size = next((likelihood.arguments[key] for key in _SAMPLE_SIZES if key in likelihood.arguments), None)
    is_sampled = (size is not None and not size.reads) or any(
        node.series.file == read.file.text for node in nodes_read(checker, arguments, ex.Op.SERIES)
    )
    repeats = is_sampled and not is_chained
    whole = family.is_count
    if "weights" in expression_arguments(observe.data, scope):
        raise make_error("weights-observed", read.span)

    def table(read: Read) -> tuple[TableData | None, list[TableUse]]:
        """Return the data, and the records of the files that they are read from."""
        if read.options.regroup:
            result = Regrouper(name, read, by, True, scope, checker.collector, whole, repeats).regrouped()
            return result.data, result.uses
        data, use = read_values(name, read, scope.files, by, timed=True, whole=whole, repeats=repeats)
        return data, [use]

    data, uses = table(read)
    if data and calendar_months(covering) and _are_years(data):
        data, uses = table(replace(read, options=replace(read.options, dates="years")))
    if data is None or (path := uses[0].path) is None:
        raise make_error("observed-otherwise", read.span, file=read.file.text)
    require_matching_clock(data, scope, read.span)
    checker.tables.warn_of_time_column(data, read)
    checker.tables.uses += uses
    if is_cumulative and (~np.isnan(data.values)).sum(axis=0).max() < 2:
        raise make_error("series-too-short", read.span, file=read.file.text, cell="")
    return Observation(
        *(name, observe.span, observe.description, by, likelihood, data, path, covering),
        stand_in=observe.stand_in.text if observe.stand_in else None,
        covers=covers,
        is_cumulative=is_cumulative,
    )


def _are_years(data: TableData) -> bool:
    """Return whether a table's times are numbers under a heading such as `year`, and so not days since the start."""
    return not data.dated and "year" in heading_words(data.time_heading).split()


def check_covering(
    checker: AxisChecker, node: ast.Node | None
) -> tuple[Expr | None, Literal["forward", "ending", "gaps"]]:
    """Return the period after `covering`, if there is one, and how it lies about a row's time."""
    if node is None:
        return None, "forward"
    if ast.is_word(node, "gaps") and "gaps" not in checker.scope.declarations:
        return None, "gaps"
    period = require_within(
        checker.period(node.period if isinstance(node, ast.Ending) else node), (), "covering"
    )
    return period, "ending" if isinstance(node, ast.Ending) else "forward"


def nodes_read(checker: AxisChecker, values: Iterable[Expr], op: ex.Op) -> list[Expr]:
    """Return the nodes with one operation that these values read, directly or through definitions."""
    found, seen, pending = list[Expr](), set[str](), list(values)
    while pending:
        value = pending.pop()
        found += [node for node in value.walk() if node.op is op]
        pending += [
            checker.define(checker.scope.declarations[n].name).value for n in value.names if n not in seen
        ]
        seen.update(value.names)
    return found
