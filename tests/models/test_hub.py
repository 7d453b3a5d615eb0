"""transformers' backbones, and the segmenter on their frozen features. No test needs a network."""

import errno
import json
import shutil
from copy import deepcopy
from unittest.mock import Mock

import huggingface_hub
import numpy as np
import pytest
import torch
import torch.distributed as dist
from huggingface_hub import constants
from mmseg.structures import SegDataSample
from transformers import Dinov2Config, Dinov2Model, ResNetConfig, ResNetForImageClassification

from dau_seg import evaluate
from dau_seg.analysis._profile import count_costs
from dau_seg.config import load_config
from dau_seg.datasets._transforms import RandomPatch
from dau_seg.errors import InputError
from dau_seg.inference import choose_tilings, load_model, predict
from dau_seg.io import model_file
from dau_seg.models import HubBackbone, build_model
from dau_seg.models._frozen_features import _cell_pixels
from dau_seg.models._placed_maps import PlacedMaps

from ..helpers import TINY_DENSE, cli, metrics, train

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


def resnet(folder, depths):
    config = ResNetConfig(embedding_size=8, hidden_sizes=[8, 8], depths=depths, layer_type="basic")
    ResNetForImageClassification(config).save_pretrained(folder)
    return folder


def test_a_deeper_model_is_built_whole_or_its_spare_blocks_are_named(data, tmp_path, capsys):
    backbone = dict(
        _delete_=True, type="HubBackbone", pretrained=str(resnet(tmp_path / "a", [1, 1]))
    )
    config, deeper = tmp_path / "hub.py", resnet(tmp_path / "b", [2, 3])
    config.write_text(f"_base_ = {str(TINY_DENSE)!r}\nmodel = dict(backbone={backbone})")
    assert train(data, tmp_path / "first", "--iters", 1, config=config) == 0
    assert "Skipped" not in capsys.readouterr().err

    def depths_from(name, weights):
        flags = "--iters", 1, "--pretrained", weights
        assert train(data, tmp_path / name, *flags, config=tmp_path / "first/config.py") == 0
        return list(load_model(tmp_path / name / "iter_1.pth").backbone.model.config.depths)

    assert depths_from("folder", deeper) == [2, 3]
    assert depths_from("file", deeper / "model.safetensors") == [1, 1]
    assert "of a deeper model" in capsys.readouterr().err


@pytest.mark.parametrize(
    "architecture",
    [
        dict(model_type="dinov2", hidden_size=16, num_hidden_layers=2, num_attention_heads=2),
        dict(model_type="swin", embed_dim=8, depths=[1, 1], num_heads=[1, 1], drop_path_rate=0.0),
    ],
)
def test_under_ddp_every_parameter_gets_a_gradient_and_the_same_one(architecture):
    backbone = HubBackbone(architecture=architecture, out_indices=[1])
    alone, image = deepcopy(backbone), torch.randn(2, 3, 56, 56)
    alone(image)[0].square().sum().backward()
    assert any(parameter.grad is None for parameter in alone.parameters())
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        wrapped = torch.nn.parallel.DistributedDataParallel(backbone)
        for _ in range(2):
            wrapped.zero_grad()
            wrapped(image)[0].square().sum().backward()
    finally:
        dist.destroy_process_group()
    for ours, plain in zip(backbone.parameters(), alone.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, 0 * plain if plain.grad is None else plain.grad)


def test_a_transformer_takes_a_large_image_by_tiles_and_its_attention_is_counted(dinov2):
    options = SMALL | {"model.backbone.pretrained": str(dinov2), "model.backbone.scale": 1.0}
    model = build_model(load_config("camvid/dinov2_dilated", options).model).eval()
    assert [any(choose_tilings(model, (side, side), 120)) for side in (800, 1000)] == [False, True]
    assert not any(choose_tilings(model, (1000, 1000), trained_side=1000))
    counts = []
    for kind in "sdpa", "eager":
        model.backbone.model.set_attn_implementation(kind)
        counts.append(count_costs(model, torch.zeros(1, 3, 140, 140), {"backbone": 0})["backbone"])
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (RuntimeError("the transfer client gave up"), "cannot be downloaded"),
        (Exception("peer closed connection"), "cannot be downloaded"),
        (OSError(errno.ENOSPC, "No space left on device"), "HF_HOME"),
    ],
)
def test_a_failed_download_is_explained(error, words, monkeypatch):
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", Mock(side_effect=error))
    with pytest.raises(InputError, match=f"someone/tiny: .*{words}"):
        model_file("someone/tiny", "config.json")
