"""The checkpoint file from which a fit resumes."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import listing, make_error
from epiloom.inference.log_posterior import Counters
from epiloom.runtime.results.atomic_write import PathLike, atomic_path


def save_state(state: Any, path: PathLike, identity: Mapping[str, str]) -> None:
    """Write a method's state to a checkpoint file, completely or not at all.

    The state is a dataclass, whose fields' names are the keys of the file. Each field is an array, a tuple of arrays
    with one shape, a `Counters`, or a value that JSON can hold. `identity` holds everything that the draws depend on,
    under names that a message can show.
    """
    header: dict[str, Any] = {"identity": identity}
    arrays: dict[str, Any] = {}
    for name, value in ((each.name, getattr(state, each.name)) for each in fields(state)):
        if isinstance(value, tuple | np.ndarray):
            arrays[name] = np.array(value)
        else:
            header[name] = asdict(value) if isinstance(value, Counters) else value
    with atomic_path(path, keep_if_locked=False) as temporary, temporary.open("wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


@contextmanager
def _opened(path: PathLike) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield a checkpoint's header and its arrays. A damaged file is an error."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            saved = np.load(file, allow_pickle=False)
            header = json.loads(saved["header"].item())
            # Version 0.1.0 had one method, and did not name it.
            header["identity"] = {"method": "ensemble"} | header["identity"]
            yield header, saved
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
        raise make_error("resume-unreadable", None, path=path) from None


def saved_method(path: PathLike) -> str:
    """Return the name of the method that wrote a checkpoint file."""
    with _opened(path) as (header, _):
        return str(header["identity"]["method"])


def load_state(path: PathLike, identity: Mapping[str, str], initial: Any) -> Any:
    """Read a checkpoint file into a state with the fields of `initial`. Another `identity` is an error."""
    with _opened(path) as (header, saved):
        if changed := [name for name, value in identity.items() if header["identity"].get(name) != value]:
            changed = ["method"] if "method" in changed else changed
            raise make_error("resume-other", None, path=path, what=listing(changed).replace("`", ""))
        values: dict[str, Any] = {}
        for name, like in ((each.name, getattr(initial, each.name)) for each in fields(initial)):
            if isinstance(like, Counters):
                values[name] = Counters(**header[name] | {"first_fault": tuple(header[name]["first_fault"])})
            elif isinstance(like, tuple | np.ndarray):
                values[name] = tuple(saved[name]) if isinstance(like, tuple) else saved[name]
            else:
                values[name] = header[name]
        return replace(initial, **values)
