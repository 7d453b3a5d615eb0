"""mmengine's Runner. It builds every part that a config names, and adds our own around them."""

import logging
import sys
import uuid
from collections.abc import Callable, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import mmengine
import torch
from mmengine.config import Config
from mmengine.evaluator import Evaluator
from mmengine.hooks import Hook
from mmengine.model import MMDistributedDataParallel, revert_sync_batchnorm
from mmengine.registry import HOOKS
from mmengine.runner import TestLoop, ValLoop
from mmseg.registry import DATASETS, MODELS, RUNNERS
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from .._entries import type_name
from ..checkpoints import Checkpoint, LoadTracker, StartingWeights, layer_weights
from ..config import (
    COMMAND_HOOK,
    DEFAULT_CONSTRUCTOR,
    OFFSET_CONSTRUCTOR,
    Resolved,
    as_config_error,
    loader_for_machine,
    with_amp,
    with_type_names,
)
from ..convert import settle_units
from ..datasets import ClassFolderDataset, PairDataset
from ..errors import InputError
from ..models import build_model
from ._evaluation import DeterministicEvaluator, ScoreHook, scoring_loop
from ._initial_weights import load_first_weights
from ._loader import InterruptibleLoader, ResumableLoader
from ._offsets import OffsetHook, PruningHook
from ._optimizer import keeping_offset_rates, offset_rates_kept
from ._process import CudnnBenchmarkHook
from ._progress import ProgressHook
from ._resuming import restore
from ._saving import SavingHook, StopHook
from ._state import RunState


def _loader_config(cfg: Config, name: str, dataset: Any, device: torch.device) -> dict[str, Any]:
    loader = loader_for_machine(cfg, name, device)
    if isinstance(dataset, PairDataset):  # the plan may have changed it
        dataset.set_pipeline(loader["dataset"].get("pipeline", ()))
    if isinstance(dataset, PairDataset | ClassFolderDataset):  # built and checked already
        loader["dataset"] = dict(type=lambda: dataset)
    return loader


def _runner_class(cfg: Config) -> Any:
    """Ours, or ours on top of the one that ``runner_type`` names."""
    kind = cfg.get("runner_type") or mmengine.runner.Runner
    base = RUNNERS.get(kind) if isinstance(kind, str) else kind
    if not (isinstance(base, type) and issubclass(base, mmengine.runner.Runner)):
        raise InputError(
            f"runner_type is {kind!r}, and dau-seg can extend only subclasses of mmengine's "
            "Runner. Remove it, or use mmseg's own tools."
        )
    return Runner if base is mmengine.runner.Runner else type("Runner", (Runner, base), {})


def _stop_when_unwritable(log: Any) -> None:
    """``logging`` would print a traceback for each line, and go on."""
    print_traceback = log.handleError

    def handle_error(record: logging.LogRecord) -> None:
        if not isinstance(error := sys.exc_info()[1], OSError):
            return print_traceback(record)
        log.setLevel(logging.CRITICAL + 1)
        raise InputError(
            f"{log.baseFilename}: cannot be written ({error.strerror}). Free some space or choose "
            "another --work-dir. --resume goes on from the last checkpoint."
        ) from error

    log.handleError = handle_error


def build_runner(resolved: Resolved, device: torch.device) -> "Runner":
    stored, cfg = with_type_names(resolved.config), deepcopy(resolved.config)
    for config in stored, cfg:  # formatting takes most of a second, each time that it is logged
        object.__setattr__(config, "_format_python_code", False)
    cfg.model = resolved.model
    # Loggers and visualisers are found by name, and one process may make several runs.
    name = cfg.get("experiment_name") or Path(cfg.filename).stem
    cfg.experiment_name = f"{name}_{uuid.uuid4().hex[:8]}"
    (cfg.get("visualizer") or {}).pop("name", None)
    with as_config_error(cfg.filename):
        runner: Runner = _runner_class(cfg).from_cfg(cfg)
        network: Any = runner.model.module if cfg.get("tta") else runner.model
        runner.adopt(
            RunState(stored, resolved.data, resolved.provenance, network, resolved.start, device)
        )
    for loader, dataset in resolved.data.datasets.items():
        setattr(runner, f"_{loader}", _loader_config(cfg, loader, dataset, device))
    return runner


