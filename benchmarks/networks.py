"""Time stock mmseg networks on one image, dense and with dau_swap="auto".

The two take turns within one run, and each figure is a median. Run nothing beside it.
"""

import argparse
from copy import deepcopy
from functools import partial
from itertools import product

import torch
from inference import exported
from layers import medians
from mmengine.model import revert_sync_batchnorm
from tables import add_record_flag, markdown, report_timing
from torch import nn

from dau_seg.analysis._costs import in_format
from dau_seg.engine.configs import resolve_without_data
from dau_seg.engine.runs import keep_freed_memory
from dau_seg.models.internal import build_model, choose_for, chosen_entries
from dau_seg.ops.internal import dau_layers

NETWORKS = {
    "FCN-R18": "fcn/fcn_r18-d8_4xb2-80k_cityscapes-512x1024",
    "FCN-R50": "fcn/fcn_r50-d8_4xb2-40k_cityscapes-512x1024",
    "UPerNet-R50": "upernet/upernet_r50_4xb2-40k_cityscapes-512x1024",
    "PSPNet-R50": "pspnet/pspnet_r50-d8_4xb2-40k_cityscapes-512x1024",
    "DeepLabV3-R50": "deeplabv3/deeplabv3_r50-d8_4xb2-40k_cityscapes-512x1024",
}
LAYOUTS = torch.contiguous_format, torch.channels_last


def build(config: str, spread: float) -> dict[str, nn.Module]:
    bare = resolve_without_data(f"mmseg::{config}", {"model.auxiliary_head": None})
    dense = revert_sync_batchnorm(build_model(bare.model)).eval()
    entries = chosen_entries(choose_for(dense))
    swapped = revert_sync_batchnorm(build_model(dict(bare.model, dau_swap=entries))).eval()
    for layer in dau_layers(swapped).values():
        nn.init.uniform_(layer.offset, -spread, spread)
    return dict(dense=dense, swapped=swapped)


@torch.no_grad()
def measure(models: dict[str, nn.Module], image: torch.Tensor, seconds: float) -> list[str]:
    passes = {}
    for (name, model), layout in product(models.items(), LAYOUTS):
        copy = deepcopy(model)
        passes[f"{name} {layout}"] = partial(copy, in_format(copy, image, layout))
    times = medians(passes, seconds)
    in_torch = {name: min(times[f"{name} {layout}"] for layout in LAYOUTS) for name in models}
    sessions = {name: exported(model, image, example=image)[0] for name, model in models.items()}
    cells = [f"{sum(p.numel() for p in m.parameters()) / 1e6:.1f}" for m in models.values()]
    for seconds_of in in_torch, medians(sessions, seconds / 2):
        cells += (
            f"{1e3 * seconds_of['dense']:.0f}",
            f"{seconds_of['swapped'] / seconds_of['dense']:.2f}",
        )
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs=2, default=(256, 256), metavar=("H", "W"))
    parser.add_argument("--spread", type=float, default=4, help="of the offsets, in pixels")
    parser.add_argument("--seconds", type=float, default=16, help="the least for each network")
    add_record_flag(parser)
    arguments = parser.parse_args()
    keep_freed_memory()
    image = torch.randn(1, 3, *arguments.size)
    rows = [
        [name, *measure(build(config, arguments.spread), image, arguments.seconds)]
        for name, config in NETWORKS.items()
    ]
    header = "Parameters, M", "Swapped", "PyTorch ms", "Swapped over dense", "onnxruntime ms"
    report_timing(markdown(["Network", *header, "Swapped over dense"], rows), arguments)


if __name__ == "__main__":
    main()
