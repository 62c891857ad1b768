"""Loads the jinja2 template of a generated module. Its compiled form is kept in the cache."""

import hashlib
import marshal
from functools import cache
from importlib.util import MAGIC_NUMBER
from pathlib import Path

import jinja2
from jinja2.bccache import Bucket

from epiloom import user_cache


class _CompiledTemplates(jinja2.BytecodeCache):
    """Keeps compiled templates as entries of the cache, which have a checksum and are written whole or not at all."""

    def load_bytecode(self, bucket: Bucket) -> None:
        """Put the template's code in the bucket, if the cache has it."""
        if stored := user_cache.read_entry(self._name(bucket)):
            bucket.code = marshal.loads(stored)

    def dump_bytecode(self, bucket: Bucket) -> None:
        """Store the code that is in the bucket."""
        user_cache.write_entry(self._name(bucket), marshal.dumps(bucket.code))

    def _name(self, bucket: Bucket) -> str:
        """Return an entry's name: a hash of the template, of the options in this file, and of the versions."""
        inputs = (
            f"{bucket.checksum} {jinja2.__version__}".encode() + MAGIC_NUMBER + Path(__file__).read_bytes()
        )
        return f"{hashlib.sha256(inputs).hexdigest()[:32]}.template"


@cache
def module_template() -> jinja2.Template:
    """Return the template of a module of kernels."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        bytecode_cache=_CompiledTemplates(),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("kernel.py.j2")
