"""The differential tests' generated specs, for the tools that read a spec and do not run it."""

from random import Random

from differential.generate import generate
from differential.generate_values import Kind
from differential.text import MAIN, PLAIN, write

import epiloom


def generated(seed, folder, style=PLAIN):
    """Writes the spec and its tables to `folder`, and gives the checked model."""
    folder.mkdir(exist_ok=True)
    for name, text in write(generate(Random(seed), Kind()), style).items():
        (folder / name).write_text(text, encoding="utf-8")
    return epiloom.load(folder / MAIN).spec
