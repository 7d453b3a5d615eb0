"""Which settings make another run: for a resume, and for ``compare``."""

import json
import shutil

import pytest
import torch

from dau_seg.analysis import group_runs
from dau_seg.config import Flags, load_config, resolve_training, training_flags
from dau_seg.errors import InputError

from ..helpers import TINY, metrics, train

OTHER_RUNS = {
    "custom_hooks": [dict(type="EMAHook")],
    "default_hooks.sampler_seed": dict(type="EMAHook"),
    "train_dataloader.dataset.indices": 3,
    "train_dataloader.sampler.balance": 0.5,
    "train_dataloader.drop_last": True,
    "randomness.deterministic": True,
    "auto_scale_lr": dict(enable=True, base_batch_size=16),
}
SAME_RUN = {
    "custom_hooks": [dict(type="EmptyCacheHook")],
    "default_hooks.checkpoint.interval": 7,
    "default_hooks.logger.interval": 7,
    "train_cfg.val_interval": 7,
    "train_dataloader.num_workers": 1,
    "train_dataloader.dataset.cache_megabytes": 1,
    "val_dataloader.batch_size": 2,
    "log_level": "DEBUG",
    "visualizer.alpha": 0.1,
}


def resolved(data, folder, options, resume=False):
    flags = Flags(data, options, folder, resume=resume)
    return resolve_training(training_flags(TINY, flags))


@pytest.mark.parametrize(("key", "value"), OTHER_RUNS.items())
def test_any_other_setting_makes_another_run(key, value, run, data, tmp_path):
    assert resolved(data, tmp_path, {key: value}).provenance.recipe != metrics(run)["recipe"]
    with pytest.raises(InputError, match=f"another {key}"):
        resolved(data, run, {key: value}, resume=True)


def test_what_only_watches_or_hastens_a_run_does_not(run, data, tmp_path):
    moved = shutil.copytree(data, tmp_path / "moved")
    assert resolved(moved, tmp_path, SAME_RUN).provenance.recipe == metrics(run)["recipe"]
    assert resolved(moved, run, SAME_RUN, resume=True).start.meta["iter"] == 40


def test_scores_on_other_validation_images_are_not_averaged(run, data, tmp_path):
    options = {"val_dataloader.dataset.indices": 2}
    assert resolved(data, tmp_path, options).provenance.recipe != metrics(run)["recipe"]


def test_runs_with_half_a_digest_are_grouped_by_their_checkpoints(data, tmp_path):
    folders = [tmp_path / name for name in ("new", "released", "released, with other batches")]
    for seed, folder in enumerate(folders):
        more = ["--cfg-options", "train_dataloader.drop_last=True"] if seed == 2 else []
        assert train(data, folder, "--iters", 1, "--seed", seed, *more) == 0
    for folder in folders[1:]:
        half, content = metrics(folder)["recipe"].split("-")[0], torch.load(folder / "iter_1.pth")
        content["meta"]["recipe"] = half
        torch.save(content, folder / "iter_1.pth")
        (folder / "metrics.json").write_text(json.dumps(metrics(folder) | dict(recipe=half)))
    groups = [[run.folder for run in group.runs] for group in group_runs(folders)]
    assert groups == [folders[:2], folders[2:]]


def test_a_part_that_the_file_defines_and_never_uses_does_not_count(run, data, tmp_path):
    (config := tmp_path / "a.py").write_text(f"_base_ = {str(TINY)!r}\nspare = dict(type='GN')")
    found = resolve_training(training_flags(config, Flags(data, None, tmp_path)))
    assert found.provenance.recipe == metrics(run)["recipe"]


def test_no_comment_decides_what_pretrained_means(run, tmp_path):
    base = "_base_ = 'mmseg::fcn/fcn_r18-d8_4xb2-80k_cityscapes-512x1024.py'"
    for comment in "", "# Written by `dau-seg convert`.":
        for name, is_kept in (str(run / "iter_40.pth"), True), ("open-mmlab://resnet18", False):
            (tmp_path / "a.py").write_text(f"{comment}\n{base}\npretrained = {name!r}")
            assert (load_config(tmp_path / "a.py").pretrained == name) == is_kept
