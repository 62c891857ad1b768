"""A fit's result, its file, and joint draws from it for any spec with the same params."""

import itertools
import json
import os
import warnings
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiloom.compiler.common.diagnostics import EpiloomWarning, diagnostic, listing, make_error
from epiloom.compiler.common.dimensions import DATE
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Expr, Op, choose
from epiloom.compiler.ir.model import Definition, Model
from epiloom.compiler.semantics.overrides import apply_overrides, plain_number_scale
from epiloom.runtime.results import saving
from epiloom.runtime.results.atomic_write import PathLike, check_destination
from epiloom.runtime.simulation.param_values import cell_names, given
from epiloom.runtime.simulation.request import require_integer
from epiloom.runtime.simulation.scenario_inputs import scenario_params

FORMAT = 1
SAMPLE_DIMS = ("chain", "draw")
#: Draws by param and cell, in days, people and money.
Drawn = dict[str, dict[str, Array]]
_GROUPS = ("posterior", "sample_stats", "prior", "observed_data", "posterior_predictive", "convergence")
_QUANTILES = {"median": 0.5, "2.5%": 0.025, "97.5%": 0.975}


def unit_attributes(spec: Model, param: Definition) -> dict[str, Any]:
    """A param is saved in its declared unit, of which one is `unit_size` of `base_units`."""
    base = param.dimension.unit_text("day", spec.currency or "money")
    # Not "days since", which readers of NetCDF would turn into dates that ArviZ cannot summarise.
    word = "days after 1970-01-01" if param.dimension == DATE else param.unit.word if param.unit else base
    return {"units": word, "base_units": base, "unit_size": float(param.unit.scale if param.unit else 1)}


def cells(
    variable: xr.DataArray, whole_along: tuple[str, ...] = SAMPLE_DIMS
) -> Iterator[tuple[str, xr.DataArray]]:
    """Each cell of the strata, under the name that `cell_names` gives it."""
    strata = [dimension for dimension in variable.dims if dimension not in whole_along]
    for labels in itertools.product(*(variable[dimension].values.tolist() for dimension in strata)):
        name = f"{variable.name}[{', '.join(labels)}]" if labels else str(variable.name)
        yield name, variable.sel(dict(zip(strata, labels, strict=True)))


