"""mmengine's Runner. It builds every part that a config names, and adds our own around them."""

import logging
import uuid
from collections.abc import Iterator, Sequence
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
from ...ops.internal import dau_layers
from ..configs import (
    OFFSET_CONSTRUCTOR,
    Resolved,
    as_config_error,
    config_name,
    loader_for_machine,
    with_offset_defaults,
    with_type_names,
)
from ..conversion import convert_at_start
from ..weights import Checkpoint, LoadTracker, StartingWeights, match_starting_units, own_meta
from ._evaluation import ScoreHook, split_mixed_batches
from ._loader import InterruptibleLoader, ResumableLoader
from ._offsets import OffsetHook, PruningHook
from ._optimizer import keeping_offset_rates, offset_rates_kept, share_sharded_state
from ._progress import ProgressHook, diverged, stop_if_asked
from ._resuming import rank_state, restore, restore_data_position
from ._state import RunState


def _loader_config(cfg: Config, name: str, dataset: Any) -> dict[str, Any]:
    loader = loader_for_machine(cfg, name)
    if isinstance(dataset, PairDataset):  # the plan may have changed it
        dataset.set_pipeline(loader["dataset"].get("pipeline", ()))
    if isinstance(dataset, PairDataset | ClassFolderDataset):  # built and checked already
        loader["dataset"] = dict(type=lambda: dataset)
    return loader


def _base_class(cfg: Config) -> type:
    """The class that ``runner_type`` names."""
    kind = cfg.get("runner_type") or mmengine.runner.Runner
    base = RUNNERS.get(kind) if isinstance(kind, str) else kind
    if not (isinstance(base, type) and issubclass(base, mmengine.runner.Runner)):
        raise InputError(
            f"runner_type is {kind!r}, and dau-seg can extend only subclasses of mmengine's "
            "Runner. Remove it, or use mmseg's own tools."
        )
    return base


