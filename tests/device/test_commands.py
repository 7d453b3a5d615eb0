"""The commands on `--device`. `make gpu` runs them on a GPU."""

import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from dau_seg import Segmenter

from ..helpers import REPOSITORY, TINY, cli, metrics, scene, score, train

pytestmark = pytest.mark.slow
WIDE = "model.backbone.channels=[64,64,64,64,64,64,64]", "model.decode_head.in_channels=64"


@pytest.mark.parametrize("flags", [[], ["--amp"]], ids=["float32", "amp"])
@pytest.mark.parametrize("kind", ["AutoDAU", "DAU"])
def test_a_short_run_learns_resumes_and_scores(kind, flags, data, device, tmp_path):
    options = "--device", device, "--cfg-options", f"model.backbone.conv_cfg.type={kind}", *WIDE
    assert train(data, tmp_path, *flags, *options) == 0
    assert metrics(tmp_path)["mIoU"] > 60
    (tmp_path / "iter_40.pth").unlink()
    assert train(data, tmp_path, "--resume", *flags, *options) == 0
    assert score(data, tmp_path / "iter_40.pth", tmp_path / "test", *options) == 0
    assert metrics(tmp_path / "test")["mIoU"] == pytest.approx(metrics(tmp_path)["mIoU"], abs=0.5)
    assert metrics(tmp_path)["mIoU"] > 60


def test_one_process_of_a_group_with_a_teacher(data, run, device, tmp_path):
    (more := tmp_path / "more").mkdir()
    for seed in range(20, 30):
        Image.fromarray(scene(seed)[0]).save(more / f"{seed}.png")
    words = "--standalone", "tools/train.py", TINY, "--launcher", "pytorch", "--device", device.type
    words += "--data-root", data, "--work-dir", tmp_path / "run", "--iters", 40
    words += "--teacher", run / "iter_40.pth", "--unlabelled", more
    launcher = [sys.executable, "-m", "torch.distributed.run"]
    subprocess.run([*launcher, *map(str, words)], cwd=REPOSITORY, check=True, timeout=300)
    result = metrics(tmp_path / "run")
    assert result["teacher"]["mIoU"] == pytest.approx(metrics(run)["mIoU"], abs=0.5)
    assert result["mIoU"] > 60


def test_prediction_agrees_with_the_cpu(data, run, device, tmp_path):
    flags = "--out", tmp_path, "--device", device, "--batch-size", 2
    assert cli("predict", run / "iter_40.pth", data / "images/val", *flags) == 0
    on_cpu = Segmenter(run / "iter_40.pth", device="cpu")
    for path in (data / "images/val").iterdir():
        assert (np.array(Image.open(tmp_path / "masks" / path.name)) == on_cpu(path)).mean() > 0.99
