"""Where the evidence is thin, the check stops, and the option that it names gives the truth."""

import ast
import base64
import json
import re

import cv2
import numpy as np
import pytest
import tifffile
from pycocotools import mask as coco_masks

from dau_seg.cli import main
from dau_seg.datasets import FolderDataset
from dau_seg.datasets.layouts._shapes import _run_lengths
from dau_seg.errors import InputError
from dau_seg.io import ImageReader

from ..helpers import scene
from .writing import X, Y, assert_read, checked, labels_of, save, write


def advised(root):
    with pytest.raises(InputError) as refusal:
        checked(root)
    name, value = re.search(r"dataset_options\.(\w+)=([^`]+)`", str(refusal.value)).groups()
    return {name: value if value.isalpha() else ast.literal_eval(value)}


def speckled(*levels):
    def mask(labels, number):
        grey = np.array(levels, np.uint8)[labels]
        grey[5, 1], grey[9, 2], grey[12, 54] = 1, 3 + number, levels[-1] - 2
        return grey

    return mask


def numbered(labels, number):
    cells = Y // 8 * 7 + X // 8 + 1
    return (cells * (cells <= 5 + 2 * number) * (X % 8 < 6) * (Y % 8 < 6)).astype(np.uint16)


@pytest.mark.parametrize(
    ("mask", "truth"),
    [
        (speckled(0, 0, 255), lambda n: labels_of(n) == 2),
        (speckled(0, 120, 255), labels_of),
        (
            lambda a, n: cv2.blur((a == 2).astype(np.uint8) * 255, (5, 1)),
            lambda n: labels_of(n) == 2,
        ),
        (numbered, lambda n: numbered(None, n) > 0),
        (
            lambda a, n: (a == 2).astype(np.uint8) * (255 if n % 2 else 1),
            lambda n: labels_of(n) == 2,
        ),
        (
            lambda a, n: np.array([0, 1, 65535], np.uint16)[a],
            lambda n: np.array([0, 1, 255])[labels_of(n)],
        ),
        (lambda a, n: np.array([0, 250, 255], np.uint8)[a], labels_of),
    ],
    ids=["strays", "strays and levels", "soft", "objects", "1 or 255", "no data", "near white"],
)
def test_the_named_option_is_right(mask, truth, tmp_path):
    assert_read(write(tmp_path, mask=mask), truth, **advised(tmp_path))


def test_jpeg_masks_are_read_with_the_threshold_that_is_named(tmp_path):
    write(tmp_path, masks="masks/{s}/{n}.jpg", mask=lambda a, n: (a == 2).astype(np.uint8) * 255)
    assert_read(tmp_path, lambda n: labels_of(n) == 2, **advised(tmp_path))


def test_a_masks_no_data_is_void_and_the_check_says_so(tmp_path):
    write(tmp_path, masks="masks/{s}/{n}.tif")
    for path in tmp_path.glob("masks/*/*"):
        stored = np.where(Y < 4, 9, labels_of(int(path.stem))).astype(np.int16)
        tifffile.imwrite(path, stored, extratags=[(42113, "s", 0, "9")])
    assert_read(tmp_path, lambda n: np.where(Y < 4, 255, labels_of(n)))
    assert "10 % of train is void, and not scored: the value 9." in checked(tmp_path)[1].notes


@pytest.mark.parametrize("fill", [-9999, -3.4e38, 1e6])
def test_untagged_no_data_leaves_the_contrast(fill, tmp_path):
    write(
        tmp_path,
        "images/{s}/{n}.tif",
        image=lambda a: np.where(Y < 4, fill, a[..., 0]).astype("f4"),
    )
    samples, _ = checked(tmp_path)
    np.testing.assert_array_equal(samples[0].image[4:, :, 0], scene(0)[0][4:, :, 0])


def test_a_display_table_and_omes_plane_order(tmp_path):
    table = np.zeros((3, 256), np.uint16)
    write(
        tmp_path,
        "images/{s}/{n}.tif",
        image=lambda a: a[..., 0] * np.uint16(9),
        imagej=True,
        colormap=table,
    )
    assert checked(tmp_path)[0][0].image.max() > 250
    planes = np.arange(4, dtype=np.uint8)[:, None, None] + 0 * labels_of(0)
    tifffile.imwrite(
        path := tmp_path / "a.ome.tif", planes, photometric="minisblack", metadata=dict(axes="CYX")
    )
    order = "".join(
        f'<TiffData IFD="{i}" FirstC="{c}" PlaneCount="1"/>' for i, c in enumerate((2, 0, 3, 1))
    )
    tifffile.tiffcomment(path, re.sub("<TiffData[^>]*>", order, tifffile.tiffcomment(path)))
    assert ImageReader(bands=[0, 1, 2, 3]).read(path)[0, 0].tolist() == [1, 3, 0, 2]


SQUARE = [[0, 0, 8, 0, 8, 8, 0, 8]]


def coco(root, names, entries, **category):
    content = dict(
        images=[dict(id=i, file_name=name, height=40, width=56) for i, name in enumerate(names)],
        categories=[dict(id=0, name="all", supercategory="none"), dict(id=1, name="a", **category)],
        annotations=[dict(image_id=0, category_id=1, segmentation=SQUARE) | own for own in entries],
    )
    (root / "result.json").write_text(json.dumps(content))


