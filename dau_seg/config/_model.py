"""Completes a config's model: a hub backbone's architecture, ``dau_swap="auto"``, and units."""

from collections.abc import Mapping
from copy import deepcopy
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from mmengine.config import Config

from .._console import say
from .._entries import nested, type_name
from .._random import generators_kept
from ..checkpoints import (
    Checkpoint,
    StartingWeights,
    is_run_folder,
    layer_weights,
    named_weights,
    without_named_weights,
)
from ..convert import AUTO, describe_choices, is_named, needs_every_tap
from ..io import is_hub_name
from ..models import build_model, choose_for, chosen_entries, read_architecture, swap_entries
from ..ops import is_stem
from ._data import fill_num_classes
from ._reading import ConfigSource, as_config_error, load_config

_CLASSES, _SIZE, _PLANNED_SIZE = 21, (512, 512), (288, 384)  # where the data would decide


def _hub_backbones(model: Any) -> dict[tuple[str, ...], Any]:
    return {path: entry for path, entry in nested(model) if type_name(entry) == "HubBackbone"}


def fill_architectures(cfg: Config, checkpoint: Checkpoint | None = None) -> None:
    """From the checkpoint's own run, or else from the model that is named."""
    stored = _hub_backbones(
        checkpoint.meta.get("plain_config", {}).get("model") if checkpoint else None
    )
    given = cfg.get("pretrained")
    folder = Path(given or "").expanduser()
    is_model = given and (is_hub_name(given) or (folder.is_dir() and not is_run_folder(folder)))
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


def keep_default_lrn(cfg: Config, checkpoint: Checkpoint) -> None:
    """Weights that were trained with the default LRN keep it under a config that sets alpha."""
    stored = (checkpoint.meta.get("plain_config", {}).get("model") or {}).get("backbone") or {}
    backbone = cfg.model.get("backbone") or {}
    if type_name(stored) != "AlexNet" or stored.get("lrn") or not backbone.get("lrn"):
        return
    if stored.get("norm", "LRN") == "LRN":
        say(f"{checkpoint.path} was trained without model.backbone.lrn, so that key is not used.")
    del backbone["lrn"]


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


def _open_entries(model: Any) -> dict[str, Any]:
    """The ``AutoDAU`` entries that state no units, by their dotted path."""
    entries = ((".".join(path), entry) for path, entry in nested(model))
    return {path: e for path, e in entries if type_name(e) == "AutoDAU" and e.get("units") is None}


def _stated_units(layers: Mapping[str, Any], weights: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The keys that state the units of an entry's layers. Two kinds of layer make two entries."""
    exact = [name for name, layer in layers.items() if needs_every_tap(layer, weights.get(name))]
    few = {name: layer for name, layer in layers.items() if name not in exact}
    sizes = {"{}x{}".format(*layer.kernel_size): layer.units for layer in few.values()}
    counts = {layer.units for layer in few.values()}
    has_stem = any(is_stem(layer.in_channels, layer.groups) for layer in few.values())
    units = counts.pop() if len(counts) == 1 else None if has_stem else sizes
    if exact and few:
        return [dict(layers=exact, units="exact"), dict(layers=list(few), units=units)]
    return [dict(units="exact" if exact else units or None)]


def _count_units(cfg: Config, start: StartingWeights) -> dict[str, list[dict[str, Any]]]:
    with as_config_error(f"{cfg.filename}: model"), generators_kept():
        model = build_model(without_named_weights(cfg.model), cfg.get("default_scope"))
    weights, entries, found = layer_weights(model, start.state), _open_entries(cfg.model), {}
    left = {n: m for n, m in model.named_modules() if getattr(m, "open_settings", None) is not None}
    # An entry of dau_swap names its layers. A conv_cfg has the others in its part of the model.
    for path in sorted(entries, key=lambda path: not path.startswith("dau_swap")):
        if (part := path.partition(".")[0]) == "dau_swap":
            names = [name for name in left if is_named(name, entries[path].get("layers") or "*")]
            found[path] = _stated_units({name: left.pop(name) for name in names}, weights)
        else:
            layers = {name: layer for name, layer in left.items() if is_named(name, part)}
            found[path] = [dict(units=_stated_units(layers, weights)[0]["units"])]
    return found


def fill_units(cfg: Config, start: StartingWeights | Checkpoint) -> dict[str, Any]:
    """State each ``AutoDAU``'s units, which depend on its weights. Returns what a run notes."""
    if not (entries := _open_entries(cfg.model)):
        return {}
    if isinstance(start, Checkpoint):
        found = start.inferred.get("units", {})
    else:
        found = _count_units(cfg, start)
    for path in filter(found.__contains__, entries):
        first, *others = deepcopy(found[path])
        entries[path].update(first)
        if others:
            cfg.model.dau_swap = [*swap_entries(cfg.model.dau_swap), {**entries[path], **others[0]}]
    return dict(units=found)


class BareModel(NamedTuple):
    model: Any  # its config, without the files of weights
    scope: str
    bands: int
    size: tuple[int, int]
    pretrained: set[str]  # the modules that would start from weights; "" is the whole model


def resolve_without_data(source: ConfigSource, options: Mapping[str, Any] | None) -> BareModel:
    cfg = load_config(source, options)
    fill_num_classes(cfg, cfg.get("default_num_classes") or _CLASSES)
    fill_architectures(cfg)
    pretrained = {
        ".".join(takewhile(lambda key: key != "init_cfg", path))
        for path, _, _ in named_weights(cfg.model)
    }
    if cfg.get("load_from"):
        pretrained.add("")
    if cfg.get("pretrained") or cfg.get("expects_pretrained"):
        pretrained.update(cfg.get("pretrained_parts") or ["backbone"])
    crops = [e["crop_size"] for _, e in nested(cfg.get("train_dataloader")) if e.get("crop_size")]
    default = _SIZE if cfg.get("fit_to_data") is None else _PLANNED_SIZE
    size = (*crops, (cfg.model.get("data_preprocessor") or {}).get("size") or default)[0]
    height, width = (size, size) if isinstance(size, int) else size
    bands = (cfg.model.get("backbone") or {}).get("in_channels")
    return BareModel(
        without_named_weights(cfg.model),
        cfg.default_scope,
        bands if isinstance(bands, int) else 3,
        (height, width),
        pretrained,
    )
