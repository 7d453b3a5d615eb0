"""``dau-seg convert``: from a dense checkpoint to a DAU one."""

from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._console import say
from .._device import Device, choose_device
from .._entries import evenly
from ..checkpoints import Checkpoint, LoadTracker, added_meta, load_into_parts, plain
from ..config import find_config
from ..convert import describe_choices, settle_units, swap, to_dau
from ..errors import InputError
from ..inference import Network
from ..io import find_images, write_text
from ..models import choose_for, chosen_entries, input_bands, set_swap_type, swap_entries
from ..ops import dau_layers
from ._initial_weights import (
    central_crop,
    convert_loaded,
    dense_copy,
    images_needed,
)

_TIMED_SIZE, _IMAGES = (256, 256), 64
_CONVERTED_MARK = "# Written by `dau-seg convert`."  # such a file may be replaced


def _calibration(network: Network, folder: Path | None, count: int) -> list[Tensor]:
    if folder is None:
        raise InputError(
            "--images is needed to fit units. Give a folder of them, or --units exact."
        )
    reader, paths = network.reader, evenly(find_images(folder), count)
    pages = evenly([(p, page) for p in paths for page in range(reader.page_count(p))], count)
    return [network.normalise(central_crop(network.prepare(reader.read(*p))))[0] for p in pages]


def _timed_image(network: Network, folder: Path | None) -> Tensor:
    if folder is not None:
        return _calibration(network, folder, 1)[0]
    return network.normalise(torch.zeros(input_bands(network.model), *_TIMED_SIZE))[0]


def _config_text(base: Path, model: dict[str, Any], weights: Path) -> str:
    lines = [_CONVERTED_MARK, f"_base_ = {str(base.resolve())!r}", "model = dict("]
    for key, value in model.items():
        rows = "".join(f"        {swap!r},\n" for swap in value) if key == "dau_swap" else ""
        lines.append(f"    {key}=[\n{rows}    ]," if rows else f"    {key}={value!r},")
    lines += [")", f"pretrained = {str(weights.resolve())!r}", "load_from = work_dir = None", ""]
    return "\n".join(lines)


def _load(source: Checkpoint, network: Network) -> tuple[LoadTracker, bool]:
    """Load the file, and return whether it has every part of the model, not just a backbone."""
    parts = {key.split(".")[0] for key in network.model.state_dict()} - {"auxiliary_head"}
    is_whole = parts <= {key.split(".")[0] for key in source.state}
    settle_units(network.model, source.state)
    loading = LoadTracker(network.model)
    load_into_parts(network.model, source, source.classes, None if is_whole else ["backbone"])
    loading.close()
    loading.require(sorted(parts) if is_whole else ["backbone"], str(source.path))
    loading.check_settings(source, network.config["model"])
    return loading, is_whole


class Conversion(NamedTuple):
    """For timing: the weights need not be those of the files."""

    before: nn.Module
    after: nn.Module
    image: Tensor


def _swap_chosen(source: Checkpoint, config_file: str | None, is_whole: bool) -> tuple[Any, ...]:
    """The network as ``dau_swap="auto"`` makes it, what it loaded, and the config's new entries."""
    network = Network.build(source, config_file)
    choices = [c for c in choose_for(network.model) if is_whole or c.part == "backbone"]
    say(describe_choices(choices))
    for entry in (entries := chosen_entries(choices)):
        swap(network.model, keep_weights=False, **entry)
    return network, _load(source, network)[0], entries


def _entry(name: str, layer: Any) -> dict[str, Any]:
    units = "exact" if getattr(layer, "is_exact", False) else layer.units
    shared = dict(offset_groups=layer.offset_groups) if layer.offset_groups else {}
    return dict(layers=[name], units=units, sigma=layer.sigma, **shared)


def _saved_part(model: Any, is_whole: bool) -> nn.Module:
    """Without their weights the other parts are random, and are neither converted nor saved."""
    return model if is_whole else nn.Sequential(OrderedDict(backbone=model.backbone))


def _write(
    source: Checkpoint, model: nn.Module, config: Any, swaps: list[Any], out: Path, base: Path
) -> None:
    changes = {}
    if swaps:
        config["model"]["dau_swap"] = swap_entries(config["model"].get("dau_swap")) + swaps
        set_swap_type(config["model"])
        changes = {key: config["model"][key] for key in ("type", "base_type", "dau_swap")}
    kept = {key: source.meta.get(key) for key in ("dataset_meta", "train_data")}
    meta = added_meta(model, config, **kept, settled=source.inferred)
    # Layers that were DAU already stay pruned.
    content = dict(
        meta=meta, state_dict=model.state_dict(), pruned=source.content.get("pruned", {})
    )
    Checkpoint(out, plain(content)).save()
    say(f"Wrote {out}.")
    if base.is_file():
        write_text(path := out.with_suffix(".py"), _config_text(base, changes, out))
        say(f"Its config is {path}. Test with that, or train with it to fine-tune.")
    else:
        say("To test or fine-tune it you need a config. Give --config, and one is written.")


def convert_checkpoint(
    checkpoint: str,
    out: Path,
    *,
    config_file: str | None,
    images: Path | None,
    count: int | None,
    distill_steps: int | None,
    device: Device = None,
    **settings: Any,
) -> Conversion:
    """Write the converted weights, and a config for them beside.

    ``settings`` go to ``to_dau``. Without any, the layers are those of ``dau_swap="auto"``.
    """
    config_path = out.with_suffix(".py")
    mark = _CONVERTED_MARK.encode()
    if config_path == out or (
        config_path.exists() and not config_path.read_bytes().startswith(mark)
    ):
        raise InputError(f"{config_path}: is in the way of the new config. Change --out.")
    chosen, source = choose_device(device), Checkpoint.open(checkpoint)
    network = Network.build(source, config_file)
    loading, is_whole = _load(source, network)
    before, swaps = dense_copy(network.model, loading.dense), list[Any]()
    has_exact = any(getattr(layer, "is_exact", False) for layer in dau_layers(before).values())
    if loading.dense:
        say("The config has DAU layers, so the dense weights are fitted to those as they are.")
    elif not settings and not has_exact:
        network, loading, swaps = _swap_chosen(source, config_file, is_whole)
    model = _saved_part(network.model.to(chosen), is_whole)
    if loading.dense:
        samples = _calibration(network, images, count or images_needed(loading))
        state = convert_loaded(network.model, loading, samples, distill_steps)
        network.model.load_state_dict(state, strict=False)
    elif settings and (not has_exact or "layers" in settings):
        settings = dict(units="auto", distill_steps=distill_steps) | settings
        is_exact, had = settings["units"] == "exact", dau_layers(model)
        model = to_dau(
            model, [] if is_exact else _calibration(network, images, count or _IMAGES), **settings
        )
        swaps = [
            _entry(name, layer) for name, layer in dau_layers(model).items() if name not in had
        ]
        for name, part in model.named_children():
            setattr(network.model, name, part)
    # A config file is a program, so it builds on the user's own, and never on the stored one.
    base = find_config(config_file) if config_file else source.path.with_name("config.py")
    _write(source, model, network.config, swaps, out, base)
    return Conversion(before, network.model, _timed_image(network, images))
