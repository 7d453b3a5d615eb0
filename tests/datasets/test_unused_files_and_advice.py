"""Nothing under the root is passed over in silence, and no advice is a dead end."""

import json
import re
from contextlib import nullcontext

import numpy as np
import pytest
from mmengine.config import DictAction
from PIL import Image
from scipy.io import savemat

from dau_seg.datasets import FolderDataset, check_datasets
from dau_seg.errors import InputError

from ..helpers import scene
from .writing import assert_read, checked, labels_of, levels, save, write

CLASSES = "sky\nwall\nroad"


def test_unused_files_take_a_line_for_each_reason_however_many(tmp_path):
    write(tmp_path, classes=CLASSES)
    for number in range(60):
        save(tmp_path / f"extra/{number % 20}/{number}.jpg", scene(0)[0][:4, :4])
        (tmp_path / f"images/train/{number}.xml").touch()
    for name in "holdout.lst", "README.md", "train.py":
        (tmp_path / name).write_text("0")
    _, report = checked(tmp_path)
    assert "9 of the 132 files under the root are used." in report.notes
    notes, warnings = (
        [t for t in lines if "Unused" in t] for lines in (report.notes, report.warnings)
    )
    assert [re.search(r"\((\d+)\)", line)[1] for line in notes] == ["2", "60"]
    assert "holdout.lst" in warnings[0]
    assert "60 in images/train/" in warnings[1]
    assert max(map(len, notes + warnings)) < 300


def test_a_figure_at_the_top_is_named_and_is_no_sample(tmp_path):
    write(tmp_path, "tiles/{n}.jpg", "tiles/{n}.png")
    for name in "plot.jpg", "plot.png":
        save(tmp_path / name, labels_of(0) * 17 + 9)
    assert_read(tmp_path)
    assert "plot.png" in checked(tmp_path)[1].warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        dict(val_share=0.5),
        dict(crowds="void"),
        dict(value_range=[0, 4095]),
        dict(split_lists=True),
        dict(tiff_pages="bands"),
    ],
)
def test_an_option_without_an_effect_is_refused_unless_a_run_stored_it(options, tmp_path):
    write(tmp_path)
    with pytest.raises(InputError, match=f"{next(iter(options))} has no effect"):
        checked(tmp_path, **options)
    assert_read(tmp_path, **options, revision=2)


def test_a_copy_in_the_test_split_is_not_scored(tmp_path):
    write(tmp_path, splits=("train", "train", "val", "test", "test"))
    save(tmp_path / "images/test/3.png", scene(1)[0])
    report = check_datasets([FolderDataset(tmp_path, "test")], for_training=False)
    assert (report.left_out, report.splits["test"].images) == (dict(test=["3"]), 1)


def test_roboflows_copies_of_a_training_photo_are_not_scored(tmp_path):
    names = "images/{s}/cat_jpg.rf.{n}.png", "masks/{s}/cat_jpg.rf.{n}.png"
    write(tmp_path, *names, splits=("train", "train", "val", "val"))
    for path in tmp_path.glob("*/val/*.3.png"):
        path.rename(path.with_name("dog_jpg.rf.3.png"))
    assert checked(tmp_path)[1].left_out == {}
    save(tmp_path / "images/val/cat_jpg.rf.2.png", scene(1)[0][:, ::-1])
    assert checked(tmp_path)[1].left_out == dict(val=["cat_jpg.rf.2"])
    for earlier in dict(leaks="warn"), dict(revision=2):
        report = checked(tmp_path, **earlier)[1]
        assert (report.splits["val"].images, "inflates" in report.warnings[0]) == (2, True)


def place(east):
    return [(33550, 12, 3, (2.0, 2.0, 0.0), True), (33922, 12, 6, (0, 0, 0, east, 9e3, 0), True)]


@pytest.mark.parametrize(("east", "is_named"), [(0.5, False), (8, True)])
def test_a_mask_elsewhere_on_the_map_is_refused(east, is_named, tmp_path):
    write(tmp_path, "images/{s}/{n}.tif", "masks/{s}/{n}.tif", extratags=place(0))
    save(tmp_path / "masks/train/1.tif", labels_of(1), extratags=place(east))
    with pytest.raises(InputError, match=r"1\.tif: lies elsewhere") if is_named else nullcontext():
        checked(tmp_path)


def split_in_two(labels, number):
    return np.where(labels == 2, 7 + number % 2, labels).astype(np.uint8)


def test_several_values_may_be_one_class_or_void(tmp_path):
    write(tmp_path, mask=split_in_two)
    assert_read(tmp_path, mask_values=[0, 1, [7, 8]])
    assert_read(tmp_path, lambda n: np.array([0, 1, 255])[labels_of(n)], mask_void=[7, 8])
    with pytest.raises(InputError, match="none twice"):
        checked(tmp_path, mask_values=[0, [1, 7], [7, 8]])
    (tmp_path / "classes.txt").write_text("name,id\nsky,0\nroad,7\nwall,1\nroad,8")
    assert_read(tmp_path)


def with_overlays(root):
    write(root, "images/raw/{n}.png", "images/masks/{n}_mask.png")
    for number in range(3):
        save(root / f"images/blended/{number}_blend.png", scene(number)[0] // 2)


def with_two_mask_folders(root):
    write(root, masks="labels/{s}/{n}.png")
    save(root / "annotations/train/0.png", labels_of(0))


def with_a_mask_for_each_class(root):
    for number in range(4):
        save(root / f"sub-{number}/anat/sub-{number}.png", scene(number)[0])
        for label in 1, 2:
            path = root / f"derivatives/labels/sub-{number}/sub-{number}_{'abc'[label]}.png"
            save(path, 255 * (labels_of(number) == label).astype(np.uint8))


@pytest.mark.parametrize(
    "make",
    [
        with_overlays,
        with_two_mask_folders,
        with_a_mask_for_each_class,
        lambda root: write(root, mask=levels(1, 2, 3), classes=CLASSES),
        lambda root: write(
            root,
            mask=lambda a, n: np.where(np.eye(*a.shape), 8 + n, a).astype("u1"),
            classes=CLASSES,
        ),
    ],
)
def test_following_the_advice_reads_the_folder(make, tmp_path):
    make(tmp_path)
    options = {}
    while True:
        try:
            samples, _ = checked(tmp_path, **options)
            break
        except InputError as error:
            advice = re.search(r"dataset_options\.(\w+)=([^`]+)`", str(error))
            said = str(error)
        assert advice, said
        assert advice[1] not in options, said
        options[advice[1]] = DictAction._parse_iterable(advice[2])
    found = {sample.image.tobytes(): sample.labels for sample in samples}
    for number in range(4):
        assert (found[scene(number)[0].tobytes()] == labels_of(number)).mean() > 0.97


def test_panoptic_and_matlab_masks_are_named_for_what_they_are(tmp_path):
    write(tmp_path / "a", "images/train/{n}.png", "annotations/panoptic_train/{n}.png")
    content = dict(images=[], categories=[], annotations=[dict(segments_info=[])])
    (tmp_path / "a/annotations/panoptic_train.json").write_text(json.dumps(content))
    save(tmp_path / "b/images/0.png", Image.new("RGB", (9, 9)))
    savemat(tmp_path / "b/0.mat", dict(mask=labels_of(0)))
    for folder, name in ("a", "panoptic format"), ("b", "MATLAB"):
        with pytest.raises(InputError, match=name):
            checked(tmp_path / folder)
