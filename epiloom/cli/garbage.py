"""Keeps Python's search for reference cycles away from the modules and the model, which last as long as a command."""

import atexit
import gc

#: More objects than a start makes. It still bounds the garbage of a command that never calls `end_start_up`.
_START_UP_THRESHOLD = 1_000_000
_usual_thresholds: list[tuple[int, int, int]] = []


def begin_start_up() -> None:
    """Put off the search until `end_start_up`, and skip it at exit. Only for a process that is just this command.

    Python otherwise exits as usual: it joins threads, calls `atexit` handlers, and flushes and closes its streams.
    """
    if not _usual_thresholds:
        _usual_thresholds.append(gc.get_threshold())
    gc.set_threshold(_START_UP_THRESHOLD)
    atexit.register(gc.freeze)


def end_start_up() -> None:
    """Search as usual from now on, but only among new objects. A long run relies on that to free its arrays."""
    if _usual_thresholds:
        gc.freeze()
        gc.set_threshold(*_usual_thresholds.pop())
