"""Describes the installed Epiloom as JSON. `record.py` stores the descriptions, and the tests compare with them.

This file must run against a release as well as against the checkout, so it imports no other test support.
"""

import csv
import gzip
import importlib
import inspect
import io
import json
import re
import runpy
import shlex
import shutil
import warnings
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from enum import EnumType
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
import typer
import xarray as xr

import epiloom
from epiloom.cli import main

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/python.json"))


@cache
def records(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text("utf-8"))


def cases(name, section):
    """(release, key) for each entry in one section of every release's records."""
    return [(release, key) for release in RELEASES for key in records(release, name)[section]]


def unpack(release, folder):
    """Copies a release's specs and stored files to `folder`, under the names that a user would have."""
    shutil.copytree(HERE / release / "specs", folder, dirs_exist_ok=True)
    for path in (HERE / release / "stored").iterdir():
        if path.suffix == ".gz":
            (folder / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
        else:
            shutil.copyfile(path, folder / path.name.removesuffix(".txt"))


# Commands.


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def command(line):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            main(shlex.split(line))
            status = 0
        except SystemExit as stop:
            status = stop.code or 0
    return Outcome(status, out.getvalue(), err.getvalue())


def output(line):
    """The standard output of a command that must succeed."""
    status, out, err = command(line)
    assert status == 0, f"`epiloom {line}` exited with {status}: {err}"
    return out


def commands():
    """Each command's positional arguments in order, and its flags."""
    from epiloom.cli.app import app

    output("--help")  # registers the commands
    group, found = typer.main.get_command(app), {}
    for name, each in {"epiloom": group, **group.commands}.items():
        found[name] = {"arguments": [], "flags": {}}
        annotations = get_type_hints(inspect.unwrap(each.callback))
        for param in each.params:
            limits = getattr(param, "type", param)  # where they are kept depends on typer's version
            about = {
                "required": param.required,
                "default": getattr(param.default, "value", param.default),
                "repeats": param.multiple or param.nargs == -1,
                "takes_value": not getattr(param, "is_flag", False),
                "choices": _choices(annotations[param.name]),
                "min": getattr(limits, "min", None),
                "max": getattr(limits, "max", None),
            }
            if param.param_type_name == "argument":
                found[name]["arguments"].append(about)
            else:
                found[name]["flags"] |= dict.fromkeys([*param.opts, *param.secondary_opts], about)
    return found


def _choices(annotation):
    if isinstance(annotation, EnumType):
        return [each.value for each in annotation]
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def json_keys(value, path="$"):
    """The path of every key, with its JSON type unless that is null. A list's items share one path."""
    found = {path}
    if isinstance(value, dict):
        found |= {f"{path}: object"}.union(*(json_keys(item, f"{path}.{key}") for key, item in value.items()))
    elif isinstance(value, list):
        found |= {f"{path}: array"}.union(*(json_keys(item, f"{path}[]") for item in value))
    elif value is not None:
        kind = {str: "string", bool: "boolean"}.get(type(value), "number")
        found.add(f"{path}: {kind}")
    return found


def printed_keys(line):
    keys = json_keys(json.loads(command(line).out))
    typed = {key.rpartition(": ")[0] for key in keys}
    return sorted(keys - typed)


def saved_layout(line):
    """The columns, sheets, groups and provenance keys of the file that a command's last word names."""
    path = Path(shlex.split(line)[-1])
    record = Path(f"{path}.provenance.json")
    for stale in (path, record):
        stale.unlink(missing_ok=True)
    output(line)
    if path.suffix == ".csv":
        with path.open(encoding="utf-8") as file:
            return {"columns": next(csv.reader(file)), "provenance": names(json.loads(record.read_bytes()))}
    if path.suffix == ".xlsx":
        sheets = pd.read_excel(path, sheet_name=None)
        provenance = names(sheets.pop("provenance")["name"])
        return {"sheets": {name: list(sheet) for name, sheet in sheets.items()}, "provenance": provenance}
    return {name: structure(group) for name, group in netcdf_groups(path).items()}


def saved_numbers(line):
    """The numbers in the CSV file that a command's last word names."""
    output(line)
    return numbers(pd.read_csv(shlex.split(line)[-1]))


def codes():
    return re.findall(r"^([EWN]\d+)\b", output("explain"), re.MULTILINE)


def netcdf_groups(path):
    with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
        return {node.path: node.to_dataset().load() for node in tree.subtree}


# Python.


def names(keys):
    """Names whose order does not matter. A list, in a record, is of names whose order does."""
    return dict.fromkeys(sorted(map(str, keys)), True)


def signature(function):
    """As text, without annotations or `self`."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))


def members(value):
    """The public names of an object, each with its signature if it is a method."""
    builtin = Exception if isinstance(value, Exception) else object
    found = {}
    for name in sorted({*dir(value)} - {*dir(builtin)}):
        if not name.startswith("_") or name == "_repr_html_":
            is_method = inspect.isfunction(getattr(type(value), name, None))
            found[name] = signature(getattr(value, name)) if is_method else None
    return found


def imported(path):
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(module), name)


def exported(path):
    """The signature of `module:name`, or None if it has none of its own."""
    value = imported(path)
    has_signature = inspect.isfunction(value.__init__ if inspect.isclass(value) else value)
    return signature(value) if has_signature else None


def raised(function, *arguments, **options):
    """The error or first warning of a call."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", epiloom.EpiloomWarning)
        try:
            function(*arguments, **options)
        except (epiloom.EpiloomError, epiloom.EpiloomWarning) as error:
            return error
    raise AssertionError("nothing was raised")


