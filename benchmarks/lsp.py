"""From a keystroke to its diagnostics, over the protocol. Run with `python benchmarks/lsp.py`."""

import statistics
import sys
import time
from pathlib import Path

from epiloom.compiler.syntax.loader import bundled_specs, read_spec

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.lsp_client import Editor

AIM_MS, REPEATS = 200, 15
EDITS = {"sound": "output typed = {}", "with a syntax error": "output typed = ({} +"}


def main() -> None:
    specs = bundled_specs()
    editor = Editor(specs["ncem_v7"].parent)
    print(f"Wall time with the pause after a keystroke, median of {REPEATS}. The aim is {AIM_MS} ms.")
    try:
        for name in ("sir", "ceacov", "sindh", "ncem_v3", "ncem_v7"):
            uri, text = specs[name].resolve().as_uri(), read_spec(specs[name]).text
            editor.type(uri, text)
            for kind, line in EDITS.items():
                times = []
                for repeat in range(REPEATS):
                    start = time.perf_counter()
                    found = editor.type(uri, text + line.format(repeat))
                    times.append(1000 * (time.perf_counter() - start))
                    if any(each.code.startswith("E") for each in found) == (kind == "sound"):
                        raise SystemExit(f"{name}, {kind}: unexpected diagnostics {found}")
                median = statistics.median(times)
                print(
                    f"{name:8} {kind:20} {median:5.0f} ms  {median / AIM_MS:4.2f} of the aim  (worst {max(times):.0f})"
                )
    finally:
        editor.close()


if __name__ == "__main__":
    main()
