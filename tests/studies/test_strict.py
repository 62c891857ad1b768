"""Every bundled spec is free of warnings, or accepts each with a reason."""

import pytest
from support.command_line import epiloom

from epiloom.compiler.syntax.loader import bundled_specs


@pytest.mark.parametrize("name", bundled_specs())
def test_a_bundled_spec_runs_under_strict(name):
    # The NCEM takes long to compile, and on the ODE engine `check` gives the warnings of a run.
    command = "check" if name.startswith("ncem_") else "run"
    status, _, said = epiloom([command, name, "--strict"])
    assert status == 0, said
