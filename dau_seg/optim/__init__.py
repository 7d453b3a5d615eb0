"""Optimisers. Imports only torch."""

from ._bfloat16 import cpu_has_bfloat16, has_bfloat16
from ._muon import MuonAdamW

__all__ = ["MuonAdamW", "cpu_has_bfloat16", "has_bfloat16"]
