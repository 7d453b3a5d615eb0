"""A run's recipe: the settings that must not change when it is resumed."""

from collections.abc import Mapping
from pathlib import Path
from pprint import pformat
from typing import Any

from mmengine.config import Config

from ..._entries import dataset_configs, nested, type_name
from ...datasets.internal import STOCK_STEPS
from ...errors import InputError, some
from ...io import digest
from ...models.internal import set_swap_type
from ..weights import Checkpoint, StartingWeights, plain, without_named_weights
from ._optimizer import without_offset_defaults


def _normalised(config: Any) -> Any:
    """Without the differences between releases, and between a config and its dump."""
    config = plain(config)
    for _, entry in nested(config):
        for key in [key for key, value in entry.items() if value is None]:
            del entry[key]
        if isinstance(entry.get("type"), str):
            entry["type"] = STOCK_STEPS.get(type_name(entry), type_name(entry))
    return config


def _recipe(config: Mapping[str, Any]) -> dict[str, Any]:
    """What must not change between the two halves of a run."""
    loader, model = config["train_dataloader"], without_named_weights(config["model"])
    set_swap_type(model)
    recipe = dict(
        model=model,
        optim_wrapper=without_offset_defaults(config.get("optim_wrapper")),
        param_scheduler=config.get("param_scheduler"),
        batch_size=loader.get("batch_size"),
        pipeline=[dataset.get("pipeline") for dataset in dataset_configs(loader)],
    )
    return {key: _normalised(value) for key, value in recipe.items()}


def check_same_run(cfg: Config, checkpoint: Checkpoint, train_data: str | None) -> None:
    meta, changed = checkpoint.meta, []
    if "plain_config" in meta and "iter" in meta:
        before, now = _recipe(checkpoint.config), _recipe(cfg.to_dict())
        changed = [key for key in now if now[key] != before[key]]
        changed += ["seed"] * (cfg.randomness.seed not in (None, meta["seed"]))
    if changed:
        raise InputError(
            f"{checkpoint.path}: was trained with another {some(changed)}. Resume with the same "
            f"flags (--iters, --seed, --cfg-options), or give {Path(cfg.work_dir, 'config.py')} as "
            "the config."
        )
    if meta.get("train_data", train_data) != train_data:
        raise InputError(
            f"{checkpoint.path}: was trained on other data, so this would be another run. "
            "Restore the data, or start from that file with --pretrained."
        )


def recipe_digest(cfg: Config, start: StartingWeights) -> str:
    """The same for runs that differ only in their seed."""
    steps = cfg.train_cfg.get("max_iters"), cfg.train_cfg.get("max_epochs")
    origin = [file.fingerprint() for file in start.checkpoints], cfg.get("pretrained_parts")
    return digest(pformat((_recipe(cfg.to_dict()), steps, origin)))
