"""One log posterior inside a fit of `outbreak`, against the engine's kernel alone: one core, CPU time.

python benchmarks/log_posterior.py [single] [batch] [gradient]

The kernel is the same runs, by a bare call of the engine on inputs that are already in its memory. Every point needs a
new run, so the cache of runs saves nothing.
"""

import statistics
import sys
import time

import numpy as np
from timing import Targets, pin

import epiloom
from epiloom.inference.fit import parameter_space
from epiloom.inference.likelihood import Likelihood, fit_request
from epiloom.inference.log_posterior import LogPosterior
from epiloom.runtime.native import cache as native
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.workspace import Workspace

#: The ensemble sampler moves half of its walkers at a time, and `outbreak` has 16.
BATCHES = {"single": [1], "batch": [8, 16, 64]}
CALLS, ROUNDS = 300, 15


def cpu_microseconds(contenders):
    """Each contender's median CPU time for a call. They take turns, and each is given the number of the call."""
    times = {name: [] for name in contenders}
    for _ in range(ROUNDS + 1):
        for name, work in contenders.items():
            began = time.process_time()
            for call in range(CALLS):
                work(call)
            times[name].append((time.process_time() - began) / CALLS * 1e6)
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def kernel(target, points):
    """A call of the engine alone that runs these points, set up by the ordinary simulation."""
    simulation = target.likelihood.simulation(target.space.params_at(points), len(points))
    (program,) = simulation.groups
    scenarios, stages = simulation.checked_inputs(program, range(len(points)))
    compiled = simulation.programs.kernels(program, simulation.lanes(program))
    workspace = Workspace(
        Execution(compiled, scenarios, stages, simulation.grid, simulation.request.settings)
    )
    workspace.run(0, len(points))
    first = workspace.args._headers[0, workspace.args.layout.header["first"] :][:1]

    def call(_):
        first[0] = 0
        native.invoke(workspace.engine, workspace.args.address, workspace.clock.address)

    return call


def by_numpy(target, points):
    numbers, log_prior, log_jacobian = target.space.constrain(points)
    params, likelihood = target.space.as_params(numbers), target.likelihood
    records = likelihood.record(likelihood.simulation(params, len(points)), range(len(points)))
    return likelihood.score(params, records) + log_prior + log_jacobian


def main():
    pin(1)
    rows, targets, model = sys.argv[1:] or [*BATCHES, "gradient"], Targets(), epiloom.load("outbreak")
    likelihood = Likelihood(model.programs, fit_request(model.spec, None, None, threads=1))
    target = LogPosterior(likelihood, parameter_space(likelihood), 128)
    near = target.space.declared_point() + 0.05 * np.random.default_rng(0).normal(
        size=(64, target.space.size)
    )
    # Steps this small change no run's work, but make every point new to the cache.
    moved = near + 1e-12 * np.arange(CALLS)[:, np.newaxis, np.newaxis]
    for size in (size for row in rows for size in BATCHES.get(row, ())):
        # An input that differs in its last bit can change the solver's steps, whose tolerance is 1e-6.
        np.testing.assert_allclose(target(near[:size]), by_numpy(target, near[:size]), rtol=1e-6)
        calls, before = list(moved[:, :size]), target.tally
        spent = cpu_microseconds(
            {"kernel": kernel(target, near[:size]), "all": lambda at, c=calls: target(c[at])}
        )
        assert target.tally.runs - before.runs >= 0.99 * (target.tally.proposals - before.proposals)
        print(
            f"\n{size} at a time: {spent['all']:.1f} microseconds, of which the kernel is {spent['kernel']:.1f}"
        )
        targets.at_most(f"A log posterior of {size}, over its kernel", spent["all"] / spent["kernel"], 2)
    if "gradient" in rows:
        steps = 1e-5 * np.eye(target.space.size)
        differences = (by_numpy(target, near[0] + steps) - by_numpy(target, near[0] - steps)) / 2e-5
        error = np.abs(target.value_and_gradient(near[0])[1] - differences).max() / np.abs(differences).max()
        assert target.has_compiled_gradient and error < 1e-4, (
            "the gradient is out by 100 times the solver's tolerance"
        )
        spent = cpu_microseconds(
            {"value": lambda at: target(moved[at, :1]), "both": lambda _: target.value_and_gradient(near[0])}
        )
        print(
            f"\nWith its gradient: {spent['both']:.1f} microseconds, or {spent['both'] / spent['value']:.2f} values"
        )
    targets.finish()


if __name__ == "__main__":
    main()
