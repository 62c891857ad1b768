"""The method `nuts`: separate chains of the No-U-Turn sampler, which start from the posterior's modes and curvature.

The chains share their step size and their metric, which the warm-up tunes from all of them together. After that
they are independent.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference import convergence
from epiloom.inference.approximation import Approximation
from epiloom.inference.hamiltonian import MAX_DEPTH, STATISTICS, fitted_root, transition
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.method import Draws, FitOptions
from epiloom.inference.mode_search import GradientMethod, ModeState
from epiloom.inference.streams import REGROUP, SAMPLE, START, generator
from epiloom.inference.transforms import UnconstrainedSpace
from epiloom.runtime.simulation.request import require_integer

_CHAINS = 8
#: Sampling goes on until there are this many draws in all, as in Stan and PyMC, since fewer may miss a divergence.
_MIN_DRAWS = 4000
_CHECK_EVERY = 50
#: The windows that tune the metric double in length, until one changes no standard deviation by more than this factor.
_FIRST_WINDOW, _MAX_WINDOWS, _SETTLED = 20, 5, 1.5
#: The length of the last window, which tunes only the step size.
_LAST_WINDOW = 25
#: The mean acceptance rates at which the step size aims. After a divergence, sampling starts again with the next.
_ACCEPTANCE_RATES = (0.8, 0.95, 0.99)
#: The least energy Bayesian fraction of missing information that Betancourt (2017) finds acceptable.
_MIN_BFMI = 0.3
#: With fewer steps, that fraction is too uncertain to judge.
_MIN_BFMI_STEPS = 200
_DIVERGING, _ACCEPTANCE = STATISTICS.index("diverging"), STATISTICS.index("acceptance_rate")


@dataclass(frozen=True, eq=False)
class NutsState(ModeState):
    """All that the sampler needs to continue a fit."""

    #: Each chain's position, log density and gradient. It is empty until the climbs have finished.
    chains: Array = field(default_factory=lambda: np.zeros((0, 0)))
    root: Array = field(default_factory=lambda: np.zeros((0, 0)))
    step_size: float = 0
    #: The number of times that divergences have made sampling start again.
    retries: int = 0
    #: The states of the chains in the warm-up's current window.
    window: tuple[Array, ...] = ()
    windows: int = 0
    has_metric: bool = False
    is_warm: bool = False
    #: The points and log posteriors that are kept as draws, and the statistics of their transitions.
    kept: tuple[Array, ...] = ()
    statistics: tuple[Array, ...] = ()
    transitions: int = 0
    converged: bool = False


class NutsSampler(GradientMethod[NutsState]):
    """The No-U-Turn sampler, with a dense metric."""

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace, options: FitOptions) -> None:
        super().__init__(likelihood, space, options)
        self.chains = _CHAINS if options.chains is None else require_integer("chains", options.chains, 2)
        self._r_hat_status = ""

    def identity(self) -> dict[str, str]:
        """Return the numbers of chains and starts."""
        return {"chains": str(self.chains)} | super().identity()

    def initial(self) -> NutsState:
        """Return the state before the first search."""
        return NutsState()

    def is_finished(self, state: NutsState) -> bool:
        """Return whether the chains have converged, or have taken all their steps."""
        return state.converged or len(state.kept) >= self.options.steps

    def proceed(self, state: NutsState, approximation: Approximation) -> NutsState:
        """Return the state with its first points, or after one transition of every chain."""
        if not len(state.chains):
            return self._start(state, approximation)
        random, density = generator(self.seed, SAMPLE, state.transitions), self.noncentring.density
        chains, statistics = transition(density, state.chains, state.root, state.step_size, random)
        if len(approximation.peaks) > 1:
            # A trajectory does not cross from one mode to another, so a Metropolis step does.
            points, factors = approximation.jump(chains[:, : self.space.size], random)
            values, gradients = density(points)
            moves = np.log(random.random(self.chains)) < values - chains[:, self.space.size] + factors
            chains = np.where(moves[:, np.newaxis], np.column_stack([points, values, gradients]), chains)
        state = replace(state, chains=chains, transitions=state.transitions + 1)
        return (
            self._keep(state, statistics) if state.is_warm else self._tune(state, statistics, approximation)
        )

    def _start(self, state: NutsState, approximation: Approximation) -> NutsState:
        """Return the state with each chain at its own draw from the approximation.

        A draw at which the posterior is negligible, as it may be on a curved ridge, is moved towards its mode.
        """
        points, size = approximation.draw(self.chains, generator(self.seed, START)), self.space.size
        modes = [approximation.peaks[at] for at in approximation.nearest(points)]
        centres, floor = (
            np.array([m.point for m in modes]),
            np.array([m.log_density for m in modes]) - 10 - size,
        )
        for shrinkage in (*[0.7] * 20, 0, 0):
            values, gradients = self.noncentring.density(points)
            if not (low := ~(values > floor)).any():
                break
            points[low] = centres[low] + shrinkage * (points[low] - centres[low])
        chains = np.column_stack([points, values, gradients])
        # For a normal posterior, the step size at a given acceptance rate falls with the fourth root of the size.
        return replace(state, chains=chains, root=approximation.roots[0], step_size=size**-0.25)

    def _tune(self, state: NutsState, statistics: Array, approximation: Approximation) -> NutsState:
        """Adjust the step size after a transition of the warm-up, and the metric if it ends a window."""
        self.show_status(f"Warming up, step {state.transitions:,}")
        window, aim = (*state.window, state.chains), _ACCEPTANCE_RATES[state.retries]
        # Robbins-Monro steps. The rejection rate grows with about the square of the step size.
        excess = max((statistics[:, _ACCEPTANCE].mean() - aim) / (1 - aim), -4)
        state = replace(
            state, window=window, step_size=state.step_size * np.exp(excess / 2 / len(window) ** 0.7)
        )
        if state.has_metric and len(window) == _LAST_WINDOW:
            self.forget_faults()
            return replace(state, window=(), is_warm=True)
        if not state.has_metric and len(window) == _FIRST_WINDOW * 2**state.windows:
            return self._end_window(state, approximation)
        return state

    def _end_window(self, state: NutsState, approximation: Approximation) -> NutsState:
        """Return the state at the end of a window, with a new metric, and any stuck chain moved to the others."""
        size, windows, late = self.space.size, state.windows + 1, np.array(state.window[_FIRST_WINDOW // 4 :])
        levels = late[:, :, size].mean(axis=0)
        stuck = (levels < levels.max() - 10 - size) | (np.ptp(late[:, :, size], axis=0) == 0)
        pool, chains = late[:, ~stuck | stuck.all()].reshape(-1, late.shape[2]), state.chains.copy()
        chains[stuck] = generator(self.seed, REGROUP, windows).choice(pool, stuck.sum())
        deviations, modes = pool[:, :size].copy(), approximation.nearest(pool[:, :size])
        for mode in np.unique(modes):
            deviations[modes == mode] -= deviations[modes == mode].mean(axis=0)
        root = fitted_root(state.root, deviations, pool[:, size + 1 :])
        changes = np.linalg.svd(np.linalg.solve(state.root, root), compute_uv=False)
        has_metric = bool(changes[-1] > 1 / _SETTLED and changes[0] < _SETTLED) or windows == _MAX_WINDOWS
        return replace(state, chains=chains, root=root, window=(), windows=windows, has_metric=has_metric)

    def _keep(self, state: NutsState, statistics: Array) -> NutsState:
        """Keep the chains' points as draws, and test for convergence from time to time."""
        if statistics[:, _DIVERGING].any() and state.retries + 1 < len(_ACCEPTANCE_RATES):
            return replace(state, retries=state.retries + 1, is_warm=False, kept=(), statistics=())
        points, log_jacobian = self.noncentring.points(state.chains[:, : self.space.size])
        kept = (*state.kept, np.column_stack([points, state.chains[:, self.space.size] - log_jacobian]))
        state = replace(state, kept=kept, statistics=(*state.statistics, statistics))
        self.show_status(f"Sampling, step {len(kept):,}{self._r_hat_status}")
        # The tests cost more as the draws grow, so they become rarer.
        if len(kept) * self.chains < _MIN_DRAWS or len(kept) % (_CHECK_EVERY * (1 + len(kept) // 1000)):
            return state
        draws = np.array(kept)[:, :, :-1]
        r_hat = convergence.r_hats(draws)
        self._r_hat_status = f": largest R-hat {r_hat.max():.3f}, to reach {convergence.MAX_R_HAT}"
        return replace(state, converged=convergence.has_converged(r_hat, draws))

    def draws(self, state: NutsState) -> Draws:
        """Return the chains' draws, with the statistics of their transitions and any warnings about those."""
        statistics = dict(zip(STATISTICS, np.moveaxis(np.array(state.statistics), 2, 0), strict=True))
        for name, kind in (("diverging", bool), ("tree_depth", int), ("n_steps", int)):
            statistics[name] = statistics[name].astype(kind)
        energy, count = statistics["energy"], statistics["energy"].size
        divergences, longest = (
            int(statistics["diverging"].sum()),
            int((statistics["tree_depth"] == MAX_DEPTH).sum()),
        )
        bfmi = float(((np.diff(energy, axis=0) ** 2).mean(axis=0) / energy.var(axis=0, ddof=1)).min())
        warnings: list[Diagnostic] = []
        if divergences:
            warnings.append(diagnostic("fit-divergent", None, count=divergences, of=count))
        if longest > count / 10:
            warnings.append(
                diagnostic("fit-tree-depth", None, count=longest, of=count, limit=2**MAX_DEPTH - 1)
            )
        if bfmi < _MIN_BFMI and len(energy) >= _MIN_BFMI_STEPS:
            warnings.append(diagnostic("fit-energy", None, bfmi=f"{bfmi:.2f}", least=_MIN_BFMI))
        return Draws(
            np.array(state.kept),
            state.transitions - len(state.kept),
            state.tally,
            statistics,
            {"divergences": divergences, "at_max_tree_depth": longest, "bfmi": bfmi},
            warnings,
            is_reliable=not divergences,
            modes=self.approximation(state).modes,
        )
