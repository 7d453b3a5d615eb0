"""Where Python's warnings go while a command runs."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_LIBRARIES = {"mmseg", "mmcv", "mmengine"}
# A 1x1 conv's gradient lies the same in both memory formats, but DDP compares the strides.
_STRIDES_OF_A_1X1 = r"(?s)Grad strides do not match.*grad\.sizes\(\) = \[\d+, \d+, 1, 1\]"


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
