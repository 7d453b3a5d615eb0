"""A stock config trains on a user's folder in one step."""

import shutil

import pytest
from mmengine.config import Config

from dau_seg.inference import load_model, predict

from ..helpers import cli, metrics, score, train

PSPNET = "mmseg::pspnet/pspnet_r50-d8_4xb4-80k_ade20k-512x512.py"
THIN = """
model = dict(
    pretrained=None,
    backbone=dict(depth=18, stem_channels=8, base_channels=8),
    decode_head=dict(in_channels=64, channels=8, loss_decode=dict(class_weight=[1.0] * 150)),
    auxiliary_head=dict(in_channels=32, channels=8),
)"""
UNET = "mmseg::unet/unet-s5-d16_fcn_4xb4-40k_drive-64x64.py"
ONE_LINE = """
model = dict(
    backbone=dict(base_channels=4, conv_cfg=dict(type="AutoDAU")),
    decode_head=dict(in_channels=4, channels=4),
    auxiliary_head=dict(in_channels=8, channels=4),
)"""
NO_WORKERS = "--cfg-options", "train_dataloader.num_workers=0", "val_dataloader.num_workers=0"
NO_WORKERS += ("test_dataloader.num_workers=0",)


def write(path, base, text):
    path.write_text(f"_base_ = {base!r}\n{text}\n")
    return path


def test_an_ade20k_config_follows_the_folder_and_says_how(data, tmp_path, capsys):
    config, run = write(tmp_path / "psp.py", PSPNET, THIN), tmp_path / "run"
    assert train(data, run, "--iters", 2, *NO_WORKERS, config=config) == 0
    said, dumped = capsys.readouterr().out, Config.fromfile(run / "config.py")
    for change in "reduce_zero_label", "auxiliary_head.num_classes is 3", "class_weight", "crop":
        assert change in said
    steps = {step["type"]: step for step in dumped.train_dataloader.dataset.pipeline}
    assert {"RandomResize", "RandomFlip", "PhotoMetricDistortion"} < steps.keys()
    assert (steps["RandomCrop"]["crop_size"], min(steps["RandomResize"]["scale"])) == ((64, 64), 40)
    assert len(load_model(run / "iter_2.pth").auxiliary_head.conv_seg.bias) == 3
    # Class 0 is scored, and not dropped as ADE20K's is.
    assert sum(metrics(run)["confusion"][0]) > 1000
    assert (
        score(
            data,
            run / "iter_2.pth",
            tmp_path / "test",
            "--split",
            "val",
            *NO_WORKERS,
            config=config,
        )
        == 0
    )
    assert metrics(tmp_path / "test")["confusion"] == metrics(run)["confusion"]
    assert (
        predict(run / "iter_2.pth", data / "images/val/scene 5.png", config=str(config)).max() < 3
    )
    assert train(data, run, "--iters", 2, "--resume", *NO_WORKERS, config=config) == 0


def test_the_readmes_line_works_on_the_stock_unet(data, tmp_path, capsys):
    config = write(tmp_path / "unet.py", UNET, ONE_LINE)
    assert train(data, tmp_path / "run", "--iters", 1, *NO_WORKERS, config=config) == 0
    assert "18 of 18 in the backbone" in capsys.readouterr().out
    assert metrics(tmp_path / "run")["images"] == 3
    assert cli("check-data", config, "--data-root", data, "--out", tmp_path) == 0


def test_nothing_changes_where_the_configs_dataset_is_there(data, tmp_path, capsys):
    for ours, theirs in ("train", "training"), ("val", "validation"):
        shutil.copytree(data / "images" / ours, tmp_path / "drive/images" / theirs)
        (masks := tmp_path / "drive/annotations" / theirs).mkdir(parents=True)
        for mask in (data / "masks" / ours).iterdir():
            shutil.copy(mask, masks / f"{mask.stem}_manual1.png")
    cli("check-data", UNET, "--data-root", tmp_path / "drive")
    said = capsys.readouterr()
    assert "adapted" not in said.out
    assert "only dau-seg's datasets" in said.err


@pytest.mark.parametrize("option", ["mask_format=labels", "leaks=warn"])
def test_our_dataset_options_reach_the_folder(option, data, tmp_path):
    more = "--out", tmp_path, "--cfg-options", f"dataset_options.{option}"
    assert cli("check-data", PSPNET, "--data-root", data, *more) == 0


def test_reduce_zero_label_on_our_dataset_is_refused(data, tmp_path, refused):
    option = (
        "train_dataloader.dataset.pipeline.1.type=LoadAnnotations",
        "train_dataloader.dataset.pipeline.1.reduce_zero_label=True",
    )
    refused(train(data, tmp_path, "--cfg-options", *option), "reduce_zero_label", "mask_values")