class Runner(mmengine.runner.Runner):
    cfg: Config
    run_state: RunState
    progress: ProgressHook
    _loader_kind: type[InterruptibleLoader] | None = None
    _load_tracker: LoadTracker | None = None
    _start: StartingWeights | Checkpoint | None = None  # while the model is built
    _rank_states: Sequence[Any] = ()  # while a checkpoint is being saved
    _is_saving_together = False

    @classmethod
    def create(cls, resolved: Resolved) -> "Runner":
        base = _base_class(resolved.config)
        extended: Any = type("Runner", (cls,) if base is cls.__base__ else (cls, base), {})
        stored, cfg = with_type_names(resolved.config), deepcopy(resolved.config)
        for own in stored, cfg:  # formatting takes most of a second, each time that it is logged
            object.__setattr__(own, "_format_python_code", False)
        cfg.model, extended._start = resolved.model, resolved.start
        # Loggers and visualisers are found by name, and one process may make several runs.
        name = cfg.get("experiment_name") or Path(cfg.filename).stem
        cfg.experiment_name = f"{name}_{uuid.uuid4().hex[:8]}"
        (cfg.get("visualizer") or {}).pop("name", None)
        with as_config_error(cfg.filename):
            runner: Runner = extended.from_cfg(cfg)
        extended._start = None
        for loader, dataset in resolved.data.datasets.items():
            cfg[loader] = _loader_config(cfg, loader, dataset)
            setattr(runner, f"_{loader}", cfg[loader])
        # Only the built model shows whether it has DAU layers.
        if resolved.sets_offset_rates and dau_layers(runner.network):
            runner.optim_wrapper = with_offset_defaults(runner.optim_wrapper)
            stored.optim_wrapper = with_offset_defaults(stored.optim_wrapper)
        runner.run_state = RunState(stored, resolved.data, resolved.provenance, resolved.start)
        runner.register_hook(ScoreHook())
        if "train_dataloader" in resolved.data.datasets:
            runner.progress = ProgressHook()
            for hook in runner.progress, PruningHook(), OffsetHook(), runner.run_state.files:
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
            if self._start:  # before a wrapper, a hook or the optimiser takes the layers' shapes
                match_starting_units(network, self._start.state)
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
        self._loader_kind = ResumableLoader
        with as_config_error(f"{self.cfg.filename}: train_cfg or train_dataloader"):
            try:
                return super().build_train_loop(loop)
            finally:
                self._loader_kind = InterruptibleLoader

    def build_dataloader(self, *args: Any, **kwargs: Any) -> Any:
        loader = super().build_dataloader(*args, **kwargs)
        if self._loader_kind and type(loader) is DataLoader:
            is_indexed = not isinstance(loader.dataset, IterableDataset)
            is_plain = is_indexed and loader.batch_sampler is not None
            kind = self._loader_kind if is_plain else InterruptibleLoader
            self.run_state.loaders.append(kind.adopt(loader))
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
        if (
            isinstance(optim_wrapper, dict)
            and optim_wrapper.get("constructor") == OFFSET_CONSTRUCTOR
        ):
            optim_wrapper = {"schedule_steps": self.max_iters, **optim_wrapper}
        with as_config_error(f"{self.cfg.filename}: optim_wrapper"):
            return super().build_optim_wrapper(optim_wrapper)

    def scale_lr(self, optim_wrapper: Any, auto_scale_lr: Any = None) -> None:
        with offset_rates_kept(optim_wrapper, self.max_iters):
            super().scale_lr(optim_wrapper, auto_scale_lr)

    def build_param_scheduler(self, scheduler: Any) -> Any:
        with as_config_error(f"{self.cfg.filename}: param_scheduler"):
            return super().build_param_scheduler(
                keeping_offset_rates(scheduler, self.optim_wrapper, self.max_iters)
            )

    def _init_model_weights(self) -> None:
        start = self.run_state.start
        if isinstance(start, StartingWeights) and start.checkpoints:
            self._load_tracker = LoadTracker(self.network)
        super()._init_model_weights()

    def _training_images(self, count: int) -> Iterator[torch.Tensor]:
        loader = self.train_dataloader
        batches = (
            loader.collate_fn([loader.dataset[i]])
            for i in evenly(range(len(loader.dataset)), count)
        )
        return (self.network.data_preprocessor(batch, True)["inputs"] for batch in batches)

    def _load_starting_weights(self, start: StartingWeights, tracker: LoadTracker) -> None:
        state = self.run_state
        start.finish(tracker, state.data.classes, self.call_hook)
        state.pruned = dict(start.checkpoints[-1].content.get("pruned", {}))
        if tracker.dense and is_main_process():
            with generators_kept():
                seed_generators("calibration", 0)  # so that every seed can start from one fit
                origin = f"{state.provenance.recipe} {state.provenance.train_data}"
                kept_in = self.folder / "converted.pth"
                convert_at_start(self.network, tracker, self._training_images, kept_in, origin)
        for tensor in (
            (*self.network.parameters(), *self.network.buffers()) if tracker.dense else ()
        ):
            broadcast(tensor.data)

    def load_or_resume(self) -> None:
        start, tracker = self.run_state.start, self._load_tracker
        self.run_state.start = self._load_tracker = None  # frees their tensors
        if isinstance(start, StartingWeights) and tracker:
            self._load_starting_weights(start, tracker)
        elif isinstance(start, Checkpoint) and self.cfg.get("resume"):
            restore(self, start)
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
            self.run_state.files.make_plain(kwargs["checkpoint"])
        elif fn_name == "before_train" and self.run_state.ranks_to_restore is not None:
            ranks, self.run_state.ranks_to_restore = self.run_state.ranks_to_restore, None
            restore_data_position(self, ranks)
        elif fn_name == "after_train_iter":
            stop_if_asked(self)

    @contextmanager
    def saving_together(self) -> Iterator[None]:
        outer, self._is_saving_together = self._is_saving_together, True
        yield
        self._is_saving_together = outer

    def _add_own_state(self, checkpoint: dict[str, Any]) -> None:
        state, record = self.run_state, asdict(self.run_state.record)
        more = dict(state.provenance.as_meta(), history=record.pop("history"))
        more["reach"] = state.reach
        more["config_name"] = config_name(state.config)
        checkpoint["meta"].update(own_meta(self.network, state.config, **more))
        checkpoint.update(initial_offsets=state.initial_offsets, pruned=state.pruned)
        if "optimizer" in checkpoint:
            checkpoint.update(record=record, ranks=list(self._rank_states))

    def save_checkpoint(self, out_dir: Any, filename: str, *args: Any, **kwargs: Any) -> None:
        together = self._is_saving_together or not self.distributed
        default = self.iter + (not kwargs.get("by_epoch", True))
        step = (kwargs.get("meta") or {}).get("iter", default)
        self.progress.read(self, together=together)
        if not torch.stack([p.isfinite().all() for p in self.network.parameters()]).all():
            raise diverged(self, "The weights are", step)
        self._rank_states = all_gather_object(rank_state(self)) if together else []
        if together and not is_main_process() and kwargs.get("save_optimizer", True):
            share_sharded_state(self.optim_wrapper)
        with self.run_state.files.writing(out_dir, filename, step) as name:
            super().save_checkpoint(out_dir, name, *args, **kwargs)
        self._rank_states = []
