"""Folders as they come: each layout gives the labels that were meant, or one clear message."""

import numpy as np
import pytest
from PIL import Image

from dau_seg.datasets import FolderDataset
from dau_seg.errors import InputError

from ..helpers import COLOURS, NAMES, scene
from .writing import X, Y, assert_read, checked, labels_of, save, write


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        ("{s}/img/{n}.jpg", "{s}/labels/{n}.png"),
        ("img_dir/{s}/{n}.jpg", "ann_dir/{s}/{n}.png"),
        ("my data/{s}_images/{n}.jpg", "my data/{s}_masks/{n}_mask.gif"),
        ("{s}/{n}.jpg", "{s}annot/{n}.png"),
        ("{s}/a{n}.jpg", "{s}/a{n}_mask.png"),
        ("{s}/{n}.jpg", "{s}/{n}.png"),
        ("{s}/{n}_sat.jpg", "{s}/{n}_mask.png"),
        ("{s}/images/2{n}_{s}ing.tif", "{s}/1st_manual/2{n}_manual1.png"),
        ("images/{s}/city{n}/x.jpg", "gt/{s}/city{n}/x.png"),
        ("images/{n}.jpg", "annotations/trimaps/{n}.png"),
        ("Images/image_{n}.jpg", "Ground Truth/mask_{n}.png"),
        ("leftImg8bit/{s}/a/{n}_leftImg8bit.png", "gtFine/{s}/a/{n}_gtFine_labelIds.png"),
    ],
)
@pytest.mark.parametrize("val", ["val", "valid"])
def test_usual_folders(images, masks, val, tmp_path):
    write(tmp_path, images, masks.replace("{s}annot", "{s}_annot"), splits=("train",) * 3 + (val,))
    before = sorted(tmp_path.rglob("*"))
    assert_read(tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("other", "option"),
    [
        ("fov_masks/{s}/{n}.png", dict(masks="labels")),
        ("labels/{s}/{n}_2nd.png", dict(mask_suffix="_1st")),
    ],
)
def test_two_sets_of_masks_need_an_option(other, option, tmp_path):
    write(tmp_path, masks="labels/{s}/{n}_1st.png")
    write(tmp_path, masks=other, mask=lambda labels, n: labels * 0)
    with pytest.raises(InputError, match=f"dataset_options.{next(iter(option))}="):
        checked(tmp_path)
    assert_read(tmp_path, **option)


def test_a_second_spelling_of_a_split_is_not_merged_into_it(tmp_path):
    write(tmp_path, splits=("train", "train", "train2", "val", "valid"))
    assert [len(FolderDataset(tmp_path, s)) for s in ("train", "train2", "val")] == [2, 1, 1]


def test_folders_of_any_name_can_be_named(tmp_path):
    write(tmp_path, "a/{s}/{n}.png", "b/{s}/{n}.png")
    with pytest.raises(InputError, match=r"dataset_options\.images=DIR"):
        checked(tmp_path)
    assert_read(tmp_path, images="a", masks=tmp_path / "b")


def test_cvats_export(tmp_path):
    painted = np.array(COLOURS, np.uint8)
    write(
        tmp_path,
        "JPEGImages/day 1/f {n}.jpg",
        "SegmentationClass/day 1/f {n}.png",
        mask=lambda a, n: painted[a],
    )
    write(tmp_path, "JPEGImages/day 1/f {n}.jpg", "SegmentationObject/day 1/f {n}.png")
    rows = [f"{name}:{r},{g},{b}::" for name, (r, g, b) in zip(NAMES, COLOURS, strict=True)]
    (tmp_path / "labelmap.txt").write_text("\n".join(["# label:color_rgb:parts:actions", *rows]))
    (tmp_path / "ImageSets/Segmentation").mkdir(parents=True)
    (tmp_path / "ImageSets/Segmentation/default.txt").write_text(
        "".join(f"day 1/f {n}\n" for n in range(4))
    )
    assert_read(tmp_path)
    assert FolderDataset(tmp_path, "val").metainfo["classes"] == tuple(NAMES)


def test_a_held_out_share_stays_as_files_are_added(tmp_path):
    def held_out(count):
        write(tmp_path, "images/{n}.png", "masks/{n}.png", splits=[""] * count)
        train_set, val = (
            {p.name for p in FolderDataset(tmp_path, s).pairs} for s in ("train", "val")
        )
        assert len(train_set | val) == len(train_set) + len(val) == count
        return val

    first, second = held_out(40), held_out(80)
    assert first == {name for name in second if int(name) < 40}
    assert 8 <= len(second) <= 24


def test_a_real_roboflow_export(real_data):
    dataset = FolderDataset(real_data / "exports/roboflow", "val")
    assert (len(dataset), dataset.metainfo["classes"][:2]) == (5, ("background", "cabinet"))
    np.testing.assert_array_equal(dataset[0]["decoded"].labels, Image.open(dataset.pairs[0].mask))


def test_leaks_are_found_by_content(tmp_path):
    write(tmp_path, "images/{s}/x{n}.png", "masks/{s}/x{n}.png")
    for kind in "images", "masks":
        (tmp_path / kind / "val/x3.png").rename(tmp_path / kind / "val/x0.png")
    assert not checked(tmp_path)[1].warnings
    save(tmp_path / "images/val/x0.png", scene(1)[0] ^ (Y + X == 9)[..., None].astype(np.uint8))
    save(tmp_path / "masks/val/x0.png", labels_of(1))
    assert "x0 (as x1)" in checked(tmp_path, leaks="warn")[1].warnings[0]
    save(tmp_path / "images/val/x0.png", scene(1)[0])
    with pytest.raises(InputError, match=r"x0 \(as x1\)"):
        checked(tmp_path)
