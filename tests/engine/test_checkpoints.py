"""What a checkpoint may hold, and starting from one."""

import os

import pytest
import torch
from torch import nn

from dau_seg.checkpoints import Checkpoint, load_into_parts
from dau_seg.config import load_config
from dau_seg.errors import InputError
from dau_seg.inference import load_model
from dau_seg.models import build_model

from ..helpers import TINY_DENSE, cli, metrics, score, train, write_class_folders


def altered(run, path, change):
    content = torch.load(run / "iter_40.pth", weights_only=True)
    change(content)
    torch.save(content, path)
    return path


def test_a_pickle_that_would_run_code_is_refused(run, data, tmp_path, refused):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    path = altered(run, tmp_path / "bad.pth", lambda c: c["meta"].update(note=Payload()))
    for status in (
        lambda: score(data, path, tmp_path),
        lambda: train(data, tmp_path, "--pretrained", path),
        lambda: train(data, tmp_path, "--cfg-options", f"load_from={path}"),
        lambda: train(data, tmp_path, "--cfg-options", f"model.pretrained={path}"),
        lambda: cli("predict", path, data / "images/val"),
    ):
        refused(status(), "bad.pth", "unrestricted")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("place", ["model", "pipeline"])
def test_a_stored_config_cannot_call_a_function(place, run, tmp_path):
    call = dict(type="os.makedirs", name=str(tmp_path / "ran"))

    def plant(content):
        config = content["meta"]["plain_config"]
        if place == "model":
            config["model"]["neck"] = call
        else:
            config["test_dataloader"]["dataset"]["pipeline"].insert(1, call)

    with pytest.raises(InputError, match=r"os\.makedirs"):
        load_model(altered(run, tmp_path / "bad.pth", plant))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("place", ["dataset", "step", "loader"])
def test_a_sweep_calls_nothing_that_a_stored_config_names(place, run, tmp_path):
    call = dict(type="os.makedirs", name=str(tmp_path / "ran"))

    def plant(content):
        config = content["meta"]["plain_config"]
        loader = config["test_dataloader"]
        if place == "dataset":
            loader["dataset"] = call
        elif place == "step":
            loader["dataset"]["pipeline"].insert(1, call)
        else:
            loader.update(sampler=call, collate_fn=call)
            evaluators = [call, dict(type="IoUMetric", output_dir=call["name"])]
            config.update(custom_hooks=[call], visualizer=call, test_evaluator=evaluators)

    status = cli("prune", altered(run, tmp_path / "bad.pth", plant), "--sweep")
    assert status == (0 if place == "loader" else 2)
    assert not (tmp_path / "ran").exists()


def test_a_stored_config_imports_and_opens_nothing(run, tmp_path):
    def plant(content):
        content["meta"]["cfg"] = "raise SystemExit"
        config = content["meta"]["plain_config"]
        config["custom_imports"] = dict(imports=["no_such_module"])
        config["model"]["decode_head"]["loss_decode"] = dict(
            type="CrossEntropyLoss", class_weight="absent.pkl"
        )

    assert load_model(altered(run, tmp_path / "odd.pth", plant)).num_classes == 3


def test_checkpoints_for_something_else_are_refused(
    run, dense_run, data, own_data, tmp_path, refused
):
    ours = run / "iter_40.pth"
    refused(score(data, ours, tmp_path, config=TINY_DENSE), "another network", "conv2.conv.offset")
    refused(
        score(data, ours, tmp_path, "--cfg-options", "model.backbone.conv_cfg.sigma=1"), "sigma=0.5"
    )
    refused(score(data, dense_run / "iter_40.pth", tmp_path), "conv2.conv.weight", "dense weights")
    refused(
        train(
            data,
            tmp_path / "other",
            "--pretrained",
            ours,
            "--cfg-options",
            "model.data_preprocessor.std=[1,1,1]",
        ),
        "std",
    )
    (own_data / "classes.txt").write_text("a\nb\nc\n")
    refused(score(own_data, ours, tmp_path), "open sky", "--pretrained")
    (tmp_path / "cut.pth").write_bytes(ours.read_bytes()[:5000])
    refused(score(data, tmp_path / "cut.pth", tmp_path), "cut off")
    newer = altered(run, tmp_path / "new.pth", lambda c: c["meta"].update(dau_seg_format=3))
    refused(score(data, newer, tmp_path), "newer dau-seg")


