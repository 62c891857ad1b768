"""The long run: `make differential`.

EPILOOM_SPECS sizes it, and EPILOOM_SHRINK is the number of tries at cutting each failing spec down.
"""

import os

import pytest

from differential.checks import CHECKS, spec_for, verify, verify_drawn

SPECS, TRIES = (int(os.environ.get(name, 0)) for name in ("EPILOOM_SPECS", "EPILOOM_SHRINK"))
# Interleaved, so that a run that is stopped early has tried every property.
CASES = sorted(
    ((name, number) for name, check in CHECKS.items() for number in range(SPECS * check.long // 100)),
    key=lambda case: case[1] / CHECKS[case[0]].long,
)
pytestmark = pytest.mark.skipif(not SPECS, reason="set EPILOOM_SPECS for the long run")


@pytest.mark.parametrize("start", range(1, 1 + SPECS // 250))
@pytest.mark.parametrize(("name", "examples"), [("lowered_discrete", 250), ("lowered_ode", 25)])
def test_specs_drawn_by_hypothesis(name, examples, start):
    verify_drawn(name, examples, start, TRIES)


@pytest.mark.parametrize(("name", "number"), CASES)
def test_numbered_spec(name, number):
    verify(name, spec_for(name, number), TRIES)
