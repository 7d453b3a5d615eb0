"""Finding and reading a config, and applying the command line to it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from unittest import mock

import mmseg
from mmengine.config import Config

from .._entries import as_list
from ..errors import InputError, some

CONFIG_FORMAT = 1
LOADERS = ("train_dataloader", "val_dataloader", "test_dataloader")

# The top-level keys that anything reads. Any other is a variable, already copied where it is used.
_READ_KEYS = {
    *LOADERS,
    *("model", "train_cfg", "val_cfg", "test_cfg", "val_evaluator", "test_evaluator"),
    *("optim_wrapper", "param_scheduler", "auto_scale_lr", "default_hooks", "custom_hooks"),
    *("env_cfg", "log_processor", "log_level", "visualizer", "randomness", "work_dir", "resume"),
    *("load_from", "compile", "sync_bn", "find_unused_parameters", "tta_model", "tta_pipeline"),
    *("dataset_options", "pretrained", "pretrained_parts", "expects_pretrained"),
}
# Dicts that nothing checks, with the keys that they understand.
_UNCHECKED_DICTS = {
    "test_cfg": {"mode", "crop_size", "stride", "size", "size_divisor", "fp16"},
    "train_cfg": {"val_begin", "val_interval", "dynamic_intervals"},
    "env_cfg": {"cudnn_benchmark", "mp_cfg", "dist_cfg", "resource_limit"},
    "default_hooks": {"checkpoint", "logger"},
    "checkpoint": {"interval", "max_keep_ckpts", "save_best", "rule", "save_optimizer"},
    "paramwise_cfg": {"custom_keys", "bias_lr_mult", "bypass_duplicate"}
    | {f"{kind}_decay_mult" for kind in ("bias", "norm", "dwconv", "flat")},
    "offset": {"lr_mult", "decay_mult"},
}


def _shipped_folder() -> Path:
    package = Path(__file__).resolve().parent.parent
    in_wheel = package / "configs"
    return in_wheel if (in_wheel / "_base_").is_dir() else package.parent / "configs"


def find_config(name: str) -> Path:
    """A path, or a shipped config such as ``camvid/alexnet_dau``."""
    folder = _shipped_folder()
    short = name.removeprefix("configs/").removesuffix(".py")
    for path in Path(name), folder / f"{short}.py":
        if path.is_file():
            return path
    shipped = sorted(f"{p.parent.name}/{p.stem}" for p in folder.glob("[!_]*/*.py"))
    close = get_close_matches(short, shipped)
    hint = f"Did you mean {' or '.join(close)}?" if close else f"Shipped: {', '.join(shipped)}."
    raise InputError(f"{name}: no such config file. {hint}")


def config_name(cfg: Config) -> str:
    path = Path(cfg.filename).resolve()
    return f"{path.parent.name}/{path.stem}"


@contextmanager
def blame(what: str) -> Iterator[None]:
    """Report a failure to build something from a config as a fault of that config."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, AssertionError, AttributeError, IndexError) as error:
        raise InputError(
            f"{what}: {error} ({type(error).__name__}). Correct the config."
        ) from error


@contextmanager
def _package_bases() -> Iterator[None]:
    """While one config is read, let ``_base_`` name ``mmseg::`` and ``dau_seg::`` files.

    mmengine looks for a distribution called mmsegmentation, which the maintained release is not.
    """
    folders = {"mmseg": Path(mmseg.__file__).parent / ".mim/configs", "dau_seg": _shipped_folder()}
    usual = Config._get_cfg_path

    def resolve(base: str, filename: str) -> tuple[str, str | None]:
        package, marker, relative = base.partition("::")
        if marker and package in folders:
            return str(folders[package] / relative), None
        return usual(base, filename)

    with mock.patch.object(Config, "_get_cfg_path", staticmethod(resolve)):
        yield


