"""Shows a progress bar for long work on a terminal, and nothing anywhere else."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# Work that is over sooner than this shows nothing.
_DELAY_SECONDS = 0.4


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None] | None]:
    """Give a callback that takes (done, total) and shows a progress bar, or None if stderr is not a terminal."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield None
        return
    state: dict[str, Any] = {"description": "Compiling", "total": None}

    def advance(done: int, total: int) -> None:
        """Record the progress, for the bar to show when it is next drawn."""
        if done:
            state.update(description=title, completed=done, total=total)

    with ExitStack() as stack:
        timer = threading.Timer(_DELAY_SECONDS, lambda: stack.enter_context(_bar(state)))
        timer.daemon = True
        timer.start()
        try:
            yield advance
        finally:
            timer.cancel()
            timer.join()


def _bar(state: dict[str, Any]) -> Any:
    """Return a bar that shows `state` as it changes. The import is late, since it outlasts most runs."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    class FollowingProgress(Progress):
        """A progress bar that reads its state whenever it is drawn."""

        def get_renderables(self) -> Iterator[Any]:
            """Yield what to draw."""
            for task in self.task_ids:
                self.update(task, **state.copy())
            yield from super().get_renderables()

    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    bar = FollowingProgress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar.add_task(**state.copy())
    return bar
