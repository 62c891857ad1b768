"""Every property on a few generated specs. They are the same on each run."""

import math
from itertools import count, islice

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from differential.checks import CHECKS, spec_for, verify
from differential.generate import generate
from differential.shrink import shrink
from differential.text import write

# Compiling and integrating take time in proportion to a spec's length, so long specs wait for the long run.
LONGEST = 1200


def specs(name):
    check = CHECKS[name]
    longest = LONGEST if check.compiles or check.smooth else math.inf
    seeds = (seed for seed in count() if len(write(spec_for(name, seed))) < longest)
    return st.sampled_from(list(islice(seeds, 2 * check.quick))).map(lambda seed: spec_for(name, seed))


@pytest.mark.parametrize("name", [name for name, check in CHECKS.items() if check.quick])
def test_property(name):
    # A smaller seed is no smaller a spec, so `verify` does the shrinking.
    @settings(
        max_examples=CHECKS[name].quick,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
    )
    @given(specs(name))
    def holds(spec):
        verify(name, spec, tries=20)

    holds()


def test_the_generator_reaches_the_whole_language():
    text = "".join(write(generate(seed)) for seed in range(300))
    wanted = (
        " rate | prob | count |after gamma|after erlang|after fixed|cutoff|split(|: rest|"
        "outside ->|-> outside|cost w|daly w|qaly w|"
        "= next|']|copy |    at | every |priority |limit |needs beds else|needs drugs|held by|phase |steps(|"
        "linear(|t >= |floor(| @ | in region|total(|new(|peak(|entering(|leaving(|[to = |"
        " on |accrue end|discount |evaluate |scenario other:|group |let "
    )
    assert [construct for construct in wanted.split("|") if construct not in text] == []


def test_shrinking_keeps_the_failure_and_little_else():
    def fails(spec):
        return any(flow.priority for flow in spec.flows.values())

    spec = next(
        spec for spec in map(generate, range(300)) if fails(spec) and len(spec.flows) > 3 and spec.weights
    )
    small = shrink(spec, fails, tries=300)
    assert fails(small) and not small.weights
    assert len(small.flows) < len(spec.flows)
