"""Each code's explanation, with a wrong and a mended example: what `epiloom explain` and docs/errors.md show.

An entry in `catalogue/guide/` has an `explanation`; an example, made of a `spec` (which is model.epi), other
`files`, and the commands to `run` or some `python`; and the `mend`, a text and what takes its place.
"""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from epiloom.compiler.common.diagnostics import catalogue, catalogue_entries

COMMANDS, PYTHON = "Command", "Python"
_USUAL_COMMAND = "epiloom check model.epi"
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

A message gives its place, its code, and the usual mend. `epiloom explain E401` prints a code's section of
this page, and `epiloom check --json` gives the messages as data.

| Code starts with | Meaning | Exit status | In Python |
|---|---|---|---|
| `E1` to `E5` | A fault in the spec, or in what was asked of it | 1 | `epiloom.SpecError` |
| `E6` | A fault in a table or another file | 1 | `epiloom.DataError` |
| `E7` | A fault in the numbers that a run met | 1 | `epiloom.RunError` |
| `W` | Probably a slip, but the run goes on | 0, or 1 with `--strict` | `epiloom.EpiloomWarning` |
| `N` | Something to know about the result | 0 | `epiloom.EpiloomWarning` |

To silence a warning that does not matter in your spec, add a line such as `accept W201 "your reason"`.

One check reports every fault that it can find, and says nothing of what only follows from another. Values
such as shares and rates are checked once the names, axes and units are sound.
"""

#: The text of each file by its name, and of `COMMANDS` or `PYTHON`.
Example = Mapping[str, str]


@dataclass(frozen=True)
class Page:
    code: str
    title: str
    explanation: str
    wrong: Example
    mended: Example

    def shown(self) -> Iterator[tuple[str, Example]]:
        """The wrong example, and those parts of the mended one that differ."""
        wrong = {name: text for name, text in self.wrong.items() if text != _USUAL_COMMAND}
        yield ("Wrong" if self.code[0] == "E" else "Doubtful"), wrong
        yield "Mended", {name: text for name, text in self.mended.items() if text != self.wrong[name]}


@cache
def pages() -> dict[str, Page]:
    """In the order of their numbers, whatever their letters."""
    guide = dict(catalogue_entries("guide/*.toml"))
    codes = sorted(catalogue(), key=lambda code: (code[1], "EWN".index(code[0]), code))
    return {code: _page(code, guide[code]) for code in codes if code in guide}


def _page(code: str, entry: Mapping[str, Any]) -> Page:
    parts = {"model.epi": entry.get("spec"), **entry.get("files", {})}
    parts |= {PYTHON: entry["python"]} if "python" in entry else {COMMANDS: entry.get("run", _USUAL_COMMAND)}
    wrong = {name: text.strip("\n") for name, text in parts.items() if text is not None}
    mended = {name: text.replace(*entry["mend"]) for name, text in wrong.items()}
    return Page(code, catalogue()[code]["title"], " ".join(entry["explanation"].split()), wrong, mended)


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, break_on_hyphens=False, break_long_words=False)


def as_text(page: Page) -> str:
    blocks = [f"{page.code}: {page.title}", _wrapped(page.explanation, 80)]
    for heading, example in page.shown():
        blocks.append(f"{heading}:")
        blocks += [f"  {name}\n{textwrap.indent(text, '      ')}" for name, text in example.items()]
    return "\n\n".join(blocks) + "\n"


def as_markdown() -> str:
    blocks = [_INTRODUCTION.strip()]
    for digit, section in _SECTIONS.items():
        blocks.append(f"## {section}")
        for page in (page for code, page in pages().items() if code[1] == digit):
            blocks += [f"### {page.code}: {page.title}", _wrapped(page.explanation, 110)]
            for heading, example in page.shown():
                for at, (name, text) in enumerate(example.items()):
                    suffix = Path(name).suffix
                    lead = f"{heading} (`{name}`):" if suffix else f"{heading}:"
                    blocks.append(lead if at == 0 else f"with `{name}`:" if suffix else "run as:")
                    blocks.append(f"```{_LANGUAGES[suffix or name]}\n{text}\n```")
    return "\n\n".join(blocks) + "\n"
