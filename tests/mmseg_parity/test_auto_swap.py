"""``dau_swap="auto"``: what it chooses, and the choice's way through every command."""

import re
from pathlib import Path

import pytest
import torch
from mmengine.config import Config, ConfigDict
from mmseg.apis import init_model
from transformers import ResNetConfig, ResNetForImageClassification

from dau_seg.config import resolve_without_data
from dau_seg.convert import _choice, _fitting
from dau_seg.inference import load_model
from dau_seg.models import build_model, choose_for
from dau_seg.ops import dau_layers

from ..helpers import REPOSITORY, cli
from .stock import HEAD, RESNET, ours, plain_runner, state, stored_metrics, write

STAGE = [f"backbone.layer2.{block}.conv{conv}" for block in (0, 1) for conv in (1, 2)]
WIDE = {"model.backbone": RESNET | dict(stem_channels=8, base_channels=16)}
WIDE |= {"model.decode_head": HEAD | dict(in_channels=32, channels=16, concat_input=False)}
WIDE |= {"train_cfg.max_iters": 2}
AUTO = WIDE | {"model.dau_swap": "auto"}


@pytest.fixture
def narrow_is_wide(monkeypatch):
    monkeypatch.setattr(_choice, "_MIN_FILTERS", 16)
    monkeypatch.setattr(_choice, "_MIN_CHANNELS", 16)
    monkeypatch.setattr(_choice, "_MIN_STAGE_FILTERS", 32)
    monkeypatch.setattr(_choice, "_MIN_SAVING", 0)


def chosen(name, **options):
    bare = resolve_without_data(name, {f"model.{k}": v for k, v in options.items()})
    return {choice.part: choice for choice in choose_for(build_model(bare.model))}


def test_stock_networks_get_their_last_stage_and_their_head_swapped():
    name = "mmseg::fcn/fcn_r50-d8_4xb2-80k_cityscapes-512x1024.py"
    choices = chosen(name)
    assert list(choices) == ["backbone", "decode_head"]  # the auxiliary head costs no user time
    assert choices["backbone"].units == {f"backbone.layer4.{i}.conv2": 4 for i in range(3)}
    assert len(choices["decode_head"].units) == 3
    assert sum(choice.saving for choice in choices.values()) == pytest.approx(0.35, abs=0.03)


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"backbone.frozen_stages": 4}, "frozen"), ({"backbone.base_channels": 16}, "256 filters")],
)
def test_a_frozen_or_narrow_stage_stays(options, reason):
    width = {"decode_head.in_channels": 8 * options.get("backbone.base_channels", 64)}
    backbone = chosen("voc2011_sbd/resnet18_short_dilated", **options, **width)["backbone"]
    assert not backbone.units
    assert reason in str(backbone)


def test_it_says_when_nothing_is_worth_it(config, capsys, refused):
    ours(config(AUTO), "run")
    assert "nothing worth swapping" in capsys.readouterr().out
    assert not dau_layers(load_model("run/iter_2.pth"))
    refused(cli("train", write(config({"model.dau_swap": "all"}))), "dau_swap", "'auto'")


def test_a_run_keeps_its_choice_when_the_rule_changes(config, narrow_is_wide, monkeypatch, capsys):
    assert len(dau_layers(build_model(ConfigDict(config(AUTO)["model"])))) == 5
    ours(config(AUTO), "run")
    assert "backbone gets DAU layers in its last stage" in capsys.readouterr().out
    assert Config.fromfile("run/config.py").model.dau_swap == [
        dict(layers=STAGE, type="AutoDAU", units=4),
        dict(layers=["decode_head.convs.0.conv"], type="AutoDAU", units=4),
    ]
    monkeypatch.setattr(_choice, "_MIN_FILTERS", 999)
    assert cli("test", "c.py", "run/iter_2.pth", "--work-dir", "test") == 0
    assert stored_metrics("test")["mIoU"] == stored_metrics("run")["mIoU"]
    assert cli("train", "c.py", "--work-dir", "run", "--resume") == 0
    assert len(dau_layers(load_model("run/iter_2.pth", config="c.py"))) == 5


def test_a_start_neither_takes_features_for_classes_nor_advises_against_its_choice(
    config, narrow_is_wide, capsys
):
    one_map = {"model.backbone.out_indices": (1,), "model.decode_head.in_index": 0}
    torch.save(build_model(ConfigDict(config(WIDE)["model"])).backbone.state_dict(), "dense.pth")
    ours(config(AUTO | one_map), "run", "--pretrained", "dense.pth")
    said = capsys.readouterr().out
    assert "of the outputs' variance" in said
    assert "top-1 classes" not in said
    assert "to swap them" not in said


