"""Measure each part of a network, dense and swapped, and say where a swap is worth it."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ._arguments import add_device, add_options, positive

if TYPE_CHECKING:
    from ..analysis import Cost, Part, Profile

_MAX_TIME_RATIO = 0.97  # a smaller gain is within the noise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", help="a file, a shipped name, or mmseg::FAMILY/NAME.py")
    add_options(parser)
    add_device(parser)
    parser.add_argument(
        "--size",
        type=positive,
        nargs=2,
        metavar=("H", "W"),
        help="the input size (default: the config's crop)",
    )
    parser.add_argument("--batch-size", type=positive, default=1, metavar="N")
    parser.add_argument(
        "--seconds", type=float, default=6, help="the least time to measure for (default: 6)"
    )


def _row(name: str, dense: Cost, swapped: Cost | None, notes: str = "") -> list[str]:
    def both(field: str, unit: float, digits: int) -> list[str]:
        return [f"{getattr(c, field) / unit:.{digits}f}" if c else "-" for c in (dense, swapped)]

    cells = *both("parameters", 1e6, 3), *both("multiply_adds", 1e9, 2), *both("seconds", 1e-3, 1)
    return [name, *cells, f"{swapped.seconds / dense.seconds:.2f}" if swapped else "-", notes]


def _notes(part: Part) -> str:
    notes = {"pretrained": part.is_pretrained, "has DAU": part.is_swapped}
    return ", ".join(
        n for n, holds in (notes | {"training only": part.is_auxiliary}).items() if holds
    )


def _advice(result: Profile, earlier: list[Any]) -> str:
    reasons = "".join(f"\n  {choice}" for choice in result.choices)
    if not any(choice.units for choice in result.choices):
        return f"No further swap is worth it:{reasons}"
    if result.time_ratio > _MAX_TIME_RATIO:
        return (
            f"Not recommended for this device and input: with dau_swap='auto' the pass takes "
            f"{result.time_ratio:.2f} of its time. That line goes by shapes alone:{reasons}"
        )
    entries = [
        "dict(" + ", ".join(f"{key}={value!r}" for key, value in entry.items()) + ")"
        for entry in earlier
        if entry != "auto"
    ]
    value = f'[{", ".join(entries)}, "auto"]' if entries else '"auto"'
    verdict = f"Recommended, since the pass then takes {result.time_ratio:.2f} of its time"
    return f"{verdict}:\n\nmodel = dict(dau_swap={value})\n{reasons}"


def run(arguments: argparse.Namespace) -> None:
    import torch
    from mmengine.model import revert_sync_batchnorm

    from .._console import say, table
    from .._device import choose_device, is_device_error
    from ..analysis import profile
    from ..config import as_config_error, resolve_without_data
    from ..engine import keep_freed_memory
    from ..models import build_model, swap_entries

    bare = resolve_without_data(arguments.config, arguments.cfg_options)
    keep_freed_memory()
    with as_config_error(f"{arguments.config}: model"):
        model = revert_sync_batchnorm(build_model(bare.model, bare.scope))
    size, device = arguments.size or bare.size, choose_device(arguments.device)
    image = torch.randn(arguments.batch_size, bare.bands, *size, device=device)
    try:
        result = profile(model, image, bare.pretrained, arguments.seconds)
    except (RuntimeError, AssertionError, TypeError, NotImplementedError) as error:
        if is_device_error(error):
            raise
        raise InputError(
            f"{arguments.config}: the network does not run on a bare {size[0]}x{size[1]} image "
            f"({error}). If it needs another size, give --size."
        ) from error
    where = f"{torch.get_num_threads()} CPU threads" if device.type == "cpu" else str(device)
    layout = ", channels last" if result.is_channels_last else ""
    say(f"One forward pass of {list(image.shape)} on {where}{layout}, with random weights.")
    header = ["part", "M parameters", "swapped", "G multiply-adds", "swapped", "ms", "swapped"]
    rows = [_row(part.name, part.dense, part.swapped, _notes(part)) for part in result.parts]
    whole = _row("whole, with auto", result.dense, result.advised)
    say(table([*header, "ratio", ""], rows, [whole]))
    say(_advice(result, swap_entries(bare.model.get("dau_swap"))))
