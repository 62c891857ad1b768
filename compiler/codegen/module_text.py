"""Lays out a generated module: its opening comment, imports, constants, layouts and kernels."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple


class LayoutText(NamedTuple):
    """The parts of one buffer's `Layout`."""

    name: str
    purpose: str
    #: The name, shape and trailing comment of each array.
    fields: list[tuple[str, str, str]]
    #: The tuple of the names of its counts, or "".
    counts: str
    #: The names of other buffers with the same layout.
    twins: list[str]


class KernelText(NamedTuple):
    """The parts of one kernel."""

    name: str
    purpose: str
    arguments: list[str]
    types: list[str]
    #: Further lines of its docstring.
    subjects: list[str]
    lines: list[str]


_LANES = "Each value holds {} runs side by side, and every operation works on all of them at once."
_VOCABULARY = """\
Time is in days. A condition is 1 or 0, and `choose(c, a, b)` is a where c holds, else b. `ratio` divides, with
0 / 0 as 0. `flag` stops a run in which a value is outside the two bounds. A breakpoint is a time at which an input
jumps, and `clock.t_plus` is just after the latest one. `holds(c)` is the condition c, ready for `&` and `|`."""
_ROUNDS = "A loop of rounds ends when no run has `any_left`, or after `ATTEMPTS` rounds."
_PACKED = (
    "An array stores its `Packed` axis innermost in memory, for speed. That does not change its indices."
)
_STAGES = """\
A loop over a dwell time's stages runs downwards, so that each stage is read before it is overwritten. An array has
one spare stage at its end."""
_ORDER = """\
At each time, the engine first calls the kernels for a breakpoint and for scheduled moves, if there is one. It then
updates the peaks, and reports the results if it is an output time. The other kernels then advance the model.
The start counts as a breakpoint. With a fixed step, one that falls inside a step takes effect at the step's end."""
#: What the opening comment adds for a module that has kernels of these hooks.
_HOOKS = {
    "switches": """\
Before the peaks, and also before any scheduled moves, it updates the switches, tests the conditions of `when`, and
makes the moves that they trigger. It repeats these until nothing changes. `clock.is_testing` is 1 meanwhile.""",
    "margins": """\
The derivatives read a comparison on states from its `side`: the sign of its `margin` at the solver's latest stop.
The solver looks within each step for a margin that changes sign, stops there, and sets the sides afresh.""",
}
_ELSEWHERE = """\
`epiloom emit --stage ir` shows what is calculated outside this file: the starting people, the values in `p`, and
the final form of each result."""
_CONSTANTS = "The number of labels of each axis, and the positions of the labels that the code names."
_SAMPLERS = "Each of these fills several arrays of `drawn` in one call."
_RECALLS = """\
Each of these sets its first array to the values that the second had earlier, by the delays in the third. The engine
keeps the second in a history, and interpolates between the times at which it has called `keep_history`."""


def module_text(
    *,
    title: str,
    engine: str,
    lanes: int,
    imports: Sequence[str],
    constants: Sequence[str],
    layouts: Iterable[LayoutText],
    samplers: Sequence[str],
    recalls: Sequence[str],
    has_stages: bool,
    hooks: Collection[str],
    kernels: Iterable[KernelText],
) -> str:
    """Return the source of a module. `constants`, `samplers` and `recalls` are lines of code."""
    lines = _comment(
        title,
        f"The {engine} engine's kernels. Epiloom generated this file: to change it, change the spec.",
        "",
        *[_LANES.format(lanes)] * (lanes > 1),
        _VOCABULARY,
        *[_ROUNDS] * ("any_left" in imports),
        *[_STAGES] * has_stages,
        *[_PACKED] * ("Packed" in imports),
        "",
        _ORDER,
        *(text for hook, text in _HOOKS.items() if hook in hooks),
        "",
        _ELSEWHERE,
    )
    lines += ["", "from epiloom.runtime.engines.prelude import (", *(f"    {name}," for name in imports), ")"]
    lines += ["", f"LANES = {lanes}", *_section(_CONSTANTS, constants), "", "Clock = clock_layout(LANES)"]
    for layout in layouts:
        lines += _section(layout.purpose, list(_layout(layout)))
    lines += [*_section(_SAMPLERS, samplers), *_section(_RECALLS, recalls)]
    for kernel in kernels:
        lines += ["", "", *_kernel(kernel)]
    return "\n".join(lines) + "\n"


def _comment(*texts: str) -> list[str]:
    """Return the lines of some texts as comments."""
    return [f"# {line}".rstrip() for text in texts for line in text.split("\n")]


def _section(heading: str, lines: Sequence[str]) -> list[str]:
    """Return lines of code below a blank line and a comment, or nothing if there are none."""
    return ["", *_comment(heading), *lines] if lines else []


def _layout(layout: LayoutText) -> Iterator[str]:
    """Yield the lines that declare a layout and its twins."""
    name = layout.name
    if layout.fields or layout.counts:
        yield from (f"{name} = Layout(", f'    "{name}",', "    LANES,", "    {")
        yield from (f'        "{field}": {shape},{note}' for field, shape, note in layout.fields)
        yield from ("    },", *[f"    counts={layout.counts},"] * bool(layout.counts), ")")
    else:
        yield f'{name} = Layout("{name}", LANES, {{}})'
    yield from (f'{twin} = {name}.twin("{twin}")' for twin in layout.twins)


def _kernel(kernel: KernelText) -> Iterator[str]:
    """Yield the lines of a kernel's definition."""
    yield f"@kernel({', '.join(kernel.types)})"
    yield f"def {kernel.name}({', '.join(kernel.arguments)}):"
    if kernel.subjects:
        yield from (f'    """{kernel.purpose}', "", *(f"    {line}" for line in kernel.subjects), '    """')
    else:
        yield f'    """{kernel.purpose}"""'
    yield from kernel.lines
