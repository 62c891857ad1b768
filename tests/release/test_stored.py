"""What was stored with a release opens, whole."""

import hashlib
import json
import re
import runpy
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from release import probes
from release.compare import ROUNDING, assert_numbers, losses
from release.probes import RELEASES, cases, records

import epiloom
from epiloom.inference.posterior import read_fit
from epiloom.runtime.native.cache import load_source
from epiloom.runtime.saving import save

pytestmark = [
    pytest.mark.usefixtures("own_folder"),
    pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning"),
]
every_release = pytest.mark.parametrize("release", RELEASES)

#: Provenance that says which software made a file, and so differs between versions.
SOFTWARE = {"epiloom_format", "epiloom_version", "versions"}
KEYWORDS = "switch random source target when calendar function accept perspective equilibrium"


def assert_same_table(stored, now):
    stored, now = pd.read_csv(stored), pd.read_csv(now)
    pd.testing.assert_frame_equal(now[stored.columns], stored, rtol=ROUNDING, atol=0)


@every_release
def test_stored_netcdf_results_match_a_new_run(release):
    probes.output(f"{records(release, 'stored')['results']['results.nc']} --out new.nc")
    stored, now = (probes.netcdf_groups(path)["/"] for path in ("results.nc", "new.nc"))
    xr.testing.assert_allclose(now[list(stored)], stored, rtol=ROUNDING, atol=0)
    assert losses({key: value for key, value in stored.attrs.items() if key not in SOFTWARE}, now.attrs) == []


@every_release
def test_stored_netcdf_results_convert_to_the_stored_table(release):
    save(probes.netcdf_groups("results.nc")["/"], "converted.csv")
    assert_same_table("results.csv", "converted.csv")


@every_release
def test_saving_over_a_stored_table_replaces_its_provenance(release):
    """A record that was no longer recognised would be left beside a table that it does not describe."""
    table, record = Path("results.csv"), Path("results.csv.provenance.json")
    line = records(release, "stored")["results"]["results.csv"]
    stored = json.loads(record.read_bytes())
    assert stored["csv_sha256"] == hashlib.sha256(table.read_bytes()).hexdigest()
    probes.output(f"{line} --seed 99 --out {table}")
    now = json.loads(record.read_bytes())
    assert now["seed"] == 99
    assert now["csv_sha256"] == hashlib.sha256(table.read_bytes()).hexdigest()
    assert now["spec_sha256"] == stored["spec_sha256"]


@every_release
def test_a_stored_posterior_opens_whole(release):
    fit, stored = read_fit("posterior.nc"), probes.netcdf_groups("posterior.nc")
    assert losses(stored.pop("/").attrs, dict(fit.about)) == []
    for name, group in stored.items():
        xr.testing.assert_identical(fit.groups[name.lstrip("/")][list(group)], group)
    assert_numbers(records(release, "stored")["posterior"]["draws"], probes.numbers(fit.draws), rtol=0)
    assert list(fit.summary.index) == list(fit.draws)


@pytest.mark.parametrize(("release", "line"), cases("stored", "posterior_uses"))
def test_a_stored_posterior_drives_a_command(release, line):
    assert_numbers(records(release, "stored")["posterior_uses"][line], probes.saved_numbers(line), ROUNDING)


@every_release
def test_a_stored_checkpoint_resumes_or_is_refused_for_its_software_and_kept(release):
    """The release itself refuses a checkpoint from other software, whose draws it could not continue."""
    stored, path = records(release, "stored")["posterior"], Path("checkpoint.state")
    then, before = records(release, "about")["versions"], path.read_bytes()
    model = epiloom.load("study.epi")
    try:
        fit = model.fit(steps=12, checkpoint=path, **stored["fit"])
    except epiloom.EpiloomError as error:
        assert any(version(name) != then[name] for name in ("epiloom", "numpy", "numba", "scipy", "emcee"))
        assert "software" in str(error)
        assert path.read_bytes() == before
    else:
        posterior = probes.netcdf_groups("posterior.nc")["/posterior"]
        assert fit.about["steps"] == 12
        resumed = fit.groups["posterior"].isel(draw=slice(posterior.sizes["draw"]))
        xr.testing.assert_allclose(resumed, posterior, rtol=ROUNDING, atol=0)


@pytest.mark.parametrize(("release", "name"), cases("stored", "scripts"))
def test_a_standalone_script_gives_the_released_numbers(release, name):
    # Rounding is far below one person, so the random engines' counts must be equal.
    assert_numbers(records(release, "stored")["scripts"][name], probes.script_numbers(name), ROUNDING)


@pytest.mark.parametrize(("release", "name"), cases("stored", "modules"))
def test_an_emitted_module_imports_and_compiles(release, name):
    kernels = records(release, "stored")["modules"][name]
    assert {*kernels} <= runpy.run_path(name).keys()
    addresses = load_source(Path(name).read_text("utf-8"), kernels)
    assert all(addresses[kernel] for kernel in kernels)


@every_release
@pytest.mark.parametrize("shift", range(len(KEYWORDS.split())))
def test_words_that_were_not_reserved_stay_ordinary_names(release, shift):
    """The words trade places, so that each is in turn a state, a param, a flow, a label and so on."""
    words = KEYWORDS.split()
    renamed = dict(zip(words, words[shift:] + words[:shift], strict=True))
    text = re.sub(r"\w+", lambda word: renamed.get(word[0], word[0]), Path("keywords.epi").read_text("utf-8"))
    Path("renamed.epi").write_text(text, "utf-8")
    # As a script, which saves compiling ten models. It runs the first scenario.
    probes.output("emit renamed.epi --standalone --out renamed.py")
    released = records(release, "python")["numbers"]["epiloom.load('keywords.epi').run()"]
    first = {renamed.get(name, name): values[: len(values) // 2] for name, values in released.items()}
    assert_numbers(first, probes.script_numbers("renamed.py"), ROUNDING)
