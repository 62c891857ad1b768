"""Compares messages with those in bad_specs/. `EPILOOM_UPDATE_MESSAGES=1` rewrites those."""

import os
import re
from pathlib import Path

BAD_SPECS = Path(__file__).parents[1] / "bad_specs"
# A traceback, the parser's names for tokens, the compiler's own names and objects, or a field left unfilled.
_OUR_WORDS = re.compile(
    r"Traceback|\$END|\b(LPAR|RPAR|COMMA|STRING|NUMBER|None)\b|__|''|\bOp\.|Expr\(|Axis\(| at 0x|\{\w+\}"
)


def assert_users_words(said):
    ours = [line for line in said.split("\n") if not re.match(r" +\d* \|", line)]
    assert not _OUR_WORDS.search("\n".join(ours)), said


def assert_stored(said, path):
    if os.environ.get("EPILOOM_UPDATE_MESSAGES"):
        path.write_text(said, encoding="utf-8")
    assert said == path.read_text(encoding="utf-8")
