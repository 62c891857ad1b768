"""Runs the same work on the first release and on this checkout, in separate processes that take turns.

The release is exported from git into `build/`, once. Each version has its own kernel cache, which starts empty.
To time a function that works with both versions:

    def one_run(name):  # At the top level of a script. It prepares the work, and returns it.
        model = epiloom.load(name)
        return lambda: model.run(threads=1)["cases"].values

    seconds, results = released.race(one_run, released.spec("sindh"))
    ratio = seconds["released"] / seconds["current"]
"""

import inspect
import io
import os
import pickle
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
import zipfile
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

COMMIT = "9745ffb"
VERSIONS = ("released", "current")
ROOT = Path(__file__).resolve().parents[1]


@cache
def site():
    """Returns a folder that holds the release as it is installed, with its bytecode."""
    folder = ROOT / "build" / f"released-{COMMIT}"
    if folder.is_dir():
        return folder
    folder.parent.mkdir(exist_ok=True)
    parts = ("compiler", "runtime", "specs")
    command = ["git", "archive", "--format=zip", COMMIT, "epiloom", *parts]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This benchmark needs a git clone that has commit {COMMIT}.\n{archive.stderr.decode()}")
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        partial = Path(scratch, "site")
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(partial)
        for part in parts:
            (partial / part).rename(partial / "epiloom" / part)
        subprocess.run([sys.executable, "-m", "compileall", "-q", partial], check=True)
        if not folder.is_dir():
            partial.rename(folder)
    return folder


def spec(name):
    """Returns the path of a bundled spec as it was released, so that both versions can be given the same text."""
    return str(next((site() / "epiloom" / "specs").rglob(f"{name}.epi")))


def environment(version, kernel_cache):
    """Returns the environment in which `python -P` imports that version, and uses that kernel cache."""
    path = [str(site())] * (version == "released") + [str(ROOT / "benchmarks")]
    return os.environ | {"PYTHONPATH": os.pathsep.join(path), "EPILOOM_CACHE": str(kernel_cache)}


@contextmanager
def worker(version, prepare, *arguments, kernel_cache=None):
    """Starts a process of that version, which calls `prepare(*arguments)` to get a function without arguments.

    It yields a function that runs that function once in the process, and returns its CPU seconds and its result.
    """
    with tempfile.TemporaryDirectory() as empty:
        variables = environment(version, kernel_cache or empty)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-P", __file__], env=variables, **pipes) as process:

            def ask(request=None):
                pickle.dump(request, process.stdin)
                process.stdin.flush()
                try:
                    return pickle.load(process.stdout)
                except EOFError:
                    sys.exit(f"The {version} version failed in {prepare.__name__}.")

            imported = Path(ask((inspect.getfile(prepare), prepare.__name__, arguments)))
            assert imported.is_relative_to(site()) == (version == "released"), f"{version} is {imported}"
            yield ask


def race(prepare, *arguments, rounds=5):
    """Returns each version's median CPU seconds, after one turn to warm up, and its last result."""
    with ExitStack() as stack:
        turns = {version: stack.enter_context(worker(version, prepare, *arguments)) for version in VERSIONS}
        return _medians(turns, rounds + 1, skipped=1)


def race_cold(prepare, *arguments, rounds=3):
    """Returns the same as `race`, where every turn has a new process and an empty kernel cache."""

    def turn(version):
        with worker(version, prepare, *arguments) as once:
            return once()

    return _medians({version: lambda version=version: turn(version) for version in VERSIONS}, rounds)


def _medians(turns, rounds, skipped=0):
    """Calls each version's function in turn. Returns the medians of their seconds, and their last results."""
    seconds, results = {version: [] for version in turns}, {}
    for _ in range(rounds):
        for version, turn in turns.items():
            spent, results[version] = turn()
            seconds[version].append(spent)
    return {version: statistics.median(times[skipped:]) for version, times in seconds.items()}, results


def _serve():
    """Answers the requests of `worker`, until the pipe is closed."""
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the work prints must stay out of the answers.
    script, name, arguments = pickle.load(requests)
    work = runpy.run_path(script)[name](*arguments)
    answer = __import__("epiloom").__file__
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        try:
            pickle.load(requests)
        except EOFError:
            return
        began = time.process_time()
        result = work()
        answer = time.process_time() - began, result


if __name__ == "__main__":
    _serve()
