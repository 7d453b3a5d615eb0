"""Scoring an image whose logits do not fit in memory."""

import numpy as np
import pytest
from mmseg.models import BaseSegmentor
from PIL import Image

from dau_seg.engine import _evaluation
from dau_seg.inference import _scores

from ..helpers import metrics, score

SLIDING = [f"model.test_cfg.{pair}" for pair in ("mode=slide", "crop_size=32,32", "stride=16,16")]


@pytest.mark.parametrize("flags", [(), ("--tta",), ("--cfg-options", *SLIDING)])
def test_it_is_scored_in_pieces_and_alike(flags, run, data, tmp_path, monkeypatch):
    def labels(name):
        folder = tmp_path / name
        assert score(data, run / "iter_40.pth", folder, "--out", folder / "out", *flags) == 0
        return np.stack([Image.open(path) for path in sorted(folder.glob("out/*"))])

    whole = labels("whole")
    for module in _evaluation, _scores:
        monkeypatch.setattr(module, "BAND_VALUES", 1000)
    monkeypatch.setattr(BaseSegmentor, "postprocess_result", None)  # which resizes all logits
    assert len(np.unique(whole)) > 1
    assert (labels("pieces") == whole).mean() > 0.995
    assert metrics(tmp_path / "pieces")["mIoU"] == pytest.approx(
        metrics(tmp_path / "whole")["mIoU"], abs=1
    )
