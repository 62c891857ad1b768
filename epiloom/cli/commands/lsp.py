"""The command `epiloom lsp`: the language server for editors."""

import gc
from importlib.util import find_spec
from typing import Annotated

from typer import Option

from epiloom.cli import garbage, options
from epiloom.cli.app import app
from epiloom.compiler.common.diagnostics import make_error


@app.command()
def lsp(
    data: options.Data = None,
    stdio: Annotated[bool, Option("--stdio", hidden=True, help="Some editors always pass it.")] = True,
) -> None:
    """Run the language server for an editor, over standard input and output."""
    if find_spec("pygls") is None:
        hint = 'install the extra `lsp`: in Epiloom\'s folder, `pip install ".[lsp]"`'
        raise make_error("bad-request", None, hint, what="the language server needs the package pygls")
    from epiloom.lsp.server import server

    server.data = data and data.expanduser()
    garbage.end_start_up()
    # A check makes some 20,000 objects, and searching among them as they come would take a quarter of its time.
    gc.set_threshold(100_000)
    server.start_io()
