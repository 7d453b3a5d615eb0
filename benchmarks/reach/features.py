"""The frozen features of ImageNet's ResNet-18 on CamVid and VOC, computed once."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from mmseg.models import ResNet
from PIL import Image
from torch import Tensor

from dau_seg.checkpoints import Checkpoint

WEIGHTS = "https://huggingface.co/timm/resnet18.a1_in1k/resolve/main/model.safetensors"
MEAN, STD = torch.tensor([123.675, 116.28, 103.53]), torch.tensor([58.395, 57.12, 57.375])
VOID = 255


class Task(NamedTuple):
    classes: int
    size: tuple[int, int]  # width, height
    batch: int
    steps: int
    block_inputs: tuple[int, ...]  # the maps that the residual blocks read


TASKS = dict(camvid=Task(11, (384, 288), 4, 500, (0,)), voc=Task(21, (320, 320), 8, 400, (1, 2)))


class Split(NamedTuple):
    maps: list[Tensor]  # of the last three stages, at strides 8, 16 and 16
    labels: Tensor


def _pairs(data: Path, task: str, split: str) -> list[tuple[Path, Path]]:
    if task == "camvid":
        images = sorted((data / "CamVid" / split).iterdir())
        return [(path, data / "CamVid" / f"{split}annot" / f"{path.stem}.png") for path in images]
    root = data / "VOCdevkit" / "VOC2011"
    names = (root / "ImageSets" / "Segmentation" / f"{split}.txt").read_text().split()
    return [(root / f"JPEGImages/{n}.jpg", root / f"SegmentationClass/{n}.png") for n in names]


@torch.no_grad()
def _compute(data: Path, task: str, split: str) -> Split:
    backbone = ResNet(
        18,
        strides=(1, 2, 2, 1),
        dilations=(1, 1, 1, 2),
        contract_dilation=True,
        out_indices=(1, 2, 3),
    )
    state = Checkpoint.open(WEIGHTS).state
    backbone.load_state_dict({key: state[key] for key in backbone.state_dict()})
    backbone.eval()
    maps, labels, size = [], [], TASKS[task].size
    for index, (image_file, mask_file) in enumerate(_pairs(data, task, split)):
        resized = Image.open(image_file).convert("RGB").resize(size, Image.Resampling.BILINEAR)
        image = torch.tensor(np.asarray(resized))
        mask = torch.tensor(
            np.asarray(Image.open(mask_file).resize(size, Image.Resampling.NEAREST))
        )
        if split == "train" and index % 2:
            image, mask = image.flip(1), mask.flip(1)
        maps.append(
            [
                feature_map.half()
                for feature_map in backbone(((image - MEAN) / STD)[None].movedim(3, 1))
            ]
        )
        labels.append(torch.where(mask < TASKS[task].classes, mask, VOID))
    stages = [torch.cat(stage) for stage in zip(*maps, strict=True)]
    return Split([s.to(memory_format=torch.channels_last) for s in stages], torch.stack(labels))


def load_split(data: Path, cache: Path, task: str, split: str) -> Split:
    if not (path := cache / f"{task}-{split}.pt").exists():
        cache.mkdir(parents=True, exist_ok=True)
        torch.save(tuple(_compute(data, task, split)), path)
    return Split(*torch.load(path))
