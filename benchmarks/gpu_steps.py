"""Time training steps on a GPU, DAU over dense, with backend="auto".

Each is timed at torch's defaults, and in bfloat16 with channels-last. The dense side has cuDNN's
search on, and the faster of its memory formats. Run nothing beside it.
"""

import argparse
import re
import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import torch
from mmengine.model import revert_sync_batchnorm
from tables import add_record_flag, report_rows_as_they_come
from torch import Tensor, nn
from torch.nn import functional as F

from dau_seg._device import has_bfloat16
from dau_seg._timing import median_seconds
from dau_seg.config import resolve_without_data
from dau_seg.models import build_model
from dau_seg.ops import DAUConv2d, dau_layers

FIRST, LAST = torch.contiguous_format, torch.channels_last
FCN = "mmseg::fcn/fcn_r50-d8_4xb2-40k_cityscapes-512x1024"
QUEUED = 5  # steps between two waits, as a network would queue its layers


class Case(NamedTuple):
    name: str
    target: float
    shape: tuple[int, int, int, int]
    build: Callable[[], tuple[nn.Module, nn.Module]]  # dense, and DAU


def layers(channels: int, filters: int, spread: float, **keys: Any) -> tuple[nn.Module, nn.Module]:
    shape: Any = dict(kernel_size=3, padding=2, dilation=2, bias=False)
    layer = DAUConv2d(channels, filters, **shape, **keys)
    nn.init.uniform_(layer.offset, -spread, spread)
    return nn.Conv2d(channels, filters, **shape), layer


def networks(dense: str, dau: str, **options: Any) -> tuple[nn.Module, nn.Module]:
    models = resolve_without_data(dense, None).model, resolve_without_data(dau, None).model
    swapped = revert_sync_batchnorm(build_model(dict(models[1], **options)))
    for layer in dau_layers(swapped).values():
        nn.init.uniform_(layer.offset, -3.99, 3.99)
    return revert_sync_batchnorm(build_model(models[0])), swapped


def layer_cases() -> Iterator[Case]:
    for channels, filters, target in (512, 512, 0.75), (2048, 512, 0.75), (256, 256, 1.05):
        build = partial(layers, channels, filters, 6, units=4, offset_groups=1, sigma=0)
        yield Case(f"Shared, 4 units, to {filters}", target, (8, channels, 64, 64), build)
    for reach, target in (4, 3.5), (8, 5):
        for grad in "exact", "gaussian":
            build = partial(layers, 384, 384, reach - 0.01, offset_grad=grad)
            name = f"The paper's layer, reach {reach}, {grad} gradient"
            yield Case(name, target, (20, 384, 63, 63), build)


def network_cases() -> Iterator[Case]:
    build = partial(networks, FCN, FCN, dau_swap="auto")
    yield Case('FCN-R50 with `dau_swap="auto"`', 0.9, (8, 3, 512, 512), build)
    build = partial(networks, "voc2011_sbd/alexnet_dilated", "voc2011_sbd/alexnet_dau")
    yield Case("`voc2011_sbd/alexnet_dau`", 1.25, (20, 3, 500, 500), build)


def training_steps(
    model: Any, input: Tensor, layout: torch.memory_format, bfloat16: bool
) -> Callable[[], None]:
    """Forward and backward, without an optimiser. A segmenter has its main loss."""
    model, is_layer = deepcopy(model).to(input.device), not hasattr(model, "decode_head")
    for conv in model.modules():
        if isinstance(conv, nn.Conv2d):
            conv.to(memory_format=layout)  # type: ignore[call-overload]
    dtype = torch.bfloat16 if bfloat16 and is_layer else torch.float32
    input = input.to(dtype, memory_format=layout).detach().requires_grad_(is_layer)
    labels = input.new_zeros(len(input), *input.shape[2:], dtype=torch.long)
    grad = None
    if is_layer:
        grad = torch.randn(len(input), model.out_channels, *input.shape[2:])
        grad = grad.to(input.device, dtype, memory_format=layout)

    def steps() -> None:
        for _ in range(QUEUED):
            with torch.autocast(input.device.type, torch.bfloat16, enabled=bfloat16):
                output = model(input)
                if not is_layer:
                    logits = F.interpolate(output, input.shape[2:], mode="bilinear")
                    output = F.cross_entropy(logits, labels)
            output.backward(grad)
            model.zero_grad()
            input.grad = None
        if input.is_cuda:
            torch.cuda.synchronize()

    return steps


def peak_bytes(steps: Callable[[], None], model: nn.Module) -> int:
    """With the parameters, and without what the other contenders hold."""
    torch.cuda.reset_peak_memory_stats()
    held = torch.cuda.memory_allocated()
    steps()
    return torch.cuda.max_memory_allocated() - held + sum(p.nbytes for p in model.parameters())


def measure(case: Case, arguments: argparse.Namespace) -> list[str]:
    side = 33 if arguments.kind == "networks" else 9
    shape = (2, case.shape[1], side, side) if arguments.small else case.shape
    dense, dau = case.build()
    input, cells = torch.randn(shape, device=arguments.device), list[str]()
    for bfloat16 in False, True:
        if bfloat16 and not has_bfloat16(input.device):
            cells += "", "", ""
            continue
        steps: dict[Any, Any] = {
            layout: training_steps(dense, input, layout, bfloat16) for layout in (FIRST, LAST)
        }
        steps["dau"] = training_steps(dau, input, LAST if bfloat16 else FIRST, bfloat16)
        times = median_seconds(steps, *((1, 0) if arguments.small else (3, arguments.seconds)))
        best = min((FIRST, LAST), key=times.__getitem__)
        cells += f"{1e3 * times[best] / QUEUED:.2f}", f"{times['dau'] / times[best]:.2f}"
        cells += [
            f"{peak_bytes(steps['dau'], dau) / peak_bytes(steps[best], dense):.2f}"
            if input.is_cuda
            else ""
        ]
    return [case.name, "x".join(map(str, shape)), str(case.target), *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["layers", "networks"])
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--only", default="", metavar="REGEX", help="cases to run, by name")
    parser.add_argument("--seconds", type=float, default=1, help="the least for each figure")
    parser.add_argument("--small", action="store_true", help="tiny inputs, to try the script")
    add_record_flag(parser)
    arguments = parser.parse_args()
    torch.backends.cudnn.benchmark = True
    warnings.filterwarnings("error", ".* backend", RuntimeWarning)  # a fallback is not timed
    header = ["Step", "Input", "Target"]
    for mode in "Defaults", "bfloat16":
        header += f"{mode}: dense, ms", f"{mode}: DAU / dense", f"{mode}: memory / dense"
    cases = layer_cases() if arguments.kind == "layers" else network_cases()
    rows = (measure(case, arguments) for case in cases if re.search(arguments.only, case.name))
    report_rows_as_they_come(header, rows, arguments, name=f"gpu_{arguments.kind}")


if __name__ == "__main__":
    main()
