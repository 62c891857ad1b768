"""Nothing is lost to a killed process, a shared or damaged cache, or Ctrl-C; and results say what made them."""

import hashlib
import json
import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest
import xarray as xr
from support.command_line import epiloom

posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals and resource limits")

SPEC = """time 0 to 10 days
state   I, R
init I = 100
param k = 0.1 / day ~ gamma(sd = 0.01 / day)
flow f: I -> R rate k
output left = I
"""
FITTED = """time 0 to 10 days
param level = 5 ~ gamma(sd = 2)
observe cases ~ poisson(mean = level) from read("cases.csv")
estimate level
output expected = level
"""
LEFT = 100 / math.e
WRITES = {
    "results.csv": "run model.epi --out results.csv",
    "results.xlsx": "run model.epi --out results.xlsx",
    "results.nc": "run model.epi --out results.nc",
    "plot.png": "run model.epi --plot plot.png",
    "plot.svg": "run model.epi --plot plot.svg",
    "untidy.epi": "fmt untidy.epi",
    "graph.svg": "graph model.epi --out graph.svg",
    "page.html": "report model.epi --out page.html",
    "posterior.nc": "fit fitted.epi --steps 10 --starts 1 --walkers 8 --restart --out posterior.nc",
}

# Each command runs once in full. Then a copy of the process runs it again under a cap on the size of files,
# which has the system kill it, with no chance to tidy up, when the new file is nearly written.
_KILLED = """
import glob, json, os, resource, signal, sys
sys.path.insert(0, sys.argv[1])
from support.command_line import epiloom

for name, line in json.load(sys.stdin).items():
    old = open(name, "rb").read()
    status, _, err = epiloom(line)
    size = os.path.getsize(name)
    open(name, "wb").write(old)
    if os.fork() == 0:
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (size * 9 // 10,) * 2)
        os._exit(epiloom(line).status)
    ended = os.waitstatus_to_exitcode(os.wait()[1])
    unfinished = [f for f in glob.glob(".*." + name.split(".")[1]) if os.path.getsize(f) == size * 9 // 10]
    print(json.dumps([name, [status, err, ended, unfinished, open(name, "rb").read() == old]]), flush=True)
"""


def write_specs(folder):
    for name, text in {"model.epi": SPEC, "fitted.epi": FITTED, "cases.csv": "day,n\n1,4\n2,7\n"}.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(write_specs(tmp_path))
    return tmp_path


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    folder = write_specs(tmp_path_factory.mktemp("killed"))
    for name in WRITES:
        (folder / name).write_text(SPEC)
    done = subprocess.run(
        [sys.executable, "-c", _KILLED, Path(__file__).parent],
        input=json.dumps(WRITES),
        capture_output=True,
        text=True,
        cwd=folder,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert done.returncode == 0, done.stderr
    return dict(map(json.loads, done.stdout.splitlines()))


@posix
@pytest.mark.parametrize("name", WRITES)
def test_a_process_that_is_killed_while_it_writes_leaves_the_old_file(killed, name):
    if name == "posterior.nc":
        pytest.importorskip("emcee")
    status, err, ended, unfinished, is_as_it_was = killed[name]
    assert status == 0, err
    assert ended == -signal.SIGXFSZ and unfinished, "it was not killed within the write"
    assert is_as_it_was


def start(cache, *options, code="from epiloom.cli import main; main()", **more):
    return subprocess.Popen(
        [sys.executable, "-c", code, "run", "model.epi", "--json", "--threads", "1", *options],
        env=os.environ | {"EPILOOM_CACHE": str(cache)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **more,
    )


def assert_succeeds(process):
    out, err = process.communicate()
    assert (process.returncode, err) == (0, "")
    # The discrete engine's steps are exact for a constant rate, so this is rounding alone.
    assert json.loads(out)["results"][0]["mean"] == pytest.approx(LEFT, rel=1e-12)


def kill_while_caching(cache, engine):
    import resource

    mortal = (
        "import signal; signal.signal(signal.SIGXFSZ, signal.SIG_DFL); from epiloom.cli import main; main()"
    )

    def cap():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))

    dying = start(
        cache, *engine, code=f"import sys; sys.dont_write_bytecode = True; {mortal}", preexec_fn=cap
    )
    dying.communicate()
    assert dying.returncode == -signal.SIGXFSZ
    assert [path.suffix for path in cache.iterdir()] == [".partial"]


