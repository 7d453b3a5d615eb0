"""transformers' backbones, and the segmenter on their frozen features. No test needs a network."""

import json
import shutil

import numpy as np
import pytest
import torch
from huggingface_hub import constants
from mmseg.structures import SegDataSample
from transformers import Dinov2Config, Dinov2Model, ResNetConfig, ResNetForImageClassification

from dau_seg import evaluate
from dau_seg.engine import load_model, predict
from dau_seg.engine.configs import load_config
from dau_seg.errors import InputError
from dau_seg.models import HubBackbone
from dau_seg.models._feature_store import FeatureStore
from dau_seg.models._frozen_features import PlacedMaps, _cell_pixels
from dau_seg.models.internal import build_model
from dau_seg.transforms._patches import RandomPatch

from ..helpers import cli, metrics, train

SMALL = {
    "model.backbone.out_indices": [1, 2],
    "model.decode_head.feature_channels": 32,
    "model.decode_head.hidden_channels": 16,
    "fit_to_data.batch_size": 2,
}
OPTIONS = "--cfg-options", *(f"{key}={value}".replace(" ", "") for key, value in SMALL.items())


@pytest.fixture(scope="module")
def dinov2(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dinov2")
    config = Dinov2Config(hidden_size=16, num_hidden_layers=2, num_attention_heads=2, image_size=56)
    Dinov2Model(config).save_pretrained(folder)
    return folder


@pytest.fixture
def hub(tmp_path, monkeypatch, dinov2):
    """An offline cache that holds the tiny model as someone/tiny."""
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    model, commit = tmp_path / "hub/models--someone--tiny", "a" * 40
    shutil.copytree(dinov2, model / "snapshots" / commit)
    (model / "refs").mkdir()
    (model / "refs/main").write_text(commit)
    return tmp_path / "hub"


def test_a_classifiers_folder_gives_its_features(tmp_path):
    config = ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1])
    classifier, image = ResNetForImageClassification(config).eval(), torch.randn(1, 3, 33, 47)
    classifier.save_pretrained(tmp_path)
    backbone = HubBackbone(str(tmp_path), out_indices=(1, 2))
    backbone.init_weights()
    expected = classifier(image, output_hidden_states=True).hidden_states[1:]
    torch.testing.assert_close(backbone.eval()(image), expected)


def test_a_run_by_name_resumes_and_then_needs_no_network(hub, dinov2, data, tmp_path, monkeypatch):
    passes, forward = [], HubBackbone.forward
    monkeypatch.setattr(HubBackbone, "forward", lambda *a: passes.append(1) or forward(*a))
    flags = "--pretrained", "someone/tiny", *OPTIONS, "train_cfg.max_iters=6"
    flags += "default_hooks.checkpoint.interval=3", "train_cfg.val_interval=3"
    run = tmp_path / "run"
    assert train(data, run, *flags, config="custom/dinov2_dau") == 0
    assert len(passes) == 5 + 3  # each image once, over two validations
    shutil.rmtree(hub)
    model, original = load_model(run / "iter_6.pth"), Dinov2Model.from_pretrained(dinov2)
    torch.testing.assert_close(
        model.backbone.model.encoder.state_dict(), original.encoder.state_dict()
    )
    assert evaluate(run / "iter_6.pth")["confusion"] == metrics(run)["confusion"]
    assert predict(run / "iter_6.pth", data / "images/val/scene 5.png").shape == (40, 56)
    assert cli("export", run / "iter_6.pth") == 0
    (run / "iter_6.pth").unlink()
    assert train(data, run, "--resume", *flags, config="custom/dinov2_dau") == 0
    torch.testing.assert_close(
        load_model(run / "iter_6.pth").state_dict(), model.state_dict(), rtol=0, atol=0
    )


def test_without_a_network_or_a_cache_the_files_are_named(hub, data, tmp_path, refused):
    status = train(data, tmp_path / "run", config="custom/dinov2_dau")
    refused(
        status, "huggingface.co/facebook/dinov2-small", "model.safetensors", "--pretrained FOLDER"
    )


def test_an_architecture_names_no_code_to_run(dinov2):
    architecture = json.loads((dinov2 / "config.json").read_text())
    planted = dict(auto_map=dict(AutoBackbone="a/b--c.D"), _attn_implementation="someone/kernel")
    config = HubBackbone(architecture=architecture | planted).model.config
    assert config._attn_implementation in ("sdpa", "eager")
    with pytest.raises(InputError, match="no backbone of type"):
        HubBackbone(architecture=dict(model_type="timm_backbone"))


@pytest.mark.parametrize("seed", range(4))
def test_stored_features_follow_a_patchs_turn_and_zoom(seed, dinov2):
    np.random.seed(seed)
    options = SMALL | {"model.backbone.pretrained": str(dinov2)}
    model = build_model(load_config("camvid/dinov2_dilated", options).model)
    model._features = lambda image: torch.nn.functional.avg_pool2d(image, 4)
    rows, columns = np.mgrid[:120, :200]
    image = np.dstack([rows, columns, rows]).astype(np.uint8)
    cut = RandomPatch((32, 48), turn=True, light=0, keep_source=True)
    patch = cut(dict(img=image, gt_seg_map=image[..., 0] * 0, seg_fields=["gt_seg_map"]))
    expected = model.data_preprocessor(dict(inputs=[torch.tensor(patch["img"]).movedim(2, 0)]))[
        "inputs"
    ]
    cells, placement = model._under_patch(SegDataSample(metainfo=patch), (32, 48))
    found = PlacedMaps([cells], [placement]).sample(_cell_pixels(expected, 1))
    assert cells[0, 0].numel() < 30 * 50 / 2
    inner = ..., slice(3, -3), slice(3, -3)
    torch.testing.assert_close(found[inner], expected[inner], atol=0.6 / 57, rtol=0)


def test_features_beyond_the_budget_go_to_files_and_are_not_computed_again():
    store = FeatureStore(megabytes=1)
    for index in range(10):
        store.get(str(index), lambda index=index: torch.full((100_000,), float(index)))
    assert sum(features.nbytes for features in store._memory.values()) <= 1 << 20
    assert [store.get(str(index), None)[0] for index in range(10)] == list(range(10))