def test_our_own_top_level_keys_are_taken_as_options(run, data, tmp_path):
    options = (
        "allow_random_layers=True",
        "pretrained_parts=[backbone]",
        f"pretrained={run}/iter_40.pth",
    )
    assert train(data, tmp_path, "--iters", 1, "--cfg-options", *options, FROZEN) == 0
    assert not load_model(tmp_path / "iter_1.pth").decode_head.conv_seg.weight.any()


FROZEN = "optim_wrapper.optimizer.lr=0.0"


def test_fine_tuning_on_other_classes_keeps_all_but_the_classifier(run, own_data, tmp_path):
    (own_data / "classes.txt").write_text("a\nb\nc\n")
    assert (
        train(
            own_data,
            tmp_path,
            "--iters",
            1,
            "--pretrained",
            run / "iter_40.pth",
            "--cfg-options",
            FROZEN,
        )
        == 0
    )
    before, after = load_model(run / "iter_40.pth"), load_model(tmp_path / "iter_1.pth")
    assert torch.equal(after.backbone.conv3.conv.offset, before.backbone.conv3.conv.offset)
    assert not after.decode_head.conv_seg.weight.any()


def test_runs_share_a_recipe_if_they_start_from_the_same_weights(run, data, tmp_path):
    def recipe(name, source, copy):
        (tmp_path / copy).write_bytes((run / source).read_bytes())
        assert train(data, tmp_path / name, "--iters", 1, "--pretrained", tmp_path / copy) == 0
        return metrics(tmp_path / name)["recipe"]

    first = recipe("a", "iter_40.pth", "start.pth")
    assert recipe("b", "iter_40.pth", "elsewhere.pth") == first
    assert recipe("c", "iter_10.pth", "start.pth") != first


@pytest.mark.parametrize(("classifier", "segmenter"), [("dau", "dau"), ("dense", "dilated")])
def test_from_a_classifier_to_the_papers_segmenter(classifier, segmenter, data, tmp_path, capsys):
    narrow = (
        "model.backbone.channels=[4,4,4,4,4,8,8]",
        "train_dataloader.batch_size=2",
        "train_dataloader.num_workers=0",
    )
    folders = write_class_folders(tmp_path / "classes", size=50)
    options = (
        "--iters",
        3,
        "--cfg-options",
        *narrow,
        "model.features=8",
        "val_dataloader.num_workers=0",
    )
    assert train(folders, tmp_path / "a", *options, config=f"imagenet/alexnet_{classifier}") == 0
    assert (metrics(tmp_path / "a")["top5"], metrics(tmp_path / "a")["images"]) == (100, 6)

    own = (
        "dataset_options.type=FolderDataset",
        "model.decode_head.num_classes=3",
        "model.decode_head.in_channels=8",
    )
    options, config = (
        ("--iters", 1, "--cfg-options", *narrow, *own, FROZEN),
        f"voc2011_sbd/alexnet_{segmenter}",
    )
    assert (
        train(
            data, tmp_path / "b", "--pretrained", tmp_path / "a/iter_3.pth", *options, config=config
        )
        == 0
    )
    assert "ImageNet" not in capsys.readouterr().err
    before, after = (
        load_model(tmp_path / path).backbone for path in ("a/iter_3.pth", "b/iter_1.pth")
    )
    for name, factor in dict(conv2=1, conv3=2, conv4=2, conv5=2, fc6=4).items():
        old, new = getattr(before, name).conv, getattr(after, name).conv
        assert torch.equal(new.weight, old.weight)
        assert (old.dilation, new.dilation) == ((1, 1), (factor, factor))
        if classifier == "dau" and name != "fc6":
            assert torch.equal(new.offset, factor * old.offset)
    assert train(data, tmp_path / "c", *options, config=config) == 0
    assert "ImageNet" in capsys.readouterr().err


