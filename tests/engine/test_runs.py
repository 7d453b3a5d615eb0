"""Training, interrupted and resumed."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from mmengine.fileio import LocalBackend
from PIL import Image

from dau_seg.config import load_config
from dau_seg.config._flags import rescale_schedule
from dau_seg.datasets import FolderDataset

from ..helpers import REPOSITORY, TINY, cli, metrics, scene, score, train, write_pair


def weights(folder, step=40):
    return torch.load(folder / f"iter_{step}.pth", weights_only=True)["state_dict"]


def saved_steps(folder):
    return sorted(folder.glob("iter_*.pth"), key=lambda path: int(path.stem[5:]))


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def test_a_run_learns_and_logs(run):
    assert metrics(run)["mIoU"] > 60
    assert [step for step, _ in metrics(run)["history"]["score"]] == [20, 40]
    (log,) = run.glob("2*/*.log")
    assert "offset_moved/backbone.conv3.conv" in log.read_text()


def test_the_seed_decides_the_weights(run, data, tmp_path, capsys):
    assert train(data, tmp_path / "again", config=run / "config.py") == 0
    assert train(data, tmp_path / "other", "--seed", 1) == 0
    assert same(weights(tmp_path / "again"), weights(run))
    assert not same(weights(tmp_path / "other"), weights(run))
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("left", "open sky", "mIoU", "pixel accuracy"))
    assert "mmengine" not in shown


@pytest.mark.parametrize(("step", "workers"), [(10, 0), (20, 2), (40, 0)])
def test_a_resumed_run_ends_as_the_unbroken_one(step, workers, run, data, tmp_path, monkeypatch):
    (tmp_path / f"iter_{step}.pth").write_bytes((run / f"iter_{step}.pth").read_bytes())
    read, usual = [], FolderDataset.prepare_data
    monkeypatch.setattr(
        FolderDataset, "prepare_data", lambda s, key: read.append(s.split) or usual(s, key)
    )
    options = "--cfg-options", f"train_dataloader.num_workers={workers}"
    assert train(data, tmp_path, "--resume", *options) == 0
    assert same(weights(tmp_path), weights(run))
    assert metrics(tmp_path)["history"]["score"] == metrics(run)["history"]["score"]
    assert read.count("train") == (0 if workers else 2 * (40 - step))


@pytest.mark.parametrize(("rule", "pick"), [("greater", max), ("less", min)])
def test_the_best_checkpoint_is_that_of_the_whole_run(rule, pick, data, tmp_path):
    best = "default_hooks.checkpoint.save_best=mIoU", f"default_hooks.checkpoint.rule={rule}"
    options = "--resume", "--cfg-options", *best, "train_cfg.val_interval=5"
    assert train(data, tmp_path / "a", *options, "train_cfg.max_iters=10") == 0
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert train(data, moved, *options) == 0
    step, _ = pick(metrics(moved)["history"]["score"], key=lambda point: point[1])
    assert [path.name for path in moved.glob("best_*")] == [f"best_mIoU_iter_{step}.pth"]


def command(data, folder, *more):
    words = [REPOSITORY / "tools/train.py", TINY, "--data-root", data, "--work-dir", folder, *more]
    return list(map(str, words))


@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow), signal.SIGKILL]
)
def test_a_signal_loses_nothing(number, run, data, tmp_path):
    # A long schedule with the same rates, so that the signal cannot come too late.
    options = ["--cfg-options", "train_dataloader.num_workers=1", "train_cfg.max_iters=9999"]
    process = subprocess.Popen(
        [sys.executable, *command(data, tmp_path, *options)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        env=os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not saved_steps(tmp_path) and process.poll() is None:
        time.sleep(0.01)
    os.killpg(process.pid, number)
    try:
        output = process.communicate(timeout=60)[0]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number
        assert "--resume" in output
        assert f"step {saved_steps(tmp_path)[-1].stem.removeprefix('iter_')}," in output
    assert "Traceback" not in output
    assert train(data, tmp_path, "--resume") == 0
    assert same(weights(tmp_path), weights(run))


def test_an_earlier_run_is_neither_overwritten_nor_resumed_as_another(run, data, own_data, refused):
    before = (run / "config.py").read_text()
    refused(train(data, run), "earlier run", "--resume")
    refused(train(data, run, "--resume", "--seed", 5), "another seed")
    refused(train(data, run, "--resume", "--iters", 80), "another param_scheduler")
    write_pair(own_data, "train", "new", *scene(99))
    refused(train(own_data, run, "--resume", "--cfg-options", "log_level=INFO"), "other data")
    assert (run / "config.py").read_text() == before


def test_a_full_disk_leaves_the_last_checkpoint(data, tmp_path, monkeypatch, refused):
    usual = LocalBackend.put

    def put(self, content, path):
        usual(self, content[:100] if "iter_20" in path else content, path)
        if "iter_20" in path:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(LocalBackend, "put", put)
    status = train(data, tmp_path, "--cfg-options", "default_hooks.checkpoint.max_keep_ckpts=1")
    refused(status, "iter_20.pth", "No space")
    assert [path.name for path in tmp_path.glob("*iter_*")] == ["iter_10.pth"]
    assert weights(tmp_path, 10)


def test_a_loss_that_is_not_finite_stops_the_run(data, tmp_path, refused):
    explode = "param_scheduler.0.milestones=[12]", "param_scheduler.0.gamma=1e30"
    refused(
        train(data, tmp_path, "--cfg-options", *explode),
        "no longer finite at step 1",
        "iter_10.pth",
    )
    assert all(value.isfinite().all() for value in weights(tmp_path, 10).values())
    assert not (tmp_path / "metrics.json").exists()


def test_tiny_images_void_crops_class_weights_and_mixed_sizes(own_data, tmp_path):
    write_pair(own_data, "train", "speck", *scene(1, (3, 5)))
    write_pair(own_data, "val", "other speck", *scene(2, (3, 5)))
    for name in range(8):
        write_pair(own_data, "train", f"void {name}", scene(3)[0], scene(3)[1] | 255)
    options = "val_dataloader.batch_size=4", "model.decode_head.loss_decode.class_weight=[1,2,3]"
    assert train(own_data, tmp_path / "a", "--iters", 20, "--cfg-options", *options) == 0
    assert (
        score(own_data, tmp_path / "a/iter_20.pth", tmp_path / "b", "--out", tmp_path / "out") == 0
    )
    assert metrics(tmp_path / "a")["per_class_iou"] == metrics(tmp_path / "b")["per_class_iou"]
    assert Image.open(tmp_path / "out/other speck.png").size == (5, 3)


def test_amp_on_a_cpu_keeps_float32_offsets(run, data, tmp_path):
    assert train(data, tmp_path, "--amp") == 0
    assert weights(tmp_path)["backbone.conv3.conv.offset"].dtype == torch.float32
    assert not same(weights(tmp_path), weights(run))
    assert metrics(tmp_path)["mIoU"] > 60


@pytest.mark.parametrize(
    ("option", "warning"),
    [
        ("offset.decay_mult=1", "Weight decay"),
        ("offset.lr_mult=0.001", "too low"),
        ("offset.decay_mult=0", ""),
    ],
)
def test_offsets_that_cannot_learn_get_a_warning(option, warning, data, tmp_path, capsys):
    key = f"optim_wrapper.paramwise_cfg.custom_keys.{option}"
    assert train(data, tmp_path, "--iters", 1, "--cfg-options", key) == 0
    said = capsys.readouterr().err
    assert warning in said if warning else "warning" not in said


@pytest.mark.parametrize(
    ("option", "word"),
    [
        ("modle.backbone.dropout=0", "Did you mean model"),
        ("train_pipeline.0.x=1", "variable"),
        ("test_pipeline.0.x=1", "variable"),
        ("data_root=x", "--data-root"),
        ("model.backbone.dropuot=0", "dropuot"),
        ("model.backbone.conv_cfg.unit=4", "unit"),
        ("model.test_cfg.mdoe=slide", "changes nothing"),
        ("model.decode_head.num_classes=7", "3 classes"),
        ("train_cfg.max_iter=5", "max_iter"),
        ("train_dataloader.batchsize=4", "batchsize"),
        ("train_dataloader.dataset.splti=val", "splti"),
        ("optim_wrapper.optimizer.learning_rate=1", "learning_rate"),
        ("default_hooks.checkpoint.intervall=1", "changes nothing"),
        ("param_scheduler.3.gamma=1", "no entry"),
    ],
)
def test_an_option_that_changes_nothing_is_refused(option, word, data, tmp_path, refused):
    refused(train(data, tmp_path, "--cfg-options", option), word)


def test_options_that_only_resemble_another_are_taken():
    options = {
        "optim_wrapper.paramwise_cfg.bias_lr_mult": 2,
        "optim_wrapper.paramwise_cfg.dwconv_decay_mult": 0,
        "model.backbone.dilations.conv2": 2,
        "default_hooks.checkpoint.save_best": "mIoU",
        "find_unused_parameters": True,
    }
    assert load_config("camvid/alexnet_dau", options).model.backbone.dilations.conv2 == 2


def test_a_mistyped_config_gets_a_suggestion(refused):
    refused(cli("train", "configs/camvid/alexnet_dua.py"), "camvid/alexnet_dau")


def test_the_command_line_overrides_a_configs_dataset_options():
    cfg = load_config("custom/alexnet_dau", {"val_dataloader.dataset.data_root": "elsewhere"})
    roots = cfg.train_dataloader.dataset.data_root, cfg.val_dataloader.dataset.data_root
    assert roots == ("data/custom", "elsewhere")


def test_iters_scales_the_whole_schedule():
    cfg = load_config("cifar10/shallow_dau")
    rescale_schedule(cfg, 400)
    assert (cfg.train_cfg.max_iters, cfg.param_scheduler[0].milestones) == (400, [300])


def test_a_config_can_build_on_mmsegs(tmp_path):
    (tmp_path / "mine.py").write_text("_base_ = ['mmseg::_base_/models/fcn_r50-d8.py']")
    assert load_config(str(tmp_path / "mine.py")).model.backbone.depth == 50


def test_mmsegs_own_train_script_runs_our_layer(data, tmp_path):
    import mmseg

    cfg = load_config(str(TINY), {"train_cfg.max_iters": 10}, data)
    cfg.model.decode_head.num_classes = 3
    cfg.dump(tmp_path / "stock.py")
    script = os.path.join(os.path.dirname(mmseg.__file__), ".mim/tools/train.py")
    stock = [sys.executable, script, tmp_path / "stock.py", "--work-dir", tmp_path]
    subprocess.run(stock, check=True, capture_output=True)
    # Its checkpoint holds pickled log buffers, and still opens without unrestricted unpickling.
    assert (
        train(data, tmp_path / "ours", "--iters", 1, "--pretrained", tmp_path / "iter_10.pth") == 0
    )


@pytest.mark.slow
def test_two_processes(data, tmp_path):
    def torchrun(*words):
        launch = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
        launch += ["--local-addr", "127.0.0.1", "--nproc-per-node", "2"]
        environment = os.environ | {"PYTHONPATH": str(REPOSITORY), "CUDA_VISIBLE_DEVICES": ""}
        words = [*launch, *map(str, words), "--launcher", "pytorch"]
        done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr[-3000:]
        # A thread of gloo's that is left at exit aborts the rank, though only on a busy machine.
        folder = Path(words[words.index("--work-dir") + 1])
        for rank in (0, 1) if sys.platform == "linux" else ():
            assert "gloo" in (folder / f"threads_in_run_{rank}.txt").read_text()
            assert "gloo" not in (folder / f"threads_at_exit_{rank}.txt").read_text()

    whole, resumed = tmp_path / "whole", tmp_path / "resumed"
    config = TINY.with_name("tiny_two_ranks.py")
    arguments = REPOSITORY / "tools/train.py", config, "--data-root", data, "--work-dir"
    torchrun(*arguments, whole)
    assert same(*(torch.load(whole / f"rank_{rank}.pth") for rank in (0, 1)))
    resumed.mkdir()
    (whole / "iter_20.pth").rename(resumed / "iter_20.pth")
    torchrun(*arguments, resumed, "--resume")
    assert same(weights(resumed), weights(whole))

    checkpoint = whole / "iter_40.pth"
    torchrun(
        REPOSITORY / "tools/test.py",
        config,
        checkpoint,
        "--data-root",
        data,
        "--work-dir",
        tmp_path / "two",
    )
    assert score(data, checkpoint, tmp_path / "one") == 0
    scores = [
        (m["images"], m["per_class_iou"])
        for m in map(metrics, (tmp_path / "one", tmp_path / "two", whole))
    ]
    assert scores[0] == scores[1] == scores[2]
    assert scores[0][0] == 3
