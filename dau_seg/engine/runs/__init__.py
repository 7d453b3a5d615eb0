"""Training and scoring, on mmengine's Runner. Internal."""

from ._amp import use_amp
from ._metrics import format_metrics, headline, read_metrics, summary_rows
from ._process import keep_freed_memory, process_group
from ._progress import Interrupted
from ._scoring import score_checkpoints
from ._training import prepare_run, train

__all__ = [
    "Interrupted",
    "format_metrics",
    "headline",
    "keep_freed_memory",
    "prepare_run",
    "process_group",
    "read_metrics",
    "score_checkpoints",
    "summary_rows",
    "train",
    "use_amp",
]
