"""The segmenters that plan their settings from the data."""

import numpy as np
import pytest
import torch
from mmengine.config import Config
from mmseg.registry import TRANSFORMS
from torch.nn import functional as F

from dau_seg.config import load_config
from dau_seg.datasets import FolderDataset, check_plan_keys, make_plan, measure_dataset
from dau_seg.engine._api import prepare_run
from dau_seg.errors import InputError
from dau_seg.models import LabelledCrossEntropy, MuonAdamW, build_model, describe_swap

from ..helpers import cli, metrics, scene, score, train, write_pair


def plan_for(root, size, draw, **given):
    y, x = np.mgrid[: size[0], : size[1]]
    labels = draw(y, x).astype(np.uint8)
    for split in "train", "val":
        write_pair(root, split, split, np.dstack([40 + 100 * labels] * 3), labels)
    (root / "classes.txt").write_text("a\nb")
    return make_plan(measure_dataset(FolderDataset(root, "train")), given)


@pytest.mark.parametrize(
    ("size", "draw", "expected"),
    [
        ((900, 900), lambda y, x: (x + y) % 40 < 3, dict(pixels=None, output_stride=1, turn=True)),
        ((1200, 1600), lambda y, x: y > 500, dict(pixels=200_000, output_stride=4, turn=False)),
        (
            (64, 64),
            lambda y, x: np.hypot(y - 32, x - 32) < 20,
            dict(pixels=None, crop=(64, 64), batch_size=16),
        ),
        (
            (2000, 2000),
            lambda y, x: x % 90 < 7,
            dict(pixels=None, output_stride=2, tile=1024, rare_share=0.33),
        ),
    ],
    ids=["thin lines", "large areas", "small images", "a mosaic"],
)
def test_the_rules(size, draw, expected, tmp_path):
    plan = plan_for(tmp_path, size, draw)
    assert {key: plan[key] for key in expected} == expected


@pytest.mark.parametrize(("period", "pixels"), [(400, 100_000), (16, None)])
def test_fewer_pixels_are_planned_unless_thin_lines_would_be_lost(period, pixels, tmp_path):
    plan = plan_for(tmp_path, (400, 500), lambda y, x: x % period < period / 2, wanted_pixels=1e5)
    assert plan["pixels"] == pixels


@pytest.mark.parametrize("given", [dict(effort=0), dict(wanted_pixels="many")])
def test_an_aim_is_a_positive_number(given):
    with pytest.raises(InputError, match="Give a positive number"):
        check_plan_keys(given)


def test_the_choices_reach_the_batches_and_a_users_win(data, tmp_path):
    options = {
        "fit_to_data.crop": [32, 48],
        "train_dataloader.batch_size": 3,
        "work_dir": str(tmp_path),
    }
    runner = prepare_run(load_config("custom/unet_dau", options, data))
    assert [image.shape for image in next(iter(runner.train_dataloader))["inputs"]] == [
        (3, 32, 48)
    ] * 3
    expected = np.mean([scene(seed)[0] for seed in range(5)], (0, 1, 2))
    assert runner.model.data_preprocessor.mean.flatten().tolist() == pytest.approx(
        expected, abs=0.06
    )


@pytest.mark.slow
def test_a_fitted_run_learns_and_is_tested_as_it_was_trained(data, tmp_path, capsys, refused):
    run, config = tmp_path / "run", "custom/unet_dau"
    options = (
        "--cfg-options",
        "fit_to_data.pixels=1500",
        "fit_to_data.batch_size=4",
        "fit_to_data.tile=32",
    )
    assert train(data, run, "--iters", 60, *options, config=config) == 0
    assert "Planned from the data: pixels=1500" in capsys.readouterr().out
    assert metrics(run)["mIoU"] > 80
    assert Config.fromfile(run / "config.py").train_dataloader.batch_size == 4
    for name, source in ("shipped", config), ("stored", run / "config.py"):
        assert score(data, run / "iter_60.pth", tmp_path / name, config=source) == 0
        assert metrics(tmp_path / name)["mIoU"] == metrics(run)["mIoU"]
    assert score(data, run / "iter_60.pth", tmp_path / "tta", "--tta", config=config) == 0
    assert cli("analyze", run / "iter_60.pth", "--out", tmp_path / "plots") == 0
    assert (
        cli("prune", run / "iter_60.pth", "--threshold", 0.1, "--out", tmp_path / "pruned.pth") == 0
    )
    assert cli("compare", run, "--out", tmp_path / "report.html") == 0
    page = (tmp_path / "report.html").read_text()
    assert all(
        word in page for word in ("Worst images", "Confusion", metrics(run)["worst_images"][0][0])
    )
    refused(
        train(data, tmp_path / "b", "--cfg-options", "fit_to_data.size=3", config=config), "no size"
    )


