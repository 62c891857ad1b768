"""Turns arrays of results into a labelled dataset, with units and a record of where they came from."""

import hashlib
import json
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.dimensions import DATE, DAY, PURE
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering.kernel_ir import Program, Result
from epiloom.compiler.semantics.infer_units import UnitChecker
from epiloom.runtime.simulation.driver import ResultChunk, Simulation
from epiloom.runtime.simulation.time_grid import as_dates

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1


def units_of(result: Result, model: Model) -> tuple[str, float]:
    """Return the name of a result's unit, and the number by which a kernel's value is divided to be in that unit.

    Kernels count time in days, and results count it in the unit of the spec's `time` statement.
    """
    if result.dimension is None:
        return (f"{(model.effect or '').upper()}s" if result.kind != "value" else ""), 1
    if result.dimension == DATE:
        return "days", 1
    unit = model.timeline.unit if model.timeline else DAY
    scale = unit.scale ** float(result.dimension.time)
    return result.dimension.unit_text(unit.word, model.currency or "money"), scale


def in_unit(values: Array, result: Result, scale: float, start: float) -> Array:
    """Return a kernel's values in the result's unit, given its `scale`. A date counts from the run's `start`."""
    if result.dimension == DATE:
        values = values - start
    return values if scale == 1 else values / scale


def is_additive(result: Result, model: Model) -> bool:
    """Return whether a variable's sum over its strata means something. That of shares, rates or peaks does not.

    A ratio is recognised even if it has the unit of a count, as cases per `100_000 people` have.
    """
    if result.kind != "output" or result.dimension is None:
        return True
    counts = (result.dimension.people, result.dimension.money) in ((1, 0), (0, 1))
    if not counts or any(node.op is Op.PEAK for node in result.value.walk()):
        return False
    return not (result.name in model.definitions and _is_ratio(model, result.name))


def _is_ratio(model: Model, name: str) -> bool:
    """Return whether a definition divides by at least as many amounts of people or money as it multiplies by.

    Only amounts that differ between strata count.
    """
    # The power of each factor, so that a name that is read twice is not followed twice.
    powers, pending = Counter[Expr](), Counter({model.definitions[name].value: 1})
    while pending:
        level, pending = pending, Counter()
        for part, power in ((part, power) for part, power in level.items() if part.axes):
            # A param that is written out is one factor, since its unit has no axes and would be passed over.
            if part.op is Op.NAME and (part.name not in model.params or model.params[part.name].value.names):
                pending[model.definitions[part.name].value] += power
            elif part.op in (Op.MULTIPLY, Op.DIVIDE):
                pending[part.args[0]] += power
                pending[part.args[1]] += power if part.op is Op.MULTIPLY else -power
            else:
                powers[part] += power
    if min(powers.values(), default=0) >= 0:
        return False
    units = UnitChecker(model)
    dimensions = ((units.of(part) or PURE, power) for part, power in powers.items())
    amounts = [power for dimension, power in dimensions if dimension.people > 0 or dimension.money > 0]
    return bool(amounts) and sum(amounts) <= 0


def provenance(simulation: Simulation) -> dict[str, Any]:
    """Return what is needed to tell whether two results are of the same spec, tables and code, as text and numbers."""
    model, request = simulation.model, simulation.request
    return {
        "title": model.title,
        "epiloom_format": FORMAT_VERSION,
        "epiloom_version": version("epiloom"),
        "engine": request.engine,
        "seed": str(request.settings.seed) if request.settings.seed >= 2**63 else request.settings.seed,
        "rtol": request.settings.rtol,
        "atol": request.settings.atol,
        "params_set": json.dumps({name: _describe_setting(value) for name, value in request.params.items()}),
        "spec_sha256": json.dumps(
            {source.path.name if source.path else source.name: source.digest for source in model.sources}
        ),
        "tables_sha256": json.dumps({use.path.name: use.digest for use in model.tables if use.path}),
        "versions": _library_versions(),
    }


def _describe_setting(value: Expr) -> str:
    """Return a param's setting as it was typed. Numbers from Python, or a posterior's draws, get their hash."""
    text = value.span.text if value.span else ""
    arrays = [node.input_array.values for node in value.walk() if node.op is Op.INPUT_ARRAY]
    tables = (node.sparse_table for node in value.walk() if node.op is Op.SPARSE)
    arrays += [np.array([table.rows, table.columns, table.values]) for table in tables]
    if not arrays:
        return text
    return f"{text} (SHA-256 {hashlib.sha256(b''.join(map(np.ndarray.tobytes, arrays))).hexdigest()[:16]})"


