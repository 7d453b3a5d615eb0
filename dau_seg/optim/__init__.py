"""Optimisers. Imports only torch."""

from ._muon import MuonAdamW

__all__ = ["MuonAdamW"]
