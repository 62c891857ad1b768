"""The bundled specs keep the names that programs refer to."""

import pytest
from release import probes
from release.compare import losses
from release.probes import cases, records


@pytest.mark.parametrize(("release", "name"), cases("bundled", "specs"))
def test_a_bundled_spec_keeps_its_scenarios_params_and_outputs(release, name):
    assert losses(records(release, "bundled")["specs"][name], probes.bundled(name)) == []
