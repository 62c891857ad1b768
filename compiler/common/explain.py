"""The explanation and examples of each diagnostic code, for `epiloom explain` and docs/errors.md.

An entry in `catalogue/guide/` has an `explanation`, an example that gives the diagnostic, and a `fix`. The
example is a `spec` (saved as model.epi), any other `files`, and either commands to `run` or some `python`.
The `fix` is a pair: a text in the example, and the text that replaces it.
"""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from epiloom.compiler.common.diagnostics import catalogue, catalogue_entries

COMMANDS, PYTHON = "Command", "Python"
_DEFAULT_COMMAND = "epiloom check model.epi"
_LANGUAGES = {COMMANDS: "sh", PYTHON: "python", ".epi": "epi", ".csv": "csv"}
_SECTIONS = {
    "1": "The text of a spec",
    "2": "Names, labels and requests",
    "3": "Axes",
    "4": "Units",
    "5": "Flows, time and engines",
    "6": "Tables and other files",
    "7": "The numbers in a run or a fit",
}
_INTRODUCTION = """\
# Errors, warnings and notes

<!-- Made from compiler/common/catalogue/ by `epiloom explain --markdown > docs/errors.md`. -->

Each message gives its position, its code and the usual correction. `epiloom explain E401` prints the section
of this page for one code, and `epiloom check --json` gives the messages as data.

| Code starts with | Meaning | Exit status | In Python |
|---|---|---|---|
| `E1` to `E5` | An error in the spec, or in the options that it was run with | 1 | `epiloom.SpecError` |
| `E6` | An error in a table or another file | 1 | `epiloom.DataError` |
| `E7` | An error in the numbers that arose during a run | 1 | `epiloom.RunError` |
| `W` | A warning: probably a mistake, but the run continues | 0, or 1 with `--strict` | `epiloom.EpiloomWarning` |
| `N` | A note: something to know about the result | 0 | `epiloom.EpiloomWarning` |

To silence a warning that does not matter in your spec, add a line such as `accept W201 "your reason"`.

One check reports every error that it can find, except those that are only caused by another error. Values
such as shares and rates are checked once the names, axes and units are correct.
"""

#: The text of each file by its name, and of `COMMANDS` or `PYTHON`.
Example = Mapping[str, str]


@dataclass(frozen=True)
class Page:
    """The documentation of one code: its explanation, an example that gives it, and that example corrected."""

    code: str
    title: str
    explanation: str
    wrong: Example
    corrected: Example

    def labelled_examples(self) -> Iterator[tuple[str, Example]]:
        """Yield a heading and the wrong example, then a heading and the parts that the correction changes."""
        wrong = {name: text for name, text in self.wrong.items() if text != _DEFAULT_COMMAND}
        yield {"E": "Wrong", "W": "Gives the warning", "N": "Gives the note"}[self.code[0]], wrong
        yield "Corrected", {name: text for name, text in self.corrected.items() if text != self.wrong[name]}


@cache
def pages() -> dict[str, Page]:
    """Return the page of each code, sorted by first digit, then errors before warnings before notes."""
    guide = dict(catalogue_entries("guide/*.toml"))
    codes = sorted(catalogue(), key=lambda code: (code[1], "EWN".index(code[0]), code))
    return {code: _page(code, guide[code]) for code in codes if code in guide}


def _page(code: str, entry: Mapping[str, Any]) -> Page:
    """Return the page of a code, built from its entry in `catalogue/guide/`."""
    parts = {"model.epi": entry.get("spec"), **entry.get("files", {})}
    runner, key = (PYTHON, "python") if "python" in entry else (COMMANDS, "run")
    parts[runner] = entry.get(key, _DEFAULT_COMMAND)
    wrong = {name: text.strip("\n") for name, text in parts.items() if text is not None}
    corrected = {name: text.replace(*entry["fix"]) for name, text in wrong.items()}
    return Page(code, catalogue()[code]["title"], " ".join(entry["explanation"].split()), wrong, corrected)


def _wrapped(text: str, width: int) -> str:
    """Return `text` wrapped to `width` columns, with no word split."""
    return textwrap.fill(text, width, break_on_hyphens=False, break_long_words=False)


def as_text(page: Page) -> str:
    """Return one page as plain text for a terminal."""
    blocks = [f"{page.code}: {page.title}", _wrapped(page.explanation, 80)]
    for heading, example in page.labelled_examples():
        blocks.append(f"{heading}:")
        blocks += [f"  {name}\n{textwrap.indent(text, '      ')}" for name, text in example.items()]
    return "\n\n".join(blocks) + "\n"


def as_markdown() -> str:
    """Return all the pages as one Markdown document, which is docs/errors.md."""
    blocks = [_INTRODUCTION.strip()]
    for digit, section in _SECTIONS.items():
        blocks.append(f"## {section}")
        for page in (page for code, page in pages().items() if code[1] == digit):
            blocks += [f"### {page.code}: {page.title}", _wrapped(page.explanation, 110)]
            for heading, example in page.labelled_examples():
                for index, (name, text) in enumerate(example.items()):
                    suffix = Path(name).suffix
                    lead = f"{heading} (`{name}`):" if suffix else f"{heading}:"
                    blocks.append(lead if index == 0 else f"with `{name}`:" if suffix else "run as:")
                    blocks.append(f"```{_LANGUAGES[suffix or name]}\n{text}\n```")
    return "\n\n".join(blocks) + "\n"
