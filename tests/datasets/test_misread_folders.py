"""Folders that could be misread in silence, or refused for the wrong cause."""

import json

import numpy as np
import pytest
from PIL import Image

from dau_seg import evaluate
from dau_seg.datasets import FolderDataset
from dau_seg.errors import InputError

from ..helpers import NAMES, TINY, cli, metrics, scene, train, write_pair
from .test_annotation_formats import BOTH, put, yolo
from .writing import assert_read, checked, labels_of, save, write


def test_a_resized_copy_is_scored_neither_in_training_nor_later(own_data, tmp_path):
    write_pair(own_data, "val", "copy", *(a.repeat(2, 0).repeat(2, 1) for a in scene(0)))
    assert train(own_data, tmp_path / "run", "--iters", 1) == 0
    for scores in metrics(tmp_path / "run"), evaluate(tmp_path / "run"):
        assert [image["name"] for image in scores["per_image"]] == [f"scene {n}" for n in (5, 6, 7)]


def test_test_reads_masks_with_the_runs_options(own_data, tmp_path):
    for path in own_data.glob("masks/*/*"):
        save(path, np.minimum(np.array(Image.open(path)), 11))
    options = "--cfg-options", "dataset_options.mask_void=11"
    assert train(own_data, run := tmp_path / "run", "--iters", 1, *options) == 0
    assert cli("test", TINY, run, "--data-root", own_data, "--work-dir", tmp_path / "test") == 0
    assert metrics(tmp_path / "test")["mIoU"] == metrics(run)["mIoU"]


def test_a_fourth_band_is_dropped_only_if_it_is_a_cut_outs_alpha(tmp_path):
    edge = np.tile(np.uint8([0] * 9 + [80, 160] + [255] * 45), (40, 1))
    assert_read(write(tmp_path / "cut", image=lambda a: np.dstack([a, edge])))
    write(tmp_path / "data", image=lambda a: np.dstack([a, a[..., 0] // 2 + 9]))
    with pytest.raises(InputError, match=r"bands=\[0,1,2,3\]"):
        checked(tmp_path / "data")
    assert checked(tmp_path / "data", bands=[0, 1, 2, 3])[0][0].image.shape[2] == 4


def test_nnunet_reads_its_file_ending_alone(tmp_path):
    for suffix, shift in ("png", 0), ("tif", 9):
        for number in range(4):
            save(tmp_path / f"imagesTr/c{number}_0000.{suffix}", scene(number + shift)[0])
            save(tmp_path / f"labelsTr/c{number}.png", labels_of(number))
    content = dict(labels=dict(background=0, a=1, b=2), file_ending=".png")
    put(tmp_path / "dataset.json", json.dumps(content))
    assert {pair.image.suffix for pair in FolderDataset(tmp_path, "all").pairs} == {".png"}


@pytest.mark.parametrize("top", [0, 20, 35])
def test_a_thin_yolo_shape_has_ultralytics_pixels_at_an_edge_too(top, tmp_path):
    corners = np.array([[8, top], [48, top], [48, top + 4], [8, top + 4]]) / (56, 40)
    yolo(tmp_path, "names: [kerb]", rows="0 " + " ".join(f"{v:.6f}" for v in corners.flat))
    assert checked(tmp_path)[0][1].labels.sum() == 5 * 41


def test_yolos_folders_may_have_capitals_and_a_deeper_one_is_named(tmp_path):
    yolo(tmp_path, "names: [a, b]")
    for name in "images", "labels":
        (tmp_path / name).rename(tmp_path / name.title())
    assert_read(tmp_path, lambda number: BOTH * (number > 0))
    (tmp_path / "Labels").rename(tmp_path / "outlines")
    with pytest.raises(InputError, match=r"Move it to labels/train/1\.txt"):
        checked(tmp_path)


def coco(root, names):
    images = [dict(id=n, file_name=name) for n, name in enumerate(names)]
    shapes = [
        dict(image_id=i["id"], category_id=1, segmentation=[[0, 0, 9, 0, 9, 9]]) for i in images
    ]
    content = dict(images=images, annotations=shapes, categories=[dict(id=1, name="cat")])
    put(root / "annotations/instances.json", json.dumps(content))


def test_the_advised_option_picks_one_of_cocos_image_folders(tmp_path):
    for number in range(4):
        for folder in "false", "true":
            save(tmp_path / f"{folder}/{number}.png", scene(number)[0])
    coco(tmp_path, [f"{number}.png" for number in range(4)])
    with pytest.raises(InputError, match=r"dataset_options\.images=false"):
        checked(tmp_path)
    pairs = FolderDataset(tmp_path, "all", images="true").pairs
    assert [pair.image.parent.name for pair in pairs] == ["true"] * 4


def test_each_missing_image_is_named(tmp_path):
    for number in range(4):
        save(tmp_path / f"images/{number}.png", scene(number)[0])
    coco(tmp_path, [f"{number}.png" for number in range(7)])
    with pytest.raises(InputError, match=r"4\.png.* 5\.png, 6\.png"):
        checked(tmp_path)


def test_thin_stripes_of_unrelated_colours_are_classes(tmp_path):
    stripes = np.uint8([(0, 0, 0), (20, 150, 2), (70, 40, 1)])[np.arange(56) % 3]
    write(tmp_path, mask=lambda labels, number: np.tile(stripes, (40, 1, 1)))
    assert len(FolderDataset(tmp_path, "train").metainfo["classes"]) == 3


def test_predicted_outlines_join_a_dataset_of_masks(run, own_data, tmp_path):
    image = scene(20, (48, 64))[0]
    save(new := own_data / "images/train/new.png", image)
    assert cli("predict", run, new, "--out", tmp_path / "out", "--polygons", "labelme") == 0
    (tmp_path / "out/labelme/new.json").rename(new.with_suffix(".json"))
    predicted = np.array(Image.open(tmp_path / "out/masks/new.png"))
    for _ in "with a class list", "without":
        dataset = FolderDataset(own_data, "train", classes=NAMES)
        (pair,) = (pair for pair in dataset.pairs if pair.name == "new")
        assert (dataset.reader.read(pair).labels == predicted).mean() > 0.95
        (own_data / "classes.txt").unlink(missing_ok=True)


def test_a_frozen_backbone_is_not_left_random(data, tmp_path, refused):
    refused(train(data, tmp_path, config="custom/mobilenetv2_dau"), "--pretrained")
