"""YOLO, CVAT, nnU-Net and several masks an image, and the formats that are only named."""

import json

import numpy as np
import pytest
from PIL import Image, ImageDraw

from dau_seg.datasets import FolderDataset
from dau_seg.errors import InputError

from ..helpers import scene
from .writing import X, Y, assert_read, checked, labels_of, save, write

LEFT, RIGHT = (Y // 10 == 1) & (X // 14 == 0), (Y >= 20) & (X >= 28)
BOTH = np.select([LEFT, RIGHT], [1, 2])
ROWS = "0 0 .25 .25 .25 .25 .5 0 .5\n1 .5 .5 1 .5 1 1 .5 1\n"


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def yolo(root, settings, images="images/{s}/{n}.jpg", rows=ROWS):
    for number, split in enumerate(["train"] * 3 + ["valid"]):
        name = images.format(s=split, n=number)
        save(root / name, scene(number)[0])
        if number:
            put((root / name.replace("images", "labels")).with_suffix(".txt"), rows)
    put(root / "data.yaml", settings)
    return root


@pytest.mark.parametrize(
    ("settings", "images"),
    [
        ("path: /home/a/set\ntrain: images/train\nval: images/valid\ntest:", "images/{s}/{n}.jpg"),
        (
            "train: ../train/images\nval: ../valid/images\ntest: ../test/images",
            "{s}/images/{n}.jpg",
        ),
        ("train: [C:\\set\\images\\train]\nval: held.txt", "images/{s}/{n}.jpg"),
        ("", "images/{s}/{n}.jpg"),
    ],
)
def test_yolo(settings, images, tmp_path):
    put(tmp_path / "held.txt", "./images/valid/3.jpg\n")
    yolo(tmp_path, f"{settings}\nnames: {{0: no, 1: 1.10}}", images)
    assert_read(tmp_path, lambda number: BOTH * (number > 0))
    assert FolderDataset(tmp_path, "val").metainfo["classes"] == ("background", "no", "1.10")


@pytest.mark.parametrize(
    ("settings", "rows", "cause"),
    [
        ("names: [a, b]", "0 .5 .5 .1 .1", "line 1: is a box"),
        ("names: [a]", ROWS, "line 2: has the class 1"),
        ("names: {0: a, 2: b}", ROWS, "none for the class 1"),
        ("names: ['', b]", ROWS, "none for the class 0"),
        ("names: [a, a]", ROWS, "its own name"),
        ("names: [a]", "0 1 1 30 1 30 30", "beyond 0 to 1"),
        ("names: [a, b]\ntrain: images/train\nval: ../other/val", ROWS, "no images"),
        ("names:\n" + "- " * 2000, ROWS, "nests too deeply"),
        ("a: &a [x]\nnames: *a", ROWS, "alias"),
    ],
)
def test_yolo_faults(settings, rows, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        checked(yolo(tmp_path, settings, rows=rows))


def test_a_real_yolo_export_covers_what_pillow_draws(real_data):
    dataset = FolderDataset(real_data / "exports/yolo", "train")
    assert (len(dataset), dataset.metainfo["classes"]) == (11, ("background", "Pothole"))
    for pair in dataset.pairs:
        labels = dataset.reader.read(pair).labels
        canvas = Image.new("L", labels.shape[::-1])
        for row in pair.mask.read_text().splitlines():
            points = np.array(row.split()[1:], float).reshape(-1, 2) * canvas.size - 0.5
            ImageDraw.Draw(canvas).polygon(points.round().ravel().tolist(), 1)
        assert (labels == canvas).mean() > 0.99


def cvat(root, shapes, start=""):
    images = ""
    for number, split in enumerate(["Train"] * 3 + ["Validation"]):
        save(root / f"images/{split}/{number % 3}.png", scene(number)[0])
        images += f'<image name="{number % 3}.png" subset="{split}" width="56" height="40">'
        images += f"{shapes}</image>"
    labels = "<label><name>cat</name></label><label><name>dog</name></label>"
    meta = f"<meta><job><labels>{labels}</labels></job></meta>"
    put(root / "annotations.xml", f"{start}<annotations>{meta}{images}</annotations>")
    return root


def test_cvat_stacks_by_z_order_and_names_what_has_no_area(tmp_path):
    shapes = '<mask label="cat" z_order="1" left="30" top="21" width="3" height="2" rle="1, 3, 2"/>'
    shapes += '<polygon label="dog" points="28,20;56,20;56,40;28,40"/>'
    shapes += '<box label="cat" xtl="2" ytl="8" xbr="12" ybr="22" rotation="90"/>'
    expected = BOTH.copy()
    expected[[21, 21, 22], [31, 32, 30]] = 1
    assert_read(cvat(tmp_path, shapes + '<points label="cat" points="1,1"/>'), lambda n: expected)
    assert "4 points" in checked(tmp_path)[1].warnings[0]


@pytest.mark.parametrize(
    ("shapes", "start", "cause"),
    [
        ('<box label="cat" xtl="2" ytl="8" xbr="12" ybr="22"/>', "", "no outlines"),
        ('<mask label="cat" left="0" top="0" width="3" height="2" rle="1, 3"/>', "", "run lengths"),
        ("&x;", '<!DOCTYPE a [<!ENTITY x SYSTEM "annotations.xml">]>', "DOCTYPE"),
        ("<a>" * 99, "", "not valid XML"),
    ],
)
def test_cvat_faults(shapes, start, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        checked(cvat(tmp_path, shapes, start))


def test_nnunet_joins_its_channels_and_ignores_what_it_says(tmp_path):
    put(tmp_path / "dataset.json", json.dumps(dict(labels=dict(background=0, wall=1, ignore=2))))
    put(tmp_path / "splits_final.json", "[]")
    for number in range(3):
        save(tmp_path / f"labelsTr/c{number}.png", labels_of(number))
        for band in 0, 1:
            save(tmp_path / f"imagesTr/c{number}_000{band}.png", scene(number)[0][..., 2 * band])
    dataset = FolderDataset(tmp_path, "all")
    image, labels, _ = dataset.reader.read(min(dataset.pairs))
    assert dataset.metainfo["classes"] == ("background", "wall")
    np.testing.assert_array_equal(image, scene(0)[0][..., ::2])
    np.testing.assert_array_equal(labels, np.where(labels_of(0) == 2, 255, labels_of(0)))
    assert "splits_final.json" in dataset.warnings[0]


def several(root, images, masks, parts):
    for number, split in enumerate(["train"] * 3 + ["val"]):
        save(root / images.format(s=split, n=number), scene(number)[0])
        for name, covered in parts(number).items():
            save(root / masks.format(s=split, n=number, c=name), covered.astype(np.uint8) * 255)
    return root


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        ("images/{s}/p{n}.png", "masks/{s}/p{n}_{c}.png"),
        ("images/{s}/p{n}.png", "masks/{s}/{c}/p{n}.png"),
        ("{s}/p{n}/images/p{n}.png", "{s}/p{n}/masks/{c}.png"),
    ],
)
def test_a_mask_for_each_class_or_object(images, masks, tmp_path):
    several(tmp_path / "a", images, masks, lambda n: dict(cat=LEFT, dog=RIGHT))
    assert_read(tmp_path / "a", lambda n: BOTH)
    several(tmp_path / "b", images, masks, lambda n: dict(enumerate([LEFT, RIGHT][: 1 + (n > 0)])))
    assert_read(tmp_path / "b", lambda n: LEFT | (RIGHT & (n > 0)))


def test_overlapping_masks_are_merged_only_when_asked(tmp_path):
    several(
        tmp_path,
        "images/{s}/{n}.png",
        "masks/{s}/{n}_{c}.png",
        lambda n: dict(cup=LEFT, disc=X < 30),
    )
    with pytest.raises(InputError, match="several_masks=classes"):
        checked(tmp_path)
    assert_read(tmp_path, lambda n: np.select([LEFT, X < 30], [1, 2]), several_masks="classes")


@pytest.mark.parametrize(
    ("images", "masks"),
    [("{s}_images/{n}.png", "Ground Truth/{n}.png"), ("img/{n}.png", "gt/{s}/{n}.png")],
)
def test_a_split_in_one_folders_name(images, masks, tmp_path):
    assert_read(write(tmp_path, images, masks))
    assert [pair.name for pair in FolderDataset(tmp_path, "val").pairs] == ["3"]


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("via.json", '{"a.png12": {"filename": "a.png", "regions": []}}', "VIA.*COCO"),
        ("ann/a.png.json", '{"size": {}, "objects": []}', "Supervisely"),
        ("train.csv", "ImageId,EncodedPixels\na,1 3", "Kaggle"),
        ("labelsTr/a.nii.gz", "", "NIfTI"),
        ("a.xml", "<annotation><object><bndbox>", "boxes only"),
    ],
)
def test_what_is_not_read_is_named(name, content, advice, tmp_path):
    save(tmp_path / "a.png", scene(0)[0])
    put(tmp_path / name, content)
    with pytest.raises(InputError, match=advice):
        FolderDataset(tmp_path, "train")
