"""Time stock mmseg networks on one image, dense and with dau_swap="auto".

The two take turns within one run, and each figure is a median. Run nothing beside it.
"""

import argparse

import torch
from mmengine.model import revert_sync_batchnorm
from tables import add_record_flag, report_timing
from timing import in_onnxruntime, in_torch
from torch import nn

from dau_seg.config import resolve_without_data
from dau_seg.engine import keep_freed_memory
from dau_seg.models import build_model, choose_for, chosen_entries
from dau_seg.ops import dau_layers

NETWORKS = {
    "FCN-R18": "fcn/fcn_r18-d8_4xb2-80k_cityscapes-512x1024",
    "FCN-R50": "fcn/fcn_r50-d8_4xb2-40k_cityscapes-512x1024",
    "UPerNet-R50": "upernet/upernet_r50_4xb2-40k_cityscapes-512x1024",
    "PSPNet-R50": "pspnet/pspnet_r50-d8_4xb2-40k_cityscapes-512x1024",
    "DeepLabV3-R50": "deeplabv3/deeplabv3_r50-d8_4xb2-40k_cityscapes-512x1024",
}


def build(config: str, spread: float) -> dict[str, nn.Module]:
    bare = resolve_without_data(f"mmseg::{config}", {"model.auxiliary_head": None})
    dense = revert_sync_batchnorm(build_model(bare.model)).eval()
    entries = chosen_entries(choose_for(dense))
    swapped = revert_sync_batchnorm(build_model(dict(bare.model, dau_swap=entries))).eval()
    for layer in dau_layers(swapped).values():
        nn.init.uniform_(layer.offset, -spread, spread)
    # Fresh norms fold into equal biases, which export merges and the quantiser then passes over.
    for norm in (*dense.modules(), *swapped.modules()):
        if isinstance(norm, nn.modules.batchnorm._BatchNorm):
            nn.init.uniform_(norm.weight, 0.5, 1), nn.init.uniform_(norm.bias, -0.1, 0.1)
    return dict(dense=dense, swapped=swapped)


def measure(models: dict[str, nn.Module], image: torch.Tensor, seconds: float) -> list[str]:
    cells = [f"{sum(p.numel() for p in m.parameters()) / 1e6:.1f}" for m in models.values()]
    for times in in_torch(models, image, seconds), in_onnxruntime(models, image, seconds / 2):
        cells += f"{1e3 * times['dense']:.0f}", f"{times['swapped'] / times['dense']:.2f}"
    return cells


def parse_flags(description: str, size: tuple[int, int], seconds: float) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", type=int, nargs=2, default=size, metavar=("H", "W"))
    parser.add_argument("--spread", type=float, default=4, help="of the offsets, in pixels")
    parser.add_argument("--seconds", type=float, default=seconds, help="the least for each row")
    add_record_flag(parser)
    return parser.parse_args()


def main() -> None:
    arguments = parse_flags(__doc__, size=(256, 256), seconds=16)
    keep_freed_memory()
    image = torch.randn(1, 3, *arguments.size)
    rows = [
        [name, *measure(build(config, arguments.spread), image, arguments.seconds)]
        for name, config in NETWORKS.items()
    ]
    header = ["Network", "Dense parameters, M", "Swapped parameters, M"]
    for runtime in "PyTorch", "onnxruntime":
        header += f"{runtime}: dense, ms", f"{runtime}: swapped / dense"
    report_timing(header, rows, arguments)


if __name__ == "__main__":
    main()
