"""What ``predict`` reads and writes means the same to labelme and to GDAL."""

import base64
import io
import json
import os

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import integers
from PIL import Image, ImageDraw
from scipy import ndimage

from dau_seg import Segmenter
from dau_seg.inference._polygons import labelme_content

from ..helpers import NAMES, cli, scene

NAME = "Réseau géodésique|".encode()
PLACE = [
    (33550, 12, 3, (1.0, 1.0, 0.0), True),
    (33922, 12, 6, (0.0, 0.0, 0.0, 7e5, 6e6, 0.0), True),
    (34737, 2, 0, NAME, True),
]


@given(cells=arrays(np.uint8, (7, 7), elements=integers(0, 2)))
def test_labelme_draws_the_labels_back(cells):
    labels, classes = cells.repeat(8, 0).repeat(8, 1), ["background", "a", "b"]
    canvas = Image.new("L", labels.shape)
    for shape in labelme_content(labels, classes, "a.png")["shapes"]:
        label = classes.index(shape["label"])
        ImageDraw.Draw(canvas).polygon(list(map(tuple, shape["points"])), label, label)
    is_inside = ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3)
    np.testing.assert_array_equal(np.array(canvas)[is_inside], labels[is_inside])


def test_labelme_opens_the_picture_that_was_labelled(run, tmp_path):
    pages = np.stack([scene(1)[0], scene(2)[0]])
    tifffile.imwrite(tmp_path / "stack.tif", pages, photometric="rgb")
    Image.fromarray(pages[0]).save(tmp_path / "photo.png")
    (tmp_path / "far/away").mkdir(parents=True)
    (out := tmp_path / "link").symlink_to(tmp_path / "far/away")
    images = tmp_path / "photo.png", tmp_path / "stack.tif"
    assert cli("predict", run / "iter_40.pth", *images, "--out", out, "--polygons", "labelme") == 0
    for path, expected in zip(sorted(out.glob("labelme/*")), pages[[0, 0, 1]], strict=True):
        content = json.loads(path.read_text())
        data = content["imageData"] and io.BytesIO(base64.b64decode(content["imageData"]))
        np.testing.assert_array_equal(
            Image.open(data or path.parent / content["imagePath"]), expected
        )


@pytest.mark.parametrize("way", ["mask page", "msk", "aux.xml", "NODATA_VALUES"])
def test_each_of_gdals_ways_marks_no_data(way, run, tmp_path):
    (image, labels), path = scene(1), tmp_path / "a.tif"
    is_valid = labels != 1
    image[~is_valid] = 1, 2, 3
    listed = '<GDALMetadata><Item name="NODATA_VALUES">1 2 3</Item></GDALMetadata>'
    tags = [(42112, 2, 0, listed, True)] if way == "NODATA_VALUES" else []
    with tifffile.TiffWriter(path) as file:
        file.write(image, extratags=PLACE + tags, metadata=None)
        if way == "mask page":
            file.write(is_valid, photometric="mask", subfiletype=4, metadata=None)
    if way == "msk":
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
            file.write_mask(is_valid)
    elif way == "aux.xml":
        bands = (
            f"<PAMRasterBand band='{n}'><NoDataValue>{n}</NoDataValue></PAMRasterBand>"
            for n in (1, 2, 3)
        )
        (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{''.join(bands)}</PAMDataset>")
    found = Segmenter(run / "iter_40.pth")(path)
    np.testing.assert_array_equal(found < len(NAMES), is_valid)


def test_a_mask_keeps_its_place_from_tags_or_from_files_beside(run, tmp_path):
    (images := tmp_path / "images").mkdir()
    tifffile.imwrite(images / "a.tif", scene(1)[0], extratags=PLACE, metadata=None)
    Image.fromarray(scene(2)[0]).save(images / "b.jpg")
    (images / "b.jgw").write_text("2\n0\n0\n-2\n10\n20\n")
    (images / "b.jpg.aux.xml").write_text("<PAMDataset><SRS>EPSG:2154</SRS></PAMDataset>")
    assert cli("predict", run / "iter_40.pth", images, "--out", tmp_path / "out") == 0
    masks = tmp_path / "out/masks"
    for image, mask in ("a.tif", "a.tif"), ("b.jpg", "b.png"):
        with rasterio.open(images / image) as source, rasterio.open(masks / mask) as written:
            assert (written.transform, written.crs) == (source.transform, source.crs)
            assert written.nodata == 255
    assert (masks / "b.pgw").is_file()


@pytest.mark.parametrize("is_placed", [True, False])
@pytest.mark.parametrize("way", ["alpha", "tRNS"])
def test_transparency_is_no_data_only_on_a_map(way, is_placed, run, tmp_path):
    (image, labels), path = scene(1), tmp_path / os.fsdecode(b"caf\xe9.png")
    image[is_hidden := labels == 1] = 1, 2, 3
    if way == "alpha":
        Image.fromarray(np.dstack([image, np.uint8(255 * ~is_hidden)])).save(path)
    else:
        Image.fromarray(image).save(path, transparency=(1, 2, 3))
    if is_placed:
        path.with_suffix(".pgw").write_text("2\n0\n0\n-2\n10\n20\n")
    np.testing.assert_array_equal(
        Segmenter(run / "iter_40.pth")(path) == 255, is_hidden & is_placed
    )


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_turned_images_mask_covers_the_same_ground(orientation, run, tmp_path):
    image = scene(1)[0].clip(1)
    image[3, 7] = 0
    tags = [*PLACE, (274, "H", 1, orientation), (42113, "s", 0, "0")]
    tifffile.imwrite(path := tmp_path / "a.tif", image, extratags=tags, metadata=None)
    assert cli("predict", run / "iter_40.pth", path, "--out", tmp_path / "out") == 0
    with rasterio.open(path) as source, rasterio.open(tmp_path / "out/masks/a.tif") as mask:
        (void,) = np.argwhere(mask.read(1) == 255)
        assert mask.xy(*void) == source.xy(3, 7)


@pytest.mark.parametrize("source", ["images", "images/a.png"])
def test_namesakes_in_two_folders_both_get_a_mask(source, run, tmp_path):
    for seed, day in enumerate(["monday", "friday"]):
        (tmp_path / day / "images").mkdir(parents=True)
        Image.fromarray(scene(seed)[0]).save(tmp_path / day / "images/a.png")
    sources = tmp_path / "monday" / source, tmp_path / "friday" / source
    assert cli("predict", run / "iter_40.pth", *sources, "--out", tmp_path / "out") == 0
    assert len(list(tmp_path.glob("out/masks/*day/images/a.png"))) == 2
