"""The catalogue and the source agree on the messages that there are, and on their fields."""

import ast
import string
import typing
from collections import Counter
from functools import cache
from pathlib import Path

from epiloom.compiler.common.diagnostics import catalogue_entries
from epiloom.compiler.common.table_protocol import TableErrorKind

ROOT = Path(__file__).resolve().parents[3]
MESSAGES = {key: wording for _, entry in catalogue_entries() for key, wording in entry["messages"].items()}


@cache
def nodes():
    files = [file for folder in ("compiler", "runtime", "epiloom") for file in (ROOT / folder).rglob("*.py")]
    return [(file, node) for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]


def texts(node):
    """The keys that an argument can be."""
    if isinstance(node, ast.IfExp):
        return texts(node.body) + texts(node.orelse)
    return [node.value] if isinstance(node, ast.Constant) and isinstance(node.value, str) else []


def test_no_code_or_key_is_in_two_places():
    for pattern in ("*.toml", "guide/*.toml"):
        assert [
            code for code, n in Counter(code for code, _ in catalogue_entries(pattern)).items() if n > 1
        ] == []
    keys = Counter(key for _, entry in catalogue_entries() for key in entry["messages"])
    assert [key for key, count in keys.items() if count > 1] == []


def test_every_message_that_is_raised_exists_and_is_given_its_fields():
    wrong, seen = [], 0
    for file, call in nodes():
        if not isinstance(call, ast.Call):
            continue
        function, given = ast.unparse(call.func), {each.arg: each.value for each in call.keywords}
        if function == "Check" and "key" in given:
            keys, given = texts(given["key"]), dict.fromkeys(["role", "bounds", "value", "where"])
        elif function in ("make_error", "diagnostic") or function.endswith("collector.add"):
            keys = texts(call.args[0])
        elif function == "_warning" and file.name == "table_lints.py":
            keys, given = texts(call.args[0]), given | {"file": None}
        else:
            continue
        for key in keys:
            seen += 1
            # A hint that is always given leaves the catalogue's own unused.
            wording = MESSAGES.get(key, [])[: 1 if len(call.args) > 2 and function != "Check" else 2]
            fields = {
                name.split(".")[0] for _, name, _, _ in string.Formatter().parse(" ".join(wording)) if name
            }
            if key not in MESSAGES or (None not in given and not fields <= given.keys()):
                wrong.append(f"{file.name}:{call.lineno}: {key}")
    assert wrong == [] and seen > len(MESSAGES) / 2


def test_no_message_is_unused():
    written = {node.value for _, node in nodes() if isinstance(node, ast.Constant)}
    of_tables = {f"table-{kind}" for kind in typing.get_args(TableErrorKind)}
    assert of_tables <= MESSAGES.keys()
    assert MESSAGES.keys() - written - of_tables == set()
