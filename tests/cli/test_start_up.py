"""What keeps the commands quick to start and to end, and that it loses nothing."""

import gc
import json
import os
import re
import subprocess
import sys
import time
from functools import wraps
from pathlib import Path

import numpy as np
import pytest
import typer

from epiloom.cli import main, shortcut
from epiloom.cli.app import app
from epiloom.runtime.simulation import progress

README = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
SLOW_TO_IMPORT = {"dask", "h5py", "matplotlib", "numba", "pandas", "pydantic", "rich", "scipy", "xarray"}
SLOW_TO_IMPORT |= {"epiloom.inference", "epiloom.forecasting", "epiloom.runtime.tables.join"}
# Before version 2, numpy always imports it.
SLOW_TO_IMPORT |= {"numpy.ma"} if np.__version__ >= "2" else set()
# The handler is registered first, so it is called last.
PROCESS = """
import atexit, gc, json, sys
left_open = open("unflushed.txt", "w")
left_open.write("kept")
atexit.register(lambda: print(json.dumps([gc.isenabled(), list(sys.modules)]), file=sys.stderr))
from epiloom.cli import main
main()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    Path("vaccine.epi").write_text(re.search(r"```epi\n(.*?)```", README, re.S)[1], encoding="utf-8")


def in_this_process(capsys, *words):
    with pytest.raises(SystemExit) as stop:
        main(words)
    return stop.value.code, *capsys.readouterr()


@pytest.mark.parametrize("line", ["run", "cea", "check", "run --json --set risk=2% --keep I --threads 1"])
def test_a_warm_command_imports_nothing_slow_and_loses_nothing_at_its_exit(line, capsys):
    words = [*line.split(), "vaccine.epi"]
    status, expected, _ = in_this_process(capsys, *words)
    done = subprocess.run([sys.executable, "-c", PROCESS, *words], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (status, expected) and status == 0
    is_collecting, modules = json.loads(done.stderr)
    assert SLOW_TO_IMPORT.intersection(modules) == set()
    assert is_collecting
    assert Path("unflushed.txt").read_text() == "kept"


def test_the_shortcut_passes_each_command_what_typer_would(capsys):
    in_this_process(capsys, "--help")
    values = ["ode", "0", "1", "12", "1.5", "-1", "٣", "vaccine.epi", "a=b", "--json", "", " x ", "~/x"]
    taken = 0
    for name, function in ((each.callback.__name__, each.callback) for each in app.registered_commands):
        recorder = typer.Typer(add_completion=False)
        recorder.command()(wraps(function)(lambda **arguments: arguments))
        command = typer.main.get_command(recorder)
        flags = [
            flag for each in command.params for flag in each.opts + each.secondary_opts if flag[0] == "-"
        ]
        endings = [[], ["b"], ["b", "c"], ["-h"], ["--"], *([flag] for flag in flags)]
        for flag in flags:
            endings += [[flag, value] for value in values] + [[f"{flag}={value}"] for value in values]
            endings.append([flag, "1", flag, "2"])
        for words in [
            [],
            *(["a", *ending] for ending in endings),
            *([*ending, "a"] for ending in endings[::7]),
        ]:
            if (arguments := shortcut.plain_arguments(function, words)) is not None:
                taken += 1
                assert repr(arguments) == repr(command.main(words, standalone_mode=False)), (name, words)
    assert taken > 500


def test_a_mistake_that_a_command_finds_is_reported_with_its_usage(capsys):
    for _ in range(2):
        status, out, err = in_this_process(capsys, "run", "vaccine.epi", "--summary")
        assert (status, out) == (2, "")
        assert err.startswith("Usage: epiloom run [OPTIONS]") and "give --out too" in err
    assert in_this_process(capsys, "run", "vaccine.epi")[0] == 0


def test_a_command_within_another_program_leaves_its_garbage_collector_alone(capsys):
    before = gc.get_freeze_count()
    assert in_this_process(capsys, "check", "vaccine.epi")[0] == 0
    assert gc.isenabled() and gc.get_freeze_count() == before


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="it needs a pseudo-terminal")
def test_a_terminal_shows_progress_only_once_the_work_has_lasted(monkeypatch):
    reader, writer = os.openpty()
    os.set_blocking(reader, False)
    with open(reader, "rb", buffering=0) as screen, open(writer, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(progress, "_DELAY_SECONDS", 600)
        with progress.progress_bar("Running") as advance:
            advance(3, 7)
        assert not screen.read(1000)

        monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
        shown, patience = b"", time.monotonic() + 60
        with progress.progress_bar("Running") as advance:
            for done, expected in ((0, b"Compiling"), (3, b"3/7"), (5, b"5/7")):
                advance(done, 7)
                while expected not in shown:
                    assert time.monotonic() < patience, shown
                    time.sleep(0.01)
                    shown += screen.read(10_000) or b""
        assert b"Running" in shown and sys.stderr is terminal
