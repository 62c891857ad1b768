"""The property that the adjoint method gives the same derivatives as differences of ordinary runs."""

import numpy as np
from support.gradients import Perturbed, obstacles_of

from differential.properties import load, names, require
from epiloom.runtime.engines.tape_abi import TAPE_FULL

# The differences divide the error of a run by their step of 1e-5. That error is rounding on the discrete engine, and
# on the ODE engine up to 1e-9 where a count puts a kink in a flow.
TOLERANCE = {"discrete": 1e-7, "ode": 1e-4}


def smooth_params(spec, model, engine):
    """Return the params that may take other values, and that meet no obstacle."""
    free = [name for name, param in spec.params.items() if param.free and param.within is None]
    named = {name for each in obstacles_of(model, free, engine, names(spec)) for name in each.params}
    return [name for name in free if name not in named]


def the_adjoint_agrees_with_differences(spec, engine):
    """Returns how many params have a derivative that is not 0."""
    model = load(spec)
    if not (params := smooth_params(spec, model, engine)):
        return 0
    runs = Perturbed(model, params, engine, names(spec), tolerance=1e-11, is_uneven=True)
    if not runs.execution.varying.size:
        return 0
    adjoint, below, above = runs.slopes()
    require(runs.gap < TOLERANCE[engine] / 100, f"the run with a tape is off by {runs.gap}")
    # The two sides differ by the curvature, or at a kink. A jump would part them by far more than their size.
    spread, central = np.abs(above - below), (above + below) / 2
    for name, found, expected, width in zip(params, adjoint, central, spread, strict=True):
        size = 1 + abs(found)
        require(width < 0.1 * size, f"the results jump as {name} changes, and no obstacle says so")
        allowed = TOLERANCE[engine] * size + 0.5 * width * (width > 1e-4 * size)
        require(
            abs(found - expected) <= allowed, f"by {name}: {found} by the adjoint, {expected} by differences"
        )
    if batch := runs.batch():
        batch.row_adjoints[:] = runs.run.row_adjoints
        # A large model at this tolerance may need more tape for a batch than is allowed.
        if batch.forward() or batch.status[0] != TAPE_FULL:
            require(not batch.outcomes[: batch.jobs[0]].any(), "a job fails in a batch")
            batch.backward()
            require(
                (batch.varying_adjoints[0] == runs.run.varying_adjoints).all(), "a batch changes some bits"
            )
    return int((np.abs(adjoint) > 1e-6).sum())
