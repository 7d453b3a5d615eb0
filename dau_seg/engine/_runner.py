"""mmengine's Runner, with dau-seg's loops, checkpoints and logging."""

import logging
import uuid
from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import mmengine
import torch
from mmengine.config import Config
from mmengine.dist import is_main_process
from mmengine.model import MMDistributedDataParallel, is_model_wrapper, revert_sync_batchnorm
from mmengine.runner import BaseLoop
from mmseg.registry import MODELS
from torch import nn

from .._entries import as_list
from .._files import write_text
from ..errors import InputError
from ..models._swap import build_model
from ._checkpoint import Checkpoint, plain
from ._config import blame
from ._hooks import OffsetHook, SafeCheckpointHook
from ._loops import ScoringLoop, TrainLoop, ValidationLoop
from ._metrics import SegmentationScores
from ._pretrained import load_pretrained


def _without_type(config: Mapping[str, Any] | None) -> dict[str, Any]:
    return {key: value for key, value in (config or {}).items() if key != "type"}


class Runner(mmengine.runner.Runner):
    """Reads an ordinary mmseg config, but runs our loops, hooks and metric for the stock ones."""

    datasets: Mapping[str, Any]  # by the name of the loader
    start: Checkpoint | None  # to resume, load or fine-tune, as the config says
    provenance: dict[str, Any]  # goes into every checkpoint
    history: dict[str, list[list[float]]]  # [step, value] points

    @classmethod
    def create(cls, cfg: Config, datasets: Mapping[str, Any], start: Checkpoint | None) -> "Runner":
        cfg = deepcopy(cfg)
        # Loggers and visualisers are found by name, and one process may make several runs.
        cfg.experiment_name = f"{Path(cfg.filename).stem}_{uuid.uuid4().hex[:8]}"
        cfg.get("visualizer", {}).pop("name", None)
        with blame(cfg.filename):
            runner = cls.from_cfg(cfg)
        runner.datasets, runner.start, runner.provenance = datasets, start, {}
        runner.history = {"loss": [], "seconds": [], "score": []}
        return runner

    @property
    def folder(self) -> Path:
        return Path(self.cfg.work_dir)

    @property
    def network(self) -> Any:
        """The model inside any wrapper for distribution or test-time augmentation."""
        model = self.model
        while is_model_wrapper(model) or isinstance(model, mmengine.model.BaseTTAModel):
            model = model.module
        return model

    @property
    def dataset_meta(self) -> dict[str, Any]:
        return next(iter(self.datasets.values())).metainfo

    def build_logger(self, *args: Any, **kwargs: Any) -> Any:
        logger = super().build_logger(*args, **kwargs)
        for handler in logger.handlers:
            if not isinstance(handler, logging.FileHandler):
                handler.setLevel(logging.ERROR)
        return logger

    def dump_config(self) -> None:
        if is_main_process() and self.cfg.get("train_cfg"):
            stored = deepcopy(self.cfg)
            stored.pop("experiment_name")
            stored.merge_from_dict(dict(resume=False, launcher="none"))
            write_text(self.folder / "config.py", stored.pretty_text)

    def build_model(self, model: Any) -> nn.Module:
        with blame(f"{self.cfg.filename}: model"):
            network = build_model(model)
            if self.cfg.get("tta"):
                return MODELS.build(dict(self.cfg.tta_model, module=network))
            return network

    def wrap_model(self, model_wrapper_cfg: Any, model: nn.Module) -> nn.Module:
        if not self.distributed or torch.cuda.is_available():
            return super().wrap_model(model_wrapper_cfg, model)
        return MMDistributedDataParallel(
            revert_sync_batchnorm(model),
            broadcast_buffers=False,
            find_unused_parameters=self.cfg.get("find_unused_parameters", False),
        )

    def register_default_hooks(self, hooks: Any = None) -> None:
        hooks = dict(hooks or {})
        hooks.pop("visualization", None)  # --show-dir does its work
        saving = _without_type(hooks.get("checkpoint")) | dict(by_epoch=False)
        self.checkpoint_hook, self.offset_hook = SafeCheckpointHook(**saving), OffsetHook()
        self.log_interval = (hooks.get("logger") or {}).get("interval", 10)
        super().register_default_hooks(
            hooks | dict(checkpoint=self.checkpoint_hook, offsets=self.offset_hook)
        )

    def _loader(self, name: str) -> dict[str, Any]:
        loader = dict(self.cfg[name], dataset=self.datasets[name])
        if not loader.get("num_workers"):
            loader["persistent_workers"] = False
        return loader

    def _metrics(self, name: str) -> list[Any]:
        listed = as_list(self.cfg[name])
        others = [metric for metric in listed if metric["type"] != "IoUMetric"]
        if not hasattr(self.network, "decode_head"):
            return others
        stock: Any = next((metric for metric in listed if metric not in others), {})
        settings = {key: stock[key] for key in ("output_dir", "ignore_index") if key in stock}
        return [SegmentationScores(**settings), *others]

    def build_train_loop(self, loop: Any) -> Any:
        if isinstance(loop, BaseLoop):
            return loop
        with blame(f"{self.cfg.filename}: train_cfg or train_dataloader"):
            return TrainLoop(self, self._loader("train_dataloader"), **_without_type(loop))

    def _evaluation_loop(self, loop: Any, kind: type, stage: str) -> Any:
        if isinstance(loop, BaseLoop):
            return loop
        with blame(f"{self.cfg.filename}: {stage}_cfg, {stage}_dataloader or {stage}_evaluator"):
            loader, metrics = (
                self._loader(f"{stage}_dataloader"),
                self._metrics(f"{stage}_evaluator"),
            )
            return kind(self, loader, metrics, **_without_type(loop))

    def build_val_loop(self, loop: Any) -> Any:
        return self._evaluation_loop(loop, ValidationLoop, "val")

    def build_test_loop(self, loop: Any) -> Any:
        return self._evaluation_loop(loop, ScoringLoop, "test")

    def build_optim_wrapper(self, optim_wrapper: Any) -> Any:
        with blame(f"{self.cfg.filename}: optim_wrapper"):
            return super().build_optim_wrapper(optim_wrapper)

    def build_param_scheduler(self, scheduler: Any) -> Any:
        with blame(f"{self.cfg.filename}: param_scheduler"):
            return super().build_param_scheduler(scheduler)

    def load_or_resume(self) -> None:
        start, classes = self.start, list(self.dataset_meta["classes"])
        if start is None:
            return
        self.start = None  # frees its tensors
        if self.cfg.get("resume") or self.cfg.get("load_from"):
            start.check_classes(classes)
            self.call_hook("after_load_checkpoint", checkpoint=start.content)
            start.load_into(self.network)
        else:
            parts = self.cfg.get("pretrained_parts")
            load_pretrained(self.network, self.cfg.model, start, classes, parts)
        self.offset_hook.inherit(start, resuming=bool(self.cfg.get("resume")))
        if self.cfg.get("resume"):
            self._restore(start)

    def _restore(self, checkpoint: Checkpoint) -> None:
        if "optimizer" not in checkpoint.content:
            raise InputError(f"{checkpoint.path}: has no optimiser state. Use --pretrained.")
        self.train_loop._iter, self.history = checkpoint.meta["iter"], checkpoint.meta["history"]
        self.checkpoint_hook.restore(self, checkpoint)
        self.optim_wrapper.load_state_dict(checkpoint.content["optimizer"])
        states = checkpoint.content["param_schedulers"]
        for scheduler, state in zip(self.param_schedulers or [], states, strict=True):
            if "milestones" in state:
                state["milestones"] = Counter(state["milestones"])
            scheduler.load_state_dict(state)

    def save_checkpoint(
        self, out_dir: Any, filename: str, *, meta: Any, save_optimizer: bool = True, **unused: Any
    ) -> None:
        if not is_main_process():
            return
        checkpoint = Checkpoint.of(
            Path(out_dir) / filename,
            self.network,
            self.cfg.to_dict(),
            **meta | self.provenance,
            seed=self.seed,
            history=self.history,
            dataset_meta=self.dataset_meta,
        )
        if save_optimizer:
            checkpoint.content.update(
                optimizer=self.optim_wrapper.state_dict(),
                param_schedulers=[s.state_dict() for s in self.param_schedulers or []],
            )
        self.call_hook("before_save_checkpoint", checkpoint=checkpoint.content)
        checkpoint.content = plain(checkpoint.content)
        checkpoint.save()
