"""Training and scoring, on mmengine's Runner. For dau-seg's own use."""

from ._amp import use_amp
from ._metrics import format_metrics, headline, read_metrics, summary_rows
from ._process import keep_freed_memory, peers
from ._progress import Interrupted
from ._scoring import score_checkpoints
from ._training import prepare_run, train

__all__ = [
    "Interrupted",
    "format_metrics",
    "headline",
    "keep_freed_memory",
    "peers",
    "prepare_run",
    "read_metrics",
    "score_checkpoints",
    "summary_rows",
    "train",
    "use_amp",
]
