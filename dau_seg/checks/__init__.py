"""The data check, which `check-data`, `train` and `test` run."""

from ._datasets import check_datasets
from ._report import Report

__all__ = ["Report", "check_datasets"]
