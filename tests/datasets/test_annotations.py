"""Shapes in labelme's and COCO's JSON files become the labels that were drawn."""

import base64
import io
import json

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco_masks

from dau_seg.datasets import FolderDataset
from dau_seg.errors import InputError
from dau_seg.io import ImageReader, _text

from ..helpers import scene
from .writing import X, Y, save


def labelme(root, shapes, **fields):
    save(root / "a.png", scene(0)[0])
    content = dict(shapes=shapes, imagePath="a.png", imageHeight=40, imageWidth=56) | fields
    (root / "a.json").write_text(json.dumps(content))
    return FolderDataset(root, "all")


def encoded(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "png")
    return base64.b64encode(file.getvalue()).decode()


BOX = (Y >= 5) & (Y <= 20) & (X >= 10) & (X <= 30)


@pytest.mark.parametrize(
    ("kind", "points", "area"),
    [
        (None, [[10, 5], [30, 5], [30, 20], [10, 20]], BOX),
        ("rectangle", [[30, 20], [10, 5]], BOX),
        ("mask", [[10, 5], [30, 20]], BOX),
        ("circle", [[25, 20], [25, 32]], np.hypot(X - 25, Y - 20) <= 12.4),
        ("point", [[25, 20]], np.hypot(X - 25, Y - 20) <= 5.4),
        (
            "points",
            [[9, 9], [40, 30]],
            np.minimum(np.hypot(X - 9, Y - 9), np.hypot(X - 40, Y - 30)) <= 5.4,
        ),
        ("line", [[10, 20], [30, 20]], (abs(Y - 20.5) < 5) & (abs(X - 20) <= 10)),
        ("linestrip", [[10, 20], [20, 20], [30, 20]], (abs(Y - 20.5) < 5) & (abs(X - 20) <= 10)),
    ],
)
def test_labelmes_shapes(kind, points, area, tmp_path):
    shape = dict(label="cat", shape_type=kind, points=points, mask=encoded(np.ones((16, 21), bool)))
    dataset = labelme(tmp_path, [shape])
    assert dataset.metainfo["classes"] == ("background", "cat")
    assert (dataset[0]["decoded"].labels != area).sum() <= 0.05 * area.sum()


def test_paths_in_annotations_stay_inside_the_root(tmp_path):
    save(tmp_path / "secret.png", scene(1)[0])
    root, shapes = tmp_path / "data", [dict(label="cat", points=[[1, 1], [9, 1], [9, 9]])]
    for written in "../secret.png", str(tmp_path / "secret.png"), "..\\secret.png":
        np.testing.assert_array_equal(
            labelme(root, shapes, imagePath=written)[0]["decoded"].image, scene(0)[0]
        )
        (root / "a.png").unlink()
        assert FolderDataset(root, "all").listing_faults[0].kind == "outside_root"
    labelme(root, shapes, imagePath="../secret.png", imageData=encoded(scene(2)[0]))
    (root / "a.png").unlink()
    np.testing.assert_array_equal(FolderDataset(root, "all")[0]["decoded"].image, scene(2)[0])


def test_coco_polygons_runs_overlaps_and_crowds(tmp_path):
    small, crowd = (Y // 4 == 2) & (X // 4 == 4), X >= 25
    packed = coco_masks.encode(np.asfortranarray(small, np.uint8))
    entries = [
        (7, dict(packed, counts=packed["counts"].decode()), 0),
        (3, [[10, 5, 31, 5, 31, 21, 10, 21]], 0),
        (3, dict(size=[40, 56], counts=[25 * 40, 31 * 40]), 1),
    ]
    content = dict(
        images=[dict(id=9, file_name="a.png", height=40, width=56)],
        categories=[dict(id=7, name="ball"), dict(id=3, name="box")],
        annotations=[
            dict(image_id=9, category_id=c, segmentation=s, iscrowd=k) for c, s, k in entries
        ],
    )
    save(tmp_path / "train2017/a.png", scene(0)[0])
    (tmp_path / "annotations").mkdir()
    (tmp_path / "annotations/instances_train2017.json").write_text(json.dumps(content))
    dataset = FolderDataset(tmp_path, "all")
    assert dataset.metainfo["classes"] == ("background", "box", "ball")
    np.testing.assert_array_equal(
        dataset[0]["decoded"].labels, np.select([small, BOX, crowd], [2, 1, 255])
    )


@pytest.mark.parametrize("name", ["labelme_json", "labelme_voc", "coco"])
def test_real_exports_agree_with_labelmes_own_labels(name, real_data):
    dataset = FolderDataset(real_data / "exports" / name, "all")
    assert len(dataset) == 3
    for index, pair in enumerate(dataset.pairs):
        truth = np.load(
            real_data / f"exports/labelme_voc/SegmentationClassNpy/{pair.image.stem}.npy"
        )
        counted = truth >= (0 if name == "coco" else -1)  # that export drops the ignored areas
        assert (dataset[index]["decoded"].labels == truth.astype(np.uint8))[counted].mean() > 0.99


def test_limits_refuse_before_the_work(tmp_path, monkeypatch):
    (tmp_path / "a.json").write_text('{"shapes": ["[[[\\"", ' + "[" * 100_000)
    with pytest.raises(InputError, match="nests too deeply"):
        FolderDataset(tmp_path, "train")
    monkeypatch.setattr(_text, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="over the limit"):
        FolderDataset(tmp_path, "train")
    save(
        tmp_path / "b.tif",
        np.zeros((4, 4, 65), np.uint8),
        planarconfig="contig",
        photometric="minisblack",
    )
    with pytest.raises(InputError, match="over 64 bands"):
        ImageReader().read(tmp_path / "b.tif")
