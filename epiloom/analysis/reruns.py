"""Runs a request again with another engine, step or tolerance, within a bound on the work."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

from epiloom.analysis.estimates import Estimate, Quantities, sample
from epiloom.analysis.work import state_cells, work_of_one_run
from epiloom.compiler.common.diagnostics import EpiloomError, EpiloomWarning
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Expr, FlowRef, Op
from epiloom.compiler.ir.model import Model
from epiloom.runtime.simulation.driver import Programs, Simulation
from epiloom.runtime.simulation.progress import progress_bar

USUAL_RUNS, FEWEST_RUNS = 200, 16
#: The work that a rerun on another engine may take, in cells times steps: some seconds on one core.
MOST_WORK = 2e9
#: One move of the exact engine costs as much as a step of this many cells, besides those of the model.
_CELLS_A_MOVE = 40
#: The tighter tolerances are this share of the usual ones, down to what the solver can meet.
_TIGHTER, _TIGHTEST = 1e-3, 1e-13
_MOVES = "people moved"


@dataclass(frozen=True, eq=False)
class Rerun:
    engine: str
    #: None if it was not run, and `reason` then says why.
    estimate: Estimate | None
    runs: int = 1
    reason: str = ""


def _people_moved(model: Model) -> Expr:
    flows = (flow for flow in model.flows.values() if flow.at is None)
    rates = (ex.sum_to(Expr(Op.FLOW, (), flow.axes, FlowRef("flow", flow.name)), ()) for flow in flows)
    return ex.apply(Op.TOTAL, ex.sum_of(rates))


class Reruns:
    """The simulation that is verified, and its variations. `runs` is for random engines, if the caller chose it."""

    def __init__(self, simulation: Simulation, runs: int | None) -> None:
        self.simulation, self.model, self.request = simulation, simulation.model, simulation.request
        self._runs, self._rows = runs, simulation.grid.output_times
        self._programs = {0: simulation.programs}
        self._done: dict[tuple[str, int, bool], Rerun] = {}
        engine = self.request.engine
        runs = self._run_count(simulation)[0]
        simulation = Simulation(simulation.programs, replace(self.request, runs=runs))
        with progress_bar("Running") as progress:
            self.quantities = Quantities(simulation, sample(simulation, self._rows, progress))
        self.own = self._done[engine, 0, False] = Rerun(engine, self.quantities.answer, runs)

    def __call__(self, engine: str, halvings: int = 0, is_tight: bool = False) -> Rerun:
        """The rerun on `engine`, with the step halved so many times, and perhaps at the tighter tolerance."""
        key = engine, halvings, is_tight
        if key not in self._done:
            # What a rerun warns of is no fault in the answer.
            with warnings.catch_warnings(record=True, action="always", category=EpiloomWarning) as caught:
                try:
                    self._done[key] = self._run(*key)
                except EpiloomError as error:
                    self._done[key] = Rerun(engine, None, reason=error.diagnostics[0].message)
            said = (each.message.diagnostic for each in caught if isinstance(each.message, EpiloomWarning))
            rounded = next((each for each in said if each.code == "W702"), None)
            if rounded and not ENGINES[self.request.engine].is_random:
                self._done[key] = Rerun(engine, None, reason=rounded.message)
        return self._done[key]

    def _variation(self, engine: str, halvings: int = 0, is_tight: bool = False) -> Simulation:
        """The rows stay where they were, and so does any param that gives the step."""
        if halvings not in self._programs:
            timeline = self.model.timeline
            assert timeline is not None
            step = ex.number(self.simulation.grid.step / 2**halvings, timeline.span)
            self._programs[halvings] = Programs(replace(self.model, timeline=replace(timeline, step=step)))
        settings = self.request.settings
        if is_tight:
            rtol = min(settings.rtol, max(settings.rtol * _TIGHTER, _TIGHTEST))
            settings = replace(settings, rtol=rtol, atol=settings.atol * _TIGHTER)
        request = replace(self.request, engine=engine, settings=settings, times=self._rows)
        return Simulation(self._programs[halvings], request)

    def _run(self, engine: str, halvings: int, is_tight: bool) -> Rerun:
        simulation = self._variation(engine, halvings, is_tight)
        runs, too_much = self._run_count(simulation)
        # The first halving on the spec's own engine is the main check, and costs only twice what the user ran.
        if too_much and (engine != self.request.engine or halvings > 1):
            return Rerun(engine, None, reason=too_much)
        simulation = Simulation(simulation.programs, replace(simulation.request, runs=runs))
        with progress_bar(f"Running again ({engine})") as progress:
            found = sample(simulation, self._rows, progress)
        return Rerun(engine, self.quantities.estimate(found, engine), runs)

    def _run_count(self, simulation: Simulation) -> tuple[int, str]:
        """The number of runs to make, and why even the fewest are too much work, or "" if they are not."""
        engine, scenarios = simulation.request.engine, len(self.request.scenarios)
        work, too_much = work_of_one_run(simulation), "it would take too long on a model of this size"
        if ENGINES[engine].is_gillespie:
            moves = self._expected_moves()
            work = moves * (state_cells(simulation) + _CELLS_A_MOVE)
            if math.isfinite(moves):
                rough = float(f"{moves:.2g}")
                too_much = f"it would take too long to make some {rough:,.0f} moves one by one"
        affordable = MOST_WORK / max(work * scenarios, 1)
        if not ENGINES[engine].is_random:
            return 1, too_much * (affordable < 1)
        runs = self._runs or int(min(max(affordable, FEWEST_RUNS), USUAL_RUNS))
        return runs, too_much * (affordable < FEWEST_RUNS)

    def _expected_moves(self) -> float:
        """The people whom a run moves, by the discrete engine; infinity if even that is too much work."""
        request = replace(self.request, engine="discrete", keep=(), times=self._rows[-1:])
        request = replace(request, extra={_MOVES: _people_moved(self.model)})
        simulation = Simulation(self._programs[0], request)
        with warnings.catch_warnings(action="ignore", category=EpiloomWarning), suppress(EpiloomError):
            if work_of_one_run(simulation) * len(request.scenarios) <= MOST_WORK:
                return float(simulation.collect().values[_MOVES].max())
        return math.inf
