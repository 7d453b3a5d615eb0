"""Next week's labels: one more class, more images, and which images to label."""

import csv
import json
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

from dau_seg.analysis import group_runs, verdicts
from dau_seg.engine import paired_p_value
from dau_seg.engine._metrics import central_interval, resampled_mious
from dau_seg.inference import Picture, Piece
from dau_seg.inference._scores import Uncertainty

from ..helpers import NAMES, cli, metrics, scene, score, train, write_pair


@pytest.mark.parametrize("key", ["pretrained", "load_from"])
def test_classes_keep_their_scores_by_name(key, run, own_data, tmp_path, capsys):
    (own_data / "classes.txt").write_text("\n".join([NAMES[2], "new", NAMES[0], "newer"]))
    options = "--cfg-options", f"{key}={run / 'iter_40.pth'}", "optim_wrapper.optimizer.lr=0"
    assert train(own_data, tmp_path / "run", "--iters", 1, *options) == 0
    assert f"New: new, newer. Gone: {NAMES[1]}." in capsys.readouterr().out
    paths = run / "iter_40.pth", tmp_path / "run/iter_1.pth"
    for name in "weight", "bias":
        old, new = (
            torch.load(path)["state_dict"][f"decode_head.conv_seg.{name}"] for path in paths
        )
        assert old.any()
        assert torch.equal(new[[0, 2]], old[[2, 0]])
        assert not new[[1, 3]].any()


def test_the_counts_of_each_image_give_any_subsets_score(run, data, tmp_path, capsys):
    subset = "--cfg-options", "test_dataloader.dataset.indices=2"
    assert score(data, run / "iter_40.pth", tmp_path, *subset) == 0
    images = metrics(run)["per_image"][:2]
    hits, unions = (
        np.array([sum(image[key].get(name, 0) for image in images) for name in NAMES])
        for key in ("intersection", "union")
    )
    assert 100 * np.mean(hits / unions) == pytest.approx(metrics(tmp_path)["mIoU"])
    low, high = metrics(tmp_path)["mIoU_interval"]
    assert low <= metrics(tmp_path)["mIoU"] <= high
    assert f"{low:.2f} to {high:.2f}" not in capsys.readouterr().out  # of two images


def images_with(hits):
    return [
        dict(name=f"{index:03}", intersection=dict(a=int(count)), union=dict(a=1000))
        for index, count in enumerate(hits)
    ]


def test_the_interval_is_that_of_a_mean():
    hits = np.random.default_rng(0).normal(500, 100, 400).round()
    low, high = central_interval(resampled_mious(images_with(hits), ["a", "absent"]))
    margin = 1.96 * hits.std() / 400**0.5
    assert [low, high] == pytest.approx(
        [(hits.mean() + s * margin) / 10 for s in (-1, 1)], abs=0.15
    )


@pytest.mark.parametrize(("gain", "word"), [(5, "beyond"), (0, "within")])
def test_single_runs_are_compared_image_by_image(gain, word, run, tmp_path):
    random = np.random.default_rng(0)
    hits, noise = random.normal(500, 100, 50), random.normal(0, 5, 50)
    for name, counts in ("a", hits), ("b", hits + noise - noise.mean() + gain):
        per_image = images_with(counts)[:: 1 if name == "a" else -1]
        changes = dict(per_image=per_image, per_class_iou=dict(a=50), train_data=name)
        (tmp_path / f"{name}.json").write_text(json.dumps(metrics(run) | changes))
    (line,) = verdicts(group_runs([tmp_path / "a.json", tmp_path / "b.json"]))
    assert f"{word} the noise between images" in line
    assert "leaves out the seeds' noise" in line
    assert "trained on different data" in line


def test_more_labels_are_compared_and_not_averaged(run, own_data, tmp_path):
    write_pair(own_data, "train", "next week", *scene(20))
    assert train(own_data, tmp_path / "more", "--seed", 1) == 0
    assert [len(group.runs) for group in group_runs([run, tmp_path / "more"])] == [1, 1]


@pytest.mark.parametrize(("doubt", "expected"), [(0.0, 0.0), (0.2, 1 - 0.8 / 1.2)])
def test_uncertainty_is_the_expected_loss_of_iou(doubt, expected):
    left = torch.tensor([1 - doubt] * 4 + [doubt] * 4 + [0.5]).expand(6, -1)
    missing = np.tile(np.arange(9) == 8, (6, 1))
    uncertainty = Uncertainty(Picture(np.zeros((6, 9, 3)), missing))
    for columns in slice(0, 3), slice(3, 9):
        uncertainty(Piece(slice(None), columns, torch.stack([left, 1 - left])[..., columns], False))
    assert uncertainty.value == pytest.approx(expected)


def test_predict_lists_the_least_certain_first_and_keeps_that_on_a_rerun(run, data, tmp_path):
    images, out = shutil.copytree(data / "images/val", tmp_path / "images"), tmp_path / "out"

    def ranking():
        assert cli("predict", run / "iter_40.pth", images, "--out", out) == 0
        return list(csv.DictReader((out / "uncertainty.csv").read_text().splitlines()))

    first = ranking()
    Image.fromarray(scene(1)[0] // 4 + 96).save(images / "in fog, at dawn.png")
    second = ranking()
    assert [row for row in second if "fog" not in row["image"]] == first
    values = [float(row["uncertainty"]) for row in second]
    assert values == sorted(values, reverse=True)
    assert len(set(values)) == 4
    assert all((out / row["mask"]).is_file() for row in second)


@pytest.mark.parametrize("images", [4, 6, 9, 40])
def test_equal_networks_differ_at_most_five_times_in_a_hundred(images):
    random = np.random.default_rng(images)

    def side(mean):
        return [dict(per_image=images_with(random.normal(mean, 50, images)), per_class_iou=["a"])]

    assert sum(paired_p_value(side(700), side(700)) < 0.05 for _ in range(600)) <= 45
    assert paired_p_value(side(300), side(700)) == pytest.approx(2 / 2**images, abs=1e-3)
