"""Registers our optimiser with mmseg."""

from mmseg.registry import OPTIMIZERS

from ..optim import MuonAdamW

OPTIMIZERS.register_module(module=MuonAdamW)
