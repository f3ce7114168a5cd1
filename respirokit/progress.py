"""Progress of long work. The library is silent unless a caller installs a display."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from respirokit.keywords import suggesting

T = TypeVar("T")
Display = Callable[[Iterable[Any], str, int | None], Iterable[Any]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Yield `items`, advancing the installed display."""
    display = _display.get()
    if display is None:
        return items
    if total is None and isinstance(items, Sized):
        total = len(items)
    return display(items, description, total)


@contextmanager
def displaying(display: Display) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@suggesting
@contextmanager
def show_progress() -> Iterator[None]:
    """Draw progress bars on standard error for the work inside the block, if that is a terminal."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as bars:

        def display(items: Iterable[T], description: str, total: int | None) -> Iterator[T]:
            task = bars.add_task(escape(description), total=total)
            try:
                for item in items:
                    yield item
                    bars.advance(task)
            finally:
                bars.remove_task(task)

        with displaying(display):
            yield
