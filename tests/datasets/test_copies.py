"""Which validation images are taken for copies of training images."""

import io

import cv2
import numpy as np
import pytest
from PIL import Image

from dau_seg.datasets import _duplicates, find_copies, image_facts

from ..helpers import scene
from .writing import checked, save


def photo(seed, size=(200, 150)):
    cells = np.random.default_rng(seed).integers(0, 256, (12, 16, 3), np.uint8)
    return np.array(Image.fromarray(cells).resize(size, Image.Resampling.BICUBIC))


def resaved(image, size, quality=60):
    Image.fromarray(image).resize(size).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.array(Image.open(file))


def resaved_pair(pair, size, quality=90):
    labels = Image.fromarray(pair[1]).resize(size, Image.Resampling.NEAREST)
    return resaved(pair[0], size, quality), np.array(labels)


def copies(known, others, photo=None, **settings):
    """Each is an image with its labels, or an image alone."""
    facts = (
        [dict(image_facts(image), photo=photo) for image, *_ in side] for side in (known, others)
    )
    found = find_copies(*facts, known.__getitem__, others.__getitem__, **settings)
    return {copy.number: copy.original for copy in found}


def frame(seed, kind):
    """A synthetic exposure of one grainy plate."""
    grain = cv2.GaussianBlur(np.random.default_rng(99).normal(0, 20, (120, 160)), (0, 0), 1)
    image = np.dstack([grain + np.linspace(100, 180, 160)] * 3)
    labels, start = np.zeros((120, 160), np.uint8), 10 + 7 * seed
    if kind == "hairline":
        image[cv2.line(labels, (start, 20), (start + 60, 50), 1) > 0] -= 50
    elif kind == "stain":
        labels[30:46, start : start + 16] = 1
        image[labels > 0] += (50, -25, -25)
    return np.uint8((image + np.random.default_rng(seed).normal(0, 2, image.shape)).round()), labels


@pytest.mark.parametrize("size", [(200, 150), (100, 75), (400, 300)])
def test_a_resized_jpeg_is_a_copy(size):
    assert copies([[photo(1)], [photo(0)]], [[resaved(photo(0), size)]]) == {0: 1}


def test_two_exposures_of_a_flat_scene_and_a_small_defect_are_no_copies():
    still, random = np.full((150, 200, 3), 60, np.uint8), np.random.default_rng(0)
    still[:, 80:] = 160
    with_defect = still.copy()
    with_defect[70:75, 100:105] = 0
    first, second = np.uint8(still + random.normal(0, 4, (2, *still.shape)))
    assert copies([[still]], [[with_defect]]) == copies([[first]], [[second]]) == {}


@pytest.mark.parametrize("kind", ["hairline", "stain", "good"])
def test_a_fixed_cameras_new_frames_are_told_from_its_copies(kind):
    frames = [frame(seed, kind) for seed in range(6)]
    assert copies(frames[:3], frames[3:]) == {}
    again = [resaved_pair(frames[2], (160, 120)), resaved_pair(frames[0], (120, 90))]
    assert copies(frames[:3], again) == {0: 2, 1: 0}


def test_a_stain_counts_without_masks_too():
    assert copies([frame(0, "good")[:1]], [frame(1, "stain")[:1]]) == {}


def test_a_stored_run_keeps_its_releases_verdicts():
    frames = [frame(seed, "good") for seed in range(4)]
    assert list(copies(frames[:3], frames[3:], revision=3)) == [0]


def test_photos_of_one_name_are_copies_only_if_they_show_the_same():
    turned = Image.fromarray(photo(0)).rotate(15, Image.Resampling.BILINEAR).crop((20, 9, 190, 140))
    others = np.array(turned)[:, ::-1] // 2, np.rot90(photo(0)), photo(1), scene(0)[0]
    found = copies([[photo(0)]], [[np.ascontiguousarray(o)] for o in others], photo="frame_0")
    assert found == {0: 0, 1: 0}


def test_verdicts_come_from_the_cache(tmp_path, monkeypatch):
    pairs = [frame(seed, "stain") for seed in range(3)]
    for number, pair in enumerate([*pairs, resaved_pair(pairs[0], (160, 120))]):
        for kind, pixels in zip(("images", "masks"), pair, strict=True):
            save(tmp_path / kind / ("train" if number < 2 else "val") / f"{number}.png", pixels)
    assert checked(tmp_path)[1].left_out == dict(val=["3"])
    monkeypatch.delattr(_duplicates, "is_copy")
    assert checked(tmp_path)[1].left_out == dict(val=["3"])