def test_the_cache_survives_a_kill_a_race_and_damage(folder):
    """One story, since each chapter costs a compilation."""
    cache, engine = folder / "cache", ("--engine", "discrete")
    if os.name == "posix":
        kill_while_caching(cache, engine)

    for process in [start(cache, *engine) for _ in range(4)]:
        assert_succeeds(process)

    entry, blocked, *_ = sorted(cache.glob("*.bin"), key=lambda path: path.stat().st_size)
    damaged = entry.read_bytes()[:-100] + b"?" * 100
    entry.write_bytes(damaged)
    # A folder in an entry's place can be neither read nor replaced, even by a user who may do anything.
    blocked.unlink()
    blocked.mkdir()
    # Still a valid parser, in which `flow` would be no keyword.
    (tables,) = cache.glob("*.grammar")
    altered = tables.read_bytes().replace(b"flow", b"wolf")
    assert altered != tables.read_bytes()
    tables.write_bytes(altered)
    assert_succeeds(start(cache, *engine))
    assert entry.read_bytes() != damaged and tables.read_bytes() != altered


# Ctrl-C comes once the process has spent a little time within the named function.
_INTERRUPTED = """
import signal, sys, threading, time
from epiloom.cli import main

def watch():
    while True:
        time.sleep(0.02)
        frames = list(sys._current_frames().values())
        for frame in frames:
            if frame.f_code.co_qualname == {function!r}:
                print(time.process_time(), flush=True)
                signal.raise_signal(signal.SIGINT)
                return
            frames += filter(None, [frame.f_back])

signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=watch, daemon=True).start()
main()
"""


@pytest.mark.parametrize(
    ("function", "is_cold"), [("check", False), ("machine_code", True), ("invoke", False)]
)
def test_ctrl_c_stops_a_command_cleanly(folder, function, is_cold):
    from epiloom.runtime.native.cache import cache_directory

    # Many minutes of work in one run, so the kernel itself must heed the interruption.
    long = SPEC.replace("10 days", "1e7 days").replace("I, R", "I, R by a") + "report every 1e6 days\n"
    long += "engine stochastic\nstrata a = " + ", ".join(f"a{i}" for i in range(2000)) + "\n"
    (folder / "model.epi").write_text(long + "flow g: R -> I rate k\n" + "#\n" * 20_000)
    (folder / "results.csv").write_text("old")
    cache = folder / "cache" if is_cold else cache_directory()
    process = start(cache, "--out", "results.csv", code=_INTERRUPTED.format(function=function))
    try:
        # Against a hang, and no measure of speed.
        out, err = process.communicate(timeout=120)
    finally:
        process.kill()
    # The one line is the watcher's own.
    assert (
        (process.returncode, len(out.splitlines())) == (130, 1)
        and "Traceback" not in err
        and "Exception" not in err
    ), err
    assert (folder / "results.csv").read_text() == "old" and not list(folder.glob(".*"))


_INTERRUPTED_AS_A_THREAD_STARTS = """
import threading
from epiloom.cli import main

def start(thread, start=threading.Thread.start):
    start(thread)
    if thread.name.startswith("epiloom"):
        raise KeyboardInterrupt

threading.Thread.start = start
main()
"""


def test_ctrl_c_as_a_worker_thread_starts_does_not_hang_the_exit(folder):
    from epiloom.runtime.native.cache import cache_directory

    process = start(cache_directory(), code=_INTERRUPTED_AS_A_THREAD_STARTS)
    try:
        process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == 130


@pytest.mark.parametrize("command", ["run", "cea", "psa --draws 20", "dsa"])
def test_saved_results_say_what_made_them(folder, command):
    parent = 'currency USD\nparam price = read("price.csv") USD ~ gamma(sd = 1 USD)\nparam doses = 0\n'
    parent += "cost care: price * doses\ndaly ill: (9 - doses) * people * years\nscenario a\nscenario b: doses = 2\n"
    files = {"parent.epi": parent, "child.epi": 'extends "parent.epi"\n', "price.csv": "price\n10\n"}
    for name, text in files.items():
        Path(name).write_text(text, newline="\n")
    for suffix in ("nc", "xlsx"):
        status, _, err = epiloom(f"{command} child.epi --seed 7 --out saved.{suffix}")
        assert status == 0, err
    sheet = dict(openpyxl.load_workbook("saved.xlsx")["provenance"].values)
    for about in (xr.load_dataset("saved.nc").attrs, sheet):
        hashes = json.loads(about["spec_sha256"]) | json.loads(about["tables_sha256"])
        assert hashes == {name: hashlib.sha256(text.encode()).hexdigest() for name, text in files.items()}
        assert (int(about["seed"]), int(about["epiloom_format"])) == (7, 1)
        assert f"epiloom {about['epiloom_version']}\n" == epiloom("--version").out
        assert json.loads(about["versions"]).keys() >= {"numpy", "numba"}
