"""The command `epiloom examples`: the list of bundled specs."""

import re

from epiloom.cli import options
from epiloom.cli.app import app
from epiloom.cli.output import print_json, print_table


@app.command()
def examples(json: options.Json = False) -> None:
    """List the bundled specs."""
    from epiloom.compiler.syntax.loader import bundled_specs, read_spec

    specs = []
    for name, path in bundled_specs().items():
        title = re.search(r'^model\s+"(.*?)"', read_spec(path).text, re.MULTILINE)
        specs.append({"name": name, "title": title[1] if title else "", "path": str(path)})
    if json:
        print_json(specs)
    else:
        print_table(["name", "title"], ([spec["name"], spec["title"]] for spec in specs))
