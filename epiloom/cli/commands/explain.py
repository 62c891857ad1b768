"""The command `epiloom explain`: the explanation of an error code."""

from typing import Annotated

from typer import Argument, BadParameter, Option

from epiloom.cli.app import app
from epiloom.cli.output import print_table
from epiloom.compiler.common.diagnostics import printable


@app.command()
def explain(
    code: Annotated[
        str | None, Argument(metavar="[CODE]", help="Such as E401. Without one, the codes are listed.")
    ] = None,
    markdown: Annotated[bool, Option("--markdown", help="Print every code's page as Markdown.")] = False,
) -> None:
    """Explain an error's code, with a wrong and a corrected example."""
    from epiloom.compiler.common import explain as guide

    pages = guide.pages()
    if markdown:
        print(guide.as_markdown(), end="")
    elif code is None:
        print_table(["code", "meaning"], ([page.code, page.title] for page in pages.values()))
    else:
        # As it is copied from a message, `error[E401]:`, or as a bare number.
        cleaned = code.upper().rpartition("[")[2].strip("]: ")
        page = pages.get(cleaned) or pages.get(f"E{cleaned}")
        if page is None:
            message = f"there is no code `{printable(code)}`; `epiloom explain` lists them"
            raise BadParameter(message, param_hint="CODE")
        print(guide.as_text(page), end="")
