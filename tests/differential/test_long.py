"""The long run: `make differential`.

EPILOOM_SPECS sizes it, and EPILOOM_SHRINK is the number of tries at cutting each failing spec down.
"""

import os

import pytest

from differential.checks import CHECKS, spec_for, verify

SPECS = int(os.environ.get("EPILOOM_SPECS", 0))
# Interleaved, so that a run that is stopped early has tried every property.
CASES = sorted(
    ((name, seed) for name, check in CHECKS.items() for seed in range(SPECS * check.long // 100)),
    key=lambda case: case[1] / CHECKS[case[0]].long,
)


@pytest.mark.skipif(not SPECS, reason="set EPILOOM_SPECS for the long run")
@pytest.mark.parametrize(("name", "seed"), CASES)
def test_generated_spec(name, seed):
    verify(name, spec_for(name, seed), int(os.environ.get("EPILOOM_SHRINK", 0)))
