"""Times the report of every bundled spec: python benchmarks/reports.py [FOLDER] [--only NAME]"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import epiloom
from epiloom.compiler.syntax.loader import bundled_specs


def main() -> None:
    parser = argparse.ArgumentParser(description="Writes the report of every bundled spec, and times each.")
    parser.add_argument("folder", nargs="?", type=Path, help="where to keep the pages")
    parser.add_argument("--only", action="append", metavar="NAME")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", epiloom.EpiloomWarning)
    failures = 0
    with tempfile.TemporaryDirectory() as scratch:
        for name in asked.only or bundled_specs():
            path, began = Path(asked.folder or scratch, f"{name}.html"), time.process_time()
            try:
                epiloom.load(name).report(path, threads=1)
            except epiloom.EpiloomError as error:
                print(f"{name:20} failed\n{error}", flush=True)
                failures += 1
                continue
            spent, size = time.process_time() - began, path.stat().st_size / 1e6
            print(f"{name:20} {spent:6.1f} s of CPU {size:5.1f} MB", flush=True)
    sys.exit(failures)


if __name__ == "__main__":
    main()
