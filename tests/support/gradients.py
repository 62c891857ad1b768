"""Derivatives of a run by its params: by the adjoint method, and by differences of ordinary runs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Expr, InputArray, Op
from epiloom.compiler.lowering.kernel_ir import stored_array
from epiloom.compiler.lowering.smoothness import obstacles
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.adjoint_run import AdjointRun
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.request import make_request
from epiloom.runtime.simulation.workspace import Workspace

#: The relative step of a difference.
STEP = 1e-5


class Slopes(NamedTuple):
    """The derivatives of a weighted sum of a run's results, along one direction for each param."""

    adjoint: np.ndarray
    #: The differences to either side. Where they disagree, there is a kink.
    below: np.ndarray
    above: np.ndarray


def _request(model, engine, keep, tolerance):
    scenario = next(iter(model.spec.scenarios))
    return make_request(model.spec, scenario, engine, keep=keep, threads=1, rtol=tolerance, atol=tolerance)


def obstacles_of(model, params, engine="ode", keep=None):
    """Return the obstacles to the gradient of a model's results by some params."""
    simulation = Simulation(model.programs, _request(model, engine, keep, 1e-6))
    ((program, (scenario,)),) = simulation.groups.items()
    return obstacles(model.spec, program, scenario.values, params)


class Perturbed:
    """Runs of a model in which each param in turn is scaled down and up a little. The first run has no change.

    With `is_uneven`, each cell of a param is scaled by its own multiple of `STEP`, about a point that is itself moved
    off any tie between round numbers.
    """

    def __init__(self, model, params, engine="ode", keep=None, tolerance=1e-6, is_uneven=False):
        random, runs, values = np.random.default_rng(0), 1 + 2 * len(params), {}
        for at, name in enumerate(params):
            param = model.spec.params[name]
            shape = [axis.size for axis in param.axes]
            direction = random.uniform(0.5, 1.5, shape) if is_uneven else 1
            factors = np.ones((runs, *shape)) - is_uneven * random.uniform(1e-3, 2e-3, shape)
            factors[1 + 2 * at] *= 1 - STEP * direction
            factors[2 + 2 * at] *= 1 + STEP * direction
            values[name] = ex.apply(
                Op.MULTIPLY, param.value, Expr(Op.INPUT_ARRAY, (), param.axes, InputArray(factors))
            )
        request = replace(_request(model, engine, keep, tolerance), params=values, runs=runs)
        simulation = Simulation(model.programs, request)
        (self.program,) = simulation.groups
        scenarios, stages = simulation.checked_inputs(self.program, range(runs))
        compiled = model.programs.kernels(self.program, WIDTH)
        self.execution = Execution(compiled, scenarios, stages, simulation.grid, request.settings)
        self.workspace = Workspace(self.execution)
        self.varied = [array for array, values in self.execution.inputs.items() if len(values) > 1]
        self.run = AdjointRun(self.workspace, self.varied)

    def batch(self):
        """Return an `AdjointRun` of as many of the runs as fit in the lanes, or None if their breakpoints differ."""
        if len(self.execution.breakpoints) > 1:
            return None
        batch = AdjointRun(self.workspace, self.varied, WIDTH)
        batch.jobs[0] = min(self.execution.jobs, WIDTH)
        return batch

    @property
    def source(self):
        """The adjoint's generated module."""
        return self.run.compiled.module.source

    @property
    def rows(self):
        """The recorded results, with shape (run, output time, cell)."""
        return self.execution.rows[0]

    def adjoint(self, weights):
        """Return the derivative of the sum of `weights` times the results, by the logarithm of each param."""
        assert self.run.forward(), self.run.status
        self.run.row_adjoints[:] = weights.ravel()
        self.run.backward()
        inputs = self.execution.varying
        return (inputs[2::2] - inputs[1::2]) @ self.run.varying_adjoints / (2 * STEP)

    def last(self, name):
        """Return a result at the last output time, and its derivative by the logarithm of each param."""
        (result,) = (each for each in self.program.results if each.name == name)
        self.rows[0] = 0
        cell = self.execution.recorded(stored_array(result.value))[0, 0, -1:]
        cell[...] = 1
        slopes = self.adjoint(self.rows[0].copy())
        return cell.sum(), slopes

    def slopes(self):
        """Return the derivatives of a sum of all results with random weights, in which each counts about alike."""
        self.workspace.run(0, self.execution.jobs)
        if self.workspace.args["stopped"]:
            raise self.workspace.error()
        rows = self.rows.copy()
        sizes = np.abs(rows[0]).max(axis=0) + 1e-3
        weights = np.random.default_rng(1).normal(size=rows[0].shape) / sizes / np.sqrt(rows[0].size)
        changes = ((rows - rows[0]) * weights).sum(axis=(1, 2)) / STEP
        found = Slopes(self.adjoint(weights), -changes[1::2], changes[2::2])
        #: The largest difference between the taped run's results and the ordinary run's, relative to their sizes.
        self.gap = (np.abs(self.rows[0] - rows[0]) / sizes).max()
        return found
