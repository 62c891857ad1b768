"""Checks a `target` statement, and turns it into an observation of one row."""

from dataclasses import replace

import numpy as np

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.common.dimensions import DATE, PEOPLE, PURE
from epiloom.compiler.common.table_protocol import TableData
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Array, Evaluator, aligned
from epiloom.compiler.ir.expr import Axes, Expr, Op
from epiloom.compiler.ir.model import Distribution, Observation, Target, Timeline
from epiloom.compiler.semantics.check_axes import AxisChecker
from epiloom.compiler.semantics.check_definitions import share_unit
from epiloom.compiler.semantics.check_observations import check_covering, nodes_read
from epiloom.compiler.semantics.check_tables import Context
from epiloom.compiler.semantics.errors import require_within
from epiloom.compiler.semantics.infer_units import UnitChecker
from epiloom.compiler.syntax import ast

#: Half the width of a normal distribution's central 95%, in standard deviations.
_Z_95 = ex.number(1.959963984540054)


def check_target(checker: AxisChecker, written: ast.Target) -> Observation:
    """Build the `Observation` of a `target` statement. `with_target_data` gives it its data, once units are known.

    The likelihood is normal, with a standard deviation on each side that puts the end of the range 1.96 of them away.
    """
    name, by = written.name.text, checker.scope.axes_of(written.by)
    limits.CELLS.check(ex.cell_count(by), written.name.span)
    modelled = require_within(checker.expression(written.modelled), by, name)
    nodes = written.value, *share_unit(written.low, written.high)
    value, low, high = (
        require_within(checker.expression(node, Context(name, by)), by, name) for node in nodes
    )
    at = require_within(checker.expression(written.at), (), "at")
    for part in (value, low, high, at):
        if part.reads or part.names:
            raise make_error("target-not-number", part.span, text=part.span.brief() if part.span else "")
    for peak in nodes_read(checker, [modelled], Op.PEAK):
        if any(nodes_read(checker, peak.args, op) for op in (Op.NEW, Op.RADIUS, Op.REPRODUCTION)):
            raise make_error("target-peak", peak.span)
    covering, covers = check_covering(checker, written.covering)
    if covers == "gaps" or bool(covering) != bool(nodes_read(checker, [modelled], Op.NEW)):
        raise make_error("target-covering" if written.covering else "target-period", written.modelled.span)
    # A model value above the target's leaves the datum below the mode, so the upper side of the range applies there.
    above, below = high - value, value - low
    sds = {
        key: (ex.choose(ex.apply(Op.GREATER, side, ex.ZERO), side, other) / _Z_95).at(written.span)
        for key, side, other in (("sd_below", above, below), ("sd_above", below, above))
    }
    likelihood = Distribution("split_normal", {"mode": modelled, **sds}, written.span)
    no_data = TableData(np.zeros(0), np.zeros(0, np.int64), "")
    return Observation(
        *(name, written.span, written.description, by, likelihood, no_data, None, covering),
        stand_in=written.stand_in.text if written.stand_in else None,
        covers=covers,
        target=Target(modelled, value, low, high, at),
    )


def with_target_data(units: UnitChecker, observation: Observation, timeline: Timeline | None) -> Observation:
    """Check the units and the numbers of a target, and return its observation with its dimension and its one row."""
    target = observation.target
    assert target is not None
    dimension = units.of_non_date(target.modelled, target.modelled) or PURE
    for part in (target.value, target.low, target.high):
        if (dimension, units.of(part)) != (PEOPLE, PURE):
            units.require(part, dimension, f"a value of `{observation.name}`")
    units.require(target.at, units.clock, "the time after `at`")
    value, low, high = (_cells(part, observation.axes) for part in (target.value, target.low, target.high))
    if not (np.isfinite(high - low) & (low <= value) & (value <= high) & (low < high)).all():
        raise make_error("target-range", target.value.span, name=observation.name)
    unit = timeline.unit.scale ** float(dimension.time) if timeline else 1
    rows, times = np.zeros(value.shape, np.int64), _cells(target.at, ())
    data = TableData(value / unit, rows, "", times, dated=units.clock == DATE)
    return replace(observation, data=data, dimension=dimension)


def _cells(value: Expr, by: Axes) -> Array:
    """Evaluate a constant, with shape (1, *by)."""
    axes = ex.union(by)
    array = aligned(Evaluator({})(value), value.axes, axes)[0].transpose(0, *(1 + axes.index(a) for a in by))
    return np.broadcast_to(array, (1, *(axis.size for axis in by)))
