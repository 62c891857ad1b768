"""Epiloom: a compiler for epidemic and health-economic models.

model = epiloom.load("ceacov")
results = model.run()
table = model.cea()
"""

import importlib
from typing import TYPE_CHECKING, Any

from epiloom.compiler.common.diagnostics import DataError, EpiloomError, EpiloomWarning, RunError, SpecError

if TYPE_CHECKING:
    from epiloom.economics import frontier
    from epiloom.model import Model, load, loads

__all__ = [
    "DataError",
    "EpiloomError",
    "EpiloomWarning",
    "Model",
    "RunError",
    "SpecError",
    "frontier",
    "load",
    "loads",
]

# Imported when first used, so that `epiloom --help` does not wait for numpy or pandas.
_LAZY_MODULES = {
    "frontier": "epiloom.economics",
    **dict.fromkeys(("Model", "load", "loads"), "epiloom.model"),
}


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("epiloom")
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module 'epiloom' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
