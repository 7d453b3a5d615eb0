"""What the terminal shows. Everything is plain text, and goes through the logger ``dau_seg``."""

import logging
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from torch import distributed
from torch.hub import tqdm  # torch has a plain stand-in for where tqdm is not installed

Item = TypeVar("Item")
_ERASE_LINE = "\r\x1b[K"  # a progress bar draws itself again
_LINE_FORMAT = "{desc} {n}/{total}  {remaining} left{postfix}\n"
_LIBRARIES = {"mmseg", "mmcv", "mmengine"}
# A 1x1 conv's gradient lies the same in both memory formats, but DDP compares the strides.
_STRIDES_OF_A_1X1 = r"(?s)Grad strides do not match.*grad\.sizes\(\) = \[\d+, \d+, 1, 1\]"


def _is_first_rank() -> bool:
    """As mmengine's ``is_main_process``, which ``to_dau`` must not have to import."""
    is_distributed = distributed.is_available() and distributed.is_initialized()
    return not is_distributed or distributed.get_rank() == 0


def _printable(text: str) -> str:
    """A file or class name must not be able to send escape codes to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


class _Terminal(logging.Handler):
    """Writes to whichever streams are current: reports to stdout, and problems to stderr."""

    def emit(self, record: logging.LogRecord) -> None:
        stream = sys.stdout if record.levelno < logging.WARNING else sys.stderr
        label = "warning: " if record.levelno == logging.WARNING else ""
        plain = (_ERASE_LINE if stream.isatty() else "") + label + record.getMessage()
        encoding = stream.encoding or "utf-8"
        print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


_logger = logging.getLogger("dau_seg")
_logger.setLevel(_logger.level or logging.INFO)
if not _logger.handlers:
    _logger.addHandler(_Terminal())
    _logger.propagate = False


def say(text: str = "", *, error: bool = False) -> None:
    if error or _is_first_rank():
        _logger.log(logging.ERROR if error else logging.INFO, _printable(text))


def warn(text: str) -> None:
    if _is_first_rank():
        _logger.warning(_printable(text))


@contextmanager
def only_warnings() -> Iterator[None]:
    level = _logger.level
    _logger.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        _logger.setLevel(level)


def table(header: Sequence[str], *sections: Sequence[Sequence[str]]) -> str:
    """Rows under a header, with the first column flush left and a rule between sections."""
    from prettytable import PrettyTable

    result = PrettyTable(header=False, align="r")
    for section in ([header], *sections):
        for index, row in enumerate(section, 1):
            result.add_row(list(row), divider=index == len(section))
    result.align[result.field_names[0]] = "l"
    return result.get_string()


def score(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


class Progress(tqdm):
    """A bar on a terminal, and a line now and then in a pipe or a file."""

    monitor_interval = 0  # no thread, since loaders fork

    def __init__(self, label: str, total: int, done: int = 0) -> None:
        is_terminal = sys.stdout.isatty()
        seconds = 0.2 if is_terminal else 15
        super().__init__(
            desc=_printable(label),
            total=total,
            initial=done,
            disable=not (_is_first_rank() and _logger.isEnabledFor(logging.INFO)),
            file=sys.stdout,
            leave=not is_terminal,
            bar_format=None if is_terminal else _LINE_FORMAT,
            delay=seconds,
            mininterval=seconds,
            miniters=1,
        )


def track(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    with Progress(label, total) as progress:
        for item in items:
            yield item
            progress.update(1)


def _show(message: Warning | str, category: type, filename: str, *unused: Any) -> None:
    if _LIBRARIES.isdisjoint(Path(filename).parts[-5:]):
        print(f"warning: {message}", file=sys.stderr)
        return
    from mmengine.logging import MMLogger

    logger = MMLogger.get_current_instance()
    if logger.log_file:  # without a run there is no log, and its notices concern nobody
        logger.warning(str(message))


@contextmanager
def library_warnings_to_log() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = _show  # type: ignore[assignment]
        warnings.filterwarnings("ignore", _STRIDES_OF_A_1X1)
        yield
