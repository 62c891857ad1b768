"""The result of the front end: the IR's model, together with the scope that it was checked in."""

from dataclasses import dataclass

from epiloom.compiler.ir.model import Model
from epiloom.compiler.semantics.scope import Scope


@dataclass(frozen=True, eq=False, kw_only=True)
class CheckedModel(Model):
    """A `Model` that also keeps the spec's declarations as they were written.

    They are needed to check a `--set` value, and to quote the spec in messages and documents. The lowering
    and the code generator take a plain `Model`, and so never see the syntax tree.
    """

    scope: Scope
