"""A progress bar on standard error, for what takes more than a moment."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(title: str, steps: int) -> Iterator[Callable[..., None]]:
    """Gives the function to call as steps are done. A log file gets one line instead of a bar."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not console.is_terminal:
        console.print(f"{title}…", markup=False, highlight=False, soft_wrap=True)
        yield lambda done=1: None
        return
    columns = (TextColumn(title, markup=False), BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, redirect_stdout=False) as progress:
        task = progress.add_task(title, total=steps)
        yield lambda done=1: progress.advance(task, done)
