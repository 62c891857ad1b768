"""A working folder for each recorded release."""

import pytest
from release import probes


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    folders = {release: tmp_path_factory.mktemp("release") for release in probes.RELEASES}
    for release, folder in folders.items():
        probes.unpack(release, folder)
    return folders


@pytest.fixture
def shared_folder(release, unpacked, monkeypatch):
    """Works among the release's specs and stored files. Tests may add files, and change none."""
    monkeypatch.chdir(unpacked[release])


@pytest.fixture
def own_folder(release, tmp_path, monkeypatch):
    """Works in a fresh copy of them."""
    probes.unpack(release, tmp_path)
    monkeypatch.chdir(tmp_path)
