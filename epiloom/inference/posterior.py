"""The result of a fit, its file, and joint draws from it for any spec with the same params."""

import itertools
import json
import os
import warnings
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from epiloom.compiler.common.diagnostics import EpiloomWarning, diagnostic, listing, make_error
from epiloom.compiler.common.dimensions import DATE
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Expr, Op, choose
from epiloom.compiler.ir.model import Definition, Model
from epiloom.compiler.semantics.overrides import apply_overrides
from epiloom.runtime.results import saving
from epiloom.runtime.results.atomic_write import PathLike, check_suffix
from epiloom.runtime.simulation.param_values import array_as_expr, bad_request, cell_names
from epiloom.runtime.simulation.request import require_integer
from epiloom.runtime.simulation.scenario_inputs import ScenarioParams
from epiloom.runtime.simulation.time_grid import as_dates

FORMAT = 1
SAMPLE_DIMS = ("chain", "draw")
#: Draws by param and by cell name, in base units (days, people and money).
CellDraws = dict[str, dict[str, Array]]
_GROUPS = ("posterior", "sample_stats", "prior", "observed_data", "posterior_predictive", "convergence")
_QUANTILES = {"median": 0.5, "2.5%": 0.025, "97.5%": 0.975}


def unit_attributes(spec: Model, param: Definition) -> dict[str, Any]:
    """Return the attributes that record a saved param's unit.

    One of its declared `units` is `unit_size` `base_units`.
    """
    base = param.dimension.unit_text("day", spec.currency or "money")
    # Not "days since", which readers of NetCDF would turn into dates that ArviZ cannot summarise.
    word = "days after 1970-01-01" if param.dimension == DATE else param.unit.word if param.unit else base
    return {"units": word, "base_units": base, "unit_size": float(param.unit.scale if param.unit else 1)}


