"""Cost-effectiveness analysis on plain tables of costs and effects, which may come from any model."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epiloom.economics.ceac_voi import ProbabilisticAnalysis
    from epiloom.economics.icers import frontier, net_benefit, pairwise

__all__ = ["ProbabilisticAnalysis", "frontier", "net_benefit", "pairwise"]


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used, so that `dominance` can be imported without pandas."""
    if name not in __all__:
        raise AttributeError(f"module 'epiloom.economics' has no attribute {name!r}")
    module = "ceac_voi" if name == "ProbabilisticAnalysis" else "icers"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return __all__
