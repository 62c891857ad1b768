"""Shorthands for the errors and warnings that the analyses raise."""

from collections.abc import Iterable

from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomError, make_error
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.runtime.simulation.run_errors import warn


def bad_request(what: str, hint: str = "") -> EpiloomError:
    """Return the error for a call that cannot be carried out. `what` says why, and `hint` what to do instead."""
    return make_error("bad-request", None, hint, what=what)


def warn_all(diagnostics: Iterable[Diagnostic], model: CheckedModel) -> None:
    """Raise each diagnostic as an `EpiloomWarning`, unless the spec accepts it."""
    for diagnostic in diagnostics:
        warn(diagnostic, model)
