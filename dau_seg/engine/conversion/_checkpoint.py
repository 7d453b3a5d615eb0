"""What ``dau-seg convert`` does."""

from collections import OrderedDict
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..._console import say
from ..._entries import as_list, evenly
from ...convert import to_dau
from ...errors import InputError
from ...io import find_images, write_text
from ...models.internal import set_swap_type
from ...ops.internal import dau_layers
from ..configs import CONVERTED_MARK, find_config
from ..network import Network
from ..weights import Checkpoint, LoadTracker, load_into_parts, own_meta, plain
from ._at_start import central_crop, convert_loaded


def _calibration(network: Network, folder: Path | None, count: int) -> list[Tensor]:
    if folder is None:
        raise InputError(
            "--images is needed to fit units. Give a folder of them, or --units exact."
        )
    reader, paths = network.reader, evenly(find_images(folder), count)
    pages = evenly([(p, page) for p in paths for page in range(reader.page_count(p))], count)
    return [network.normalise(central_crop(network.prepare(reader.read(*p))))[0] for p in pages]


def _config_text(base: Path, model: dict[str, Any], weights: Path) -> str:
    lines = [CONVERTED_MARK, f"_base_ = {str(base.resolve())!r}", "model = dict("]
    for key, value in model.items():
        rows = "".join(f"        {swap!r},\n" for swap in value) if key == "dau_swap" else ""
        lines.append(f"    {key}=[\n{rows}    ]," if rows else f"    {key}={value!r},")
    lines += [")", f"pretrained = {str(weights.resolve())!r}", "load_from = work_dir = None", ""]
    return "\n".join(lines)


def _load(source: Checkpoint, network: Network) -> tuple[LoadTracker, bool]:
    """Load the file, and return whether it has every part of the model, not just a backbone."""
    parts = {key.split(".")[0] for key in network.model.state_dict()} - {"auxiliary_head"}
    is_whole = parts <= {key.split(".")[0] for key in source.state}
    loading = LoadTracker(network.model)
    load_into_parts(network.model, source, source.classes, None if is_whole else ["backbone"])
    loading.close()
    loading.require(sorted(parts) if is_whole else ["backbone"], str(source.path))
    loading.check_settings(source, network.config["model"])
    return loading, is_whole


def convert_checkpoint(
    checkpoint: str,
    out: Path,
    *,
    config_file: str | None,
    images: Path | None,
    count: int,
    **settings: Any,
) -> None:
    """Write the converted weights, and a config for them beside. ``settings`` go to ``to_dau``."""
    config_path = out.with_suffix(".py")
    mark = CONVERTED_MARK.encode()
    if config_path == out or (
        config_path.exists() and not config_path.read_bytes().startswith(mark)
    ):
        raise InputError(f"{config_path}: is in the way of the new config. Change --out.")
    source = Checkpoint.open(checkpoint)
    network = Network.build(source, config_file)
    loading, is_whole = _load(source, network)
    network.on_best_device()
    config: Any = network.config
    # Without their weights the other parts are random, and are neither converted nor saved.
    model: nn.Module = network.model
    model = model if is_whole else nn.Sequential(OrderedDict(backbone=network.model.backbone))
    before, changes = set(dau_layers(model)), {}
    if loading.dense:
        say("The config has DAU layers, so the dense weights are fitted to those as they are.")
        state = convert_loaded(network.model, loading, _calibration(network, images, count))
        network.model.load_state_dict(state, strict=False)
    elif (
        not any(getattr(layer, "is_exact", False) for layer in dau_layers(model).values())
        or (settings["layers"])
    ):
        samples = [] if settings["units"] == "exact" else _calibration(network, images, count)
        model = to_dau(model, samples, **settings)
    swaps = [
        dict(layers=[name], units=layer.units, sigma=layer.sigma)
        | ({"units": "exact"} if getattr(layer, "is_exact", False) else {})
        | ({"offset_groups": layer.offset_groups} if layer.offset_groups else {})
        for name, layer in dau_layers(model).items()
        if name not in before
    ]
    if swaps:
        config["model"]["dau_swap"] = as_list(config["model"].get("dau_swap")) + swaps
        set_swap_type(config["model"])
        changes = {key: config["model"][key] for key in ("type", "base_type", "dau_swap")}
    kept = {key: source.meta.get(key) for key in ("dataset_meta", "train_data")}
    meta = own_meta(model, config, **kept, settled=source.inferred)
    # Layers that were DAU already stay pruned.
    content = dict(
        meta=meta, state_dict=model.state_dict(), pruned=source.content.get("pruned", {})
    )
    Checkpoint(out, plain(content)).save()
    say(f"Wrote {out}.")
    # A config file is a program, so it builds on the user's own, and never on the stored one.
    base = find_config(config_file) if config_file else source.path.with_name("config.py")
    if base.is_file():
        write_text(config_path, _config_text(base, changes, out))
        say(f"Its config is {config_path}. Test with that, or train with it to fine-tune.")
    else:
        say("To test or fine-tune it you need a config, which is written if you give --config.")
