"""YOLO's, CVAT's and nnU-Net's folders, read as those tools read them."""

import json

import cv2
import numpy as np
import onnxruntime
import pytest

import dau_seg
from dau_seg.datasets import FolderDataset

from ..helpers import cli, scene, train
from .writing import checked, labels_of, save

SQUARE = "0 0.25 0.25 0.75 0.25 0.75 0.75 0.25 0.75"


def write_yolo(root, settings, images="images/{}", labels="labels/{}", row=SQUARE):
    for number, split in enumerate(["train", "train", "train", "val"]):
        save(root / images.format(split) / f"{number}.png", scene(number)[0])
        (root / labels.format(split)).mkdir(parents=True, exist_ok=True)
        (root / labels.format(split) / f"{number}.txt").write_text(row)
    (root / "data.yaml").write_text(settings)
    return root


USUAL = "train: images/train\nval: images/val\nnames: [box]"


@pytest.mark.parametrize(
    "layout",
    [
        dict(settings=USUAL, labels="images/{}"),
        dict(settings=USUAL, row=f"{SQUARE} 0.87"),
        dict(settings=USUAL.replace("names: [box]", "nc: 1")),
        dict(settings=f"path: ../sets/v2\n{USUAL}", images="v2/images/{}", labels="v2/labels/{}"),
        dict(settings="train: .\nval: .\nnames: [box]", images="", labels=""),
        dict(settings="train: images\nval: images\nnames: [box]", images="images", labels="labels"),
        dict(settings="names: [box]"),
    ],
)
def test_yolo_folders_load_beside_their_runs(layout, tmp_path):
    write_yolo(tmp_path, **layout)
    for name in "labels", "val_batch0_labels", "val_batch0_pred":
        save(tmp_path / f"runs/segment/train/{name}.jpg", scene(9)[0])
    samples, report = checked(tmp_path)
    assert [sample.labels.sum() for sample in samples] == [20 * 28] * 4
    assert "runs/segment/train/labels.jpg" in " ".join(report.notes + report.warnings)


@pytest.mark.parametrize("thickness", [1, 2, 4])
def test_a_thin_yolo_object_keeps_its_pixels_but_for_a_released_run(thickness, tmp_path):
    path = np.array([[[3, 5], [25, 9], [30, 33], [52, 30]]])
    crack = cv2.polylines(np.zeros((40, 56), np.uint8), path, False, 1, thickness)
    (outline,), _ = cv2.findContours(crack, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    write_yolo(
        tmp_path, USUAL, row=" ".join(["0", *(f"{v:.6f}" for v in (outline / [56, 40]).flat)])
    )
    np.testing.assert_array_equal(checked(tmp_path)[0][0].labels, crack)
    assert checked(tmp_path, revision=1)[0][0].labels.sum() < crack.sum()


def test_cvats_video_frames_are_found_its_tags_are_no_classes_and_bare_frames_count(tmp_path):
    kinds = dict(car="polygon", night="tag", rain="any", bus="any")
    text = "".join(f"<label><name>{n}</name><type>{k}</type></label>" for n, k in kinds.items())
    text = f"<meta><job><labels>{text}</labels></job></meta>"
    for number in range(4):
        save(tmp_path / f"images/frame_{number}.PNG", scene(number)[0])
        shape = '<polygon label="car" points="2,2;9,2;9,9"/>' if number else '<tag label="rain"/>'
        text += f'<image name="frame_{number}" width="56" height="40">{shape}</image>'
    (tmp_path / "annotations.xml").write_text(f"<annotations>{text}</annotations>")
    dataset = FolderDataset(tmp_path, "all")
    assert (len(dataset), dataset.metainfo["classes"]) == (4, ("background", "car", "bus"))
    assert any(note.startswith("1 of the 4 images have no shapes") for note in dataset.notes)


def channels(number):
    """An 8-bit one beside a 16-bit one."""
    return scene(number)[0][..., 0], scene(number)[0][..., 1].astype(np.uint16) * 200


@pytest.fixture
def nnunet(tmp_path):
    for number, ending in enumerate(["Tr", "Tr", "Tr", "Val", "Ts"]):
        for index, pixels in enumerate(channels(number)):
            save(tmp_path / f"data/images{ending}/c{number}_{index:04}.png", pixels)
        if ending != "Ts":
            save(tmp_path / f"data/labels{ending}/c{number}.png", labels_of(number))
    (tmp_path / "data/dataset.json").write_text(json.dumps(dict(labels=dict(a=0, b=1, c=2))))
    return tmp_path / "data"


def test_nnunets_validation_is_used_and_each_channel_keeps_its_contrast(nnunet):
    dataset = FolderDataset(nnunet, "val")
    (pair,) = dataset.pairs
    image = dataset.reader.read(pair).image
    assert pair.name == "c3"
    for band, stored in enumerate(channels(3)):
        assert np.ptp(image[..., band]) > 150
        assert np.corrcoef(image[..., band].flat, stored.flat)[0, 1] > 0.999


def test_a_case_is_predicted_and_exported_from_all_its_channels(nnunet, tmp_path, refused):
    assert train(nnunet, tmp_path / "run", "--iters", 30) == 0
    checkpoint, out = tmp_path / "run/iter_30.pth", tmp_path / "out"
    assert cli("predict", checkpoint, nnunet / "imagesTs", "--out", out) == 0
    assert [path.name for path in out.glob("masks/*")] == ["c4.png"]
    segmenter, stacked = dau_seg.Segmenter(checkpoint), np.dstack(channels(4))
    expected = segmenter.probabilities(stacked)
    np.testing.assert_array_equal(
        segmenter.probabilities(nnunet / "imagesTs/c4_0001.png"), expected
    )

    path = dau_seg.export_onnx(checkpoint, tmp_path / "model.onnx", end_to_end=True)
    session = onnxruntime.InferenceSession(path)
    plain = onnxruntime.InferenceSession(dau_seg.export_onnx(checkpoint, tmp_path / "plain.onnx"))
    assert np.shape(json.loads(plain.get_modelmeta().custom_metadata_map["value_range"])) == (2, 2)
    (labels,) = session.run(["labels"], dict(image=stacked[None].astype(np.float32)))
    assert (labels[0] == expected.argmax(0)).mean() > 0.99

    second = nnunet / "imagesTs/c4_0001.png"
    second.write_bytes(second.read_bytes()[:60])
    refused(cli("predict", checkpoint, nnunet / "imagesTs", "--out", out / "b"), "were skipped")
    second.unlink()
    refused(cli("predict", checkpoint, nnunet / "imagesTs", "--out", out), "c4_0001.png")
