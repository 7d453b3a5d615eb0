"""What validation records, and where `test` puts its scores."""

import shutil

import numpy as np
import pytest
from PIL import Image

from dau_seg import Segmenter

from ..helpers import TINY, cli, metrics


def test_a_run_records_the_curves_of_the_papers_figure(run, data):
    segmenter, losses = Segmenter(run), []
    for path in (data / "images/val").iterdir():
        labels = np.asarray(Image.open(data / "masks/val" / path.name))
        rows, columns = np.nonzero(labels != 255)
        losses += list(-np.log(segmenter.probabilities(path)[labels[rows, columns], rows, columns]))
    history = metrics(run)["history"]
    assert [step for step, _ in history["val_loss"]] == [20, 40]
    assert history["val_loss"][-1][1] == pytest.approx(np.mean(losses), rel=1e-3)
    assert history["pixel_accuracy"][-1] == [40, metrics(run)["aAcc"]]


def test_no_test_replaces_the_scores_of_another_or_of_the_run(run, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(run, copy := tmp_path / "run")
    for step, flags in (40, ()), (20, ()), (40, ()), (20, ("--work-dir", copy)):
        assert cli("test", TINY, copy / f"iter_{step}.pth", "--data-root", data, *flags) == 0
    tested = {folder.name: metrics(folder)["iter"] for folder in copy.glob("test_*")}
    assert tested == {"test_val": 40, "test_val_2": 20}
    assert metrics(copy) == metrics(run)
