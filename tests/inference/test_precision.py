"""bfloat16 on a CPU."""

import numpy as np
import pytest
import torch

from dau_seg import Segmenter
from dau_seg.engine import _api
from dau_seg.errors import InputError
from dau_seg.inference import _network

from ..helpers import scene, train


@pytest.mark.parametrize("has_instructions", [True, False])
def test_bfloat16_is_used_where_the_cpu_has_it(has_instructions, run, monkeypatch, capsys):
    monkeypatch.setattr(_network, "cpu_has_bfloat16", lambda: has_instructions)
    exact, quick = (Segmenter(run / "iter_40.pth", precision=p) for p in ("float32", "bfloat16"))
    seen, image = [], scene(1)[0]
    backbone = quick.network.model.backbone
    backbone.register_forward_hook(lambda _, inputs, maps: seen.append(maps[-1].dtype))
    assert np.abs(quick.probabilities(image) - exact.probabilities(image)).mean() < 0.02
    assert seen == [torch.bfloat16 if has_instructions else torch.float32]
    assert ("no bfloat16" in capsys.readouterr().err) != has_instructions
    with pytest.raises(InputError, match="for a GPU"):
        Segmenter(run / "iter_40.pth", precision="float16")


@pytest.mark.parametrize("has_instructions", [True, False])
def test_train_says_when_amp_would_pay(has_instructions, data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_api, "has_bfloat16", lambda device: has_instructions)
    assert train(data, tmp_path, "--iters", 1) == 0
    assert ("--amp" in capsys.readouterr().out) == has_instructions
