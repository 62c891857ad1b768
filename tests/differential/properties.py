"""What must hold of any spec. Each check raises `Mismatch`, or passes on the compiler's own error."""

import warnings
from dataclasses import replace
from random import Random

import numpy as np

import epiloom
from differential.generate import SpecMaker
from differential.movement import routes, spots
from differential.reference import evaluate
from differential.text import DAYS, PLAIN, write
from differential.values import Moment, Shapes
from differential.variations import IDLE, converging, with_idle_axis, with_tally

# Rounding alone parts the discrete engine from the reference. Both ODE solvers are asked for 1e-8 or better
# in each step, and lose up to three digits over a run where a count or a resource puts a kink in a flow.
TOLERANCE = {"discrete": 1e-9, "ode": 1e-5}


class Mismatch(AssertionError):
    pass


def require(holds, message):
    if not holds:
        raise Mismatch(message)


def load(spec, style=PLAIN):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epiloom.EpiloomWarning)
        return epiloom.loads(write(spec, style))


def run(spec, engine, model=None, **options):
    accounts = dict.fromkeys(weight.account for weight in spec.weights.values())
    keep = [*spec.states, *spec.flows, *spec.outputs, *spec.weights, *accounts]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epiloom.EpiloomWarning)
        return (model or load(spec)).run(
            engine=engine, keep=keep, threads=1, rtol=1e-10, atol=1e-10, **options
        )


def in_order(spec, variable, axes):
    """By scenario, run, row and then `axes`, with the labels in the order of the spec's data."""
    found = set(variable.dims[3:])
    require(found == set(axes), f"{variable.name} is by {sorted(found)}, not {sorted(axes)}")
    variable = variable.transpose("scenario", "run", "time", *axes)
    return variable.sel({axis: list(spec.labels(axis)) for axis in axes})


def require_close(name, found, expected, tolerance):
    require(found.shape == expected.shape, f"{name} has the shape {found.shape}, not {expected.shape}")
    wrong = ~(np.abs(found - expected) <= tolerance * max(1, np.abs(expected).max()))
    if wrong.any():
        row = np.argwhere(wrong)[0][0]
        raise Mismatch(f"{name} at row {row} is {found[row].tolist()}, not {expected[row].tolist()}")


def agrees_with_reference(spec, engine, style=PLAIN, idle=False):
    """However the spec is written, and with or without an idle axis, it gives what the reference does."""
    spec = with_tally(spec)
    results = run(spec, engine, load(with_idle_axis(spec) if idle else spec, style))
    results = results.sum(IDLE, skipna=False) if idle else results
    days = results.time.values + spec.start if style.dated else results.time.values * DAYS[style.unit]
    for scenario in results.scenario.values:
        times, expected = evaluate(spec, engine, scenario)
        require_close("time", days, times, 1e-12)
        for name, (axes, values) in expected.items():
            found = in_order(spec, results[name], axes).sel(scenario=scenario).values[0]
            require_close(f"{name} in {scenario}", found, values, TOLERANCE[engine])
    # A hundredth of the solver's tolerance above, or rounding in sums of some hundreds of people.
    people_are_kept(spec, results, 1e-7 if engine == "ode" else 1e-10)


def overall(variable):
    return variable.sum(variable.dims[3:], skipna=False).values


def people_are_kept(spec, results, slack):
    for name in (*spec.states, *spec.flows):
        require(results[name].values.min() >= -slack, f"{name} is negative: {results[name].values.min()}")
    people = sum(overall(results[state]) for state in spec.states)
    people += overall(results["gone"]) if "gone" in spec.outputs else 0
    people -= sum(overall(results[f.name]).cumsum(axis=2) for f in spec.flows.values() if f.source is None)
    drift = np.abs(people - people[:, :, :1]).max()
    require(drift <= slack, f"{drift} people were made or lost")
    return people[:, :, 0]


def ceiling(spec, value):
    """The most that a generated limit or capacity can be: its first factor, since the other is a share."""
    value = value[1] if value[0] == "*" else value
    axes = sorted(spec.axes(value))
    figures = [Moment(Shapes(spec), spec.start)(value, cell) for cell in spec.cells(axes)]
    return axes, np.reshape(figures, [len(spec.labels(axis)) for axis in axes])


