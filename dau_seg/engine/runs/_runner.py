"""mmengine's Runner. It builds every part that a config names, and adds our own around them."""

import logging
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict
from pathlib import Path
from typing import Any

import mmengine
import torch
from mmengine.config import Config
from mmengine.dist import all_gather_object, broadcast, is_main_process
from mmengine.hooks import CheckpointHook
from mmengine.model import MMDistributedDataParallel, is_model_wrapper, revert_sync_batchnorm
from mmseg.registry import MODELS, RUNNERS
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from ..._entries import evenly
from ..._random import generators_kept, seed_generators
from ...datasets import ClassFolderDataset, PairDataset
from ...errors import InputError
from ...models.internal import build_model
from ..configs import as_config_error, with_type_names
from ..conversion import convert_at_start
from ..weights import Checkpoint, LoadTracker, StartingWeights, own_meta
from ._evaluation import ScoreHook, split_mixed_batches
from ._loader import InterruptibleLoader, ResumableLoader
from ._offsets import OffsetHook, keeping_offset_rates
from ._progress import ProgressHook, Record, diverged, stop_if_asked
from ._resuming import rank_state, restore, restore_data_position
from ._saving import SavedFiles

_MOST_WORKERS = 8


def _complete_loader(cfg: Config, name: str, dataset: Any) -> None:
    loader = cfg[name]
    defaults = (cfg.get("loader_defaults") or {}).get("gpu" if torch.cuda.is_available() else "cpu")
    for key, value in (defaults or {}).items():
        if value == "auto":
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 4
            value = max(1, min(_MOST_WORKERS, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1))))
        loader.setdefault(key, value)
    if not loader.get("num_workers") and loader.get("persistent_workers"):
        loader["persistent_workers"] = False  # there are none to keep
    if isinstance(dataset, PairDataset):  # the plan may have changed it
        dataset.set_pipeline(loader["dataset"].get("pipeline", ()))
    if isinstance(dataset, PairDataset | ClassFolderDataset):  # built and checked already
        loader["dataset"] = dict(type=lambda: dataset)


