"""Where a fit has got to, and the file from which it resumes."""

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import listing, make_error
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.log_posterior import Tally
from epiloom.runtime.results.atomic_write import PathLike, atomic_path

_STACKS = ("searches", "window", "chain")
_ARRAYS = ("walkers", "shape", "gains", "window_gains")
_NUMBERS = ("warm_up_steps", "windows", "is_warm", "converged")


@dataclass(frozen=True, eq=False)
class State:
    """An *ensemble* is an array by walker, of a point's coordinates and then its log posterior."""

    #: The last ensemble of each search for the mode.
    searches: tuple[Array, ...] = ()
    #: The ensemble now; it is empty until the searches are over.
    walkers: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: The points from which the moves take the posterior's shape.
    shape: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: How well each move did in the warm-up's finished windows, and how well it is doing in the current one.
    gains: Array = field(default_factory=lambda: np.zeros((0, 0)))
    window_gains: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: The ensembles of the warm-up's current window, and those that are kept as draws.
    window: tuple[Array, ...] = ()
    chain: tuple[Array, ...] = ()
    warm_up_steps: int = 0
    windows: int = 0
    is_warm: bool = False
    converged: bool = False
    tally: Tally = field(default_factory=Tally)


def save_state(state: State, path: PathLike, identity: Mapping[str, str]) -> None:
    """`identity` holds all that the draws depend on, under names that a message can show."""
    header = {"identity": identity, "tally": asdict(state.tally), **{n: getattr(state, n) for n in _NUMBERS}}
    arrays: dict[str, Any] = {name: np.array(getattr(state, name)) for name in (*_STACKS, *_ARRAYS)}
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


def load_state(path: PathLike, identity: Mapping[str, str]) -> State:
    """A fresh state if there is no such file."""
    if not os.path.exists(os.path.expanduser(path)):
        return State()
    try:
        with open(os.path.expanduser(path), "rb") as file:
            saved = np.load(file, allow_pickle=False)
            header = json.loads(saved["header"].item())
            if other := [name for name, value in identity.items() if header["identity"].get(name) != value]:
                raise make_error("resume-other", None, path=path, what=listing(other).replace("`", ""))
            return State(
                **{name: tuple(saved[name]) for name in _STACKS},  # type: ignore[arg-type]
                **{name: saved[name] for name in _ARRAYS},
                **{name: header[name] for name in _NUMBERS},
                tally=Tally(**header["tally"] | {"first_fault": tuple(header["tally"]["first_fault"])}),
            )
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
        raise make_error("resume-unreadable", None, path=path) from None
