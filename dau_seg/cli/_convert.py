"""Fit DAU layers to a trained dense network."""

import argparse
from collections import OrderedDict
from pathlib import Path
from typing import Any

from .._entries import as_list
from ..errors import InputError
from ._arguments import add_checkpoint, check_not_input, positive

_LARGEST_SIDE = 512  # a larger calibration image is cropped
_MARK = "# Written by `dau-seg convert`."


def _units(text: str) -> int | dict[str, int]:
    if "=" not in text:
        return positive(text)
    return {size: positive(n) for size, _, n in (item.partition("=") for item in text.split(","))}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser)
    parser.add_argument("--images", type=Path, required=True, metavar="DIR", help="to calibrate on")
    parser.add_argument(
        "--count", type=positive, default=48, help="how many (default: %(default)s)"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE.pth", help="its config goes to FILE.py"
    )
    parser.add_argument(
        "--units", type=_units, help="such as 2, or 3x3=2,5x5=4 (default: the paper's 2, 4 and 6)"
    )
    parser.add_argument("--layers", nargs="+", metavar="NAME", help="module names; * is a wildcard")
    parser.add_argument("--sigma", type=float, default=0.5)


def _calibration(network: Any, arguments: argparse.Namespace) -> list[Any]:
    from ..analysis._pictures import evenly
    from ..datasets._images import find_images, read_image

    batches = []
    for path in evenly(find_images(arguments.images), arguments.count):
        image = network.prepare(read_image(path))
        top, left = (max(0, (side - _LARGEST_SIDE) // 2) for side in image.shape[1:])
        batches.append(
            network.normalise(image[:, top:, left:][:, :_LARGEST_SIDE, :_LARGEST_SIDE])[0]
        )
    return batches


def _config_text(base: Path, swaps: list[dict[str, Any]], weights: Path) -> str:
    lines = [_MARK, f"_base_ = {str(base.resolve())!r}", "model = dict(dau_swap=["]
    lines += [f"    {swap!r}," for swap in swaps]
    lines += ["])", f"pretrained = {str(weights.resolve())!r}", "load_from = work_dir = None", ""]
    return "\n".join(lines)


def run(arguments: argparse.Namespace) -> None:
    from torch.nn import Sequential

    from .._console import say
    from .._files import write_text
    from ..convert import to_dau
    from ..engine._checkpoint import Checkpoint
    from ..engine._config import find_config
    from ..engine._network import Network
    from ..engine._pretrained import is_whole_network, load_pretrained
    from ..ops._module import dau_layers

    config_path = arguments.out.with_suffix(".py")
    check_not_input(arguments.out, arguments.checkpoint)
    is_foreign = config_path.exists() and not config_path.read_bytes().startswith(_MARK.encode())
    if is_foreign or config_path == arguments.out:
        raise InputError(f"{config_path}: is in the way of the new config. Change --out.")
    if not 0 <= arguments.sigma < 100:
        raise InputError(f"--sigma is {arguments.sigma}. Give the blur in pixels, from 0.")
    source = Checkpoint.open(arguments.checkpoint)
    network = Network.build(source, arguments.config)
    config: Any = network.config
    whole = is_whole_network(source, network.model)
    if whole:
        source.load_into(network.model)
    else:
        load_pretrained(network.model, config["model"], source, source.classes, ["backbone"])
    calibration = _calibration(network.on_best_device(), arguments)
    # Without their weights the other parts are random, and are neither converted nor saved.
    dense = network.model if whole else Sequential(OrderedDict(backbone=network.model.backbone))
    settings = dict(units=arguments.units, layers=arguments.layers, sigma=arguments.sigma)
    model = to_dau(dense, calibration, **settings).cpu()

    swaps = as_list(config["model"].get("dau_swap")) + [
        dict(layers=[name], units=layer.units, sigma=layer.sigma)
        for name, layer in dau_layers(model).items()
        if name not in dau_layers(network.model)
    ]
    config["model"]["dau_swap"] = swaps
    meta = {key: source.meta.get(key) for key in ("dataset_meta", "train_data")}
    converted = Checkpoint.of(arguments.out, model, config, **meta)
    # Layers that were DAU already stay pruned.
    converted.content["pruned"] = source.content.get("pruned", {})
    converted.save()
    say(f"Wrote {arguments.out}.")
    # A config file is a program, so it builds on the user's own, and never on the stored one.
    base = find_config(arguments.config) if arguments.config else source.path.with_name("config.py")
    if base.is_file():
        write_text(config_path, _config_text(base, swaps, arguments.out))
        say(f"Its config is {config_path}. Test with that, or train with it to fine-tune.")
    else:
        say("To test or fine-tune it you need a config, which is written if you give --config.")
