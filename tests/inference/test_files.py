import json
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image
from pycocotools.coco import COCO

from dau_seg.datasets import FolderDataset
from dau_seg.inference import _polygons, predict_files
from dau_seg.io import class_list_text, read_classes

from ..helpers import NAMES, cli, scene


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_no_file_is_replaced_that_predict_did_not_write(run, own_data, refused):
    command, before = (
        ("predict", run / "iter_40.pth", own_data / "images", "--out"),
        contents(own_data),
    )
    refused(cli(*command, own_data), "masks/train/scene 0.png", "--overwrite")
    assert contents(own_data) == before
    assert cli(*command, own_data, "--overwrite") == 0
    assert cli(*command, own_data) == 0  # now they are its own
    assert (own_data / "classes.txt").read_bytes() == before[own_data / "classes.txt"]
    Image.new("L", (56, 40)).save(corrected := own_data / "masks/val/scene 6.png")
    refused(cli(*command, own_data), corrected)


def test_the_output_mirrors_the_folders_and_loads_as_a_dataset(run, data, tmp_path):
    shutil.copytree(data / "images", tmp_path / "images")
    masks = predict_files(run / "iter_40.pth", tmp_path / "images", tmp_path, probabilities=True)
    assert {mask.parent.name for mask in masks} == {"train", "val"}
    dataset = FolderDataset(tmp_path, "val")
    assert (list(dataset.metainfo["classes"]), len(dataset)) == (NAMES, 3)
    best = np.load(tmp_path / "probabilities/val/scene 5.npy").argmax(0)
    assert (dataset.reader.read(dataset.pairs[0]).labels == best).mean() > 0.999
    several = [data / "images/train", data / "images/val", data / "images/val/scene 5.png"]
    assert cli("predict", run / "iter_40.pth", *several[:2], "--out", tmp_path / "two") == 0
    assert (tmp_path / "two/masks/val/scene 7.png").is_file()


@pytest.mark.parametrize(
    "names", [["0", "255"], ["a, b", 'say "c"', "class 2 3 4"], ["name", "id"]]
)
def test_any_class_names_are_read_back(names, tmp_path):
    (tmp_path / "classes.txt").write_text(
        class_list_text(names, [[i, 0, 9] for i in range(len(names))])
    )
    assert [n.strip('"') for n in read_classes(tmp_path / "classes.txt").names] == [
        n.strip('"') for n in names
    ]


def test_processes_share_a_folder_and_a_later_call_does_only_the_rest(
    run, data, tmp_path, monkeypatch
):
    def call(**settings):
        return predict_files(
            run / "iter_40.pth", data / "images", tmp_path, polygons="coco", **settings
        )

    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "none")
    stamps = {mask: mask.stat().st_mtime_ns for mask in call()}
    assert len(stamps) == len(list(tmp_path.glob("masks/*/*"))) == 4
    monkeypatch.delenv("TORCHELASTIC_RUN_ID")
    assert len(call()) == len(json.loads((tmp_path / "coco.json").read_text())["images"]) == 8
    assert all(mask.stat().st_mtime_ns == stamp for mask, stamp in stamps.items())
    call(tta=True, overwrite=True)
    assert not any(mask.stat().st_mtime_ns == stamp for mask, stamp in list(stamps.items())[:1])


def test_a_geotiff_keeps_its_place_and_its_gaps(run, tmp_path):
    image = scene(0)[0].clip(1)
    image[:9, :7] = 0
    tags = [
        (33550, "d", 3, (2.0, 2.0, 0)),
        (33922, "d", 6, (0, 0, 0, 3e5, 6e6, 0)),
        (42113, "s", 0, "0"),
    ]
    tags += [(34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)), (34737, "s", 0, "WGS 84|")]
    tifffile.imwrite(tmp_path / "tile.tif", image, extratags=tags)
    (mask,) = predict_files(run / "iter_40.pth", tmp_path / "tile.tif", tmp_path / "out")
    with tifffile.TiffFile(mask) as written, tifffile.TiffFile(tmp_path / "tile.tif") as source:
        for key in "ModelPixelScale", "ModelTiepoint", "ProjectedCSTypeGeoKey":
            assert written.geotiff_metadata[key] == source.geotiff_metadata[key]
        assert written.pages.first.nodata == 255
        np.testing.assert_array_equal(written.asarray() == 255, (image == 0).all(2))


def rings():
    rows, columns = np.mgrid[-30:30, -40:40]
    labels = np.array([2, 0, 1, 2, 0])[np.digitize(np.hypot(rows, columns), [5, 11, 19, 26])]
    labels[:6, :9], labels[50, 3] = 1, 2
    return labels.astype(np.uint8)


def test_coco_polygons_with_holes_are_what_pycocotools_draws():
    labels, classes, coco = rings(), ["background", "a", "b"], COCO()
    image = dict(
        file_name="x.png", height=60, width=80, objects=_polygons.coco_objects(labels, classes)
    )
    coco.dataset = json.loads(json.dumps(_polygons.coco_content([image], classes)))
    coco.createIndex()
    drawn = sum(coco.annToMask(own) * (own["category_id"] - 1) for own in coco.anns.values())
    assert (drawn == labels).mean() > 0.98
    assert drawn[50, 3] == 2
    assert (drawn[:7, :10] == labels[:7, :10]).all()


def test_labelme_polygons_load_as_a_dataset(tmp_path):
    labels, classes = rings(), ["background", "a", "b"]
    Image.new("RGB", (80, 60)).save(tmp_path / "x.png")
    (tmp_path / "x.json").write_text(
        json.dumps(_polygons.labelme_content(labels, classes, "x.png"))
    )
    dataset = FolderDataset(tmp_path, "all", classes=classes)
    assert (dataset.reader.read(dataset.pairs[0]).labels == labels).mean() > 0.97
