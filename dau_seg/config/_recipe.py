"""A run's recipe: every setting but the few that cannot change what it learns.

Its digest has two halves. Runs of releases that stored only the first can be completed from
their checkpoints.
"""

from collections.abc import Collection, Iterator, Mapping
from inspect import signature
from pathlib import Path
from pprint import pformat
from typing import Any

from mmengine.config import Config
from mmengine.dist import get_world_size
from mmengine.runner import Runner

from .._entries import as_list, dataset_configs, nested, type_name
from ..checkpoints import Checkpoint, StartingWeights, plain, without_named_weights
from ..datasets import STOCK_STEPS
from ..errors import InputError, brief
from ..io import digest
from ..models import set_swap_type
from ._flags import AMP_WRAPPER, COMMAND_HOOK, STORED_AMP_WRAPPER, without_offset_defaults

# How the top-level keys that do not matter begin.
_IGNORED_SECTIONS = (
    *("val_", "test_", "tta", "log_", "vis", "env_cfg", "loader_defaults", "resume"),
    *("custom_imports", "dau_seg_format", "compile", "find_unused_parameters"),
    *("pretrained", "allow_random_layers", "unlabelled"),  # these count by their content
)
_IGNORED_KEYS = {  # at any depth
    *("data_root", "cache_dir", "cache_megabytes"),
    "quick_features",  # changes only the rounding, as another CPU does
    *("revision", "channel_files", "more_values"),  # of a folder, which counts by its content
    "is_own_range",  # changes only what is refused
    *("num_workers", "persistent_workers", "pin_memory", "prefetch_factor"),
}
_IGNORED_IN_LOOP = {  # the length of a run counts in its digest, and may grow when it is resumed
    *("max_iters", "max_epochs", "fast_forward_on_resume"),
    *("val_interval", "val_begin", "dynamic_intervals"),
}
_DIGEST_NAMES = STOCK_STEPS | {AMP_WRAPPER: STORED_AMP_WRAPPER}
_WATCHING_HOOKS = (
    *("CheckpointHook", "LoggerHook", "IterTimerHook", "RuntimeInfoHook"),
    *("VisualizationHook", "ProfilerHook", "EmptyCacheHook", COMMAND_HOOK),
)


def _normalised(config: Any) -> Any:
    """Without the differences between releases, and between a config and its dump."""
    config = plain(config)
    for _, entry in nested(config):
        for key in [key for key, value in entry.items() if value is None or key in _IGNORED_KEYS]:
            del entry[key]
        if isinstance(entry.get("type"), str):
            entry["type"] = _DIGEST_NAMES.get(type_name(entry), type_name(entry))
    return config


def _acts(hook: Any) -> bool:
    return not type_name(hook).endswith(_WATCHING_HOOKS)


def _is_variable(key: str, value: Any) -> bool:
    """A path, a name or a part that the file defines for use elsewhere, where it counts."""
    if key in ("runner_type", "model_wrapper_cfg", "sync_bn"):
        return False
    parts = value if isinstance(value, list | tuple) else [value]
    is_part = key not in signature(Runner).parameters and any(map(type_name, parts))
    return is_part or isinstance(value, str)


def _recipe(config: Mapping[str, Any]) -> dict[str, Any]:
    recipe = {
        key: value
        for key, value in plain(dict(config)).items()
        if not key.startswith(_IGNORED_SECTIONS) and not _is_variable(key, value)
    }
    recipe["model"] = without_named_weights(config["model"])
    set_swap_type(recipe["model"])
    recipe["optim_wrapper"] = without_offset_defaults(config.get("optim_wrapper"))
    recipe["train_cfg"] = {
        key: value for key, value in config["train_cfg"].items() if key not in _IGNORED_IN_LOOP
    }
    recipe["randomness"] = dict(config.get("randomness") or {}, seed=None)
    recipe["custom_hooks"] = list(filter(_acts, as_list(config.get("custom_hooks"))))
    # A default hook without a type is mmengine's own, with other arguments.
    hooks = (config.get("default_hooks") or {}).items()
    recipe["default_hooks"] = {
        name: hook or False
        for name, hook in hooks
        if name not in ("checkpoint", "logger", "timer", "runtime_info", "visualization")
        and _acts(hook)
    }
    return _normalised(recipe)


