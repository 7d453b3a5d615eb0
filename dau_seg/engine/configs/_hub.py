"""Writes each ``HubBackbone``'s architecture into the config, so that checkpoints stand alone."""

from pathlib import Path
from typing import Any

from mmengine.config import Config

from ..._console import say
from ..._entries import nested, type_name
from ...io import is_hub_name
from ...models.internal import read_architecture
from ..weights import Checkpoint


def _hub_backbones(model: Any) -> dict[tuple[str, ...], Any]:
    return {path: entry for path, entry in nested(model) if type_name(entry) == "HubBackbone"}


def fill_architectures(cfg: Config, checkpoint: Checkpoint | None = None) -> None:
    """From the checkpoint's own run, or else from the model that is named."""
    stored = _hub_backbones(
        checkpoint.meta.get("plain_config", {}).get("model") if checkpoint else None
    )
    given = cfg.get("pretrained")
    is_model = given and (is_hub_name(given) or Path(given).expanduser().is_dir())
    for path, entry in _hub_backbones(cfg.model).items():
        source = given if is_model and path[0] == "backbone" else entry.get("pretrained")
        # A run's config.py has the architecture of the model that it names.
        is_another = source != entry.get("pretrained") and entry.get("pretrained")
        if is_another and entry.get("architecture") and path not in stored:
            say(f"model.{'.'.join(path)} takes its architecture from {source}.")
            entry["architecture"] = None
        if not entry.get("architecture") and (path in stored or source):
            entry["architecture"] = stored.get(path, {}).get("architecture") or read_architecture(
                source
            )
