"""Training, from a loaded config to ``metrics.json``."""

from contextlib import nullcontext
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.dist import broadcast_object_list, is_main_process

from ..._console import clear_progress, say, warn
from ..._device import Device, choose_device
from ..._entries import type_name
from ...errors import some
from ...io import locked_folder, remove_abandoned_partials, write_text
from ...models.internal import describe_swap
from ...ops.internal import dau_layers
from ...optim import has_bfloat16
from ..configs import AMP_WRAPPER, STORED_AMP_WRAPPER, config_name, resolve_training
from ..weights import config_text
from ._process import keep_freed_memory
from ._results import prepare_folder, write_metrics
from ._runner import Runner, build_runner
from ._state import RunState
from ._stopping import signal_handlers_restored
from ._teaching import add_times, taught_dataset

_LEAST_FILTERS_FOR_A_GPU = 256  # see docs/cuda.md


def _dump_config(state: RunState) -> None:
    stored = state.config
    stored.merge_from_dict(dict(resume=False, launcher="none"))
    imports = (stored.get("custom_imports") or {}).get("imports") or []
    imports = [imports] if isinstance(imports, str) else list(imports)
    if "dau_seg.engine" not in imports:  # so that mmseg's own tools run the file too
        stored.custom_imports = dict(
            stored.get("custom_imports") or {}, imports=[*imports, "dau_seg.engine"]
        )
    if not is_main_process():
        return
    formatted, source = deepcopy(stored), Path(stored.filename)
    object.__setattr__(formatted, "_format_python_code", True)
    text = config_text(formatted)
    write_text(state.folder / "config.py", text)
    twin = state.folder / source.with_suffix(".py").name  # under mmengine's name for it
    if twin.resolve() != source.resolve():
        write_text(twin, text)


def _advise_on_speed(state: RunState) -> None:
    kind, device = type_name(state.config.get("optim_wrapper")), state.device
    is_mixed = kind in (AMP_WRAPPER, STORED_AMP_WRAPPER, "AmpOptimWrapper")
    if is_mixed and device.type == "cpu" and not has_bfloat16(device):
        warn("This CPU has no bfloat16 instructions, so --amp makes training many times slower.")
    elif kind == "OptimWrapper" and has_bfloat16(device):
        where = "CPU" if device.type == "cpu" else "GPU"
        say(f"This {where} has bfloat16 instructions, so --amp would train a wide network faster.")
    layers = dau_layers(state.network).items()
    narrow = [name for name, layer in layers if layer.out_channels < _LEAST_FILTERS_FOR_A_GPU]
    if narrow and device.type != "cpu" and state.provenance.inferred.get("auto_swap"):
        say(
            f"Expect {some(narrow, 3)} to save time on a CPU alone, with under "
            f"{_LEAST_FILTERS_FOR_A_GPU} filters. `dau-seg profile` times each part on this device."
        )


def prepare_run(cfg: Config, device: Device = None) -> Runner:
    """Resolve the config, check everything, and build the runner."""
    keep_freed_memory()
    resolved = resolve_training(cfg)
    prepare_folder(Path(cfg.work_dir), resolved.data.ours)
    runner = build_runner(resolved, choose_device(device))
    if teaching := resolved.teaching:
        runner.run_state.teaching = teaching
        runner.wrap_training_set(partial(taught_dataset, runner.run_state, teaching))
    return runner


def _finish(runner: Runner) -> Path | None:
    """Make sure that the last step is scored, and return its checkpoint."""
    loop, record = runner.train_loop, runner.run_state.record
    runner.progress.read(runner)
    reached = loop.epoch if hasattr(loop, "run_epoch") else loop.iter
    is_scored = record.has_scored(runner.iter) and record.scores
    if runner.val_loop is not None and not is_scored and reached >= getattr(loop, "val_begin", 0):
        runner.val_loop.run()
    saved = [runner.run_state.checkpoint_of(runner.iter)]
    broadcast_object_list(saved)
    return saved[0] or (runner.saving.save_now(runner, runner.iter) if record.scores else None)


def run_training(cfg: Config, device: Device) -> dict[str, Any]:
    """Train, and return the last validation's metrics; none if there was no validation."""
    folder = Path(cfg.work_dir)
    with locked_folder(folder) if is_main_process() else nullcontext():
        remove_abandoned_partials(folder)
        return _train(prepare_run(cfg, device), config_name(cfg))


def _train(runner: Runner, name: str) -> dict[str, Any]:
    state = runner.run_state
    _dump_config(state)
    count = sum(p.numel() for p in state.network.parameters())
    images = len(state.data.datasets["train_dataloader"])
    unlabelled = state.teaching.unlabelled if state.teaching else ()
    more = f" and {len(unlabelled)} model-labelled ones" if unlabelled else ""
    say(f"Training {name}: {count:,} parameters, {images} images{more}.")
    if swapped := describe_swap(state.network, is_by_name="dau_swap" in runner.cfg.model):
        say(swapped)
    _advise_on_speed(state)
    say(f"The log is in {state.folder / runner.timestamp}.")
    try:
        with signal_handlers_restored():
            runner.train()
            checkpoint = _finish(runner)
    finally:
        clear_progress()
        for loader in state.loaders:
            loader.stop_workers()
    if checkpoint is None or not state.record.scores:
        return {}
    if state.teaching:
        add_times(state, state.teaching, checkpoint)
    meta = dict(seed=runner.seed, iter=runner.iter, history=state.record.history)
    return write_metrics(state, "val_dataloader", checkpoint, state.provenance.as_meta() | meta)