def training_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The recipe's values by dotted key."""
    if "train_cfg" not in config:
        return {}
    return {
        ".".join((*path, str(key))): _as_lists(value)
        for path, entry in nested(_recipe(config))
        for key, value in entry.items()
        if not any(nested(value))
    }


def _differences(before: Any, now: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    if isinstance(before, Mapping) and isinstance(now, Mapping):
        for key in sorted({*before, *now}, key=str):
            yield from _differences(before.get(key), now.get(key), (*path, str(key)))
    elif _as_lists(before) != _as_lists(now):
        yield path


def _as_lists(value: Any) -> Any:
    """A flag may give a list where a config has a tuple."""
    if isinstance(value, Mapping):
        return {key: _as_lists(item) for key, item in value.items()}
    return list(map(_as_lists, value)) if isinstance(value, list | tuple) else value


def check_same_run(
    cfg: Config, checkpoint: Checkpoint, train_data: str | None, inferred: Collection[str]
) -> None:
    """``inferred`` has the dataset options that come from the data, whose digest covers them."""
    meta, changed = checkpoint.meta, []
    if "plain_config" in meta and "iter" in meta:
        before, now = _recipe(checkpoint.config), _recipe(cfg.to_dict())
        for recipe in before, now:
            for dataset in dataset_configs(recipe["train_dataloader"]):
                for key in dataset.keys() & inferred:
                    del dataset[key]
        changed = [".".join(path) for path in _differences(before, now)]
        if cfg.randomness.seed not in (None, meta["seed"]):
            changed.append("seed")
    if changed:
        raise InputError(
            f"{checkpoint.path}: was trained with another {brief(changed)}. Resume with the same "
            f"flags (--iters, --seed, --cfg-options), or give {Path(cfg.work_dir, 'config.py')} as "
            "the config."
        )
    if meta.get("train_data", train_data) != train_data:
        raise InputError(
            f"{checkpoint.path}: was trained on other data, so this would be another run. "
            "Restore the data, or start from that file with --pretrained."
        )


def check_same_teacher(checkpoint: Checkpoint, teacher: Mapping[str, Any] | None) -> None:
    before, now = (
        (t or {}).get("fingerprint") for t in (checkpoint.inferred.get("teacher"), teacher)
    )
    if before != now and "plain_config" in checkpoint.meta:
        raise InputError(
            f"{checkpoint.path}: was trained with another teacher or other unlabelled images. Give "
            "the same --teacher and --unlabelled, or start from that file with --pretrained."
        )


def _first_half(config: Mapping[str, Any], start: StartingWeights) -> str:
    recipe, loop = _recipe(config), config["train_cfg"]
    loader = recipe["train_dataloader"]
    parts = {key: recipe.get(key) for key in ("model", "optim_wrapper", "param_scheduler")}
    parts["batch_size"] = loader.get("batch_size")
    parts["pipeline"] = [dataset.get("pipeline") for dataset in dataset_configs(loader)]
    origin = [file.fingerprint() for file in start.checkpoints], config.get("pretrained_parts")
    return digest(pformat((parts, (loop.get("max_iters"), loop.get("max_epochs")), origin)))


def _second_half(config: Mapping[str, Any], processes: int) -> str:
    scored_on = _normalised((config.get("val_dataloader") or {}).get("dataset"))
    return digest(pformat(_as_lists((_recipe(config), scored_on, processes))))


def recipe_digest(cfg: Config, start: StartingWeights, teacher: Mapping[str, Any] | None) -> str:
    """The same for runs that differ only in their seed."""
    config = cfg.to_dict() | (dict(taught_by=[teacher["fingerprint"]]) if teacher else {})
    return f"{_first_half(config, start)}-{_second_half(config, get_world_size())}"


def whole_digest(stored: str, checkpoint: Path) -> str:
    """A stored digest with its second half, if it lacks one and its checkpoint can give it."""
    first, comma, changes = stored.partition(",")  # see Checkpoint.derived
    if "-" in first:
        return stored
    try:
        opened = Checkpoint.open(checkpoint)
        if opened.meta.get("recipe") != stored or "train_cfg" not in opened.config:
            return stored
    except InputError:
        return stored
    processes = len(opened.content.get("ranks") or [0])
    return f"{first}-{_second_half(opened.config, processes)}{comma}{changes}"
