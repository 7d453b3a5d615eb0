"""Training, from a loaded config to ``metrics.json``."""

from collections.abc import Mapping
from pathlib import Path
from pprint import pformat
from typing import Any

from mmengine.config import Config

from .._console import say, warn
from ..datasets._check import digest
from ..errors import InputError, some
from ._checkpoint import Checkpoint, plain, saved_steps
from ._config import config_name, dataset_configs
from ._data import set_num_classes
from ._jobs import checked_datasets, prepare_folder, write_metrics
from ._pretrained import take_pretrained_init
from ._process import keep_freed_memory
from ._runner import Runner


def _recipe(config: Mapping[str, Any]) -> dict[str, Any]:
    """What must not change between the two halves of a run."""
    loader = config["train_dataloader"]
    recipe = {key: config.get(key) for key in ("model", "optim_wrapper", "param_scheduler")}
    pipelines = [dataset.get("pipeline") for dataset in dataset_configs(loader)]
    seed = config["randomness"]["seed"]
    return plain(recipe | dict(batch_size=loader.get("batch_size"), pipeline=pipelines, seed=seed))


def _checkpoint_to_resume(cfg: Config) -> Checkpoint | None:
    folder = Path(cfg.work_dir)
    earlier = saved_steps(folder)
    if not cfg.get("resume"):
        if earlier or (folder / "metrics.json").exists():
            raise InputError(
                f"{folder}: holds an earlier run. Continue it with --resume, choose another "
                "--work-dir, or delete the folder."
            )
        return None
    path = earlier[-1] if earlier else cfg.get("load_from")
    if path is None:
        say(f"{folder} has no checkpoint yet, so the run starts from its first step.")
        cfg.resume = False
        return None
    checkpoint = Checkpoint.open(path)
    before, now = _recipe(checkpoint.config), _recipe(cfg.to_dict())
    if changed := [
        key for key in now if now[key] != before[key] and (key, now[key]) != ("seed", None)
    ]:
        raise InputError(
            f"{path}: was trained with another {some(changed)}. Resume with the same flags "
            f"(--iters, --seed, --cfg-options), or give {folder / 'config.py'} as the config."
        )
    cfg.randomness.seed = checkpoint.meta["seed"]
    say(f"Resuming from {path}.")
    return checkpoint


def _checkpoint_to_start_from(cfg: Config) -> Checkpoint | None:
    if cfg.get("load_from") and cfg.get("pretrained"):
        raise InputError("Both load_from and --pretrained name starting weights. Keep one.")
    path = cfg.get("load_from") or cfg.get("pretrained")
    if path is None:
        if cfg.get("expects_pretrained"):
            warn(
                f"This recipe expects to start from {cfg.expects_pretrained}, given with "
                "--pretrained FILE. It now trains from random weights, and will score far lower."
            )
        return None
    if "://" in path:
        raise InputError(
            f"The config starts from {path}. Download that file and give it with --pretrained, "
            "or remove it from the config to train from random weights."
        )
    return Checkpoint.open(path)


def train(cfg: Config) -> dict[str, Any] | None:
    """Train, and return the last validation's metrics."""
    keep_freed_memory()
    loaders = ["train_dataloader"] + ["val_dataloader"] * bool(cfg.get("val_dataloader"))
    datasets, report = checked_datasets(cfg, *loaders)
    set_num_classes(cfg.model, len(datasets["train_dataloader"].metainfo["classes"]))
    named_in_model = take_pretrained_init(cfg.model)
    cfg.pretrained = cfg.get("pretrained") or (None if cfg.get("load_from") else named_in_model)
    cfg.setdefault("randomness", {})
    cfg.randomness.setdefault("seed", None)
    recipe = _recipe(cfg.to_dict()) | dict(seed=None, steps=cfg.train_cfg.max_iters)
    start = _checkpoint_to_resume(cfg) or _checkpoint_to_start_from(cfg)
    trained_on = report.splits.get(getattr(datasets["train_dataloader"], "split", ""))
    provenance = dict(train_data=trained_on and trained_on.fingerprint)
    if cfg.get("resume") and start:
        if start.meta["train_data"] != provenance["train_data"]:
            raise InputError(
                f"{start.path}: was trained on other data, so this would be another run. "
                "Restore the data, or start from that file with --pretrained."
            )
        provenance["recipe"] = start.meta["recipe"]
    else:
        origin = start and start.fingerprint(), cfg.get("pretrained_parts")
        provenance["recipe"] = digest(pformat((recipe, *origin)))
    prepare_folder(Path(cfg.work_dir))

    runner = Runner.create(cfg, datasets, start)
    runner.provenance = provenance
    del start
    count = sum(p.numel() for p in runner.network.parameters())
    say(f"Training {config_name(cfg)}: {count:,} parameters, {len(datasets[loaders[0]])} images.")
    say(f"The log is in {Path(cfg.work_dir, runner.timestamp)}.")
    runner.train()
    if not runner.train_loop.metrics:
        return None
    meta = runner.provenance | dict(seed=runner.seed, iter=runner.iter, history=runner.history)
    checkpoint = runner.folder / f"iter_{runner.iter}.pth"
    return write_metrics(runner, runner.train_loop.metrics, report, checkpoint, meta)
