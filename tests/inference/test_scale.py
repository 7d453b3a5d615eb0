"""The scale and the values at which an image is read."""

from contextlib import nullcontext

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import ExifTags, Image
from rasterio.transform import Affine

from dau_seg import Segmenter
from dau_seg.errors import InputError
from dau_seg.io import ImageReader

from ..helpers import cli, scene, train, write_pair
from .test_video import film

LARGE = scene(1)[0].repeat(4, 0).repeat(4, 1)


def sizes_seen(checkpoint, *images, **settings):
    segmenter, seen = Segmenter(checkpoint, **settings), []
    backbone = segmenter.network.model.backbone
    backbone.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].shape[2:]))
    for image in images:
        segmenter(image)
    return seen


def geotiff(path, image, side, crs="EPSG:32633", corner=(5e5, 6.65e6), **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    bands = np.moveaxis(np.atleast_3d(image), 2, 0)
    place = dict(crs=crs, transform=Affine(side, 0, corner[0], 0, -side, corner[1]))
    shape = bands.shape[::-1]
    with rasterio.open(path, "w", "GTiff", *shape, dtype=bands.dtype, **place, **options) as file:
        file.write(bands)
    return path


def test_a_photo_and_a_frame_shrink_a_map_does_not_and_the_rest_is_asked(run, tmp_path, refused):
    (exif := Image.Exif())[ExifTags.Base.Model] = "a camera"
    Image.fromarray(LARGE).save(photo := tmp_path / "photo.jpg", exif=exif)
    mosaic = geotiff(tmp_path / "map.tif", LARGE, 1)
    assert sizes_seen(run, photo, Image.open(photo), mosaic) == [(40, 56), (40, 56), (160, 224)]
    Image.fromarray(LARGE).save(tmp_path / "unknown.png")
    sources = film(tmp_path / "a.mp4", [LARGE]), tmp_path / "unknown.png"
    refused(cli("predict", run, *sources, "--out", tmp_path / "out"), "unknown.png", "--scale")
    mask = np.array(Image.open(tmp_path / "out/masks/a/frame_000000.png"))
    assert (mask[2::4, 2::4] == Segmenter(run)(scene(1)[0])).mean() > 0.95


def test_a_map_is_brought_to_the_runs_ground_resolution(tmp_path):
    for seed, split in enumerate(["train", "train", "val"]):
        for kind, pixels in zip(("images", "masks"), scene(seed), strict=True):
            geotiff(tmp_path / f"data/{kind}/{split}/{seed}.tif", pixels, 2)
    assert train(tmp_path / "data", tmp_path / "run", "--iters", 1) == 0
    maps = [geotiff(tmp_path / f"{metres}.tif", LARGE, metres) for metres in (0.5, 1, 2)]
    assert sizes_seen(tmp_path / "run", *maps) == [(40, 56), (80, 112), (160, 224)]
    # At 60 degrees north, a unit of Web Mercator is half a metre, and a degree east 55.8 km.
    mercator = geotiff(tmp_path / "web.tif", LARGE, 2, "EPSG:3857", (1.67e6, 8.4e6))
    degrees = geotiff(tmp_path / "degrees.tif", LARGE, 1 / 78_850, "EPSG:4326", (15, 60))
    unknown = geotiff(tmp_path / "unknown.tif", LARGE, 0.5, crs=None)
    assert sizes_seen(tmp_path / "run", mercator, degrees, unknown) == [(80, 112)] * 2 + [
        (160, 224)
    ]


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
def test_a_cameras_photo_is_shrunk_in_any_format(suffix, run, tmp_path):
    (exif := Image.Exif())[ExifTags.Base.Make] = "a maker"
    Image.fromarray(LARGE).save(photo := tmp_path / f"photo{suffix}", exif=exif)
    assert sizes_seen(run, photo) == [(40, 56)]


@pytest.mark.parametrize("bands", [1, 4])
def test_a_lerc_geotiff_keeps_its_alpha_and_its_nans(bands, tmp_path):
    pixels = np.dstack([scene(1)[0], np.full((40, 56), 255, np.uint8)])
    options = dict(photometric="RGB", alpha="YES") if bands == 4 else {}
    pixels = pixels if bands == 4 else pixels[..., :1].astype(np.float32)
    pixels[:9] = 0 if bands == 4 else np.nan
    path = geotiff(tmp_path / "a.tif", pixels, 1, compress="LERC", **options)
    np.testing.assert_array_equal(ImageReader().raster(path).pixels, pixels)


def test_a_large_validation_image_does_not_stop_the_shrinking(own_data, tmp_path):
    write_pair(own_data, "val", "large", *scene(30, (160, 224)))
    assert train(own_data, tmp_path / "run", "--iters", 1) == 0
    assert sizes_seen(tmp_path / "run", LARGE, scale="shrink") == [(40, 56)]


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_a_deep_image_is_read_rightly_or_refused(bits, run, tmp_path):
    image = scene(1)[0]
    tifffile.imwrite(path := tmp_path / "a.tif", image.astype(np.uint16) << (bits - 8))
    with pytest.raises(InputError, match="8 bits") if bits < 16 else nullcontext():
        np.testing.assert_array_equal(Segmenter(run)(path), Segmenter(run)(image))
