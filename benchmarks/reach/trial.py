"""One run: a head learns on the frozen features, and is scored."""

from typing import Any, NamedTuple

import torch
from mmengine.optim import build_optim_wrapper
from mmengine.registry import DefaultScope
from torch import Tensor, nn
from torch.nn import functional as F

from .features import TASKS, VOID, Split, Task
from .heads import build_head

OPTIMIZERS = dict(
    muon=dict(type="MuonAdamW", lr=0.012, betas=(0.9, 0.99), weight_decay=0.05),
    adamw=dict(type="AdamW", lr=0.004, betas=(0.9, 0.99), weight_decay=0.05),
    sgd=dict(type="SGD", lr=0.05, momentum=0.9, weight_decay=5e-4),
)
STOCK_SCHEDULE: Any = dict(batch=4, steps=400)  # their steps cost more
WARM_UP, SCORED_EVERY = 15, 4


class Job(NamedTuple):
    head: str
    optimizer: str
    conv: str
    dilations: str  # as "1-2-4"; FCN and UPerNet have none


def _train(head: nn.Module, optimizer_name: str, task: Task, seed: int, data: Split) -> None:
    config = dict(type="OptimWrapper", optimizer=OPTIMIZERS[optimizer_name])
    config["constructor"] = "DAUOptimWrapperConstructor"  # as in `dau-seg train`
    wrapper: Any = build_optim_wrapper(head, config)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        wrapper.optimizer, lambda step: min(1, (step + 1) / WARM_UP) * (1 - step / task.steps)
    )
    counts = data.labels[:, ::8, ::8].flatten().bincount(minlength=VOID)[: task.classes]
    class_weights = (counts / counts.sum() + 0.01) ** -0.5
    order = torch.Generator().manual_seed(seed)
    for batch in torch.randint(len(data.labels), (task.steps, task.batch), generator=order):
        logits = head(_Batch(data, batch))
        step = task.size[1] // logits.shape[2]
        labels = data.labels[:, step // 2 :: step, step // 2 :: step][batch].long()
        wrapper.update_params(F.cross_entropy(logits, labels, class_weights, ignore_index=VOID))
        schedule.step()


class _Batch:
    """Copies only the maps that the head asks for."""

    def __init__(self, data: Split, images: Tensor) -> None:
        self.data, self.images = data, images

    def __getitem__(self, stage: int) -> Tensor:
        pixels_first = self.data.maps[stage].movedim(1, 3)
        return pixels_first.index_select(0, self.images).movedim(3, 1).float()


@torch.no_grad()
def _mean_iou(head: nn.Module, classes: int, data: Split) -> float:
    confusion = torch.zeros(classes**2)
    for batch in torch.arange(len(data.labels)).split(8):
        labels = data.labels[batch, 1::SCORED_EVERY, 1::SCORED_EVERY].long()
        logits = F.interpolate(head(_Batch(data, batch)), labels.shape[1:], mode="bilinear")
        pairs = (labels * classes + logits.argmax(1))[labels != VOID]
        confusion += pairs.bincount(minlength=classes**2)
    confusion = confusion.view(classes, classes)
    hits = confusion.diag()
    return 100 * float((hits / (confusion.sum(0) + confusion.sum(1) - hits)).nanmean())


def run_trial(job: Job, task: str, seed: int, train: Split, val: Split) -> tuple[float, int]:
    """The mIoU, and the head's count of parameters."""
    torch.manual_seed(seed)
    dilations = [int(dilation) for dilation in job.dilations.split("-") if dilation]
    with DefaultScope.overwrite_default_scope("mmseg"):
        head = build_head(job.head, job.conv, dilations, TASKS[task])
        schedule = TASKS[task] if job.head == "blocks" else TASKS[task]._replace(**STOCK_SCHEDULE)
        _train(head, job.optimizer, schedule, seed, train)
    size = sum(parameter.numel() for parameter in head.parameters())
    return _mean_iou(head.eval(), TASKS[task].classes, val), size
