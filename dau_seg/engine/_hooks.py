"""Hooks that every dau-seg run gets."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from mmengine.dist import is_main_process
from mmengine.hooks import CheckpointHook, Hook
from torch import Tensor

from .._console import warn
from .._files import write_text
from ..datasets._images import read_image
from ..errors import some
from ..ops._module import dau_layers
from ..ops._optim import SGD_OFFSET_LR_MULT
from ._checkpoint import Checkpoint, saved_steps
from ._loops import diverged

_LEAST_ADAPTIVE_RATE = 1e-3  # pixels a step


class SafeCheckpointHook(CheckpointHook):
    """Saves only finite weights, and removes an old file only after the new one is complete."""

    def save(self, runner: Any) -> None:
        self._save_checkpoint(runner)

    def before_save_checkpoint(self, runner: Any, checkpoint: dict[str, Any]) -> None:
        """mmengine keeps what ``save_best`` has found in its message hub, which we do not save."""
        checkpoint["best"] = {
            key: Path(value).name if key.startswith("best_ckpt") else value
            for key, value in runner.message_hub.runtime_info.items()
            if key.startswith(("best_ckpt", "best_score"))
        }

    def restore(self, runner: Any, checkpoint: Checkpoint) -> None:
        for key, value in checkpoint.content.get("best", {}).items():
            if key.startswith("best_ckpt"):
                # The hook deletes this file once it is beaten, so it must be one of the run's own.
                value = str(runner.folder / f"best_{Path(value).name.removeprefix('best_')}")
            runner.message_hub.update_info(key, value)

    def _save_checkpoint_with_step(self, runner: Any, step: int, meta: dict[str, Any]) -> None:
        if not all(tensor.isfinite().all() for tensor in runner.network.parameters()):
            raise diverged(runner, "The weights are", step)
        if not is_main_process():
            return
        self.last_ckpt = str(runner.folder / f"iter_{step}.pth")
        runner.save_checkpoint(
            runner.folder, f"iter_{step}.pth", save_optimizer=self.save_optimizer, meta=meta
        )
        write_text(runner.folder / "last_checkpoint", self.last_ckpt)
        for path in runner.folder.glob(".iter_*.partial"):  # left by a kill during a save
            path.unlink()
        if self.max_keep_ckpts > 0:
            for path in saved_steps(runner.folder)[: -self.max_keep_ckpts]:
                path.unlink()


class OffsetHook(Hook):
    """Warns when offsets cannot learn, logs how far they move, and keeps pruned units pruned."""

    priority = "NORMAL"

    def __init__(self) -> None:
        self._start: dict[str, Tensor] = {}
        self._pruned: dict[str, Tensor] = {}

    def inherit(self, checkpoint: Checkpoint, *, resuming: bool) -> None:
        if resuming:
            self._start = dict(checkpoint.content.get("initial_offsets", {}))
        self._pruned = dict(checkpoint.content.get("pruned", {}))

    def before_train(self, runner: Any) -> None:
        self._layers = dau_layers(runner.network)
        for name, layer in self._layers.items():
            self._start.setdefault(name, layer.offset.detach().cpu().clone())
        self._pruned = {
            name: mask.to(self._layers[name].weight.device)
            for name, mask in self._pruned.items()
            if name in self._layers and not self._layers[name].weight.cpu()[mask].any()
        }
        self._check_optimizer(runner.optim_wrapper.optimizer)

    def _check_optimizer(self, optimizer: torch.optim.Optimizer) -> None:
        names = {id(m.offset): name for name, m in self._layers.items() if m.offset.requires_grad}
        is_sgd = isinstance(optimizer, torch.optim.SGD)
        base = optimizer.defaults["lr"]
        least = base * SGD_OFFSET_LR_MULT / 10 if is_sgd else _LEAST_ADAPTIVE_RATE
        decayed, slow = [], []
        for group in optimizer.param_groups:
            held = [names[id(p)] for p in group["params"] if id(p) in names]
            decayed += held if group.get("weight_decay") else []
            slow += held if group.get("initial_lr", group["lr"]) < least else []
        factor = 10 * least / base if base else 1
        remedy = (
            "Set optim_wrapper.paramwise_cfg=dict(custom_keys=dict(offset=dict("
            f"lr_mult={factor:g}, decay_mult=0)))."
        )
        if decayed:
            warn(f"Weight decay pulls the offsets of {some(decayed, 3)} to the centre. {remedy}")
        if slow:
            warn(f"The offsets of {some(slow, 3)} have too low a learning rate to move. {remedy}")

    @torch.no_grad()
    def after_train_iter(self, runner: Any, batch_idx: int, **unused: Any) -> None:
        for name, mask in self._pruned.items():
            self._layers[name].weight.masked_fill_(mask, 0)
        if self.every_n_train_iters(runner, runner.log_interval) or self.is_last_train_iter(runner):
            for name, layer in self._layers.items():
                moved = (layer.offset.cpu() - self._start[name]).norm(dim=-1).mean()
                runner.message_hub.update_scalar(f"train/offset_moved/{name}", float(moved))

    def before_save_checkpoint(self, runner: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(initial_offsets=self._start, pruned=self._pruned)


class OverlayHook(Hook):
    """Draws each test image twice, with its truth and with its prediction."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def after_test_iter(
        self, runner: Any, batch_idx: int, data_batch: Any, outputs: Sequence[Any]
    ) -> None:
        for sample in outputs:
            path = Path(sample.img_path)
            out_file = str(self._folder / f"{path.stem}.png")
            runner.visualizer.add_datasample(
                path.stem, read_image(path), sample, out_file=out_file, with_labels=False
            )