def test_an_interrupted_start_keeps_its_layers(config, narrow_is_wide, monkeypatch, capsys):
    torch.save(build_model(ConfigDict(config(WIDE)["model"])).backbone.state_dict(), "dense.pth")
    ours(config(AUTO), "whole", "--pretrained", "dense.pth")
    fit, fitted = _fitting.fit_shared, []

    def interrupted(layer, *arguments):
        fitted.append(layer)
        if len(fitted) == 3:
            raise KeyboardInterrupt
        return fit(layer, *arguments)

    monkeypatch.setattr(_fitting, "fit_shared", interrupted)
    assert cli("train", "c.py", "--work-dir", "run", "--pretrained", "dense.pth") != 0
    ours(config(AUTO), "run", "--pretrained", "dense.pth", "--resume")
    assert len(fitted) == len(STAGE) + 1
    torch.testing.assert_close(state("run/iter_2.pth"), state("whole/iter_2.pth"), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("swap", "units"), [("auto", 4), (dict(layers=["*.stages.1"], type="AutoDAU"), 9)]
)
def test_a_hub_backbone_is_swapped(swap, units, config, narrow_is_wide, capsys):
    shape = dict(embedding_size=8, hidden_sizes=[16, 32], depths=[1, 1], layer_type="basic")
    ResNetForImageClassification(ResNetConfig(**shape)).save_pretrained("hub")
    backbone = dict(type="HubBackbone", pretrained="hub")
    ours(config(WIDE | {"model.backbone": backbone, "model.dau_swap": swap}), "run")
    assert ("units=4 explains" if units == 4 else "copied the dense") in capsys.readouterr().out
    layers = dau_layers(load_model("run/iter_2.pth").backbone)
    assert [layer.units for layer in layers.values()] == [units] * 2


def test_convert_follows_the_rule_unless_it_has_flags(config, narrow_is_wide, stock_data, capsys):
    ours(config(WIDE), "dense")
    convert = "convert", "dense/iter_2.pth", "--images", stock_data / "img", "--distill-steps", 2
    assert cli(*convert, "--out", "dau.pth") == 0
    said = "".join(capsys.readouterr())
    assert "dense network agree in" in said
    assert "ms and now takes" in said
    assert list(dau_layers(load_model("dau.pth"))) == [*STAGE, "decode_head.convs.0.conv"]
    assert cli("test", "dau.py", "dau.pth", "--work-dir", "test") == 0
    assert cli(*convert, "--out", "own.pth", "--units", 2, "--layers", "decode_head") == 0
    assert "may be slower than the dense conv" in capsys.readouterr().out
    (layer,) = dau_layers(load_model("own.pth")).values()
    assert (layer.units, layer.sigma, layer.offset_groups) == (2, 0.5, None)


def test_a_file_of_another_library_is_not_blamed_on_the_depth(config, capsys):
    shape = dict(embedding_size=2, hidden_sizes=[8, 16], depths=[1, 1])
    ResNetForImageClassification(ResNetConfig(**shape)).save_pretrained("hub")
    deep = config({"model.backbone.depth": 50, "model.decode_head.in_channels": 16})
    assert cli("train", write(deep), "--pretrained", "hub") != 0
    said = capsys.readouterr().err
    assert "HubBackbone" in said
    assert "another depth" not in said


def test_a_stock_unet_gets_its_wide_convs():
    backbone = chosen("mmseg::unet/unet-s5-d16_fcn_4xb4-160k_cityscapes-512x1024.py")["backbone"]
    assert len(backbone.units) == 12  # those of 256 filters or more, and the decoder's of 128


def test_the_readmes_lines_train_under_mmengine_from_a_hub_name(
    config, narrow_is_wide, monkeypatch
):
    blocks = re.findall(r"```python\n(.*?)```", (REPOSITORY / "README.md").read_text(), re.DOTALL)
    lines = next(block for block in blocks if "custom_imports" in block)
    dense = build_model(ConfigDict(config(WIDE)["model"])).backbone
    torch.save(dense.state_dict(), "dense.pth")
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *_: "dense.pth")
    base = write(config(WIDE | {"model.pretrained": "someone/resnet"}))
    (path := Path("swapped.py")).write_text(f"_base_ = {base!r}\n{lines}")
    with pytest.warns(UserWarning, match="fitted to a DAU layer's few units"):
        plain_runner(path, "plain").train()
    model = init_model(str(path), "plain/iter_2.pth", device="cpu")
    assert len(dau_layers(model)) == 5
    torch.testing.assert_close(model.backbone.conv1.weight, dense.conv1.weight, atol=0.05, rtol=0)


@pytest.mark.parametrize("key", ["teacher", "pretrained"])
def test_mmengine_refuses_a_config_whose_keys_it_would_pass_over(key, config):
    ours(config(WIDE), "first")
    ours(config(WIDE), "run", f"--{key}", "first/iter_2.pth")
    with pytest.raises(ValueError, match=f"{key} would be ignored"):
        plain_runner("run/config.py", "plain").train()


def test_only_the_named_layers_that_have_weights_start_on_their_taps(config):
    torch.save(build_model(ConfigDict(config(WIDE)["model"])).backbone.state_dict(), "dense.pth")
    swap = {"model.dau_swap": dict(layers=["backbone.layer2", "decode_head"], type="AutoDAU")}
    ours(config(WIDE | swap), "run", "--pretrained", "dense.pth")
    assert Config.fromfile("run/config.py").model.dau_swap == [
        dict(layers=STAGE, type="AutoDAU", units="exact"),
        dict(layers=["decode_head.convs.0.conv"], type="AutoDAU", units=4),
    ]
    ours(config(WIDE | swap), "run", "--pretrained", "dense.pth", "--resume")
