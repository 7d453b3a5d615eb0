"""Training and scoring, on mmengine's Runner. Internal."""

from . import _amp  # noqa: F401
from ._bootstrap import central_interval, resampled_mious
from ._metrics import describe_teacher, format_metrics, headline, read_metrics, summary_rows
from ._process import keep_freed_memory, process_group
from ._scoring import score_checkpoints
from ._stopping import Interrupted
from ._training import prepare_run, run_training

__all__ = [
    "Interrupted",
    "central_interval",
    "describe_teacher",
    "format_metrics",
    "headline",
    "keep_freed_memory",
    "prepare_run",
    "process_group",
    "read_metrics",
    "resampled_mious",
    "run_training",
    "score_checkpoints",
    "summary_rows",
]