@pytest.mark.parametrize("name", ["unet", "mobilenetv2"])
@pytest.mark.parametrize("folder", ["camvid", "custom"])
def test_twins_differ_in_the_conv_alone(folder, name):
    dau, dense = (load_config(f"{folder}/{name}_{conv}").to_dict() for conv in ("dau", "dilated"))
    convs = [dau["model"][part].pop("conv_cfg", None) for part in ("backbone", "decode_head")]
    assert any(convs)
    assert {key: dau[key] for key in dense} == dense


@pytest.mark.filterwarnings("error:For binary segmentation")
@pytest.mark.parametrize("name", ["unet", "mobilenetv2", "alexnet"])
def test_a_shipped_network_gets_no_advice_to_change_it(name):
    cfg = load_config(f"camvid/{name}_dau", {"model.decode_head.num_classes": 2})
    said = describe_swap(build_model(cfg.model))
    assert "spatial convs are DAU layers" in said
    is_papers_layer = name == "alexnet"  # its filters share no offsets
    assert ("'auto'" in said) == ("slower" in said) == is_papers_layer


def test_mobilenet_starts_from_a_backbone_and_says_that_the_head_is_new(data, tmp_path, capsys):
    backbone = build_model(load_config("camvid/mobilenetv2_dau").model).backbone
    torch.save(dict(backbone.state_dict(prefix="backbone.")), tmp_path / "imagenet.pth")
    flags = "--iters", 2, "--pretrained", tmp_path / "imagenet.pth"
    assert train(data, tmp_path / "run", *flags, config="custom/mobilenetv2_dau") == 0
    assert "Missing keys: decode_head.\n" in capsys.readouterr().out


@pytest.mark.parametrize("bands", [3, 5])
def test_a_patch_keeps_its_labels_on_its_pixels(bands):
    labels = (
        np.random.default_rng(0)
        .integers(2, size=(6, 8))
        .repeat(16, 0)
        .repeat(16, 1)
        .astype(np.uint8)
    )
    patch = TRANSFORMS.build(dict(type="RandomPatch", crop_size=(80, 112), turn=True))
    for _ in range(20):
        image = np.dstack([labels * 200] * bands)
        result = patch(dict(img=image, gt_seg_map=labels, seg_fields=["gt_seg_map"]))
        seen, labelled = (
            result["img"][..., -1] > result["img"][..., -1].max() / 2,
            result["gt_seg_map"] != 255,
        )
        assert (seen == result["gt_seg_map"])[labelled].mean() > 0.98


def test_the_overlap_term_is_one_minus_the_iu_of_sure_predictions():
    labels, guess = torch.randint(3, (2, 2, 60, 60))
    labels[:, :9] = 255
    logits = 50.0 * F.one_hot(guess, 4).movedim(3, 1)
    both = [LabelledCrossEntropy(overlap_weight=w)(logits, labels) for w in (0, 1)]
    truth, guess = labels[labels != 255], guess[labels != 255]
    iou = [
        ((truth == c) & (guess == c)).sum() / ((truth == c) | (guess == c)).sum() for c in range(3)
    ]
    assert float(both[1] - both[0]) == pytest.approx(1 - np.mean(iou), abs=1e-3)


def test_muon_steps_along_the_orthogonalised_gradient_and_the_rest_is_adamw():
    conv, bias, twin = torch.zeros(8, 16, 3, 3), torch.ones(8), torch.ones(8)
    conv.grad, bias.grad = (
        torch.randn_like(conv) * torch.arange(1, 9).view(8, 1, 1, 1),
        torch.randn(8),
    )
    twin.grad = bias.grad
    MuonAdamW([conv, bias], lr=0.1).step()
    torch.optim.AdamW([twin], lr=0.1).step()
    left, _, right = torch.linalg.svd(conv.grad.flatten(1), full_matrices=False)
    assert F.cosine_similarity(conv.flatten(), -(left @ right).flatten(), 0) > 0.97
    assert float(conv.square().mean().sqrt()) == pytest.approx(0.02, rel=0.25)
    assert torch.equal(bias, twin)
