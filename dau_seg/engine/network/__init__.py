"""A checkpoint's trained network, as prediction, conversion and export use it. Internal."""

from ._network import Network, load_model

__all__ = ["Network", "load_model"]
