"""What ImageNet's ResNet-18 passes to its last stage on VOC and CamVid, computed once."""

from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import torch
from mmengine.registry import DefaultScope
from mmseg.registry import DATASETS
from reach.features import MEAN, STD, WEIGHTS
from torch import Tensor

from dau_seg.datasets._sampler import SeededSampler
from dau_seg.engine.weights import Checkpoint
from dau_seg.models._resnet import DilatedResNet

PATCHES, CROP, LABEL_STEP = 2400, 160, 4


class Task(NamedTuple):
    dataset: str
    classes: int
    pixels: int  # of an image, once it is shrunk


TASKS = dict(voc=Task("VOCSBDDataset", 21, 264 * 198), camvid=Task("CamVidDataset", 11, 360 * 270))


class Features(NamedTuple):
    """Maps at stride 16, and the labels of every fourth pixel."""

    patches: Tensor
    patch_labels: Tensor
    validation: list[tuple[Tensor, Tensor]]


def pretrained_backbone() -> Any:
    backbone = DilatedResNet(18, output_stride=16, out_indices=(2,))
    state = Checkpoint.open(WEIGHTS).state
    backbone.load_state_dict({key: state[key] for key in backbone.state_dict()})
    backbone.eval()
    return backbone.to(memory_format=torch.channels_last)


def _dataset(data: Path, task: Task, split: str) -> Any:
    steps: list[Any] = [dict(type="LoadImageFromFile"), dict(type="LoadAnnotations")]
    steps.append(dict(type="ShrinkTo", pixels=task.pixels))
    if split == "train":
        steps.append(dict(type="RandomPatch", crop_size=(CROP, CROP), rare_share=0.5))
    return DATASETS.build(dict(type=task.dataset, data_root=str(data), split=split, pipeline=steps))


@torch.no_grad()
def _compute(data: Path, task: Task) -> Features:
    backbone = pretrained_backbone()
    backbone.res_layers = backbone.res_layers[:3]

    def encode(sample: dict[str, Any]) -> tuple[Tensor, Tensor]:
        image = (torch.tensor(sample["img"]).flip(2) - MEAN) / STD
        labels = torch.tensor(sample["gt_seg_map"][::LABEL_STEP, ::LABEL_STEP])
        return backbone(image[None].movedim(3, 1))[0].half(), labels[None]

    train, validation = _dataset(data, task, "train"), _dataset(data, task, "val")
    order = islice(SeededSampler(train, seed=0, balance=0.5), PATCHES)
    maps, labels = zip(*(encode(train[index]) for index in order), strict=True)
    scored = [encode(validation[index]) for index in range(len(validation))]
    return Features(torch.cat(maps), torch.cat(labels), scored)


def load_features(data: Path, cache: Path, task: str) -> Features:
    if not (path := cache / f"{task}.pt").exists():
        cache.mkdir(parents=True, exist_ok=True)
        with DefaultScope.overwrite_default_scope("mmseg"):
            torch.save(tuple(_compute(data, TASKS[task])), path)
    return Features(*torch.load(path))
