"""Testing and predicting."""

import numpy as np
import pytest
from PIL import Image

from dau_seg.engine._metrics import scores_from_counts
from dau_seg.inference import predict

from ..helpers import NAMES, cli, metrics, score


def test_the_scores_are_those_of_the_written_masks(run, data, tmp_path):
    pictures = "--out", tmp_path / "out", "--show-dir", tmp_path / "shown"
    assert score(data, run / "iter_40.pth", tmp_path, "--split", "train", *pictures) == 0
    paths = sorted((data / "masks/train").iterdir())
    truth = np.array([Image.open(path) for path in paths])
    guess = np.array([Image.open(tmp_path / "out" / path.name) for path in paths])
    truth, guess = truth[truth != 255], guess[truth != 255]
    iou = [
        100 * ((truth == c) & (guess == c)).sum() / ((truth == c) | (guess == c)).sum()
        for c in range(3)
    ]
    found = metrics(tmp_path)
    assert found["per_class_iou"] == pytest.approx(dict(zip(NAMES, iou, strict=True)))
    assert found["mIoU"] == pytest.approx(np.mean(iou))
    assert found["aAcc"] == pytest.approx(100 * (truth == guess).mean())
    assert found["mAcc"] == pytest.approx(
        np.mean([100 * (guess[truth == c] == c).mean() for c in range(3)])
    )
    pairs = [[((truth == t) & (guess == g)).sum() for g in range(3)] for t in range(3)]
    assert found["confusion"] == pairs
    assert (found["images"], found["format_version"]) == (5, 1)
    assert Image.open(tmp_path / "shown/scene 0.png").size == (112, 40)


def test_an_absent_class_is_null():
    found = scores_from_counts([("a", [0, 10], [1, 1])], NAMES)
    assert (list(found["per_class_iou"].values()), found["mIoU"]) == ([100, None, 100], 100)


def test_tta_scores_at_the_masks_size(run, data, tmp_path):
    config = tmp_path / "tta.py"
    config.write_text(
        (run / "config.py").read_text()
        + "\ntta_pipeline[1]['transforms'][0] = "
        + "[dict(type='Resize', scale_factor=f) for f in (1.0, 1.1)]"
        + "\ndel tta_pipeline[1]['transforms'][1]"  # these scenes are not the same when mirrored
    )
    assert (
        score(
            data, run / "iter_40.pth", tmp_path, "--tta", "--out", tmp_path / "out", config=config
        )
        == 0
    )
    assert metrics(tmp_path)["mIoU"] != metrics(run)["mIoU"]
    assert metrics(tmp_path)["mIoU"] > 50
    assert Image.open(tmp_path / "out/scene 5.png").size == (56, 40)


def test_the_datasets_masks_are_never_overwritten(run, own_data, tmp_path, refused):
    refused(
        score(own_data, run / "iter_40.pth", tmp_path, "--out", own_data / "masks/val"), "own files"
    )


def test_predict_gives_what_test_gives_and_goes_on_past_a_bad_file(
    run, own_data, tmp_path, refused
):
    checkpoint, images = run / "iter_40.pth", own_data / "images/val"
    assert score(own_data, checkpoint, tmp_path, "--out", tmp_path / "tested") == 0
    (images / "a broken.jpg").write_bytes(b"no image")
    refused(cli("predict", checkpoint, images, "--out", tmp_path), "a broken.jpg", "1 of 4")
    for tested in (tmp_path / "tested").iterdir():
        np.testing.assert_array_equal(
            Image.open(tmp_path / "masks" / tested.name), Image.open(tested)
        )
        np.testing.assert_array_equal(predict(checkpoint, images / tested.name), Image.open(tested))
    assert len(list((tmp_path / "overlays").iterdir())) == 3
