"""What an exact resume needs beside mmengine's state."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from mmengine.hooks import CheckpointHook, EarlyStoppingHook, Hook
from mmengine.runner import EpochBasedTrainLoop, IterBasedTrainLoop, Runner

from .._console import warn
from .._random import get_generators, set_generators
from ..checkpoints import Checkpoint, plain
from ..errors import InputError, brief
from ._loader import ResumableLoader, ResumedIterator
from ._state import Record, RunState

_LIBRARIES = ("dau_seg", "mmcv", "mmengine", "mmseg", "torch")


def rank_state(runner: Runner, run: RunState) -> dict[str, Any]:
    """What differs from rank to rank."""
    state: dict[str, Any] = dict(generators=get_generators())
    if torch.cuda.is_initialized():
        state["cuda"] = torch.cuda.get_rng_state()
    if isinstance(runner.train_dataloader, ResumableLoader):
        state["loader"] = runner.train_dataloader.state_dict()
    # Between two optimiser steps, the gradients that have been summed so far.
    parameters = run.network.named_parameters()
    state["grads"] = {n: p.grad for n, p in parameters if p.grad is not None and p.grad.any()}
    return plain(state)


def _restore_message_hub(runner: Runner, content: Mapping[str, Any]) -> None:
    # Format 1 kept what `save_best` had found under "best", and no list of its files.
    info = dict((content.get("message_hub") or {}).get("runtime_info") or content.get("best", {}))
    hook = next((hook for hook in runner.hooks if isinstance(hook, CheckpointHook)), None)
    folder = Path(runner.work_dir)
    if hook and hook.out_dir and hook.out_dir != runner.work_dir:
        folder = Path(hook.out_dir, folder.resolve().name)
    if "message_hub" not in content:
        steps = (re.fullmatch(r"iter_(\d+)\.pth", path.name) for path in folder.glob("iter_*"))
        info["keep_ckpt_ids"] = sorted(int(m[1]) for m in steps if m and int(m[1]) <= runner.iter)
    for key, value in plain(info).items():
        # The hook deletes these files in time, so they must be the run's own.
        if key.startswith("best_ckpt"):
            value = str(folder.absolute() / f"best_{Path(value).name.removeprefix('best_')}")
        elif key == "keep_ckpt_ids":
            value = [step for step in value if isinstance(step, int)]
        if key not in ("cfg", "experiment_name", "loop_stage"):
            runner.message_hub.update_info(key, value)


def _restore_optimizer(runner: Runner, checkpoint: Checkpoint) -> None:
    content, schedulers = checkpoint.content, runner.param_schedulers or []
    if "optimizer" not in content:
        warn(f"{checkpoint.path} has no optimiser state, so the optimiser starts anew.")
    else:
        try:
            runner.optim_wrapper.load_state_dict(plain(content["optimizer"]))
        except (ValueError, KeyError) as error:
            raise InputError(
                f"{checkpoint.path}: was trained with another optim_wrapper ({error}). Resume with "
                "its own config, or start from that file with --pretrained."
            ) from error
    states = plain(content.get("param_schedulers", {} if isinstance(schedulers, dict) else []))
    if schedulers and not states:
        warn(f"{checkpoint.path} has no scheduler state, so the schedule starts anew.")
    if isinstance(schedulers, dict):
        states = [state for name in schedulers for state in states.get(name, ())]
        schedulers = [scheduler for group in schedulers.values() for scheduler in group]
    for scheduler, state in zip(schedulers, states, strict=False):
        if isinstance(getattr(scheduler, "milestones", None), Counter):
            state["milestones"] = Counter(state["milestones"])
        scheduler.load_state_dict(state)


def restore(runner: Runner, state: RunState, checkpoint: Checkpoint) -> None:
    """What ``Runner.resume`` does, which would unpickle anything and run the stored config."""
    if "iter" not in checkpoint.meta:
        raise InputError(
            f"{checkpoint.path}: holds weights alone. Start from it with --pretrained."
        )
    runner.call_hook("after_load_checkpoint", checkpoint=checkpoint.content)
    checkpoint.load_into(state.network)
    loop = runner.train_loop
    loop._iter, loop._epoch = checkpoint.meta["iter"], checkpoint.meta.get("epoch", 0)
    _restore_message_hub(runner, checkpoint.content)
    _restore_optimizer(runner, checkpoint)
    content = checkpoint.content
    state.initial_offsets = dict(content.get("initial_offsets", {}))
    state.reach = dict(checkpoint.meta.get("reach", {}))
    state.pruned = dict(content.get("pruned", {}))
    state.saved_steps[checkpoint.path] = runner.iter
    state.record = Record(**content.get("record", {}))
    state.record.history = checkpoint.meta.get("history", state.record.history)
    runner.register_hook(_ResumeHook(state, content.get("ranks", [])))


def _custom_parts(runner: Runner) -> list[str]:
    """Those that may hold state which no checkpoint has."""
    loader = runner.train_dataloader
    hooks = [hook for hook in runner.hooks if "before_save_checkpoint" not in vars(type(hook))]
    parts = [runner.train_loop, loader, loader.sampler, loader.batch_sampler, *hooks]
    kinds = [type(part) for part in parts if part is not None]
    return [kind.__name__ for kind in kinds if kind.__module__.split(".")[0] not in _LIBRARIES]


def _why_inexact(runner: Runner, ranks: list[Any]) -> str:
    loader = runner.train_dataloader
    if not ranks:
        return "the checkpoint holds no random state"
    if len(ranks) != runner.world_size:
        return f"it was trained on {len(ranks)} processes"
    if not isinstance(loader, ResumableLoader) or "loader" not in ranks[0]:
        return "the place of train_dataloader cannot be stored"
    if getattr(runner.train_loop, "fast_forward_on_resume", False):
        return "train_cfg.fast_forward_on_resume starts the data anew"
    if not isinstance(runner.train_loop, EpochBasedTrainLoop | IterBasedTrainLoop):
        return f"train_cfg.type={type(runner.train_loop).__name__} has its own way through the data"
    return ""


class _ResumeHook(Hook):
    """Just before the first step, puts the data and the generators where they were."""

    priority = "LOWEST"  # other hooks may draw random numbers

    def __init__(self, state: RunState, ranks: list[Any]) -> None:
        self._state, self._ranks = state, ranks

    def before_train(self, runner: Runner) -> None:
        loop, loader = runner.train_loop, runner.train_dataloader
        reason, in_epoch = _why_inexact(runner, self._ranks), False
        if not reason:
            saved = self._ranks[runner.rank]
            by_epoch = isinstance(loop, EpochBasedTrainLoop)
            in_epoch = by_epoch and saved["loader"]["passes"] > loop.epoch
            loader.resume(saved["loader"], in_pass=in_epoch or not by_epoch)
            self._restore_rank(runner, saved)
            workers = saved["loader"]["num_workers"]
            if workers != loader.num_workers and type(loader.sampler).__name__ != "SeededSampler":
                reason = f"train_dataloader.num_workers was {workers}"
        if reason:
            warn(f"The resumed run will not equal an uninterrupted one: {reason}.")
        elif parts := brief(_custom_parts(runner)):
            warn(f"The resume is exact only if {parts} keep no state: a checkpoint has none of it.")
        self._ranks = []  # frees their gradients
        self._catch_up_on_validation(runner, in_epoch)

    def _restore_rank(self, runner: Runner, saved: Mapping[str, Any]) -> None:
        loop, loader = runner.train_loop, runner.train_dataloader
        if hasattr(loop, "dataloader_iterator"):
            loader.rewind()
            loop.dataloader_iterator = ResumedIterator(loop, loader)
        val_loader = getattr(runner.val_loop, "dataloader", None)
        if self._state.record.validations and getattr(val_loader, "persistent_workers", False):
            iter(val_loader)  # type: ignore[arg-type]  # starting them draws a random number
        set_generators(saved["generators"])
        if "cuda" in saved and torch.cuda.is_initialized():
            torch.cuda.set_rng_state(saved["cuda"])
        for name, grad in saved["grads"].items():
            parameter = self._state.network.get_parameter(name)
            parameter.grad = torch.empty_like(parameter).copy_(grad)

    def _catch_up_on_validation(self, runner: Runner, in_epoch: bool) -> None:
        loop, record = runner.train_loop, self._state.record
        for hook in (hook for hook in runner.hooks if isinstance(hook, EarlyStoppingHook)):
            for metrics in record.validations:  # its patience is in no checkpoint
                hook.after_val_epoch(runner, metrics)
        by_epoch = isinstance(loop, EpochBasedTrainLoop)
        now, last = (loop.epoch, loop.max_epochs) if by_epoch else (loop.iter, loop.max_iters)
        getattr(loop, "_decide_current_val_interval", lambda: None)()
        is_due = now >= max(1, getattr(loop, "val_begin", 1)) and not in_epoch
        is_due &= now % getattr(loop, "val_interval", 1) == 0 or now == last
        # A checkpoint is saved before the validation of its step.
        if is_due and not record.has_scored(loop.iter) and runner.val_loop is not None:
            runner.val_loop.run()