def as_dates(days: Array) -> Any:
    return np.round(np.asarray(days) * 86400).astype("int64").astype("datetime64[s]")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """`groups` are those of ArviZ's layout, in which a chain is a walker. `about` says how they were made."""

    groups: Mapping[str, xr.Dataset]
    about: Mapping[str, Any]

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Fit of {self.about['title']!r}: {len(self.draws)} draws, {state}>\n{self.summary.to_string()}"
        )

    @property
    def converged(self) -> bool:
        return bool(self.about["converged"])

    def cells(self, group: str = "posterior") -> dict[str, xr.DataArray]:
        return {name: cell for variable in self.groups[group].values() for name, cell in cells(variable)}

    @cached_property
    def draws(self) -> pd.DataFrame:
        """A column for each estimated param, or each cell of one, in its declared unit. It serves as `params`."""
        return pd.DataFrame(
            {
                name: as_dates(cell.values.ravel())
                if cell.attrs["base_units"] == "date"
                else cell.values.ravel()
                for name, cell in self.cells().items()
            }
        )

    @cached_property
    def summary(self) -> pd.DataFrame:
        """For each column of `draws`: its median and 95% interval, its unit, R-hat and effective sample sizes."""
        rows = {
            name: {
                **{title: np.quantile(cell.values, level) for title, level in _QUANTILES.items()},
                "unit": "" if cell.attrs["units"] == "1" else cell.attrs["units"],
            }
            for name, cell in self.cells().items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("param")
        return table.join(self.groups["convergence"].to_dataframe())

    def save(self, path: PathLike) -> None:
        """Writes NetCDF that `arviz.from_netcdf` opens, whole or not at all."""
        check_destination(path, (".nc",))
        groups: Any = self.groups
        saving.save(groups, path, {**self.about, "epiloom_posterior_format": FORMAT})


def read_fit(source: "PathLike | Fit") -> Fit:
    if isinstance(source, Fit):
        return source
    if not isinstance(source, str | os.PathLike):
        raise make_error(
            "bad-request", None, what="a posterior is the result of `fit`, or the path of its file"
        )
    path = Path(os.path.expanduser(source))
    if not os.path.isfile(path):
        raise make_error("posterior-absent", None, path=source)

    def group(name: str | None) -> xr.Dataset:
        return xr.load_dataset(path, group=name, engine="h5netcdf", decode_timedelta=False)

    try:
        about = group(None).attrs
        found = about.get("epiloom_posterior_format")
        if found is None:
            raise make_error("posterior-unreadable", None, path=source, reason="it is NetCDF of another kind")
        if found != FORMAT:
            raise make_error("posterior-newer", None, path=source, found=found, known=FORMAT)
        return Fit({name: group(name) for name in _GROUPS}, about)
    except (OSError, ValueError, KeyError, RuntimeError):
        reason = "it is not NetCDF, or it is damaged" if os.access(path, os.R_OK) else "it may not be read"
        raise make_error("posterior-unreadable", None, path=source, reason=reason) from None


def posterior_draws(
    spec: Model, source: "PathLike | Fit", count: int, seed: int = 0, settings: Container[str] = ()
) -> pd.DataFrame:
    """`count` joint draws, one run a row, for use as `params` of `spec`.

    Params and labels are matched by name, and values are in the units that `spec` declares. A larger `count`
    with the same seed begins with the same draws. `settings` names the params that the caller sets.
    """
    columns: dict[str, Any] = {}
    for name, drawn in _drawn(spec, source, count, seed, settings).items():
        param = spec.definitions[name]
        for cell, values in drawn.items():
            columns[cell] = (
                as_dates(values) if param.dimension == DATE else values / plain_number_scale(param)
            )
    return pd.DataFrame(columns)


def with_draws(
    spec: Model, settings: Mapping[str, Expr], source: "PathLike | Fit", count: int, seed: int
) -> dict[str, Expr]:
    """The caller's `settings`, and the draws of `posterior_draws` in every fitted cell that those leave alone."""
    return merge_draws(spec, settings, _drawn(spec, source, count, seed, settings))


def central_draw(spec: Model, source: "PathLike | Fit", settings: Container[str]) -> Drawn:
    """The joint draw nearest to the medians, which may fit badly together where params are correlated."""
    fit = read_fit(source)
    drawn = _drawn(spec, fit, min(len(fit.draws), 2000), 0, settings)
    table = pd.DataFrame({cell: values for own in drawn.values() for cell, values in own.items()})
    nearest = np.argmin(((table.rank(pct=True) - 0.5) ** 2).sum(axis=1))
    return {name: {cell: values[[nearest]] for cell, values in own.items()} for name, own in drawn.items()}


def merge_draws(spec: Model, settings: Mapping[str, Expr], draws: Drawn) -> dict[str, Expr]:
    """`settings`, with `draws` in the cells that they leave alone."""
    params = {}
    for name, drawn in draws.items():
        param, count = spec.definitions[name], max(map(len, drawn.values()))
        names, shape = cell_names(param), [axis.size for axis in param.by]
        numbers = np.column_stack([drawn.get(cell, np.zeros(count)) for cell in names])
        value = given(param, numbers.reshape(count, *shape))
        if len(drawn) < len(names):
            is_drawn = given(param, np.reshape([cell in drawn for cell in names], (1, *shape)))
            value = choose(is_drawn, value, param.value).at(value.span)
        setting = settings.get(name)
        if setting is not None and setting.op is Op.IF and setting.args[2] is param.value:
            setting = setting.with_args([*setting.args[:2], value])
        params[name] = value if setting is None else setting
    return {**settings, **params}


def _drawn(spec: Model, source: "PathLike | Fit", count: int, seed: int, settings: Container[str]) -> Drawn:
    """It says all that the user should know of them."""
    fit, count = read_fit(source), require_integer("draws", count, 1)
    posterior = fit.groups["posterior"]
    found = posterior.sizes["chain"] * posterior.sizes["draw"]
    # A stream of its own, so that it is independent of whatever else is drawn with this seed.
    random = np.random.default_rng([require_integer("seed", seed, 0), *b"posterior"])
    chosen = np.resize(random.permutation(found), count)
    drawn: Drawn = {}
    surplus, lacking, params = list[str](), list[str](), spec.params
    for variable in posterior.values():
        param = params.get(str(variable.name))
        if param is None:
            surplus.append(str(variable.name))
            continue
        matched, size = _matched(spec, param, variable), variable.attrs["unit_size"]
        surplus += [name for name, cell in cells(variable) if not _is_in(param, cell)]
        lacking += [name for name in cell_names(param) if name not in matched]
        if matched:
            drawn[param.name] = {name: values[chosen] * size for name, values in matched.items()}
    if not drawn:
        raise make_error("posterior-unrelated", None, names=listing(surplus))
    values = apply_overrides(spec, ())
    flattened = sorted(
        name for name in scenario_params("", values, values).changing & {*drawn} if name not in settings
    )
    unset = [name for name in json.loads(fit.about["params_set"]) if name in params and name not in settings]
    rival = fit.about.get("rival_mode")
    warned = json.loads(fit.about.get("data_warnings", "{}"))
    said = "; ".join(f"{code}, {message}" for code, message in warned.items())
    for applies, remark in (
        (warned, diagnostic("posterior-warned", None, said=said)),
        (not fit.converged, diagnostic("posterior-unconverged", None)),
        (rival, diagnostic("posterior-rival", None, place=rival)),
        (unset, diagnostic("posterior-settings", None, names=listing(unset))),
        (flattened, diagnostic("posterior-changing", None, names=listing(flattened))),
        (surplus, diagnostic("posterior-surplus", None, names=listing(surplus))),
        (lacking, diagnostic("posterior-labels", None, cells=listing(lacking))),
        (count > found, diagnostic("posterior-repeats", None, count=count, found=found)),
    ):
        if applies and not spec.accepts(remark):
            # `warnings.warn` shows a text once in a process, and the next use may be of another fit.
            warnings.warn_explicit(EpiloomWarning(remark), EpiloomWarning, __name__, 0)
    return drawn


def _is_in(param: Definition, cell: xr.DataArray) -> bool:
    return all(cell[axis.name].item() in axis.labels for axis in param.by if axis.name in cell.coords)


def _matched(spec: Model, param: Definition, variable: xr.DataArray) -> dict[str, Array]:
    """All the draws of each of the param's cells that was fitted. They repeat along an axis that the fit lacks."""
    wanted = unit_attributes(spec, param)
    if wanted["base_units"] != variable.attrs["base_units"]:
        raise make_error(
            "posterior-unit",
            param.span,
            name=param.name,
            fitted=variable.attrs["units"],
            wanted=wanted["units"],
        )
    names = [axis.name for axis in param.by]
    if other := [each for each in variable.dims if each not in (*SAMPLE_DIMS, *names)]:
        raise make_error("posterior-axes", param.span, name=param.name, fitted=listing(other))
    matched = {}
    for name, labels in zip(cell_names(param), itertools.product(*(a.labels for a in param.by)), strict=True):
        place = {axis: label for axis, label in zip(names, labels, strict=True) if axis in variable.dims}
        if all(label in variable[axis].values for axis, label in place.items()):
            matched[name] = variable.sel(place).values.ravel()
    return matched