def cells(
    variable: xr.DataArray, kept_dims: tuple[str, ...] = SAMPLE_DIMS
) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield each cell of a variable's strata with its name, such as `beta[young]`.

    All other dimensions are `kept_dims`.
    """
    strata = [dimension for dimension in variable.dims if dimension not in kept_dims]
    for labels in itertools.product(*(variable[dimension].values.tolist() for dimension in strata)):
        name = f"{variable.name}[{', '.join(labels)}]" if labels else str(variable.name)
        yield name, variable.sel(dict(zip(strata, labels, strict=True)))


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `Model.fit`: draws from the posterior, with their diagnostics.

    Pass it, or the path of its file, as `posterior` to run a model or an analysis with its draws.

    Attributes:
        groups: The datasets of ArviZ's layout, by name: `posterior`, `sample_stats`, `prior`, `observed_data`,
            `posterior_predictive`, `prior_predictive` and `log_likelihood`, and also `convergence`. Each walker of
            an ensemble is one chain. The method `particle` has `filtered`, with trajectories given the data, in
            place of `log_likelihood`.
        about: How the fit was made, such as its seed, scenario, numbers of walkers and steps, and software
            versions.
    """

    groups: Mapping[str, xr.Dataset]
    about: Mapping[str, Any]

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        heading = f"<Fit of {self.about['title']!r}: {len(self.draws)} draws, {state}>"
        return f"{heading}\n{self.summary.to_string()}"

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.01, every effective sample size at least 400, and other checks pass."""
        return bool(self.about["converged"])

    def cells(self, group: str = "posterior") -> dict[str, xr.DataArray]:
        """Return the draws of each estimated param, or of each cell of a param that has strata.

        The scalar params that are computed from those, such as R0, follow them.

        Args:
            group: `posterior` or `prior`.

        Returns:
            Arrays with the dimensions `chain` and `draw`, in the params' declared units, by names such as `R0` or
                `beta[young]`. Dates are days since 1970-01-01.
        """
        return {name: cell for variable in self.groups[group].values() for name, cell in cells(variable)}

    @cached_property
    def draws(self) -> pd.DataFrame:
        """The posterior as a table, with a row for each draw and a column for each param or cell.

        Values are in the params' declared units, so the table can be passed as `params` to `Model.run`. A column
        that the spec computes from the others then still follows its formula in each scenario.
        """
        columns = {}
        for name, cell in self.cells().items():
            values = cell.values.ravel()
            columns[name] = as_dates(values) if cell.attrs["base_units"] == "date" else values
        table = pd.DataFrame(columns)
        table.attrs |= self._computed_names()
        return table

    def _computed_names(self) -> dict[Any, Any]:
        """Return the `attrs` by which a table of params names those that the spec computes, if there are any."""
        names = [str(name) for name, each in self.groups["posterior"].items() if "computed" in each.attrs]
        return {"computed": names} if names else {}

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A table with a row for each column of `draws`.

        Its columns are `median`, `2.5%`, `97.5%`, `unit`, `r_hat`, `ess_bulk` and `ess_tail`. The last three are
        NaN for a cell that its prior fixes, and the method `laplace` has no `r_hat`.
        """
        rows = {
            name: {
                **{title: np.quantile(cell.values, level) for title, level in _QUANTILES.items()},
                "unit": "" if cell.attrs["units"] == "1" else cell.attrs["units"],
            }
            for name, cell in self.cells().items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("param")
        table = table.join(self.groups["convergence"].to_dataframe())
        table.attrs |= self._computed_names()
        return table

    @cached_property
    def identifiability(self) -> pd.DataFrame:
        """A table of what the data say about each estimated param or cell that its prior does not fix.

        `spread` is the posterior's spread as a share of the prior's, so it is near 1 if the data say little.
        `nearest` is the other value that is most tied to it, and `correlation` the rank correlation of the two.
        `confounded` says whether the data would determine it if the others were known, but do not otherwise.
        """
        from epiloom.inference.identifiability import identifiability

        posterior, prior = self.cells(), self.cells("prior")
        names = [
            name for name, cell in posterior.items() if "computed" not in cell.attrs and np.ptp(cell.values)
        ]
        return identifiability(
            *({name: cells[name].values.ravel() for name in names} for cells in (posterior, prior))
        )

    def save(self, path: PathLike) -> None:
        """Save the fit as a NetCDF file that `arviz.from_netcdf` can open. It is written completely or not at all.

        Args:
            path: The file to write, whose suffix must be `.nc`.

        Raises:
            DataError: If the suffix is another one, or the file cannot be written.
        """
        check_suffix(path, (".nc",))
        groups: Any = self.groups
        saving.save(groups, path, {**self.about, "epiloom_posterior_format": FORMAT})


def read_fit(source: "PathLike | Fit") -> Fit:
    """Return the fit that is saved at a path, or `source` itself if it is a fit already.

    A file that is missing, damaged or of another format is an error.
    """
    if isinstance(source, Fit):
        return source
    if not isinstance(source, str | os.PathLike):
        raise bad_request("a posterior is the result of `fit`, or the path of its file")
    path = Path(os.path.expanduser(source))
    if not os.path.isfile(path):
        raise make_error("posterior-absent", None, path=source)

    def group(name: str | None) -> xr.Dataset:
        """Load one group of the file into memory. None is the root group."""
        return xr.load_dataset(path, group=name, engine="h5netcdf", decode_timedelta=False)

    try:
        about = group(None).attrs
        file_format = about.get("epiloom_posterior_format")
        if file_format is None:
            reason = "it is a NetCDF file, but not a saved fit"
            raise make_error("posterior-unreadable", None, path=source, reason=reason)
        if file_format != FORMAT:
            raise make_error("posterior-newer", None, path=source, found=file_format, known=FORMAT)
        with h5netcdf.File(path) as file:
            names = dict.fromkeys([*_GROUPS, *file.groups])
        return Fit({name: group(name) for name in names}, about)
    except (OSError, ValueError, KeyError, RuntimeError):
        reason = "it is not NetCDF, or it is damaged" if os.access(path, os.R_OK) else "permission is denied"
        raise make_error("posterior-unreadable", None, path=source, reason=reason) from None


def with_draws(
    spec: Model, settings: Mapping[str, Expr], source: "PathLike | Fit", count: int, seed: int
) -> dict[str, Expr]:
    """Return the caller's `settings`, with `count` joint draws in every fitted cell that those do not set."""
    return merge_draws(spec, settings, _choose_draws(spec, source, count, seed, settings))


def central_draw(spec: Model, source: "PathLike | Fit", settings: Container[str]) -> CellDraws:
    """Return the one joint draw of a fit whose values are nearest, by rank, to the medians of the posterior.

    The result has each cell's value by param, in base units, and is chosen from at most 2,000 draws. The medians
    themselves are not used, since they may fit badly together where params are correlated.
    """
    fit = read_fit(source)
    drawn = _choose_draws(spec, fit, min(len(fit.draws), 2000), 0, settings)
    table = pd.DataFrame({cell: values for draws in drawn.values() for cell, values in draws.items()})
    nearest = np.argmin(((table.rank(pct=True) - 0.5) ** 2).sum(axis=1))
    return {
        name: {cell: values[[nearest]] for cell, values in draws.items()} for name, draws in drawn.items()
    }


def merge_draws(spec: Model, settings: Mapping[str, Expr], draws: CellDraws) -> dict[str, Expr]:
    """Return `settings` with `draws` in the cells that they do not set. Cells in neither keep their declared values."""
    params = {}
    for name, drawn in draws.items():
        param, count = spec.definitions[name], max(map(len, drawn.values()))
        names, shape = cell_names(param), [axis.size for axis in param.by]
        numbers = np.column_stack([drawn.get(cell, np.zeros(count)) for cell in names])
        value = array_as_expr(param, numbers.reshape(count, *shape))
        if len(drawn) < len(names):
            is_drawn = array_as_expr(param, np.reshape([cell in drawn for cell in names], (1, *shape)))
            value = choose(is_drawn, value, param.value).at(value.span)
        setting = settings.get(name)
        if setting is not None and setting.op is Op.IF and setting.args[2] is param.value:
            setting = setting.with_args([*setting.args[:2], value])
        params[name] = value if setting is None else setting
    return {**settings, **params}


def _choose_draws(
    spec: Model, source: "PathLike | Fit", count: int, seed: int, settings: Container[str]
) -> CellDraws:
    """Return `count` random joint draws of the fitted params that `spec` has, in base units.

    Params and labels are matched by name. A larger `count` with the same seed begins with the same draws.
    `settings` names the params that the caller sets.

    It warns of everything that affects their use, such as a fit that has not converged or labels that do not match.
    """
    fit, count = read_fit(source), require_integer("draws", count, 1)
    posterior = fit.groups["posterior"]
    available = posterior.sizes["chain"] * posterior.sizes["draw"]
    # A stream of its own, so that it is independent of whatever else is drawn with this seed.
    random = np.random.default_rng([require_integer("seed", seed, 0), *b"posterior"])
    chosen = np.resize(random.permutation(available), count)
    drawn: CellDraws = {}
    unused, unfitted, params = list[str](), list[str](), spec.params
    # A computed param must follow its formula, in the spec and the scenario that use the draws.
    for variable in (each for each in posterior.values() if "computed" not in each.attrs):
        param = params.get(str(variable.name))
        if param is None:
            unused.append(str(variable.name))
            continue
        matched, size = _matched_cells(spec, param, variable), variable.attrs["unit_size"]
        unused += [name for name, cell in cells(variable) if not _has_cell(param, cell)]
        unfitted += [name for name in cell_names(param) if name not in matched]
        if matched:
            drawn[param.name] = {name: values[chosen] * size for name, values in matched.items()}
    if not drawn:
        raise make_error("posterior-unrelated", None, names=listing(unused))
    values = apply_overrides(spec, ())
    changing = ScenarioParams("", values, values).changing
    time_varying = sorted(name for name in drawn if name in changing and name not in settings)
    held = [name for name in json.loads(fit.about["params_set"]) if name in params and name not in settings]
    second_mode = fit.about.get("rival_mode")
    warned = json.loads(fit.about.get("data_warnings", "{}"))
    messages = "; ".join(f"{code}, {message}" for code, message in warned.items())
    for applies, remark in (
        (warned, diagnostic("posterior-warned", None, messages=messages)),
        (not fit.converged, diagnostic("posterior-unconverged", None)),
        (second_mode, diagnostic("posterior-rival", None, place=second_mode)),
        (held, diagnostic("posterior-settings", None, names=listing(held))),
        (time_varying, diagnostic("posterior-changing", None, names=listing(time_varying))),
        (unused, diagnostic("posterior-surplus", None, names=listing(unused))),
        (unfitted, diagnostic("posterior-labels", None, cells=listing(unfitted))),
        (count > available, diagnostic("posterior-repeats", None, count=count, found=available)),
    ):
        if applies and not spec.accepts(remark):
            # `warnings.warn` shows a text once in a process, and the next use may be of another fit.
            warnings.warn_explicit(EpiloomWarning(remark), EpiloomWarning, __name__, 0)
    return drawn


def _has_cell(param: Definition, cell: xr.DataArray) -> bool:
    """Return whether a fitted cell's labels are all among the labels of the param's axes."""
    return all(cell[axis.name].item() in axis.labels for axis in param.by if axis.name in cell.coords)


def _matched_cells(spec: Model, param: Definition, variable: xr.DataArray) -> dict[str, Array]:
    """Return all the draws of each cell of the param that was fitted, by the cell's name.

    Draws are repeated along an axis that the fit does not have. A different dimension, or an extra axis in the fit,
    is an error.
    """
    attributes = unit_attributes(spec, param)
    if attributes["base_units"] != variable.attrs["base_units"]:
        fitted, wanted = variable.attrs["units"], attributes["units"]
        raise make_error("posterior-unit", param.span, name=param.name, fitted=fitted, wanted=wanted)
    names = [axis.name for axis in param.by]
    if other := [dim for dim in variable.dims if dim not in (*SAMPLE_DIMS, *names)]:
        raise make_error("posterior-axes", param.span, name=param.name, fitted=listing(other))
    matched = {}
    for name, labels in zip(cell_names(param), itertools.product(*(a.labels for a in param.by)), strict=True):
        selection = {axis: label for axis, label in zip(names, labels, strict=True) if axis in variable.dims}
        if all(label in variable[axis].values for axis, label in selection.items()):
            matched[name] = variable.sel(selection).values.ravel()
    return matched
