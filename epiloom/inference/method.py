"""What a method of fitting must provide, and the options and results that all methods share.

A method advances an immutable state by small units of work, with random numbers that depend only on the seed and on
which unit it is. A fit that resumes from any saved state therefore continues exactly as it would have.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.log_posterior import Counters, LogPosterior
from epiloom.inference.transforms import UnconstrainedSpace
from epiloom.runtime.results.atomic_write import PathLike
from epiloom.runtime.simulation.param_values import cell_names

State = TypeVar("State")


def describe_point(space: UnconstrainedSpace, point: np.ndarray) -> str:
    """Format a point as "name = value, ...", with each param in its declared unit."""
    numbers = space.constrain(point[np.newaxis])[0]
    return ", ".join(
        f"{cell} = {value / (param.unit.scale if param.unit else 1):.4g}"
        for name, param in space.params.items()
        for cell, value in zip(cell_names(param), numbers[name].ravel(), strict=True)
    )


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `Model.fit` that say how to fit. None leaves a choice to Epiloom."""

    method: str | None = None
    steps: int = 5000
    walkers: int | None = None
    starts: int = 4
    checkpoint: PathLike | None = None
    restart: bool = False
    particles: int | None = None
    chains: int | None = None


@dataclass(frozen=True, eq=False)
class Draws:
    """What a method hands back when it has finished."""

    #: Shape (step, chain, coordinate + 1): each point, and then its log posterior with the log-Jacobian.
    chain: Array
    warm_up_steps: int
    tally: Counters
    #: Variables for the group `sample_stats`, each with shape (step, chain).
    statistics: Mapping[str, Array] = field(default_factory=dict)
    #: Attributes for the posterior's file: strings and numbers.
    attributes: Mapping[str, Any] = field(default_factory=dict)
    #: Warnings about the draws, other than those about R-hat and the effective sample sizes.
    warnings: Sequence[Diagnostic] = ()
    #: Whether the method's own checks passed. If not, the fit has not converged, and `warnings` says why.
    is_reliable: bool = True
    #: The modes that searches found, with shape (search, coordinate + 1), as in `chain`.
    modes: Array | None = None


class NoValidStart(Exception):
    """Raised when every point that a method tried has a posterior density of 0."""


class Method(ABC, Generic[State]):
    """A method of fitting. Its state is a frozen dataclass of the kind that `checkpoint.save_state` describes."""

    #: The packages on which the draws depend, other than numpy, numba and SciPy. The first one does the sampling.
    libraries: ClassVar[tuple[str, ...]] = ()
    #: The log posterior from which the predictions are made.
    target: LogPosterior

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace, options: FitOptions) -> None:
        """Check the options. Slow work, such as compiling, belongs in `advance`."""
        self.likelihood, self.space, self.options = likelihood, space, options
        self.seed = likelihood.request.settings.seed
        #: Receives a line of progress.
        self.show_status: Callable[[str], None] = lambda _: None

    def identity(self) -> dict[str, str]:
        """Return the options on which the draws depend, as text by name. The limit on steps is not one of them."""
        return {"starts": str(self.options.starts)}

    @abstractmethod
    def initial(self) -> State:
        """Return the state before any work."""

    @abstractmethod
    def advance(self, state: State) -> State:
        """Return the state after the next unit of work, which should take a few seconds at most."""

    @abstractmethod
    def is_finished(self, state: State) -> bool:
        """Return whether the fit has converged, or has taken `options.steps` steps after its warm-up."""

    @abstractmethod
    def draws(self, state: State) -> Draws:
        """Return the result of a finished state."""

    def groups(self, draws: Draws) -> dict[str, Any]:
        """Return the groups of the posterior's file, by name."""
        from epiloom.inference.inference_data import inference_groups

        return inference_groups(self.target, draws.chain, self.seed)
