"""Replaces ``dau_swap="auto"`` with the layers that it stands for."""

from copy import deepcopy
from typing import Any

from mmengine.config import Config

from ..._console import say
from ..._random import generators_kept
from ...models.internal import (
    AUTO,
    build_model,
    choose_for,
    chosen_entries,
    describe_choices,
    swap_entries,
)
from ..weights import Checkpoint, without_named_weights
from ._reading import as_config_error


def _choose(cfg: Config, named: list[Any]) -> list[dict[str, Any]]:
    model = without_named_weights(cfg.model)
    model["dau_swap"] = named
    with as_config_error(f"{cfg.filename}: model"), generators_kept():
        choices = choose_for(build_model(model, cfg.get("default_scope")))
    say(describe_choices(choices))
    return chosen_entries(choices)


def fill_auto_swap(cfg: Config, checkpoint: Checkpoint | None = None) -> dict[str, Any]:
    """A checkpoint keeps its run's choice, whatever the rule is now. Returns what a run notes."""
    entries = swap_entries(cfg.model.get("dau_swap"))
    if AUTO not in entries:
        return {}
    named = [entry for entry in entries if entry != AUTO]
    chosen = checkpoint.inferred.get("auto_swap") if checkpoint else None
    chosen = _choose(cfg, named) if chosen is None else chosen
    cfg.model.dau_swap = named + deepcopy(chosen)
    return dict(auto_swap=chosen)
