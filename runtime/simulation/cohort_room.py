"""Gives the exact and ODE engines as many stages for cohorts as its runs turn out to need."""

from collections.abc import Callable, Mapping, Sequence

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.ir.expr import Axis
from epiloom.compiler.lowering.kernel_ir import Program
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.scenario_inputs import ScenarioInputs

_FIRST_ROOM = 16
#: The code of the runtime check that finds no free stage.
NO_ROOM = "E732"


class CohortRoom:
    """The number of stages of each state that is followed by cohorts.

    The work of an event grows with that number, so it starts small. Runs that need more are made again with twice as
    many. A cohort takes the first free stage, so the results do not depend on the number.
    """

    def __init__(self) -> None:
        self._counts: dict[Axis, int] = {}

    def stage_counts(self, program: Program, least: Mapping[Axis, int]) -> dict[Axis, int]:
        """Return the present number of stages, no fewer than `least`, of each of a program's states with cohorts."""
        axes = (table.axes[0] for table in program.dwell_tables if table.dwell_table.quantity == "cohort")
        return {axis: max(self._counts.setdefault(axis, _FIRST_ROOM), least[axis]) for axis in axes}

    def run(
        self,
        make_execution: Callable[[], Execution],
        run_jobs: Callable[[Execution, Callable[[int], None]], None],
        scenarios: Sequence[ScenarioInputs],
        stages: dict[Axis, int],
        advance: Callable[[int], None],
    ) -> Execution:
        """Run the jobs of a new execution and return it. Where they run out of stages, raise `stages` and try again.

        `advance` is told as more jobs finish, and is told to take back those of an attempt that failed.
        """
        done = 0

        def count(jobs: int) -> None:
            """Count more jobs of the present attempt as done."""
            nonlocal done
            done += jobs
            advance(jobs)

        while True:
            execution = make_execution()
            try:
                run_jobs(execution, count)
            except EpiloomError as error:
                failure, tables = error.diagnostics[0], execution.program.dwell_tables
                full = {table.axes[0] for table in tables if table.span == failure.span} & self._counts.keys()
                if (
                    failure.code != NO_ROOM
                    or not 0 < max(map(stages.__getitem__, full), default=0) < limits.COHORTS.most
                ):
                    raise
                self._counts |= {axis: 2 * stages[axis] for axis in full}
                stages |= {axis: self._counts[axis] for axis in full}
                count(-done)
                for scenario in (*scenarios, *filter(None, [scenarios[0].base])):
                    scenario.evaluate.forget_stages()
            else:
                return execution