@HOOKS.register_module(COMMAND_HOOK)
class NeedsCommandHook(Hook):
    """In a run's ``config.py``. It stops another runner, which would ignore these keys."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names

    def before_train(self, runner: Any) -> None:
        keys = [
            k for k in self.names if runner.cfg.get(k) and not (k == "pretrained" and runner.iter)
        ]
        if keys and not isinstance(runner, Runner):
            raise InputError(
                f"This config's {' and '.join(keys)} would be ignored: only `dau-seg train` "
                "reads that. Train with it, or set it to None."
            )


class Runner(mmengine.runner.Runner):
    """It overrides the steps that no hook can reach. ``build_runner`` makes one."""

    cfg: Config
    run_state: RunState
    progress: ProgressHook
    saving: SavingHook
    _loader_kind: type[InterruptibleLoader] | None = None
    _load_tracker: LoadTracker | None = None

    def adopt(self, state: RunState) -> None:
        """The rest of ``__init__``, which ``from_cfg`` cannot pass a state to."""
        self.run_state = state
        if isinstance(state.start, Checkpoint):  # before a wrapper or a hook takes the layers
            settle_units(state.network, state.start.state)
        elif state.start:  # before the optimiser takes their learning rates
            for name in layer_weights(state.network, state.start.state):
                state.network.get_submodule(name).is_pretrained = True
        self.model: Any = self.wrap_model(self.cfg.get("model_wrapper_cfg"), self.model)
        self.register_hook(ScoreHook(state))
        if "train_dataloader" in state.data.datasets:
            self.progress = ProgressHook(state)
            self.saving = SavingHook(state, self.progress)
            stop = StopHook(state, self.progress, self.saving)
            for hook in self.progress, PruningHook(state), OffsetHook(state), self.saving, stop:
                self.register_hook(hook)
            if state.device.type == "cuda" and "cudnn_benchmark" not in self.cfg.get("env_cfg", {}):
                self.register_hook(CudnnBenchmarkHook(state))

    def wrap_training_set(self, wrap: Callable[[Any], Any]) -> None:
        """Before the loader is built."""
        loader: Any = self._train_dataloader
        dataset = wrap(DATASETS.build(loader["dataset"]))
        loader["dataset"] = dict(type=lambda: dataset)

    def build_logger(self, *args: Any, **kwargs: Any) -> Any:
        logger = super().build_logger(*args, **kwargs)
        for handler in logger.handlers:
            if isinstance(handler, logging.FileHandler):
                _stop_when_unwritable(handler)
            else:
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
        if not hasattr(self, "run_state"):  # `adopt` does it
            return model
        if self.run_state.device.type != "cpu":  # it is the current device, which mmengine takes
            return super().wrap_model(model_wrapper_cfg, model)
        if not self.distributed:
            return revert_sync_batchnorm(model)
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
            self.run_state.loaders.append(loader := kind(loader))
        return loader

    def build_evaluator(self, evaluator: Any) -> Any:
        built = super().build_evaluator(evaluator)
        return DeterministicEvaluator(built.metrics) if type(built) is Evaluator else built

    def build_val_loop(self, loop: Any) -> Any:
        with as_config_error(f"{self.cfg.filename}: val_cfg, val_dataloader or val_evaluator"):
            return super().build_val_loop(scoring_loop(loop, ValLoop))

    def build_test_loop(self, loop: Any) -> Any:
        with as_config_error(f"{self.cfg.filename}: test_cfg, test_dataloader or test_evaluator"):
            return super().build_test_loop(scoring_loop(loop, TestLoop))

    def build_optim_wrapper(self, optim_wrapper: Any) -> Any:
        if (
            isinstance(optim_wrapper, dict)
            and optim_wrapper.get("constructor") == OFFSET_CONSTRUCTOR
        ):
            defaults = dict(schedule_steps=self.max_iters, base_constructor=DEFAULT_CONSTRUCTOR)
            optim_wrapper = {**defaults, **optim_wrapper}
        if type_name(optim_wrapper) == "AmpOptimWrapper" and self.run_state.device.type == "cpu":
            optim_wrapper = with_amp(optim_wrapper)  # mmengine's refuses a CPU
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
            self._load_tracker = LoadTracker(self.run_state.network)
        super()._init_model_weights()

    def load_or_resume(self) -> None:
        state, start, tracker = self.run_state, self.run_state.start, self._load_tracker
        state.start = self._load_tracker = None  # frees their tensors
        if isinstance(start, StartingWeights) and tracker:
            load_first_weights(self, state, start, tracker)
        elif isinstance(start, Checkpoint) and self.cfg.get("resume"):
            restore(self, state, start)
        elif isinstance(start, Checkpoint):
            self.call_hook("after_load_checkpoint", checkpoint=start.content)
            start.load_into(state.network)

    def save_checkpoint(self, out_dir: Any, filename: str, *args: Any, **kwargs: Any) -> None:
        with self.saving.saving(self, out_dir, filename, kwargs) as name:
            super().save_checkpoint(out_dir, name, *args, **kwargs)
