"""Arrays of results as a labelled dataset, with units and a record of where they came from."""

import json
from collections.abc import Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np

from epiloom.compiler.dimensions import DATE, DAY
from epiloom.compiler.expressions import Op
from epiloom.compiler.lowering.program import Result
from epiloom.compiler.model import Model
from epiloom.runtime.simulation import Piece, Simulation

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1


def units_of(result: Result, model: Model) -> tuple[str, float]:
    """A variable's unit, and how many of the kernels' units make one. Time is counted as `time` counts it."""
    if result.dimension is None:
        return (f"{(model.effect or '').upper()}s" if result.kind != "value" else ""), 1
    if result.dimension == DATE:
        return "days", 1
    unit = model.timeline.unit if model.timeline else DAY
    return result.dimension.spelt(unit.word, model.currency or "money"), unit.scale ** float(
        result.dimension.time
    )


def is_additive(result: Result) -> bool:
    """Whether the sum over its strata means something. That of shares, of rates or of peaks does not."""
    if result.kind != "output" or result.dimension is None:
        return True
    counts = (result.dimension.people, result.dimension.money) in ((1, 0), (0, 1))
    return counts and not any(node.op is Op.PEAK for node in result.value.walk())


def provenance(simulation: Simulation) -> dict[str, Any]:
    """What is needed to tell whether two results are of the same spec, tables and code. Text and numbers only."""
    model, request = simulation.model, simulation.request
    return {
        "title": model.title,
        "epiloom_format": FORMAT_VERSION,
        "epiloom_version": version("epiloom"),
        "engine": request.engine,
        "seed": str(request.settings.seed) if request.settings.seed >= 2**63 else request.settings.seed,
        "rtol": request.settings.rtol,
        "atol": request.settings.atol,
        "params_set": json.dumps(
            {name: value.span.text if value.span else "" for name, value in request.params.items()}
        ),
        "spec_sha256": json.dumps(
            {source.path.name if source.path else source.name: source.digest for source in model.sources}
        ),
        "tables_sha256": json.dumps({use.path.name: use.digest for use in model.tables if use.path}),
        "versions": json.dumps({name: version(name) for name in ("numpy", "numba", "llvmlite")}),
    }


_VERSIONS: dict[str, str] = {}


def version(package: str) -> str:
    if package not in _VERSIONS:
        _VERSIONS[package] = metadata.version(package)
    return _VERSIONS[package]


def dataset(simulation: Simulation, piece: Piece, rows: Sequence[int] | None = None) -> "xr.Dataset":
    """`rows` are those that the piece holds, if not all."""
    import xarray as xr

    model, grid = simulation.model, simulation.grid
    times = grid.rows if rows is None else grid.rows[list(rows)]
    timeline = model.timeline
    coordinates: dict[str, Any] = {
        "scenario": list(piece.scenarios),
        "run": np.arange(piece.runs.start, piece.runs.stop),
        "time": ("time", grid.shown(times), {"units": f"{timeline.unit.word}s"} if timeline else {}),
    }
    if timeline is not None and timeline.dated:
        seconds = np.round(times * 86400).astype("int64").astype("datetime64[s]")
        coordinates["date"] = (
            "time",
            seconds.astype("datetime64[ns]") if np.abs(times).max() < 100_000 else seconds,
        )
    variables = {}
    for result in simulation.results:
        units, scale = units_of(result, model)
        values = piece.values[result.name]
        if result.dimension == DATE:
            values = values - grid.start
        attributes: dict[str, Any] = {"units": units, "kind": result.kind, "description": result.description}
        attributes["additive"] = int(is_additive(result))
        dimensions = ("scenario", "run", "time", *(axis.name for axis in result.by))
        variables[result.name] = (dimensions, values if scale == 1 else values / scale, attributes)
        coordinates |= {axis.name: list(axis.labels) for axis in result.by}
    return xr.Dataset(variables, coordinates, provenance(simulation))
