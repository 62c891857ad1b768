"""Shows a progress bar for long work on a terminal, and nothing anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Work that is over sooner than this shows nothing.
_DELAY_SECONDS = 0.4


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None] | None]:
    """Give a callback that takes (done, total) and shows a progress bar, or None if stderr is not a terminal."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    began = time.monotonic()

    class DelayedProgress(Progress):
        """A progress bar that appears only after `_DELAY_SECONDS`."""

        def get_renderables(self) -> Iterator[object]:  # type: ignore[override]
            """Yield what to draw, which is nothing until the delay has passed."""
            if time.monotonic() - began > _DELAY_SECONDS:
                yield from super().get_renderables()

    with DelayedProgress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Compiling", total=None)
        yield lambda done, total: bar.update(
            task, completed=done, total=total if done else None, description=title if done else None
        )
