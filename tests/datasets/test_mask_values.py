"""Which value or colour of a mask stands for which class."""

import numpy as np
import pytest
from PIL import Image

from dau_seg.errors import InputError

from ..helpers import COLOURS
from .writing import assert_read, checked, labels_of, levels, save, write


def paletted(labels, number):
    order = np.roll(range(3), number)
    picture = Image.fromarray(np.argsort(order).astype(np.uint8)[labels])
    picture.putpalette(np.array(COLOURS)[order].ravel().tolist())
    return picture


@pytest.mark.parametrize(
    ("mask", "classes", "needed"),
    [
        (levels(0, 128, 255), None, None),
        (levels(*COLOURS), None, "colours"),
        (levels(0, 100, 255), "a 0 0 0\nb 100 100 100\nc 255 255 255", None),
        (levels(0, 128, 255), "a\nb\nc", dict(mask_values=[0, 128, 255])),
        (levels(1, 2, 3), "a\nb\nc", dict(mask_values=[1, 2, 3])),
        (levels(10, 500, 7100, dtype=np.uint16), "class;id\nc;7100\na;10\nb;500", None),
        (levels(0, 1, 2), "__ignore__\n_background_\nb\nc", None),
        (paletted, "a\nb\nc", "palette gives index"),
    ],
)
def test_what_stands_for_the_classes(mask, classes, needed, tmp_path):
    write(tmp_path, mask=mask, classes=classes)
    if needed == "colours":  # in the order of the colours
        return assert_read(tmp_path, lambda n: np.array([0, 2, 1])[labels_of(n)])
    if needed:
        with pytest.raises(InputError, match="an error") as caught:
            checked(tmp_path)
        assert str(needed if isinstance(needed, str) else needed["mask_values"]).replace(
            ", ", ","
        ) in str(caught.value)
    if not isinstance(needed, str):
        assert_read(tmp_path, **needed or {})


@pytest.mark.parametrize(
    ("mask", "option"),
    [
        (lambda a, n: a == 1 if n == 2 else (a == 1) * np.uint8(255), dict(label_255="foreground")),
        (lambda a, n: (a == 1) * np.uint8(255 if n else 1), dict(label_255="foreground")),
        (
            lambda a, n: ((a == 1) * 200 + np.roll(a == 1, 1, 1) * 55).astype(np.uint8),
            dict(mask_threshold=128),
        ),
    ],
)
def test_two_classes_that_need_an_option(mask, option, tmp_path):
    write(tmp_path, mask=mask, classes="ground\ncrack")
    with pytest.raises(InputError, match=f"(?s)an error.*{next(iter(option))}"):
        checked(tmp_path)
    assert_read(tmp_path, lambda n: labels_of(n) == 1, **option)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("tif", dict(compression="jpeg")),
        ("tif", dict(compression="jpeg2000", compressionargs=dict(reversible=False, level=30))),
        ("webp", {}),
    ],
)
def test_lossy_masks_are_one_fault(suffix, options, tmp_path):
    write(tmp_path, classes="a\nb\nc")
    for path in list(tmp_path.glob("masks/*/*")):
        save(path.with_suffix(f".{suffix}"), np.asarray(Image.open(path)), **options)
        path.unlink()
    with pytest.raises(InputError, match=r"(?s)an error.*compression alters labels.*3 more"):
        checked(tmp_path)
