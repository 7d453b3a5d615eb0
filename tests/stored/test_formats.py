"""Files as each release wrote them. These stay as they are; a new format gets a new folder.

A checkpoint is kept as text, and its weights are drawn from fixed seeds. `logits.txt` has what the
release that wrote it computed from those weights.
"""

from pathlib import Path

import numpy as np
import pytest

from dau_seg.inference import load_model, predict

from ..helpers import cli, metrics, scene, score, train
from .reading import logits, write_checkpoint


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format_*")), ids=lambda p: p.name)
def stored(request, tmp_path):
    write_checkpoint(request.param, tmp_path / "iter_2.pth")
    return request.param


def test_a_stored_checkpoint_gives_its_releases_logits(stored, tmp_path):
    model, expected = load_model(tmp_path / "iter_2.pth"), np.loadtxt(stored / "logits.txt")
    assert np.abs(logits(model).numpy() - expected.flatten()).max() < 1e-4
    offset = model.backbone.conv2.conv.offset
    offset.data = offset.data.flip(-1)  # another convention would show
    assert np.abs(logits(model).numpy() - expected.flatten()).max() > 1e-2


def test_a_stored_run_opens_whole(stored, data, tmp_path, capsys):
    checkpoint, config = tmp_path / "iter_2.pth", stored / "config.py"
    assert predict(checkpoint, scene(0)[0]).shape == (40, 56)
    assert score(data, checkpoint, tmp_path / "scored", config=config) == 0
    assert train(data, tmp_path, "--resume", config=config) == 0
    assert metrics(tmp_path)["history"]["loss"][:2] == metrics(stored)["history"]["loss"][:2]
    assert cli("compare", stored) == 0
    assert f"{metrics(stored)['mIoU']:.2f}" in capsys.readouterr().out
