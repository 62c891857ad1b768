"""Keeps Python's search for reference cycles away from the modules and the model, which last as long as a command."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_owns_process = False


def own_process() -> None:
    """Declare that the command is all that this process does, and skip the search for cycles when it exits.

    Python otherwise exits as usual: it joins threads, calls `atexit` handlers, and flushes and closes its streams.
    """
    global _owns_process
    _owns_process = True
    atexit.register(gc.freeze)


@contextmanager
def long_lived() -> Iterator[None]:
    """Pause the search during the block, and leave all that exists by its end out of later searches.

    The search goes on afterwards, since a long run relies on it to free its arrays. This does nothing within
    another program, whose objects may not be long-lived.
    """
    if not (_owns_process and gc.isenabled()):
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
