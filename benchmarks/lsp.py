"""From a keystroke to its diagnostics, over the protocol, against the first release.

python benchmarks/lsp.py [SPEC ...]

Both servers get the released text of each spec, and take turns. Times are by the clock, with the pause after a
keystroke, on one core.
"""

import os
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, chdir
from pathlib import Path
from unittest import mock

import released
from timing import Targets, pin

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.lsp_client import Editor

REPEATS = 21
EDITS = {"sound": "output typed = {}", "with a syntax error": "output typed = ({} +"}


def start(version, folder, stack):
    # In a checkout, Python would import the checkout's package and not the release.
    with chdir(folder), mock.patch.dict(os.environ, released.environment(version, folder / version)):
        editor = Editor(folder)
    stack.callback(editor.close)
    return editor


def race(editors, path, line):
    """Returns each version's median milliseconds for typing a line, with another number each time, into a spec."""
    uri, text = path.as_uri(), path.read_text(encoding="utf-8")
    times = {version: [] for version in editors}
    for repeat in range(REPEATS + 1):
        errors = {}
        for version, editor in editors.items():
            began = time.perf_counter()
            # At the top, so that every other statement moves.
            found = editor.type(uri, f"{line.format(9**repeat)}\n{text}")
            times[version].append(1000 * (time.perf_counter() - began))
            errors[version] = [(each.code, each.range) for each in found if each.code.startswith("E")]
        assert errors["released"] == errors["current"], f"the versions disagree: {errors}"
        assert bool(errors["current"]) == (line != EDITS["sound"]), f"unexpected diagnostics: {errors}"
    return {version: statistics.median(each[1:]) for version, each in times.items()}


def main():
    targets = Targets()
    released.site()
    pin(1)
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        editors = {version: start(version, Path(scratch), stack) for version in released.VERSIONS}
        for name in sys.argv[1:] or ("sir", "ceacov", "ncem_v3", "ncem_v7", "sindh"):
            for kind, line in EDITS.items():
                ms = race(editors, Path(released.spec(name)), line)
                print(
                    f"{name:8} {kind:20} released {ms['released']:4.0f} ms, current {ms['current']:4.0f} ms"
                )
                if name == "sindh":
                    what = f"the language server on sindh, {kind}, speed against the release"
                    targets.at_least(what, ms["released"] / ms["current"], 3)
    targets.finish()


if __name__ == "__main__":
    main()
