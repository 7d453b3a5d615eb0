"""Time DAU layers on the spatial convs of well-known networks. Run nothing beside it.

Each side has the faster of its two memory formats. The table has each network's median and worst
ratio over a classifier's and a segmenter's input size, with a batch of one and of many.
"""

import argparse
import re
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from itertools import product
from statistics import median
from typing import Any, NamedTuple

import torch
from layer_cases import Case
from layers import CONTENDERS, prepare
from tables import add_record_flag, report_rows_as_they_come

from dau_seg._device import cpu_has_bfloat16
from dau_seg._timing import median_seconds
from dau_seg.engine import keep_freed_memory

INPUTS = (224, 1), (224, 16), (512, 1), (512, 4)  # the image's side, and the batch


class Conv(NamedTuple):
    channels: int
    depth: int  # how many pixels of the image a pixel of its input stands for
    stride: int = 1
    kernel: int = 3
    groups: int = 1
    filters: int | None = None


def _resnet(width: int, groups: int) -> list[Conv]:
    convs = [Conv(width << stage, 4 << stage, groups=groups) for stage in range(4)]
    return convs + [conv._replace(depth=conv.depth // 2, stride=2) for conv in convs[1:]]


MOBILENET = [(32, 2, 1), (96, 2, 2), (144, 4, 1), (144, 4, 2), (192, 8, 1), (192, 8, 2)]
MOBILENET += [(384, 16, 1), (576, 16, 1), (576, 16, 2), (960, 32, 1)]
ALEXNET = [Conv(96, 8, kernel=5, filters=256), Conv(256, 16, filters=384), Conv(384, 16)]
ALEXNET += [Conv(384, 16, filters=256)]
NETWORKS = {
    "ResNet-50": _resnet(64, 1),
    "ResNeXt-50": _resnet(128, 32),
    "MobileNetV2": [Conv(*conv, groups=conv[0]) for conv in MOBILENET],
    "ConvNeXt-T": [Conv(96 << n, 4 << n, kernel=7, groups=96 << n) for n in range(4)],
    "AlexNet": ALEXNET,
    "AlexNet, the paper's layer": ALEXNET,
}


def cases(network: str, inputs: Any = INPUTS) -> Iterator[Case]:
    for conv, (side, batch) in product(NETWORKS[network], inputs):
        size, is_small = -(-side // conv.depth), conv.kernel == 3
        layer: Any = dict(units=4 if is_small else 6, shared=conv.groups < conv.channels, auto=True)
        if "paper" in network:
            layer = dict(units=2 if is_small else 4, offset_grad="gaussian")
        shape = batch, conv.channels, conv.filters or conv.channels, (size, size), conv.kernel
        yield Case(network, *shape, dilation=1, stride=conv.stride, groups=conv.groups, **layer)


def ratios(case: Case, seconds: float) -> dict[str, float]:
    """DAU's time over the dense conv's and, for a depthwise layer, that of DCLS."""
    has_peer = case.groups == case.channels and find_spec("DCLS")
    contenders = (*CONTENDERS, "dcls") if has_peer else CONTENDERS
    times = median_seconds({name: prepare(case, name, "cpu") for name in contenders}, 3, seconds)
    dense = min(times["dense"], times["dense_channels_last"])
    found = dict(dau=min(times["dau"], times["dau_channels_last"]) / dense)
    return found | (dict(dcls=times["dcls"] / dense) if has_peer else {})


def rows(arguments: argparse.Namespace) -> Iterator[list[str]]:
    networks = [name for name in NETWORKS if re.search(arguments.only, name)]
    precisions = (False, True) if cpu_has_bfloat16() else (False,)
    for network, autocast, backward in product(networks, precisions, (False, True)):
        found = {}
        for case in cases(network, arguments.input or INPUTS):
            name = case.describe() + (f", stride {case.stride}" if case.stride > 1 else "")
            found[name] = ratios(
                replace(case, backward=backward, autocast=autocast), arguments.seconds
            )
            if arguments.verbose:
                print(f"  {name}: {found[name]['dau']:.2f}", flush=True)
        own = {name: ratio["dau"] for name, ratio in found.items()}
        peers, worst = (
            [r["dcls"] for r in found.values() if "dcls" in r],
            max(own, key=own.__getitem__),
        )
        step = ("Training step" if backward else "Forward pass") + (
            ", bfloat16" if autocast else ""
        )
        cells = f"{median(own.values()):.2f}", f"{own[worst]:.2f}", worst
        yield [network, step, *cells, f"{median(peers):.1f}" if peers else ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=0.5, help="the least for each shape")
    parser.add_argument("--only", default="", metavar="REGEX", help="networks to run, by name")
    parser.add_argument("--input", type=int, nargs=2, action="append", metavar=("SIDE", "BATCH"))
    parser.add_argument("--verbose", action="store_true", help="print every shape's ratio")
    add_record_flag(parser)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    keep_freed_memory()  # page faults would hit either side at random
    header = "Convs of", "Step", "Median DAU / dense", "Worst", "Its input", "Median DCLS / dense"
    report_rows_as_they_come(header, rows(arguments), arguments, name="shapes")


if __name__ == "__main__":
    main()