def _check_option(cfg: Config, key: str) -> None:
    """Refuse a key that nothing would read. Constructors refuse the rest themselves."""
    top, *rest = parts = key.split(".")
    if top not in _READ_KEYS:
        close = get_close_matches(top, _READ_KEYS, 1)
        hint = f"Did you mean {close[0]}?" if close else "See the keys in a run's config.py."
        if top in cfg:
            hint = "It is a variable, already copied to where it is used: set those keys instead."
        if top == "data_root":
            hint = "Use --data-root."
        raise InputError(f"--cfg-options {key}: changes nothing. {hint}")
    node = cfg.get(top)
    for parent, part in zip(parts, rest, strict=False):
        if isinstance(node, list | tuple) and part.isdigit() and int(part) < len(node):
            node = node[int(part)]
        elif isinstance(node, Mapping) and part in node:
            node = node[part]
        elif node is None or isinstance(node, Mapping):
            if parent in _UNCHECKED_DICTS and part not in _UNCHECKED_DICTS[parent]:
                known = some(sorted({*_UNCHECKED_DICTS[parent], *(node or ())}), 12)
                raise InputError(f"--cfg-options {key}: changes nothing. {parent} has {known}.")
            node = None
        else:
            raise InputError(f"--cfg-options {key}: {parent} has no entry {part!r}. Check the key.")


def _set_option(cfg: Config, key: str, value: Any) -> None:
    # mmengine's merge cannot put a dict where the config has None, nor set one item of a list.
    node: Any = cfg
    *parents, last = key.split(".")
    for part in parents:
        if isinstance(node, dict | Config):
            if node.get(part) is None or isinstance(node[part], tuple):
                node[part] = {} if node.get(part) is None else list(node[part])
            node = node[part]
        else:
            node = node[int(part)]
    node[int(last) if isinstance(node, list) else last] = value


def dataset_configs(node: Any) -> Iterator[Any]:
    """The dataset configs under a loader or a wrapper such as ``RepeatDataset``."""
    if "dataset" in node:
        yield from dataset_configs(node["dataset"])
    elif "datasets" in node:
        for inner in node["datasets"]:
            yield from dataset_configs(inner)
    else:
        yield node


def _share_dataset_options(cfg: Config) -> None:
    shared = cfg.pop("dataset_options", None) or {}
    for loader in filter(None, map(cfg.get, LOADERS)):
        for dataset in dataset_configs(loader):
            dataset.update(shared)


def load_config(
    name: str, options: Mapping[str, Any] | None = None, data_root: str | None = None
) -> Config:
    path = find_config(name)
    try:
        with _package_bases():
            cfg = Config.fromfile(str(path), lazy_import=False)
    except Exception as error:  # a config is a program, and can fail in any way
        raise InputError(f"{path}: cannot be read as a config ({error}). Correct it.") from error
    if "model" not in cfg:
        raise InputError(f"{path}: has no `model`. Give a whole config, not a part of one.")
    if cfg.setdefault("dau_seg_format", CONFIG_FORMAT) > CONFIG_FORMAT:
        raise InputError(f"{path}: was written by a newer dau-seg. Upgrade to read it.")
    return with_options(cfg, options, data_root)


def with_options(cfg: Config, options: Mapping[str, Any] | None, data_root: str | None) -> Config:
    """Apply ``--cfg-options`` and ``--data-root``."""
    cfg.setdefault("default_scope", "mmseg")
    _share_dataset_options(cfg)  # first the file's, so that the command line overrides them
    for key, value in (options or {}).items():
        _check_option(cfg, key)
        _set_option(cfg, key, value)
    if data_root is not None:
        _set_option(cfg, "dataset_options.data_root", str(data_root))
    _share_dataset_options(cfg)
    return cfg


def rescale_schedule(cfg: Config, iters: int) -> None:
    """Run the whole schedule in ``iters`` steps."""
    scale = iters / cfg.train_cfg.max_iters

    def scaled(steps: float) -> int:
        return math.ceil(round(steps * scale, 6))

    cfg.train_cfg.max_iters = iters
    checkpoint = cfg.get("default_hooks", {}).get("checkpoint") or {}
    for owner, key in (cfg.train_cfg, "val_interval"), (checkpoint, "interval"):
        if owner.get(key, 0) > 0:
            # A short run is not validated and saved at every other step.
            owner[key] = max(scaled(owner[key]), min(owner[key], 100))
    schedulers = as_list(cfg.get("param_scheduler"))
    for scheduler in schedulers:
        for key in {"begin", "end", "T_max", "step_size", "total_steps"} & set(scheduler):
            scheduler[key] = scaled(scheduler[key])
        if "milestones" in scheduler:
            scheduler["milestones"] = [scaled(step) for step in scheduler["milestones"]]
    # mmengine divides by a phase's length less one, so a phase of one step has to go.
    kept = [s for s in schedulers if s.get("end", iters) - s.get("begin", 0) > 1]
    cfg.param_scheduler = kept or None
