"""The data check, which `check-data`, `train` and `test` run."""

from ._datasets import check_datasets
from ._duplicates import find_copies, image_facts
from ._report import Report

__all__ = ["Report", "check_datasets", "find_copies", "image_facts"]
