"""Progress bars for terminals and notebooks.

A bar is drawn by the code that updates it and has no thread, so it is always safe to fork.
"""

import html
import multiprocessing
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

from envbayes.data.core.errors import log
from envbayes.inference.jobs.interrupts import check_interrupt

REFRESH_SECONDS = 0.2
BAR_WIDTH = 20

_listener: ContextVar[Callable[[int], None] | None] = ContextVar("listener", default=None)


class ProgressBar:
    """A context manager that shows one bar. In a log file or a worker process it shows nothing.

    A terminal's bar is erased at the end. A notebook's is plain HTML, and stays.

    Parameters
    ----------
    description
        What is being done, as in "Sampling".
    total
        The count at which the work is complete, if it is known.
    show
        Whether to show the bar.
    unit
        What is counted, as in "draws".
    """

    def __init__(
        self, description: str, total: int | None, show: bool = True, unit: str = ""
    ) -> None:
        self.description, self.total, self.unit = description, total, unit
        self.done, self.detail = 0, ""
        show = show and multiprocessing.parent_process() is None
        self._in_notebook = show and _in_notebook()
        self._in_terminal = show and not self._in_notebook and _in_terminal()
        self._started = self._drawn = time.monotonic()
        self._width = 0  # of the text on the terminal's line
        self._display: Any = None

    def __enter__(self) -> Self:
        if self._in_terminal:
            log.addFilter(self._erase)  # so that a note starts on a clean line
        self._draw()
        return self

    def __exit__(self, *_: object) -> None:
        if self._in_terminal:
            log.removeFilter(self._erase)
            self._erase()
        else:
            self._draw()

    def update(self, done: int, detail: str = "") -> None:
        """Set the count, and a remark to follow it. Calls are cheap, as few of them redraw."""
        self.done, self.detail = done, detail
        if time.monotonic() - self._drawn >= REFRESH_SECONDS:
            self._draw()

    def _status(self) -> str:
        count = f"{self.done:,}/{self.total:,}" if self.total else f"{self.done:,}"
        minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
        parts = f"{count} {self.unit}".strip(), self.detail, f"{minutes}:{seconds:02}"
        return ", ".join(filter(None, parts))

    def _draw(self) -> None:
        self._drawn = time.monotonic()
        fraction = min(self.done / self.total, 1) if self.total else 0
        if self._in_notebook:
            self._draw_in_notebook(fraction)
        elif self._in_terminal:
            bar = ("=" * int(fraction * BAR_WIDTH)).ljust(BAR_WIDTH)
            line = f"{self.description} [{bar}] {self._status()}"
            line = line[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(line)

    def _draw_in_notebook(self, fraction: float) -> None:
        from IPython.display import display

        status, bar = self._status(), f'<progress value="{fraction:.3f}"></progress>'
        content = {
            "text/plain": f"{self.description}: {status}",
            "text/html": f"{html.escape(self.description)} {bar} {html.escape(status)}",
        }
        if self._display is None:
            self._display = display(content, raw=True, display_id=True)
        else:
            self._display.update(content, raw=True)

    def _erase(self, _record: object = None) -> bool:
        print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
        return True


def tracked[T](
    items: Iterable[T], description: str, show: bool = True, total: int | None = None
) -> Iterator[T]:
    """Iterate with a progress bar.

    Parameters
    ----------
    items
        What to iterate over.
    description
        What is being done, as in "Predicting cells".
    show
        Whether to show the bar.
    total
        The number of items, if `items` has no length.

    Yields
    ------
    object
        Each item in turn.
    """
    if total is None and isinstance(items, Sized):
        total = len(items)
    with ProgressBar(description, total, show) as bar:
        for done, item in enumerate(items, 1):
            yield item
            check_interrupt()
            bar.update(done)


def report_progress(done: int) -> None:
    """Say how far the running job has got. This is also where an interrupted job stops.

    Parameters
    ----------
    done
        The iterations that the job has finished, tuning included.
    """
    check_interrupt()
    if listener := _listener.get():
        listener(done)


@contextmanager
def reporting_to(listener: Callable[[int], None]) -> Iterator[None]:
    """Pass each `report_progress` within the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def _in_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
