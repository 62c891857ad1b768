"""A shell script written against a release keeps working."""

import functools

import pytest
from release import probes
from release.compare import losses, option_breaks
from release.probes import RELEASES, cases, records

commands = functools.cache(probes.commands)


@pytest.mark.parametrize(("release", "name"), cases("commands", "commands"))
def test_a_command_keeps_its_arguments_and_flags(release, name):
    released, now = records(release, "commands")["commands"][name], commands()[name]
    assert released["flags"].keys() - now["flags"].keys() == set()
    for flag, about in now["flags"].items():
        if flag in released["flags"]:
            assert option_breaks(released["flags"][flag], about) == [], flag
        else:
            assert not about["required"], flag
    count = len(released["arguments"])
    for before, after in zip(released["arguments"], now["arguments"][:count], strict=True):
        assert option_breaks(before, after) == []
    assert not any(each["required"] for each in now["arguments"][count:])


@pytest.mark.parametrize(("release", "line"), cases("commands", "json"))
def test_json_keeps_its_keys_and_their_types(release, line, shared_folder):
    now = probes.printed_keys(f"{line} --json")
    released = records(release, "commands")["json"][line]
    # A key that was null has no recorded type, and may have gained one.
    assert {*released} - {*now, *(key.rpartition(": ")[0] for key in now)} == set()


@pytest.mark.parametrize(("release", "line"), cases("commands", "saved"))
def test_a_saved_file_keeps_its_columns_and_provenance(release, line, shared_folder):
    assert losses(records(release, "commands")["saved"][line], probes.saved_layout(line)) == []


@pytest.mark.parametrize(("release", "line"), cases("commands", "statuses"))
def test_a_command_keeps_its_exit_status(release, line, own_folder):
    outcome = probes.command(line)
    assert outcome.status == records(release, "commands")["statuses"][line], outcome.err


@pytest.mark.parametrize("release", RELEASES)
def test_explain_knows_every_released_code(release):
    released = records(release, "commands")["codes"]
    # Asking for every page takes seconds. The list is made from the pages, so one listed code stands for the rest.
    for code in [released[0], *sorted({*released} - {*probes.codes()})]:
        assert code in probes.output(f"explain {code}")