@cache
def version(package: str) -> str:
    """Return the version of an installed package. The import is late, since it is slow and only records need it."""
    from importlib import metadata

    return metadata.version(package)


@cache
def _library_versions() -> str:
    """Return the versions of the libraries that results depend on, as JSON."""
    return json.dumps({name: version(name) for name in ("numpy", "numba", "llvmlite")})


def _coordinates(
    scenarios: tuple[str, ...], runs: range, times: Array, simulation: Simulation
) -> dict[str, Any]:
    """Return the coordinates of a dataset, given its output times in days on the model's clock."""
    timeline = simulation.model.timeline
    units = {"units": f"{timeline.unit.word}s"} if timeline else {}
    coordinates: dict[str, Any] = {
        "scenario": list(scenarios),
        "run": _read_only(np.arange(runs.start, runs.stop)),
        "time": ("time", _read_only(simulation.grid.in_time_unit(times)), units),
    }
    if timeline and timeline.dated:
        seconds = as_dates(times)
        # Nanoseconds, which every version of xarray takes, reach only from 1678 to 2262.
        fits = np.abs(times).max() < 100_000
        coordinates["date"] = ("time", seconds.astype("datetime64[ns]") if fits else seconds)
    return coordinates | {axis.name: list(axis.labels) for each in simulation.results for axis in each.by}


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a copy of an array that cannot be changed, so that datasets can share it."""
    array = array.copy()
    array.flags.writeable = False
    return array


class _Template:
    """A dataset that lacks only its values, and the scale of each variable's unit.

    Building the indexes and attributes takes longer than a small run, so each program keeps its latest template.
    """

    def __init__(self, key: Hashable, simulation: Simulation, chunk: ResultChunk, times: Array) -> None:
        import xarray as xr

        self.key, self.scales, variables = key, dict[str, float](), {}
        for result in simulation.results:
            units, self.scales[result.name] = units_of(result, simulation.model)
            attributes: dict[str, Any] = {
                "units": units,
                "kind": result.kind,
                "description": result.description,
            }
            attributes["additive"] = int(is_additive(result, simulation.model))
            dimensions = ("scenario", "run", "time", *(axis.name for axis in result.by))
            blank = np.broadcast_to(np.nan, chunk.values[result.name].shape)
            variables[result.name] = xr.Variable(dimensions, blank, attributes, fastpath=True)
        self.dataset = xr.Dataset(variables, _coordinates(chunk.scenarios, chunk.runs, times, simulation))

    def filled(self, values: Mapping[Any, Array], attributes: dict[Any, Any]) -> "xr.Dataset":
        """Return a new dataset with these values and attributes. It shares nothing that can be changed."""
        import xarray as xr

        if not hasattr(self.dataset, "_replace"):
            return self.dataset.copy(deep=True, data=values).assign_attrs(attributes)
        # The dates are no index, so xarray lets `+=` change them in place.
        variables = {
            name: xr.Variable(each.dims, values[name], each.attrs, fastpath=True)
            if name in values
            else each.copy(deep=name == "date")
            for name, each in self.dataset.variables.items()
        }
        # xarray's public ways copy or compare every index, which takes as long as a small run.
        return self.dataset._replace(variables, attrs=attributes)


_templates: "WeakKeyDictionary[Program, _Template]" = WeakKeyDictionary()


def to_dataset(simulation: Simulation, chunk: ResultChunk, rows: Sequence[int] | None = None) -> "xr.Dataset":
    """Return a chunk of results as a dataset, whose variables are by scenario, run, time and strata.

    `rows` holds the indices of the output times that the chunk has, if not all.
    """
    grid, program = simulation.grid, next(iter(simulation.groups))
    times = grid.output_times if rows is None else grid.output_times[list(rows)]
    key, template = (chunk.scenarios, chunk.runs, grid.start, times.tobytes()), _templates.get(program)
    if template is None or template.key != key:
        template = _templates[program] = _Template(key, simulation, chunk, times)
    variables = {
        result.name: in_unit(chunk.values[result.name], result, template.scales[result.name], grid.start)
        for result in program.results
    }
    return template.filled(variables, provenance(simulation))
