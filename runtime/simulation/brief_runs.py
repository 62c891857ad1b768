"""Repeats a brief run on the caller's thread, in the workspace of the run before it.

For a small model, a new workspace and a change of thread take longer than the run itself. The caller's thread cannot
hear Ctrl-C while an engine runs, so the engine gives up if the run turns out to be long. Whatever stops it, the run
starts again in the usual way, which also reports any error.
"""

from collections.abc import Hashable

from epiloom.runtime.native import cache as native
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.workspace import Workspace

#: Work is counted as steps or events, times the doubles in the state and the params. A brief run takes milliseconds.
_BRIEF_WORK = 5_000_000
#: An engine gives up after this many times as much.
_MARGIN = 4


def _form(execution: Execution) -> Hashable:
    """Return all that a workspace takes from an execution of one compiled model, besides what `bind` does."""
    inputs = tuple((array, values.shape) for array, values in execution.inputs.items())
    tolerances = execution.settings.rtol, execution.settings.atol
    return (
        execution.grid,
        tuple(execution.stage_counts.items()),
        tolerances,
        inputs,
        execution.breakpoints.shape,
    )


def _brief_steps(workspace: Workspace) -> int:
    """Return the most steps or events that a brief run can have in this workspace."""
    return _BRIEF_WORK // (workspace.y.length + workspace.blocks["p"].length + 100)


def keep(workspace: Workspace) -> None:
    """Keep a new workspace for its compiled model's next run, if the one batch that it has finished was brief."""
    execution = workspace.execution
    if not workspace.is_specialised and -workspace.args["patience"] <= _brief_steps(workspace):
        workspace.unbind()
        execution.compiled.spares[:] = [(_form(execution), workspace)]


def try_again(execution: Execution) -> bool:
    """Run an execution in the workspace that was kept, if that suits it. Returns whether the run has finished."""
    spares = execution.compiled.spares
    try:
        # Taken in one step, so that no other thread can have it too.
        form, workspace = spares.pop()
    except IndexError:
        return False
    if execution.jobs > execution.compiled.lanes or form != _form(execution):
        return False
    workspace.bind(execution)
    workspace.args.update(first=0, last=execution.jobs, patience=_MARGIN * _brief_steps(workspace))
    native.invoke(workspace.engine, workspace.args.address, workspace.clock.address)
    if workspace.args["stopped"]:
        return False
    workspace.unbind()
    spares[:] = [(form, workspace)]
    return True
