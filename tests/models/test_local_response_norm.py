"""The paper's configs normalise as AlexNet does, and earlier weights keep their own setting."""

import pytest
import torch
from torch import nn

from dau_seg.checkpoints import Checkpoint
from dau_seg.config import load_config
from dau_seg.models._alexnet import local_response_norm

from ..helpers import metrics, score, train


@pytest.mark.parametrize("name", ["voc2011_sbd/alexnet_dau", "imagenet/alexnet_dense"])
def test_the_papers_configs_normalise_as_alexnet_does_on_undivided_pixels(name):
    model = load_config(name).model
    deviation, activations = (
        torch.tensor(model.data_preprocessor.std).mean(),
        3 * torch.rand(1, 8, 4, 4),
    )
    expected = nn.LocalResponseNorm(5)(activations * deviation) / deviation
    assert (expected / activations).min() < 0.7
    actual = local_response_norm(activations, **model.backbone.lrn)
    torch.testing.assert_close(actual, expected, rtol=0.01, atol=0)


def test_weights_that_were_trained_with_the_default_keep_it(data, tmp_path):
    plain = "--cfg-options", "model.backbone.norm=LRN"
    strong = *plain, "model.backbone.lrn.alpha=500"
    assert train(data, tmp_path / "old", "--iters", 10, *plain) == 0
    assert score(data, tmp_path / "old", tmp_path / "test", *strong) == 0
    assert metrics(tmp_path / "test")["confusion"] == metrics(tmp_path / "old")["confusion"]
    assert (
        train(data, tmp_path / "new", "--iters", 1, "--pretrained", tmp_path / "old", *strong) == 0
    )
    assert "lrn" not in Checkpoint.open(tmp_path / "new").config["model"]["backbone"]
