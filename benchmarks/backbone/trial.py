"""One run: the last stage and a classifier learn on the frozen features, and are scored."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from dau_seg.models import LabelledCrossEntropy
from dau_seg.models._heads import CellGrid, upsample_aligned

from .fading import Fading
from .features import LABEL_STEP, Features, pretrained_backbone

STEPS, BATCH, WARM_UP, VOID = 240, 10, 15, 255
GRID = CellGrid(16 / LABEL_STEP)


class Job(NamedTuple):
    form: str
    counts: str  # dilations or units, as "1-2-2-2"
    rate: float = 0.003
    offset_rate: float = 0.0
    gain_rate: float = 0.0
    feature_loss: float = 0.0  # the weight of the distance from the pretrained stage's output


class Network(nn.Module):
    def __init__(self, stage: nn.Module, classes: int) -> None:
        super().__init__()
        self.stage, self.classifier = stage, nn.Conv2d(512, classes, 1)
        for parameter in self.classifier.parameters():
            nn.init.zeros_(parameter)

    def forward(self, maps: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        features = self.stage(maps.float().contiguous(memory_format=torch.channels_last))
        _, height, width = labels.shape
        return upsample_aligned(self.classifier(features), height, width, 1, GRID), features


def _optimizer(network: Network, job: Job) -> torch.optim.Optimizer:
    def named(*endings: str) -> list[Tensor]:
        return [p for name, p in network.stage.named_parameters() if name.endswith(endings)]

    groups = [
        dict(params=named("weight", "bias"), lr=job.rate, weight_decay=0.05),
        dict(params=list(network.classifier.parameters()), lr=0.006),
        dict(params=named("offset"), lr=job.offset_rate),
        dict(params=named("offset_gain"), lr=job.gain_rate),
    ]
    return torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0, fused=True)


def _train(network: Network, job: Job, seed: int, data: Features) -> None:
    optimizer, criterion = _optimizer(network, job), LabelledCrossEntropy(None, 0.5, 1.0, 1.0)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / WARM_UP, 1 - step / STEPS)
    )
    dense = pretrained_backbone().layer4.requires_grad_(False)
    order = torch.randperm(len(data.patches), generator=torch.Generator().manual_seed(seed))
    fading = Fading(network.stage, STEPS, job.form == "fading_freely")
    for step, batch in enumerate(order.split(BATCH)[:STEPS]):
        maps, labels = data.patches[batch].float(), data.patch_labels[batch]
        logits, features = network(maps, labels)
        loss = criterion(logits, labels)
        if job.feature_loss:
            wanted = dense(maps).float()
            loss = loss + job.feature_loss * F.mse_loss(features.float(), wanted) / wanted.var()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if job.form.startswith("fading"):
            fading.after(step)
        torch.clear_autocast_cache()


@torch.no_grad()
def _mean_iou(network: Network, classes: int, data: Features) -> float:
    confusion = torch.zeros(classes**2)
    for maps, labels in data.validation:
        pairs = labels.long() * classes + network(maps, labels)[0].argmax(1)
        confusion += pairs[labels != VOID].bincount(minlength=classes**2)
    confusion = confusion.view(classes, classes)
    hits = confusion.diag()
    return 100 * float((hits / (confusion.sum(0) + confusion.sum(1) - hits)).nanmean())


def run_trial(
    job: Job, stage: nn.Module, classes: int, seed: int, data: Features, amp: bool
) -> float:
    network = Network(stage, classes)
    with torch.autocast("cpu", enabled=amp):
        _train(network.train(), job, seed, data)
        return _mean_iou(network.eval(), classes, data)
