"""Displaced aggregation units for PyTorch, MMCV and mmsegmentation."""

from importlib.metadata import version

__version__ = version("dau-seg")
