"""W7: commands on the README's model, from process start, against a SciPy script of the same model.

python benchmarks/startup.py [warm] [edit] [first]

Epiloom is built as a wheel and unpacked with its bytecode, as pip would install it. Times are CPU seconds on one core.
"""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import zipfile
from importlib import metadata
from itertools import count
from pathlib import Path

from timing import Targets, pin

ROOT = Path(__file__).resolve().parents[1]
SPEC = re.search(r"```epi\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
FLOW = "rate risk * (contacts @ (I / alive))"
ROUNDS = 7

# What a modeller would write by hand: the same two scenarios, tolerances and daily rows, and no check of any kind.
SCRIPT = """
import numpy as np
from scipy.integrate import solve_ivp

population, life_left = np.array([2e6, 5e6, 1e6]), np.array([60, 35, 9])
contacts, fatality = np.array([[8, 4, 0.5], [1.6, 7, 0.6], [1, 3, 2]]), np.array([1e-5, 0.002, 0.04])

def change(t, y, pace):
    S, I, R, V, D, care = y.reshape(6, 3)
    infection, outcome = S * 0.03 * (contacts @ (I / (S + I + R + V))), I / 5
    jab = np.zeros(3)
    for age in (2, 1):
        jab[age] = min(pace - jab.sum(), max(S[age], 0))  # At most those who are left, within a day.
    parts = -infection - jab, infection - outcome, outcome * (1 - fatality), jab, outcome * fatality, 12 * I
    return np.concatenate(parts)

for name, pace in ("nothing", 0), ("vaccination", 20_000):
    start = np.concatenate([population - 10, np.full(3, 10), np.zeros(12)])
    rows = solve_ivp(change, (0, 360), start, t_eval=np.arange(361), args=(pace,), rtol=1e-6, atol=1e-6).y
    *_, V, D, care = rows[:, -1].reshape(6, 3)
    print(name, D.sum(), care.sum() + 60 * V.sum(), D @ life_left)
"""


def install(folder):
    """Builds a wheel from a copy of the checkout, and returns the folder in which it is unpacked."""
    project, site = folder / "project", folder / "site"
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            (project / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, project / name)
    # The engines are compiled with the versions that are installed here, since they are used with no others.
    pins = "".join(f"{name}=={metadata.version(name)}\n" for name in ("numba", "llvmlite"))
    (folder / "pins.txt").write_text(pins, encoding="utf-8")
    variables = os.environ | {"PIP_CONSTRAINT": (folder / "pins.txt").as_uri(), "EPILOOM_PREBUILD": "1"}
    build = [sys.executable, "-m", "build", "--wheel", project]
    done = subprocess.run(build, capture_output=True, text=True, env=variables)
    if done.returncode:
        sys.exit(f"The wheel could not be built.\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    zipfile.ZipFile(next(project.glob("dist/*.whl"))).extractall(site)
    subprocess.run([sys.executable, "-m", "compileall", "-q", site], check=True)
    return site


class Commands:
    """Runs Python in new processes, in a folder that holds the spec and the script."""

    def __init__(self, folder):
        self.folder, self.site, self.turns = folder, install(folder), count()
        (folder / "vaccine.epi").write_text(SPEC, encoding="utf-8")
        (folder / "script.py").write_text(SCRIPT, encoding="utf-8")
        (folder / "command.py").write_text("from epiloom.cli import main\nmain()\n", encoding="utf-8")

    def python(self, *words, cache="cache"):
        """Returns the CPU seconds of a process, and what it printed."""
        variables = {"PYTHONPATH": str(self.site), "EPILOOM_CACHE": str(self.folder / cache)}
        before = os.times()
        text = subprocess.check_output([sys.executable, *words], cwd=self.folder, env=os.environ | variables)
        after = os.times()
        # Windows does not count the time of children.
        return sum(after[2:4]) - sum(before[2:4]) or after.elapsed - before.elapsed, text.decode()

    def epiloom(self, *words, cache="cache"):
        return self.python("command.py", *words, cache=cache)

    def after_edit(self):
        """Runs a spec whose flow has a formula that the cache has not seen."""
        factors = " * (alive / (S + I + R + V))"
        name = f"infection_{next(self.turns)}"
        assert FLOW in SPEC
        text = SPEC.replace(FLOW, FLOW + factors).replace("flow infection", f"flow {name}")
        (self.folder / "edited.epi").write_text(text, encoding="utf-8")
        entries = len(list(self.folder.glob("cache/*.bin")))
        result = self.epiloom("run", "edited.epi")
        assert len(list(self.folder.glob("cache/*.bin"))) > entries, "the edit compiled nothing"
        return result

    def first_run(self):
        return self.epiloom("run", "vaccine.epi", cache=f"empty-{next(self.turns)}")


def compare_answers(commands):
    printed = json.loads(commands.epiloom("run", "vaccine.epi", "--json", "--keep", "deaths,cost,daly")[1])
    ours = {(row["scenario"], row["name"]): row["mean"] for row in printed["results"]}
    for scenario, *values in map(str.split, commands.python("script.py")[1].splitlines()):
        for name, value in zip(("deaths", "cost", "daly"), values, strict=True):
            # The script's last day of doses for each age differs from ours: at most 20,000 of 4.8 million.
            assert abs(ours[scenario, name] / float(value) - 1) < 0.004, (
                f"we disagree on {name} in {scenario}"
            )


def main():
    rows, targets = sys.argv[1:] or ["warm", "edit", "first"], Targets()
    with tempfile.TemporaryDirectory() as scratch:
        commands = Commands(Path(scratch))
        pin(1)
        compare_answers(commands)
        usual = commands.epiloom("run", "vaccine.epi")[1]
        work = {"the script": (lambda: commands.python("script.py"), None)}
        for name in ("run", "cea", "check") if "warm" in rows else ():
            work[f"a warm `{name}`"] = lambda name=name: commands.epiloom(name, "vaccine.epi"), 1
            commands.epiloom(name, "vaccine.epi")
        if "edit" in rows:
            work["`run` after an edit to a flow"] = commands.after_edit, 2.5
        if "first" in rows:
            work["the first `run` after installing"] = commands.first_run, 5
        seconds = {name: [] for name in work}
        for _ in range(ROUNDS):
            for name, (once, _) in work.items():
                spent, text = once()
                seconds[name].append(spent)
                assert "`run`" not in name or text == usual, f"{name} printed other numbers"
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    print(f"W7, medians of {ROUNDS}:", "; ".join(f"{name} {time:.2f} s" for name, time in medians.items()))
    for name, (_, most) in work.items():
        if most:
            targets.at_most(
                f"W7, {name}, over the script's time", medians[name] / medians["the script"], most
            )
    targets.finish()


if __name__ == "__main__":
    main()