class Runner(mmengine.runner.Runner):
    cfg: Config
    start: StartingWeights | Checkpoint | None = None  # a checkpoint is resumed, or else tested
    stored: Config  # as it goes into config.py and the checkpoints
    _ranks: list[Any] | None = None
    _is_saving_together = False

    @classmethod
    def create(cls, cfg: Config, datasets: Mapping[str, Any], model: Any = None) -> "Runner":
        """``model`` is the config to build in place of ``cfg.model``."""
        base = RUNNERS.get(kind) if isinstance(kind := cfg.get("runner_type"), str) else kind
        if kind is not None and not (isinstance(base, type) and issubclass(base, cls.__base__)):  # type: ignore[arg-type]
            raise InputError(
                f"runner_type is {kind!r}, and dau-seg can extend only subclasses of mmengine's "
                "Runner. Remove it, or use mmseg's own tools."
            )
        extended: Any = cls if base in (None, cls.__base__) else type("Runner", (cls, base), {})
        stored, cfg = with_type_names(cfg), deepcopy(cfg)
        for own in stored, cfg:  # formatting takes most of a second, each time that it is logged
            object.__setattr__(own, "_format_python_code", False)
        cfg.model = model or cfg.model
        # Loggers and visualisers are found by name, and one process may make several runs.
        name = cfg.get("experiment_name") or Path(cfg.filename).stem
        cfg.experiment_name = f"{name}_{uuid.uuid4().hex[:8]}"
        (cfg.get("visualizer") or {}).pop("name", None)
        with as_config_error(cfg.filename):
            runner = extended.from_cfg(cfg)
        for loader, dataset in datasets.items():
            _complete_loader(cfg, loader, dataset)
            setattr(runner, f"_{loader}", cfg[loader])
        runner.stored, runner.provenance, runner.record = stored, {}, Record()
        runner.register_hook(ScoreHook())
        if "train_dataloader" in datasets:
            runner.progress, runner.offsets, runner.files = (
                ProgressHook(),
                OffsetHook(),
                SavedFiles(),
            )
            for hook in runner.progress, runner.offsets, runner.files:
                runner.register_hook(hook)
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

    def build_logger(self, *args: Any, **kwargs: Any) -> Any:
        logger = super().build_logger(*args, **kwargs)
        for handler in logger.handlers:
            if not isinstance(handler, logging.FileHandler):
                handler.setLevel(logging.ERROR)
        return logger

    def dump_config(self) -> None:
        """``train`` does, once the config is complete."""

    def build_model(self, model: Any) -> nn.Module:
        with as_config_error(f"{self.cfg.filename}: model"):
            network = build_model(model, self.cfg.get("default_scope"))
            if self.cfg.get("tta"):
                return MODELS.build(dict(self.cfg.tta_model, module=network))
            return network

    def wrap_model(self, model_wrapper_cfg: Any, model: nn.Module) -> nn.Module:
        if not self.distributed or torch.cuda.is_available():
            return super().wrap_model(model_wrapper_cfg, model)
        # mmengine would name a GPU.
        unused = self.cfg.get("find_unused_parameters", False)
        settings = model_wrapper_cfg or dict(broadcast_buffers=False, find_unused_parameters=unused)
        settings = {"type": MMDistributedDataParallel, **settings}
        return mmengine.MODEL_WRAPPERS.build(dict(settings, module=revert_sync_batchnorm(model)))

    def build_train_loop(self, loop: Any) -> Any:
        self._loader_kind: Any = ResumableLoader
        with as_config_error(f"{self.cfg.filename}: train_cfg or train_dataloader"):
            try:
                return super().build_train_loop(loop)
            finally:
                self._loader_kind = InterruptibleLoader

    def build_dataloader(self, *args: Any, **kwargs: Any) -> Any:
        loader, kind = (
            super().build_dataloader(*args, **kwargs),
            getattr(self, "_loader_kind", None),
        )
        if kind and type(loader) is DataLoader:
            is_plain = loader.batch_sampler is not None and not isinstance(
                loader.dataset, IterableDataset
            )
            (kind if is_plain else InterruptibleLoader).adopt(loader)
            self.__dict__.setdefault("loaders", []).append(loader)
        return loader

    def _evaluation_loop(self, stage: str, build: Any, loop: Any) -> Any:
        with as_config_error(
            f"{self.cfg.filename}: {stage}_cfg, {stage}_dataloader or {stage}_evaluator"
        ):
            built = build(loop)
        if built is not loop:
            split_mixed_batches(built)
        return built

    def build_val_loop(self, loop: Any) -> Any:
        return self._evaluation_loop("val", super().build_val_loop, loop)

    def build_test_loop(self, loop: Any) -> Any:
        return self._evaluation_loop("test", super().build_test_loop, loop)

    def build_optim_wrapper(self, optim_wrapper: Any) -> Any:
        with as_config_error(f"{self.cfg.filename}: optim_wrapper"):
            return super().build_optim_wrapper(optim_wrapper)

    def build_param_scheduler(self, scheduler: Any) -> Any:
        with as_config_error(f"{self.cfg.filename}: param_scheduler"):
            return super().build_param_scheduler(
                keeping_offset_rates(scheduler, self.optim_wrapper)
            )

    def _init_model_weights(self) -> None:
        if isinstance(self.start, StartingWeights) and self.start.checkpoints:
            self._loading = LoadTracker(self.network)
        super()._init_model_weights()

    def _training_images(self, count: int) -> list[torch.Tensor]:
        loader = self.train_dataloader
        batches = (
            loader.collate_fn([loader.dataset[i]])
            for i in evenly(range(len(loader.dataset)), count)
        )
        return [self.network.data_preprocessor(batch, True)["inputs"] for batch in batches]

    def _load_starting_weights(self, start: StartingWeights) -> None:
        loading, dataset = self._loading, self.train_dataloader.dataset
        start.finish(loading, getattr(dataset, "metainfo", {}).get("classes", ()), self.call_hook)
        self.offsets.inherit(start.checkpoints[-1], resuming=False)
        if loading.dense and is_main_process():
            with generators_kept():
                seed_generators("calibration", self.seed)
                origin = f"{self.provenance['recipe']} {self.provenance['train_data']} {self.seed}"
                kept_in = self.folder / "converted.pth"
                convert_at_start(self.network, loading, self._training_images, kept_in, origin)
        for tensor in self.network.state_dict().values() if loading.dense else ():
            broadcast(tensor)
        del self._loading

    def load_or_resume(self) -> None:
        start, self.start = self.start, None  # frees its tensors
        if isinstance(start, StartingWeights) and start.checkpoints:
            self._load_starting_weights(start)
        elif isinstance(start, Checkpoint) and self.cfg.get("resume"):
            restore(self, start)
            self.offsets.inherit(start, resuming=True)
            self.files.steps[start.path] = self.iter
            self._ranks = start.content.get("ranks", [])
            self.record = Record(**start.content.get("record", {}))
            self.record.history = start.meta.get("history", self.record.history)
        elif isinstance(start, Checkpoint):
            self.call_hook("after_load_checkpoint", checkpoint=start.content)
            start.load_into(self.network)

    def call_hook(self, fn_name: str, **kwargs: Any) -> None:
        outer = self._is_saving_together
        if fn_name == "before_save_checkpoint":
            self._add_own_state(kwargs["checkpoint"])
        for hook in self.hooks:
            # Every rank runs these, whereas a user's own hook may save on the first alone.
            self._is_saving_together = outer or isinstance(hook, CheckpointHook)
            if hasattr(hook, fn_name):
                getattr(hook, fn_name)(self, **kwargs)
        self._is_saving_together = outer
        if fn_name == "before_save_checkpoint":
            self.files.make_plain(kwargs["checkpoint"])
        elif fn_name == "before_train" and self._ranks is not None:
            ranks, self._ranks = self._ranks, None
            restore_data_position(self, ranks)
        elif fn_name == "after_train_iter":
            stop_if_asked(self)

    @contextmanager
    def saving_together(self) -> Iterator[None]:
        outer, self._is_saving_together = self._is_saving_together, True
        yield
        self._is_saving_together = outer

    def _add_own_state(self, checkpoint: dict[str, Any]) -> None:
        record = asdict(self.record)
        meta = own_meta(self.network, self.stored, history=record.pop("history"), **self.provenance)
        checkpoint["meta"].update(meta)
        if "optimizer" in checkpoint:
            checkpoint.update(record=record, ranks=self._gathered)

    def save_checkpoint(self, out_dir: Any, filename: str, *args: Any, **kwargs: Any) -> None:
        together = self._is_saving_together or not self.distributed
        default = self.iter + (not kwargs.get("by_epoch", True))
        step = (kwargs.get("meta") or {}).get("iter", default)
        self.progress.read(self, together=together)
        if not torch.stack([p.isfinite().all() for p in self.network.parameters()]).all():
            raise diverged(self, "The weights are", step)
        self._gathered = all_gather_object(rank_state(self)) if together else []
        with self.files.writing(out_dir, filename, step) as name:
            super().save_checkpoint(out_dir, name, *args, **kwargs)
        self._gathered = []
