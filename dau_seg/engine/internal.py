"""What dau-seg's other packages may use of this one, beside its public names."""

from ._api import evaluate, train

__all__ = ["evaluate", "train"]
