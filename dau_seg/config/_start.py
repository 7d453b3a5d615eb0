"""What a run starts from: a checkpoint to resume, or the weights that its config names."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mmengine.config import Config

from .._console import say
from .._entries import as_list, nested, type_name
from ..checkpoints import (
    Checkpoint,
    DamagedCheckpoint,
    StartingWeights,
    is_in_backbone,
    named_weights,
    without_named_weights,
)
from ..errors import InputError, brief
from ._model import fill_architectures, keep_default_lrn


def _hook_configs(cfg: Config) -> list[Mapping[str, Any]]:
    return [
        *filter(None, (cfg.get("default_hooks") or {}).values()),
        *as_list(cfg.get("custom_hooks")),
    ]


def _saved_checkpoints(cfg: Config) -> list[Path]:
    """First the one that the folder's ``last_checkpoint`` names, and then the latest."""
    folder, found = Path(cfg.work_dir), set()
    for hook in [{}, *_hook_configs(cfg)]:
        place = Path(hook["out_dir"], folder.resolve().name) if hook.get("out_dir") else folder
        for template in {hook.get("filename_tmpl") or "iter_{}.pth", "epoch_{}.pth"}:
            pattern = r"(\d+)".join(map(re.escape, re.split(r"\{.*?\}", template)))
            for path in place.iterdir() if place.is_dir() else ():
                if match := re.fullmatch(pattern, path.name):
                    found.add((int((*match.groups(), 0)[0]), path))
    pointer = folder / "last_checkpoint"
    named = Path(pointer.read_text(errors="replace").strip()).name if pointer.is_file() else None
    order = sorted(found, key=lambda item: (item[1].name == named, item[0]), reverse=True)
    return [path for _, path in order]


def last_checkpoint(cfg: Config) -> Path | None:
    return next(iter(_saved_checkpoints(cfg)), None)


def _open_last(cfg: Config) -> Checkpoint:
    """A damaged one is not skipped in silence: the user may have an intact copy of it."""
    damaged: list[Path] = []
    for path in _saved_checkpoints(cfg):
        try:
            checkpoint = Checkpoint.open(path)
        except DamagedCheckpoint:
            damaged.append(path)
            continue
        if not damaged:
            return checkpoint
        raise InputError(
            f"{brief(damaged)}: cut off or damaged. The last whole checkpoint is {path}. To go on "
            "from that, delete what is damaged and run the same command."
        )
    raise InputError(
        f"{brief(damaged)}: cut off or damaged, and the run has no whole checkpoint. Restore one, "
        "or delete them to start again."
    )


def checkpoint_to_resume(cfg: Config) -> Checkpoint | None:
    folder, last, named = Path(cfg.work_dir), last_checkpoint(cfg), cfg.get("load_from")
    if not cfg.get("resume"):
        if last or (folder / "metrics.json").exists():
            raise InputError(
                f"{folder}: holds an earlier run. Continue it with --resume, choose another "
                "--work-dir, or delete the folder."
            )
        return None
    if not (last or named):
        say(f"{folder} has no checkpoint yet, so the run starts from its first step.")
        cfg.resume = False
        return None
    # As in mmengine, load_from names the checkpoint, unless this run was fine-tuned from it.
    is_earlier_step = named and Path(named).resolve() in map(Path.resolve, _saved_checkpoints(cfg))
    checkpoint = _open_last(cfg) if last and not is_earlier_step else None
    if checkpoint is None or named not in (
        None,
        checkpoint.meta.get("plain_config", {}).get("load_from"),
    ):
        checkpoint, cfg.load_from = Checkpoint.open(named), None
    return checkpoint


def _replace_named_backbone(cfg: Config, pretrained: Checkpoint) -> None:
    """A backbone's file takes the place of the config's, which may lie deep inside."""
    named = [(entry, key) for path, entry, key in named_weights(cfg.model) if is_in_backbone(path)]
    is_segmenter = any(key.startswith(("decode_head.", "neck.")) for key in pretrained.state)
    if len(named) == 1 and not is_segmenter and "plain_config" not in pretrained.meta:
        entry, key = named[0]
        entry[key], cfg.pretrained = str(cfg.pretrained), None
        if not any(name.startswith(entry.get("prefix") or "") for name in pretrained.state):
            del entry["prefix"]
    else:
        cfg.model = without_named_weights(cfg.model, lambda path, _: is_in_backbone(path))


def open_starting_weights(cfg: Config) -> StartingWeights:
    if cfg.get("load_from") and cfg.get("pretrained"):
        raise InputError("Both load_from and --pretrained name pretrained weights. Keep one.")
    pretrained = Checkpoint.open(cfg.pretrained) if cfg.get("pretrained") else None
    has_hub_backbone = cfg.get("load_from") and any(
        type_name(e) == "HubBackbone" for _, e in nested(cfg.model)
    )
    fill_architectures(cfg, Checkpoint.open(cfg.load_from) if has_hub_backbone else pretrained)
    if pretrained:
        _replace_named_backbone(cfg, pretrained)
    start = StartingWeights(cfg, pretrained if cfg.get("pretrained") else None)
    for checkpoint in start.checkpoints:
        keep_default_lrn(cfg, checkpoint)
    # Weights that were trained with one mean and deviation are not given the data's.
    for checkpoint in start.checkpoints if cfg.get("fit_to_data") is not None else ():
        scaling = checkpoint.meta.get("plain_config", {}).get("model", {}).get("data_preprocessor")
        for key in {"mean", "std"} & set(scaling or ()):
            cfg.model.data_preprocessor.setdefault(key, scaling[key])
    return start