def first(root, **options):
    dataset = FolderDataset(root, "all", **options)
    if dataset.listing_faults:
        raise InputError(dataset.listing_faults[0])
    return dataset, dataset.reader.read(min(dataset.pairs))


def test_brushed_crowds_parent_categories_and_server_paths(tmp_path):
    save(tmp_path / "images/a b.png", scene(0)[0])
    names, brushed = ["/data/upload/3/0a1b2c3d-a%20b.png"], dict(size=[40, 56], counts=[40, 2200])
    coco(tmp_path, names, [dict(segmentation=brushed, iscrowd=1)], supercategory="all")
    with pytest.raises(InputError, match="crowds=objects"):
        first(tmp_path)
    dataset, sample = first(tmp_path, crowds="objects")
    assert dataset.metainfo["classes"] == ("background", "a")
    np.testing.assert_array_equal(sample.labels, X > 0)
    coco(tmp_path, names, [dict(segmentation=brushed, iscrowd=1, attributes=dict(occluded=False))])
    np.testing.assert_array_equal(first(tmp_path)[1].labels > 0, X > 0)
    assert first(tmp_path)[1].labels.max() < 255


@pytest.mark.parametrize(
    ("names", "segmentation", "cause"),
    [
        (["one/0.png"], [[1, 1, 9, 9]], "three points"),
        (["one/0.png"], dict(size=[40, 56], counts="0T3"), "not the image's size"),
        (["one/0.png", "two/0.png"], SQUARE, "'two/0.png' is missing"),
        (["x/0.png", "y/0.png"], SQUARE, "also that of another entry"),
    ],
)
def test_coco_faults(names, segmentation, cause, tmp_path):
    save(tmp_path / "one/0.png", scene(0)[0])
    coco(tmp_path, names, [dict(segmentation=segmentation)])
    with pytest.raises(InputError, match=cause):
        first(tmp_path)


def test_compressed_run_lengths_are_pycocotools():
    covered = np.random.default_rng(0).random((90, 70)).cumsum(1) % 9 < 3
    runs = _run_lengths(coco_masks.encode(np.asfortranarray(covered, np.uint8))["counts"].decode())
    np.testing.assert_array_equal((np.arange(len(runs)) % 2).repeat(runs), covered.ravel("F"))


def test_a_stale_labelme_path_takes_the_embedded_image_or_stops(tmp_path):
    for number in 0, 1:
        save(tmp_path / f"{number}.png", scene(number)[0])
    shapes = [dict(label="a", points=[[0, 0], [9, 0], [9, 9]])]
    content = dict(shapes=shapes, imagePath="1.png", imageData=None)
    (tmp_path / "0.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="lies beside it"):
        first(tmp_path)
    content["imageData"] = base64.b64encode((tmp_path / "0.png").read_bytes()).decode()
    (tmp_path / "0.json").write_text(json.dumps(content))
    np.testing.assert_array_equal(first(tmp_path)[1].image, scene(0)[0])


@pytest.mark.parametrize("line", ["p{}", "images/p{}.png masks/p{}.png", '"C:\\set\\p{}.png",x'])
def test_split_lists_are_followed_or_named(line, tmp_path):
    write(tmp_path, "images/p{n}.png", "masks/p{n}.png")
    for name, numbers in ("train_list.txt", [0, 2]), ("val.csv", [1]):
        (tmp_path / name).write_text("".join(line.format(n, n) + "\n" for n in numbers))
    splits = [[pair.name for pair in FolderDataset(tmp_path, s).pairs] for s in ("train", "val")]
    assert splits == [["p0", "p2"], ["p1"]]
    assert "train_list.txt, val.csv" in FolderDataset(tmp_path, "val", val_share=0.5).warnings[0]


def test_names_on_the_command_line_keep_their_spaces(tmp_path, capsys):
    write(tmp_path, "my shots/{s}/{n}.png", "my outlines/{s}/{n}.png")
    options = "images=my shots", "masks=my outlines", "classes=[open sky, 'wet road', car]"
    command = [
        "check-data",
        "custom/unet_dau",
        "--data-root",
        str(tmp_path),
        "--out",
        str(tmp_path / ".out"),
    ]
    assert main([*command, "--cfg-options", *(f"dataset_options.{own}" for own in options)]) == 0
    assert "open sky, wet road, car" in capsys.readouterr().out


def test_many_classes_and_a_missing_images_mask_are_not_taken_for_something_else(tmp_path):
    def many(labels, number):
        tiles = (Y // 4 * 14 + X // 4 + 17 * number) % 70 * 2
        return np.where(Y + X == 0, 151, np.where(Y > 35, 255, tiles)).astype(np.uint8)

    dataset = FolderDataset(write(tmp_path / "a", mask=many), "train")
    assert len(dataset.metainfo["classes"]) == 71
    root = write(tmp_path / "b", mask=lambda a, n: (a == 2).astype(np.uint8))
    save(root / "masks/train/0_1.png", (labels_of(0) == 0).astype(np.uint8))
    with pytest.raises(InputError, match=r"0_1\.png: has no image"):
        checked(root)
