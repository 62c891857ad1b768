"""The compiled log posterior and its gradient against numpy, on generated specs with some params estimated.

EPILOOM_SPECS sets how many specs are tried on each engine, times 10.
"""

import os
import re
from itertools import count, islice
from random import Random

import numpy as np
import pytest
from support.log_posteriors import assert_gradient_agrees, assert_values_agree, by_differences, log_posterior

import epiloom
from differential.generate import generate
from differential.generate_values import Kind
from differential.inputs import NOISE_MEAN
from differential.text import MAIN, write

SPECS = int(os.environ.get("EPILOOM_SPECS", 0)) // 10
KINDS = {
    "discrete": (Kind(), Kind(timed=True), Kind(reactive=True), Kind(wide=True)),
    "ode": (Kind(smooth=True), Kind(smooth=True, reactive=True)),
}
PRIORS = ("normal(sd = abs({0}) / 30)", "lognormal(sd = {0} / 30)", "gamma(sd = {0} / 30)")
PRIORS += ("uniform(low = 0.95 * {0}, high = 1.05 * {0})", "normal(sd = {0} / 30, low = 0.9 * {0})")
pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")


def estimable(spec):
    return [key for key, p in spec.params.items() if p.free and not p.within and max(p.values.values()) > 0]


def fitted(spec, random, folder):
    """The spec with priors on up to four params, and an observation of a state and of each flow."""
    files, names = write(spec), estimable(spec)
    names = random.sample(names, min(len(names), 4))
    for name in names:
        prior = random.choice(PRIORS if min(spec.params[name].values.values()) >= 0 else PRIORS[:1]).format(
            name
        )
        files[MAIN] = re.sub(rf"^(param {name}\b.*)$", rf"\1 ~ {prior}", files[MAIN], flags=re.MULTILINE)
    # A random input would need a particle filter.
    files[MAIN] = re.sub(r"random noise.*", f"param noise = {NOISE_MEAN}", files[MAIN])
    people = " + ".join([f"sum({random.choice(list(spec.states))})", *(f"sum(new({f}))" for f in spec.flows)])
    files[MAIN] += f'\nobserve seen ~ normal(mean = {people}, sd = 100 people) from read("seen.csv")'
    files[MAIN] += f"\nestimate {', '.join(names)}\n"
    files["seen.csv"] = f"day,seen\n{spec.start + 1},90\n{spec.start + 2},\n{spec.start + 3},120\n"
    for name, text in files.items():
        (folder / name).write_text(text)
    return epiloom.load(folder / MAIN)


@pytest.mark.parametrize("number", range(SPECS or 1))
@pytest.mark.parametrize("engine", KINDS)
def test_the_compiled_density_is_that_of_numpy(engine, number, tmp_path):
    kind = KINDS[engine][number % len(KINDS[engine])]
    specs = (generate(Random(f"density {engine} {each}"), kind) for each in count())
    # Compiling takes time in proportion to a spec's length, so long specs wait for the long run.
    suitable = (spec for spec in specs if estimable(spec) and (SPECS or len(write(spec)[MAIN]) < 900))
    spec = next(islice(suitable, number, None))
    model = fitted(spec, Random(number), tmp_path)
    target = log_posterior(
        model, engine, model.scenarios[-1] if not spec.scenarios else "usual", rtol=1e-10, atol=1e-10
    )
    points = target.space.draw(9, np.random.default_rng(number))
    # An input that differs in its last bit can change the ODE solver's steps, and so its error.
    densities = assert_values_agree(target, points, 1e-7 if engine == "ode" else 1e-11)
    assert "prior" not in target.plan.uncompiled and "score" not in target.plan.uncompiled
    if target.has_compiled_gradient and np.isfinite(densities).any():
        point = points[np.isfinite(densities)][0]
        if np.isfinite(by_differences(target, point, 1e-6)).all():
            # The differences divide the solver's error, of about 1e-9, by their step.
            assert_gradient_agrees(target, point, 1e-3 if engine == "ode" else 1e-6, 1e-6)
