"""setuptools' build backend, which also compiles the engines into a wheel, so that the first run is quick.

Set `EPILOOM_PREBUILD=0` to leave them out. An editable install never has them. Epiloom compiles whatever it lacks.
"""

import os
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403
from setuptools.command.build_py import build_py

_PREBUILDS = os.environ.get("EPILOOM_PREBUILD") != "0"
#: The dependencies that `epiloom.prebuild` imports.
_NEEDED = ("lark", "llvmlite", "numba", "platformdirs")


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    """Return what must be installed to build a wheel."""
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = [each for each in project["dependencies"] if _PREBUILDS and each.startswith(_NEEDED)]
    return [*build_meta.get_requires_for_build_wheel(config_settings), *needed]


class BuildPy(build_py):
    """The step that gathers the package's files."""

    def run(self) -> None:
        """Gather the files, and then run `epiloom.prebuild` among them. Its failure does not fail the build."""
        super().run()
        if self.editable_mode:
            return
        # setuptools reuses its folder from one build to the next.
        for stale in Path(self.build_lib, "epiloom", "prebuilt").glob("*"):
            stale.unlink()
        if _PREBUILDS and subprocess.call(
            [sys.executable, "-B", "-m", "epiloom.prebuild"], cwd=self.build_lib
        ):
            self.warn("not all engines were compiled, so Epiloom will compile them when it first needs them")