def session(statements):
    """The variables that a user's program would have after these statements."""
    variables = {"raised": raised}
    exec("\n".join(statements), variables)
    return variables


def structure(value):
    """The labels, dimensions and keys of a result, without its numbers."""
    if isinstance(value, xr.Dataset):
        variables = {
            name: {"dims": " ".join(each.dims), "units": each.attrs.get("units")}
            for name, each in value.variables.items()
        }
        return {"Dataset": variables, "attrs": names(value.attrs)}
    if isinstance(value, pd.DataFrame):
        return {"DataFrame": list(map(str, value.columns)), "index": str(list(value.index.names))}
    if isinstance(value, pd.Series):
        return {"Series": str(list(value.index.names))}
    if isinstance(value, Mapping):
        return {"Mapping": {str(key): structure(item) for key, item in value.items()}}
    if isinstance(value, bool | np.bool_):
        return "bool"
    if isinstance(value, int | float | np.number):
        return "number"
    return "str" if isinstance(value, str) else type(value).__name__


def numbers(value):
    """A result's numbers by variable or column, as flat lists with None for NaN."""
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    parts = value.items() if hasattr(value, "items") else [("value", value)]
    return {
        str(name): [None if np.isnan(x) else int(x) if x.is_integer() else x for x in _flat(part)]
        for name, part in parts
    }


def script_numbers(path):
    """Every row of the run that a standalone script makes."""
    with np.errstate(all="ignore"):
        results = runpy.run_path(path)["_results"]()
    return numbers({name: values for name, (values, _) in results.items()})


def _flat(values):
    return np.asarray(values, float).ravel().tolist()


def bundled(name):
    spec = epiloom.load(name).spec
    return {
        "first_scenario": next(iter(spec.scenarios)),
        "scenarios": list(spec.scenarios),
        "params": {key: " ".join(axis.name for axis in each.by) for key, each in spec.params.items()},
        "outputs": names([*spec.outputs, *spec.weights, *spec.totals]),
        "states_and_flows": names([*spec.states, *spec.flows]),
        "strata": {key: list(axis.labels) for key, axis in spec.axes.items()},
    }
