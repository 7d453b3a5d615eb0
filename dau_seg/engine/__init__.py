"""Training and scoring. Importing registers all that our configs name."""

from .. import datasets, models
from ..inference import load_model, predict, predict_files
from ._api import evaluate, score_checkpoints, train
from ._conversion import convert_checkpoint
from ._metrics import describe_teacher, headline, paired_p_value, read_metrics, summary_rows
from ._process import keep_freed_memory
from ._saving import Interrupted

__all__ = ["evaluate", "load_model", "predict", "predict_files", "train"]
