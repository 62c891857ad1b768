"""`epiloom examples`."""

import re

from epiloom.cli import options
from epiloom.cli.app import app
from epiloom.cli.output import print_json, print_table


@app.command()
def examples(json: options.Json = False) -> None:
    """List the bundled specs."""
    from epiloom.compiler.syntax.loader import bundled_specs, read_spec

    found = []
    for name, path in bundled_specs().items():
        title = re.search(r'^model\s+"(.*?)"', read_spec(path).text, re.MULTILINE)
        found.append({"name": name, "title": title[1] if title else "", "path": str(path)})
    if json:
        print_json(found)
    else:
        print_table(["name", "title"], ([each["name"], each["title"]] for each in found))
