"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from rich.console import Console
from rich.progress import Progress


@contextmanager
def progress_bar(label: str, total: int | None, enabled: bool) -> Iterator[Callable[[int], None]]:
    """Show a bar on stderr, and yield a function that takes the amount done."""
    # In a notebook without widgets, rich would warn and draw nothing.
    console = Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)
    # Older versions of rich print a blank line even for a disabled bar.
    if not (enabled and (console.is_terminal or console.is_jupyter)):
        yield lambda done: None
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)