def test_a_cifar_classifier_learns_and_is_scored(tmp_path):
    folders, config = (
        write_class_folders(tmp_path / "classes", other_split="test"),
        "cifar10/shallow_dau",
    )
    options = "--cfg-options", "train_dataloader.batch_size=6", "model.backbone.conv_cfg.units=1"
    assert train(folders, tmp_path / "a", "--iters", 30, *options, config=config) == 0
    assert score(folders, tmp_path / "a/iter_30.pth", tmp_path / "b", *options, config=config) == 0
    assert metrics(tmp_path / "a")["top1"] == metrics(tmp_path / "b")["top1"] == 100


def torchvision_alexnet():
    """torchvision's layers and key names, eight channels wide."""
    conv, pool, relu = nn.Conv2d, nn.MaxPool2d(3, 2), nn.ReLU()
    model = nn.Sequential()
    model.features = nn.Sequential(
        conv(3, 8, 11, 4), relu, pool, conv(8, 8, 5, padding=2), relu, pool,
        *(m for _ in range(3) for m in (conv(8, 8, 3, padding=1), relu)), pool,
    )  # fmt: skip
    model.classifier = nn.Sequential(
        nn.Flatten(), nn.Linear(288, 8), relu, nn.Identity(), nn.Linear(8, 8), relu, nn.Linear(8, 5)
    )
    return model


def test_torchvisions_linear_layers_become_fc6_and_fc7(tmp_path):
    theirs = torchvision_alexnet()
    torch.save(theirs.state_dict(), tmp_path / "alexnet.pth")
    config = load_config("voc2011_sbd/alexnet_torchvision_dilated").model
    config.backbone.update(channels=(8,) * 7, output_stride=32, classifier=True)
    ours = build_model(config).eval()
    load_into_parts(ours, Checkpoint.open(tmp_path / "alexnet.pth"))
    x = torch.randn(2, 3, 227, 227)
    torch.testing.assert_close(
        ours.backbone(x)[0].flatten(1), theirs.classifier[:-1](theirs.features(x))
    )


def test_the_route_from_torchvision_to_a_dau_segmenter(data, tmp_path):
    source, converted = tmp_path / "alexnet.pth", tmp_path / "converted.pth"
    torch.save(torchvision_alexnet().state_dict(), source)
    for kind in "dau", "dilated":
        (tmp_path / f"{kind}.py").write_text(
            f"_base_ = 'dau_seg::voc2011_sbd/alexnet_torchvision_{kind}.py'\n"
            "dataset_options = dict(type='FolderDataset')\n"
            "train_dataloader = dict(batch_size=2, num_workers=0)\n"
            "model = dict(backbone=dict(channels=(8,) * 7),"
            " decode_head=dict(in_channels=8, num_classes=3))"
        )
    options = "--iters", 1, "--cfg-options", FROZEN, "--pretrained"
    assert train(data, tmp_path / "at once", *options, source, config=tmp_path / "dau.py") == 0
    images = "--images", data / "images/train", "--units", "paper"
    assert (
        cli("convert", source, "--config", tmp_path / "dilated.py", *images, "--out", converted)
        == 0
    )
    assert train(data, tmp_path / "a", *options, converted, config=tmp_path / "dau.py") == 0
    key = "backbone.conv4.conv.offset"
    assert torch.equal(
        Checkpoint.open(tmp_path / "a/iter_1.pth").state[key], Checkpoint.open(converted).state[key]
    )
