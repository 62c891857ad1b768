"""Makes lark's parser for `grammar.lark`. Building its tables takes 0.1 s, so they are kept in the cache."""

import hashlib
import io
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import lark

from epiloom import user_cache


class _DataUnpickler(pickle.Unpickler):
    """Reads a saved parser, which is plain data and tokens. It can run no code, whoever wrote the file."""

    def find_class(self, module: str, name: str) -> Any:
        """Return lark's `Token`, and refuse every other class or function."""
        if (module, name) != ("lark.lexer", "Token"):
            raise pickle.UnpicklingError(f"a saved parser holds no {module}.{name}")
        return lark.Token


@cache
def lark_parser() -> lark.Lark:
    """Return the LALR parser, from the cache if it is there.

    lark's own option `cache` would unpickle any object, and would not notice damage.
    """
    grammar = Path(__file__).with_name("grammar.lark").read_bytes()
    inputs = grammar + Path(__file__).read_bytes() + lark.__version__.encode()
    name = f"{hashlib.sha256(inputs).hexdigest()[:32]}.grammar"
    if stored := user_cache.read_entry(name):
        with suppress(pickle.UnpicklingError):
            return lark.Lark.load(_DataUnpickler(io.BytesIO(stored)).load())
    parser = lark.Lark(
        grammar.decode(), parser="lalr", lexer="basic", start=["statement", "expr"], propagate_positions=True
    )
    parser.save(saved := io.BytesIO())
    user_cache.write_entry(name, saved.getvalue())
    return parser