def summed_onto(spec, variable, axes):
    return in_order(spec, variable.sum(set(variable.dims[3:]) - set(axes)), axes).values


def is_guarded(spec, name):
    """Whether every way into the resource's holders needs it."""
    holders = set(spots(spec, spec.resources[name].holders))
    return all(
        flow.needs == name
        or (
            not flow.otherwise
            and holders.isdisjoint(to for route in routes(spec, flow) for to, _, _ in route.branches)
        )
        for flow in spec.flows.values()
    )


def whole_people_keep_the_rules(spec):
    spec = replace(with_tally(spec), scenarios={})
    results = run(spec, "stochastic", runs=40)
    for name in (*spec.states, *spec.flows):
        require((results[name].values % 1 == 0).all(), f"{name} is not whole")
    # `gone` is an integral, so it is whole only up to rounding.
    start = people_are_kept(spec, results, 1e-10)
    fixed = Moment(Shapes(spec), spec.start)
    exact = sum(fixed(people, each.cell) for place, people in spec.inits for each in spots(spec, place))
    require(
        np.abs(start - exact).max() < len(spec.inits),
        f"the run starts with {start[0, 0]} people, not {exact}",
    )
    for flow in spec.flows.values():
        for axes, most in (ceiling(spec, limit) for limit in flow.limits):
            moved = summed_onto(spec, results[flow.name], axes).sum(axis=2)
            require((moved <= most).all(), f"{flow.name} passes its limit of {most.tolist()}")
    for resource in (each for name, each in spec.resources.items() if is_guarded(spec, name)):
        axes, most = ceiling(spec, resource.capacity)
        held = 0
        for state in spec.members(resource.holders.name):
            heads = results[state]
            for axis, labels in resource.holders.labels.items():
                heads = heads.where(heads[axis].isin(labels), 0)
            held += summed_onto(spec, heads, axes)
        require((held[:, :, 1:] <= np.maximum(most, held[:, :, :-1])).all(), "a resource is overfilled")


def means_match_the_reference(spec, runs=2000):
    """For a linear spec, whose expected values are the discrete engine's."""
    spec = replace(spec, scenarios={}, outputs={}, weights={})
    results, (_, expected) = run(spec, "stochastic", runs=runs), evaluate(spec, "discrete")
    for name, (axes, means) in expected.items():
        found = in_order(spec, results[name], axes).values[0]
        # Six standard errors, since a long run compares many thousands of cells; ten people for rare events.
        allowed = 6 * found.std(axis=0) / np.sqrt(runs) + 10 / runs
        excess = (np.abs(found.mean(axis=0) - means) / allowed).max()
        require(excess <= 1, f"the mean of {name} is off by {excess:.2f} times what chance allows")


def steps_approach_the_ode(spec):
    errors = []
    for step in (1 / 8, 1 / 512):
        fine = replace(converging(spec), step=step)
        ode, discrete = run(fine, "ode"), run(fine, "discrete")
        errors.append(max(np.abs(ode[state] - discrete[state]).values.max() for state in spec.states))
    # The error is of first order, so it should fall 64-fold. Breaks between steps make the fall uneven.
    require(errors[1] <= max(errors[0] / 8, 1e-6), f"the error goes from {errors[0]} to {errors[1]}")


def batches_change_no_bit(spec, engine, runs=11):
    """The runs differ in every scalar param, the times of breaks and the lengths of stays among them."""
    maker, model = SpecMaker(Random(0), spec, smooth=False, linear=False), load(spec)
    draws = [maker.other_params(p=1) for _ in range(runs)]
    scalars = [k for k, p in draws[0].items() if not p.axes and not p.within and p.unit != "people days"]
    params = {key: np.array([draw[key].values[()] for draw in draws], dtype=float) for key in scalars}
    batch = run(spec, engine, model, params=params, runs=runs)
    scenario = str(batch.scenario.values[-1])
    # A stochastic run's draws go by its number, so only the first can be had alone.
    for first, count in [(0, 1), (0, 3) if engine == "stochastic" else (runs - 2, 1)]:
        own = {key: each[first : first + count] for key, each in params.items()}
        few = run(spec, engine, model, params=own, runs=count, scenarios=scenario)
        for name in few:
            same = np.array_equal(few[name].values[0], batch[name].values[-1, first : first + count])
            require(same, f"{name} of run {first} differs in a batch")
