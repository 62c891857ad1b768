"""Shows long work on a terminal, and nothing anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Work that is over sooner than this shows nothing.
_PATIENCE = 0.4


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None] | None]:
    """Gives a function to be told how much of how much is done, or None where nobody is watching."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    began = time.monotonic()

    class Patient(Progress):
        def get_renderables(self) -> Iterator[object]:  # type: ignore[override]
            if time.monotonic() - began > _PATIENCE:
                yield from super().get_renderables()

    with Patient(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Compiling", total=None)
        yield lambda done, total: bar.update(
            task, completed=done, total=total if done else None, description=title if done else None
        )
