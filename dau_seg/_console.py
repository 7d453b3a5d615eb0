"""What the terminal shows. Everything is printed as plain text, never as markup."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from typing import TypeVar

from prettytable import PrettyTable
from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text
from torch import distributed

Item = TypeVar("Item")


def _is_first_rank() -> bool:
    """As mmengine's ``is_main_process``, which ``to_dau`` must not have to import."""
    is_distributed = distributed.is_available() and distributed.is_initialized()
    return not is_distributed or distributed.get_rank() == 0


def _printable(text: str) -> str:
    """A file or class name must not be able to send escape codes to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str = "", *, error: bool = False) -> None:
    if error or _is_first_rank():
        clear_progress()
        plain = _printable(text)
        stream = sys.stderr if error else sys.stdout
        encoding = stream.encoding or "utf-8"
        print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def warn(text: str) -> None:
    if _is_first_rank():
        say(f"warning: {text}", error=True)


def table(header: Sequence[str], *sections: Sequence[Sequence[str]]) -> str:
    """Rows under a header, with the first column flush left and a rule between sections."""
    result = PrettyTable(header=False, align="r")
    for section in ([header], *sections):
        for index, row in enumerate(section, 1):
            result.add_row(list(row), divider=index == len(section))
    result.align[result.field_names[0]] = "l"
    return result.get_string()


def score(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


class Progress:
    """A bar that redraws itself on a terminal, and a line now and then in a pipe or a file."""

    def __init__(self, label: str, total: int, done: int = 0, *, silent: bool = False) -> None:
        self._label, self._total, self._first = label, total, done
        self._live = sys.stdout.isatty()
        self._start = self._shown = time.monotonic()
        self._done, self._visible, self._silent = done, False, silent or not _is_first_rank()
        self._display: Live | None = None

    def advance(self, note: str = "") -> None:
        self._done += 1
        done, now = self._done, time.monotonic()
        due = now - self._shown > (0.2 if self._live else 15)
        if self._silent or not (due or (done == self._total and (self._visible or note))):
            return
        self._shown, self._visible = now, True
        left = (now - self._start) / max(1, done - self._first) * max(0, self._total - done)
        status = f"{done}/{self._total}  {timedelta(seconds=round(left))} left  {note}".rstrip()
        if not self._live:
            return say(f"{self._label} {status}")
        if self._display is None:
            clear_progress()
            # Without a thread to refresh it, since loaders fork.
            self._display = Live(console=Console(), auto_refresh=False, transient=True)
            self._display.start()
            _drawn.add(self)
        row = Table.grid(padding=(0, 1))
        bar = ProgressBar(self._total, done, width=24)
        row.add_row(Text(_printable(self._label)), bar, Text(_printable(status), no_wrap=True))
        self._display.update(row, refresh=True)

    def clear(self) -> None:
        if self._display is not None:
            self._display.stop()
            self._display = None
            _drawn.discard(self)


_drawn: set[Progress] = set()  # one at a time


def clear_progress() -> None:
    for progress in list(_drawn):
        progress.clear()


def track(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    progress = Progress(label, total)
    try:
        for item in items:
            yield item
            progress.advance()
    finally:
        progress.clear()
