"""What a trained network keeps when its 3x3 convs get 4/9 of their multiply-adds, without labels.

DATA holds the datasets that CONTRIBUTING.md lists, and RUN is a run of
voc2011_sbd/resnet18_short_dilated. Run nothing beside it.
"""

import argparse
import re
import time
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from conversion_peers import factorise, low_rank, pruned, separable
from experiment import HELD_OUT
from PIL import Image
from tables import add_record_flag, report_rows_as_they_come
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import AutoModelForImageClassification

from dau_seg import swap
from dau_seg._console import only_warnings
from dau_seg._timing import median_seconds
from dau_seg.convert import MAX_IMAGES, swappable_convs
from dau_seg.convert._distill import distill
from dau_seg.convert._probes import count_multiply_adds
from dau_seg.datasets import VOCSBDDataset
from dau_seg.engine import keep_freed_memory
from dau_seg.engine._metrics import count_confusion, scores_from_counts
from dau_seg.inference import load_model
from dau_seg.models import run_on_image

MEAN, STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
SIDE, PIXELS, TEST_PHOTOS = 224, 320 * 240, 400
CLASSES = list(map(str, range(21)))
PEERS = {
    "A 3x1 and a 1x3": separable,
    "A narrower 3x3 and a 1x1": low_rank,
    "Pruned channels": pruned,
}


class Network(nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model, self.is_segmenter = model, hasattr(model, "decode_head")

    def forward(self, image: Tensor) -> Tensor:
        return self.model(image, mode="tensor") if self.is_segmenter else self.model(image).logits


class Task(NamedTuple):
    name: str
    dense: Network
    pattern: str  # of the convs' names
    images: list[Tensor]
    masks: list[Tensor]


def read_photo(path: Path, is_cropped: bool = True) -> Tensor:
    image = Image.open(path).convert("RGB")
    scale = (SIDE + 16) / min(image.size) if is_cropped else (PIXELS / np.prod(image.size)) ** 0.5
    width, height = (round(side * scale) for side in image.size)
    pixels = torch.tensor(np.array(image.resize((width, height), Image.Resampling.BILINEAR)))
    if is_cropped:
        pixels = pixels[(height - SIDE) // 2 :, (width - SIDE) // 2 :][:SIDE, :SIDE]
    return ((pixels.permute(2, 0, 1) / 255 - MEAN) / STD)[None]


def tasks(data: Path, run: Path, photos: list[Path]) -> Iterator[Task]:
    classifier = Network(AutoModelForImageClassification.from_pretrained("microsoft/resnet-50"))
    others = list(map(read_photo, photos[-TEST_PHOTOS:]))
    yield Task("ResNet-50, last stage", classifier.eval(), r"stages\.3", others, [])
    roots = [root for root in (data, data / HELD_OUT) if root.is_dir()]
    pairs = [pair for root in roots for pair in VOCSBDDataset(str(root), "val", sbd=False).pairs]
    images = [read_photo(pair.image, is_cropped=False) for pair in pairs]
    masks = [torch.tensor(np.array(Image.open(pair.mask))).long() for pair in pairs]
    segmenter = Network(load_model(run)).eval().requires_grad_()
    yield Task("Segmenter, last stage", segmenter, "layer4", images, masks)
    yield Task("Segmenter, three stages", segmenter, "layer[234]", images, masks)


def evaluate(network: Network, task: Task) -> tuple[Tensor, float]:
    """The logits of every eighth pixel or of each image, and the mIoU if there are masks."""
    if not task.masks:
        return torch.cat(list(map(network, task.images))), 0
    counts, kept = [], []
    for image, mask in zip(task.images, task.masks, strict=True):
        logits = run_on_image(network.model, image)
        kept.append(logits[0, :, ::8, ::8].flatten(1).T.clone())
        labels = F.interpolate(logits, mask.shape, mode="bilinear")[0].max(0).indices
        counts.append(("", *count_confusion(labels.numpy(), mask.numpy(), len(CLASSES))))
    return torch.cat(kept), scores_from_counts(counts, CLASSES)["mIoU"]


def methods(names: list[str], images: list[Tensor]) -> Iterator[tuple[str, Callable[..., Any]]]:
    dau = partial(swap, layers=names, type="AutoDAU", units=4)
    yield "DAU, without images", dau
    yield "DAU", partial(dau, calibration=images)
    for name, method in PEERS.items():
        yield (
            name,
            partial(factorise, names=names, images=images[: len(images) * 7 // 8], method=method),
        )


def rows_of(task: Task, calibration: list[Tensor], steps: int) -> Iterator[list[str]]:
    dense, image = task.dense, task.images[0]
    names = [name for name in swappable_convs(dense) if re.search(task.pattern, name)]
    wanted, before = evaluate(dense, task)
    for method, convert in methods(names, calibration):
        model, start = deepcopy(dense), time.perf_counter()
        convert(model)
        seconds, (actual, after) = time.perf_counter() - start, evaluate(model, task)
        pair = {n: partial(n, image) for n in (model, dense)}
        work = [count_multiply_adds(network, run) for network, run in pair.items()]
        times = list(median_seconds(pair, 15, 3).values())
        divergence = F.kl_div(actual.log_softmax(1), wanted.softmax(1), reduction="batchmean")
        agreement = 100 * (actual.argmax(1) == wanted.argmax(1)).float().mean()
        cells = [f"{work[0] / work[1]:.2f}", f"{times[0] / times[1]:.2f}", f"{seconds:.0f}"]
        cells += f"{divergence:.3f}", f"{agreement:.0f}", "", ""
        if task.masks:
            cells[-2] = f"{before - after:.1f}"
        if task.masks and steps and "without" not in method:
            distill(dense, model, names, calibration, steps)
            cells[-1] = f"{before - evaluate(model, task)[1]:.1f}"
        yield [f"{task.name} ({before:.1f} mIoU)" if before else task.name, method, *cells]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("run", type=Path)
    parser.add_argument("--only", default="", metavar="REGEX", help="networks to run, by name")
    parser.add_argument("--distill-steps", type=int, default=300, metavar="N")
    add_record_flag(parser)
    arguments = parser.parse_args()
    keep_freed_memory()
    photos = sorted((arguments.data / "voc_unlabelled").rglob("*.jpg"))
    calibration = list(map(read_photo, photos[:MAX_IMAGES]))
    chosen = (
        t for t in tasks(arguments.data, arguments.run, photos) if re.search(arguments.only, t.name)
    )
    rows = (row for task in chosen for row in rows_of(task, calibration, arguments.distill_steps))
    header = ["Network", "Method", "Multiply-adds", "Time", "Seconds to fit", "KL"]
    header += "Agreement, %", "mIoU lost", "After distillation"
    with only_warnings():
        report_rows_as_they_come(header, rows, arguments, name="conversion")


if __name__ == "__main__":
    main()
