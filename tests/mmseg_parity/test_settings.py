"""Stock settings give under our commands what they give under plain mmengine."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from dau_seg.inference import predict

from ..helpers import cli
from .stock import HEAD, ours, plain_runner, state, stored_metrics, theirs, write

SAVING, LOADER = "default_hooks.checkpoint", "train_dataloader"
EPOCHS = {
    "train_cfg": dict(type="EpochBasedTrainLoop", max_epochs=3),
    f"{LOADER}.sampler": dict(type="DefaultSampler"),
    SAVING: dict(type="CheckpointHook", interval=1),
    "log_processor": {},
}
WORKERS = {f"{LOADER}.num_workers": 2, f"{LOADER}.persistent_workers": True}


def scheduler(kind, **settings):
    return {"param_scheduler": [dict(type=kind, by_epoch=False) | settings]}


def hook(kind, **settings):
    return {"custom_hooks": lambda hooks: [*hooks, dict(type=kind, **settings)]}


SETTINGS = {
    "as it is": {},
    "loop without a type": {"train_cfg": dict(by_epoch=False, max_iters=3, val_interval=2)},
    "epochs": EPOCHS | scheduler("MultiStepLR", milestones=[1], by_epoch=True),
    "epochs with workers": EPOCHS | WORKERS,
    "epochs, saved by steps": EPOCHS | {SAVING: dict(type="CheckpointHook", interval=1, by_epoch=False)},
    "batches an epoch": EPOCHS | {f"{LOADER}.num_batch_per_epoch": 2},
    "val_begin and dynamic intervals": {"train_cfg.val_begin": 3, "train_cfg.dynamic_intervals": [(4, 1)]},
    "no validation": dict.fromkeys(["val_cfg", "val_dataloader", "val_evaluator"]),
    "finite sampler": {f"{LOADER}.sampler": dict(type="DefaultSampler"), f"{LOADER}.drop_last": True, "train_cfg.max_iters": 4},
    "own sampler": EPOCHS | {f"{LOADER}.sampler": dict(type="Shuffler")},
    "batch sampler": {f"{LOADER}.batch_sampler": dict(type="torch.utils.data.BatchSampler", drop_last=True)},
    "workers": WORKERS | {"val_dataloader.num_workers": 1, "val_dataloader.persistent_workers": True},
    "worker_init_fn": WORKERS | {f"{LOADER}.worker_init_fn": dict(type="tests.mmseg_parity.stock.reseed", base=7)},
    "repeated dataset": {f"{LOADER}.dataset": lambda d: dict(type="RepeatDataset", times=2, dataset=d)},
    "joined datasets": {"val_dataloader.dataset": lambda d: dict(type="ConcatDataset", datasets=[d, d])},
    "dice and F-score": {"val_evaluator.iou_metrics": ["mDice", "mFscore"], "val_evaluator.beta": 2, f"{SAVING}.save_best": "mDice"},
    "two metrics": {"val_evaluator": [dict(type="IoUMetric", prefix="a", nan_to_num=0), dict(type="IoUMetric", prefix="b", ignore_index=0)]},
    "evaluator with a type": {"val_evaluator": dict(metrics=[dict(type="IoUMetric", output_dir="out")])},
    "own loop and hook": {"val_cfg": dict(type="LoudValLoop"), f"{SAVING}.type": "SigningCheckpointHook"},
    "one cycle": scheduler("OneCycleLR", eta_max=0.01, total_steps=6),
    "plateau": {"param_scheduler": dict(type="ReduceOnPlateauLR", monitor="mIoU", rule="greater", patience=0, threshold=9)} | EPOCHS,
    "momentum schedule": scheduler("CosineAnnealingMomentum", T_max=6, eta_min=0.5),
    "summed gradients": {"optim_wrapper.accumulative_counts": 4, "optim_wrapper.clip_grad": dict(max_norm=0.5), f"{SAVING}.interval": 3},
    "scaled rate": {"auto_scale_lr": dict(enable=True, base_batch_size=8), "optim_wrapper.paramwise_cfg": dict(custom_keys=dict(head=dict(lr_mult=3)))},
    "files elsewhere": {f"{SAVING}.out_dir": "disk", f"{SAVING}.filename_tmpl": "m_{}.pth", f"{SAVING}.max_keep_ckpts": 2},
    "two bests, published": {f"{SAVING}.save_best": ["mIoU", "aAcc"], f"{SAVING}.published_keys": ["meta", "state_dict"], f"{SAVING}.save_begin": 3},
    "second checkpoint hook": hook("CheckpointHook", by_epoch=False, interval=3, save_optimizer=False),
    "early stop": hook("EarlyStoppingHook", monitor="mIoU", patience=1, min_delta=99),
    "moving average": hook("EMAHook", momentum=0.3),
    "pictures": {
        "visualizer": dict(type="SegLocalVisualizer", vis_backends=[dict(type="LocalVisBackend")]),
        "default_hooks.visualization": dict(type="SegVisualizationHook", draw=True, interval=3),
    },
    "head with its own count": {"model.auxiliary_head": HEAD | dict(num_classes=5)},
    "recomputed and folded": {"activation_checkpointing": ["backbone.layer2"], "efficient_conv_bn_eval": ["backbone"]},
    "no default hooks": {"default_hooks.logger": None, "default_hooks.timer": None, "runner_type": "Runner"},
}  # fmt: skip
RESUMED = {
    "as it is": "iter_2",
    "epochs": "epoch_1",
    "epochs with workers": "epoch_2",
    "epochs, saved by steps": "iter_4",
    "finite sampler": "iter_2",
    "own sampler": "epoch_1",
    "workers": "iter_4",
    "one cycle": "iter_2",
    "plateau": "epoch_2",
    "summed gradients": "iter_3",
    "early stop": "iter_2",
    "moving average": "iter_4",
}


IN_CI = {"as it is", "epochs with workers", "mid-epoch with workers", "batch sampler", "one cycle"}
IN_CI |= {"own loop and hook", "summed gradients", "moving average", "two metrics", "early stop"}


def mostly_slow(names):
    return [pytest.param(name, marks=() if name in IN_CI else pytest.mark.slow) for name in names]


def files(folder):
    """By name, less the times, the hashes, and the two files that only we write."""
    paths = [path for path in Path(folder).rglob("*") if path.is_file()]
    names = {
        re.sub(r"\d{8}_\d{6}|(?<=-)\w{8}(?=\.pth)", "", str(p.relative_to(folder))): p
        for p in paths
    }
    return {
        name: path
        for name, path in names.items()
        if name not in ("run/config.py", "run/metrics.json")
    }


@pytest.mark.parametrize("name", mostly_slow(SETTINGS))
def test_weights_rates_metrics_and_files_are_mmengines(name, config, tmp_path, monkeypatch):
    seen = []
    for run in ours, theirs:
        (tmp_path / run.__name__).mkdir()
        monkeypatch.chdir(tmp_path / run.__name__)
        seen.append(run(config(SETTINGS[name]), "run"))
    assert seen[0] == seen[1]
    our_files, their_files = files(tmp_path / "ours"), files(tmp_path / "theirs")
    assert our_files.keys() == their_files.keys()
    for file in filter(lambda file: file.endswith(".pth"), their_files):
        content = torch.load(our_files[file], weights_only=True)
        assert content.keys() >= torch.load(their_files[file], weights_only=False).keys()
        torch.testing.assert_close(content["state_dict"], state(their_files[file]), rtol=0, atol=0)
    if validations := [event for event in seen[1] if event[0] == "val"]:
        stored, (_, step, scores) = stored_metrics(tmp_path / "ours/run"), validations[-1]
        assert {key: stored[key] for key in scores} == pytest.approx(scores, abs=0.006)
        assert torch.load(tmp_path / "ours/run" / stored["checkpoint"])["meta"]["iter"] == step


@pytest.mark.parametrize("name", mostly_slow([*RESUMED, "mid-epoch with workers"]))
def test_a_resume_is_exact(name, config, capsys):
    changes = (
        SETTINGS.get(name) or {}
        if name in SETTINGS
        else SETTINGS["epochs, saved by steps"] | WORKERS
    )
    whole, start = ours(config(changes), "whole"), RESUMED.get(name, "iter_1")
    Path("resumed").mkdir()
    shutil.copy(f"whole/{start}.pth", "resumed")
    rest = ours(config(changes), "resumed", "--resume")[1:]
    assert rest == whole[-len(rest) :]
    first, second = stored_metrics("whole"), stored_metrics("resumed")
    assert first["history"]["score"] == second["history"]["score"]
    final = [state(f"{folder}/{first['checkpoint']}") for folder in ("whole", "resumed")]
    torch.testing.assert_close(*final, rtol=0, atol=0)
    assert ("Shuffler" in capsys.readouterr().err) == (name == "own sampler")


def test_resume_takes_the_named_checkpoint_but_not_the_one_that_a_run_began_from(config, capsys):
    ours(config(), "a")
    assert ours(config({"load_from": "a/iter_2.pth"}), "a", "--resume")[2][:2] == ("step", 2)
    tuning = config({"load_from": "a/iter_6.pth"})
    ours(tuning, "b")
    Path("b/iter_6.pth").unlink()
    assert ours(tuning, "b", "--resume")[2][:2] == ("step", 4)


def test_a_run_of_mmengines_can_be_resumed(config, capsys):
    settings = config(SETTINGS["one cycle"])
    steps = [event for event in theirs(settings, "run") if event[0] == "step"]
    Path("run/iter_6.pth").unlink()
    assert [event for event in ours(settings, "run", "--resume") if event[0] == "step"][-1][
        3
    ] == steps[-1][3]
    assert "holds no random state" in capsys.readouterr().err


@pytest.mark.parametrize(
    "changes", [SETTINGS["early stop"] | {f"{SAVING}.interval": 99}, {SAVING: None}]
)
def test_a_run_leaves_the_checkpoint_that_it_scored(changes, config):
    ours(config(changes), "run")
    stored = stored_metrics("run")
    assert cli("test", "c.py", f"run/{stored['checkpoint']}", "--work-dir", "test") == 0
    assert stored_metrics("test")["mIoU"] == stored["mIoU"]


@pytest.mark.parametrize(
    ("key", "part"),
    [
        (f"{LOADER}.sampler", "train_dataloader"),
        (f"{LOADER}.worker_init_fn", "train_dataloader"),
        ("val_cfg", "val_cfg"),
        ("val_evaluator", "val_evaluator"),
        (SAVING, "NoSuchPart"),
    ],
)
def test_a_part_that_does_not_exist_stops_the_run(key, part, config, refused):
    refused(cli("train", write(config({key: dict(type="NoSuchPart")})), "--work-dir", "run"), part)
    assert not list(Path("run").glob("*.pth"))


def test_written_labels_are_mmsegs_also_without_masks(config):
    shifted = {
        f"{stage}_dataloader.dataset.reduce_zero_label": True for stage in ("train", "val", "test")
    }
    ours(config(shifted), "run")
    unlabelled = {
        "test_dataloader.dataset.data_prefix": dict(img_path="img"),
        "test_dataloader.dataset.pipeline": lambda steps: [steps[0], steps[2]],
        "test_evaluator": dict(type="IoUMetric", format_only=True, output_dir="submission"),
    }
    path = write(config(shifted | unlabelled))
    assert cli("test", path, "run/iter_6.pth", "--work-dir", "test", "--out", "out") == 0
    plain_runner(
        path, "plain", load_from="run/iter_6.pth", **{"test_evaluator.output_dir": "theirs"}
    ).test()
    for folder in "out", "submission":
        np.testing.assert_array_equal(Image.open(f"{folder}/0.png"), Image.open("theirs/0.png"))


def test_a_pure_python_config(config, stock_data):
    expected = ours(config(), "usual")
    Path("new.py").write_text(
        "from mmengine.config import read_base\n"
        "from mmengine.hooks import CheckpointHook\n"
        "from mmengine.runner import IterBasedTrainLoop\n"
        "from mmseg.datasets import PackSegInputs\n"
        "from mmseg.models import EncoderDecoder, ResNet\n"
        "from torch.optim import SGD\n"
        "with read_base():\n    from .c import *\n"
        "model['type'] = EncoderDecoder\nmodel['backbone']['type'] = ResNet\n"
        "optim_wrapper['optimizer']['type'] = SGD\ntrain_cfg['type'] = IterBasedTrainLoop\n"
        "default_hooks['checkpoint']['type'] = CheckpointHook\n"
        "test_dataloader['dataset']['pipeline'][-1]['type'] = PackSegInputs\n"
    )
    assert (
        cli("train", "new.py", "--work-dir", "new", "--cfg-options", "train_cfg.val_begin=1") == 0
    )
    Path("new/iter_6.pth").unlink()
    assert cli("train", "new/config.py", "--resume") == 0
    torch.testing.assert_close(state("new/iter_6.pth"), state("usual/iter_6.pth"), rtol=0, atol=0)
    assert stored_metrics("new")["mIoU"] == pytest.approx(expected[-1][2]["mIoU"], abs=0.006)
    assert predict("new/iter_6.pth", stock_data / "img/0.jpg").shape == (32, 32)


def test_options_for_keys_that_the_config_lacks(config):
    options = (
        "activation_checkpointing=[backbone.layer1]",
        f"{SAVING}.published_keys=[meta,state_dict]",
    )
    ours(
        config(),
        "run",
        "--cfg-options",
        *options,
        f"{SAVING}.save_best=auto",
        "env_cfg.resource_limit=2048",
    )
    assert len(list(Path("run").glob("*-*.pth"))) == 2
