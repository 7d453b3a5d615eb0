"""Colours, legends and outlines."""

from itertools import combinations

import cv2
import numpy as np

from dau_seg.inference._polygons import without_specks
from dau_seg.io import VOID_COLOUR, Classes, overlay_with_legend

from ..helpers import NAMES, scene


def test_outlines_leave_out_specks_but_keep_thin_things():
    labels = np.zeros((360, 480), np.uint8)
    labels[20:200, 50] = 1
    speckled = labels.copy()
    speckled[300:303, ::10] = 2
    np.testing.assert_array_equal(without_specks(speckled), labels)


def test_twenty_default_colours_differ_in_hue_and_from_void():
    colours = np.array(Classes(tuple(map(str, range(21)))).palette)
    assert len(set(map(tuple, Classes(tuple(map(str, range(255)))).palette))) == 255
    lab = cv2.cvtColor(np.float32([[*colours, VOID_COLOUR]]) / 255, cv2.COLOR_RGB2Lab)[0]
    assert min(np.linalg.norm(a - b) for a, b in combinations(lab, 2)) > 30
    hues = colours[1:] / np.linalg.norm(colours[1:], axis=1, keepdims=True)
    assert max(a @ b for a, b in combinations(hues, 2)) < 0.995


def test_an_overlays_legend_has_the_classes_that_it_shows_and_void():
    image, labels = scene(1, (300, 400))
    labels[labels == 1], palette = 0, [[9, 0, 0], [0, 9, 0], [0, 0, 9]]
    picture = overlay_with_legend(image, labels, NAMES, palette)
    corner = set(map(tuple, np.array(picture)[:60, :20].reshape(-1, 3).tolist()))
    assert picture.size == (400, 300)
    assert [tuple(colour) in corner for colour in (*palette, VOID_COLOUR)] == [1, 0, 1, 1]
