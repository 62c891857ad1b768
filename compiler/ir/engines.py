"""The simulation engines, and the traits that the rest of the code asks about them."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class EngineTraits:
    """How one engine advances a model: its numerical method, whether it is random, and its related engines.

    Code that depends on how an engine works should test these traits. Code that means one particular engine, as the
    checks in `analysis/verification.py` do, uses its name.
    """

    #: The numerical method. It names a module of `runtime.engines`, and a method of the standalone `Run`.
    solver: Literal["ode", "fixed_step", "gillespie"]
    #: Whether it moves whole people at random, so that runs with the same params differ.
    is_random: bool
    #: The engine that moves the same kind of people in continuous time, to which a short step converges.
    continuous_limit: str
    #: The engine that treats time in the same way and moves expected numbers.
    deterministic_counterpart: str
    #: For a reader, to follow "The model runs as".
    description: str

    @property
    def is_ode(self) -> bool:
        """Whether the engine integrates differential equations with an adaptive step."""
        return self.solver == "ode"

    @property
    def is_fixed_step(self) -> bool:
        """Whether the engine advances in equal steps, as the discrete and stochastic engines do."""
        return self.solver == "fixed_step"

    @property
    def is_gillespie(self) -> bool:
        """Whether the engine simulates one event at a time, by Gillespie's algorithm."""
        return self.solver == "gillespie"


#: By the name that specs and callers use.
ENGINES = {
    "ode": EngineTraits("ode", False, "ode", "ode", "differential equations"),
    "discrete": EngineTraits(
        "fixed_step", False, "ode", "discrete", "expected numbers of people, step by step"
    ),
    "stochastic": EngineTraits(
        "fixed_step", True, "exact", "discrete", "whole people, moved at random step by step"
    ),
    "exact": EngineTraits(
        "gillespie", True, "exact", "ode", "whole people, moved at random one event at a time"
    ),
}
