"""The command `epiloom diff`: the semantic differences between two specs or two scenarios."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from epiloom.cli import options
from epiloom.cli.app import app
from epiloom.cli.output import print_code, print_json
from epiloom.compiler.common.diagnostics import printable

if TYPE_CHECKING:
    from epiloom.compiler.differences import Difference

_MAX_CELLS, _LONGEST = 8, 200


@app.command()
def diff(
    first: Annotated[str, Argument(metavar="A", help="The path of a spec, or the name of a bundled one.")],
    second: Annotated[str | None, Argument(metavar="[B]", help="The second spec. Default: A.")] = None,
    scenario: Annotated[
        list[str] | None, Option(metavar="NAME", help="Give two, for A and for B; or one, for both.")
    ] = None,
    data: options.Data = None,
    json: options.Json = False,
) -> None:
    """Show how two specs, or two scenarios, differ in meaning. Layout and comments are ignored."""
    from epiloom.compiler.differences import differences

    chosen = options.parse_names(scenario) or []
    if len(chosen) > 2 or (second is None and len(chosen) < 2):
        raise BadParameter("name two specs, or one spec and two scenarios: --scenario X --scenario Y")
    before = options.load(first, data).spec
    after = before if second is None else options.load(second, data).spec
    changes = differences(before, after, (chosen[0], chosen[-1]) if chosen else None)
    if json:
        print_json([{"change": difference.change, **asdict(difference)} for difference in changes])
        return
    sides = [first, second or first]
    if chosen:
        sides = [f"{sides[0]}, scenario {chosen[0]}", f"{sides[1]}, scenario {chosen[-1]}"]
    lines = [f"--- {sides[0]}", f"+++ {sides[1]}"]
    lines += [line for difference in changes for line in _difference_lines(difference)]
    count = f"{len(changes)} difference{'s' * (len(changes) > 1)}" if changes else "no difference in meaning"
    print_code("\n".join(map(printable, [*lines, "", count])), "diff")


def _difference_lines(difference: "Difference") -> Iterator[str]:
    """Yield the lines that show one difference: its subject, the text before and after, and the first changed cells."""
    yield ""
    yield f"{difference.kind} {difference.name}".strip() + (f": {difference.part}" if difference.part else "")
    cells = difference.cells
    if difference.before == difference.after:
        yield f"  {_shorten(difference.before or '', True)}"
        if not cells:
            yield "  is written the same, but what it refers to or reads from a file differs"
    else:
        for mark, text in (("-", difference.before), ("+", difference.after)):
            if text is not None:
                yield f"{mark} {_shorten(text, bool(cells) or difference.change != 'changed')}"
    for labels, before, after in cells[:_MAX_CELLS]:
        yield f"    {labels or 'value'}: {before:.12g} -> {after:.12g}"
    if len(cells) > _MAX_CELLS:
        yield f"    and {len(cells) - _MAX_CELLS:,} more cells, which --json lists"


def _shorten(text: str, allowed: bool) -> str:
    """Return a text, cut short if it is long and `allowed`.

    Do not allow it where two texts may differ only at the end.
    """
    return f"{text[:_LONGEST]} ..." if allowed and len(text) > _LONGEST else text
