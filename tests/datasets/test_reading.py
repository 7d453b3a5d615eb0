"""Each form of a file gives the clean file's result, or a message."""

import struct
import zlib

import numpy as np
import pytest
from PIL import ExifTags, Image

from dau_seg.datasets import Pair
from dau_seg.datasets._pairs import PairReader
from dau_seg.errors import InputError
from dau_seg.io import Classes, MaskReader, read_classes, read_ids, read_image

from ..helpers import COLOURS, NAMES, scene

IMAGE, LABELS = scene(0)
GREY = IMAGE[..., 0]
CLASSES = Classes(tuple(NAMES), tuple(COLOURS))
PLAIN = Classes(tuple(NAMES))
VOID_COLOUR = (224, 224, 192)
DENSE = np.minimum(LABELS, 3)  # void as 3
PAINTED = np.array([*COLOURS, VOID_COLOUR], np.uint8)[DENSE]


def paletted(indices, colours):
    image = Image.fromarray(indices.astype(np.uint8))
    image.putpalette([value for colour in colours for value in colour])
    return image


@pytest.fixture
def read_mask(tmp_path):
    def read(mask, classes=CLASSES, suffix="png", **options):
        Image.fromarray(IMAGE).save(tmp_path / "image.png")
        mask = mask if isinstance(mask, Image.Image) else Image.fromarray(mask)
        mask.save(tmp_path / f"mask.{suffix}")
        paths = tmp_path / "image.png", tmp_path / f"mask.{suffix}"
        return PairReader(MaskReader(classes, **options)).read(Pair("", *paths)).labels

    return read


MASKS = {
    "grey": (LABELS, CLASSES),
    "16-bit": (LABELS.astype(np.uint16), CLASSES),
    "grey as RGB": (np.dstack([LABELS] * 3), CLASSES),
    "grey as RGB, no colours": (np.dstack([LABELS] * 3), PLAIN),
    "grey as a palette": (Image.fromarray(LABELS).convert("P"), CLASSES),
    "grey, optimised": (paletted(3 - DENSE, [(v,) * 3 for v in (255, 2, 1, 0)]), PLAIN),
    "palette": (paletted(LABELS, COLOURS + [(0, 0, 0)] * 253), CLASSES),
    "palette, no colours": (paletted(LABELS, [(9, n, 9) for n in range(256)]), PLAIN),
    "palette in another order": (paletted(3 - DENSE, [VOID_COLOUR, *COLOURS[::-1]]), CLASSES),
    "RGB": (PAINTED, CLASSES),
    "RGBA": (Image.fromarray(PAINTED).convert("RGBA"), CLASSES),
}


@pytest.mark.parametrize("form", MASKS)
def test_mask_forms(form, read_mask):
    np.testing.assert_array_equal(read_mask(*MASKS[form]), LABELS)


@pytest.mark.parametrize(
    ("mask", "suffix", "message"),
    [
        (DENSE, "png", "has the label 3"),
        (LABELS.astype(np.uint16) + 256, "png", "has the label 256"),
        (PAINTED + 1, "png", r"has the colour \(1, 1, 1\)"),
        (paletted(DENSE, [(9, n, 9) for n in range(4)]), "png", "mask_format=labels"),
        (LABELS, "jpg", "is a JPEG"),
        (LABELS[1:], "png", "is 56x39, but"),
        (np.dstack([PAINTED, LABELS]), "png", "transparent"),
    ],
)
def test_broken_masks(mask, suffix, message, read_mask):
    with pytest.raises(InputError, match=rf"mask\.{suffix}: .*{message}"):
        read_mask(mask, suffix=suffix)


def test_black_that_could_be_a_label_or_a_colour_needs_an_option(read_mask):
    classes, black = Classes(tuple(NAMES), tuple(COLOURS[::-1])), np.zeros_like(IMAGE)
    with pytest.raises(InputError, match="mask_format"):
        read_mask(black, classes)
    assert (read_mask(black, classes, mask_format="labels") == 0).all()
    assert (read_mask(black, classes, mask_format="colours") == 2).all()


@pytest.mark.parametrize(
    ("picture", "suffix", "expected"),
    [
        *((Image.fromarray(IMAGE), suffix, IMAGE) for suffix in ("PNG", "bmp", "tiff", "webp")),
        (Image.fromarray(IMAGE).convert("RGBA"), "png", IMAGE),
        (Image.fromarray(IMAGE).convert("CMYK"), "tif", IMAGE),
        (Image.fromarray(GREY), "png", np.dstack([GREY] * 3)),
        (Image.fromarray(GREY.astype(np.uint16) * 257), "png", np.dstack([GREY] * 3)),
        (Image.fromarray(GREY.astype(np.uint16) * 257), "tif", np.dstack([GREY] * 3)),
        (paletted(DENSE, [*COLOURS, VOID_COLOUR]), "png", PAINTED),
    ],
)
def test_image_forms(picture, suffix, expected, tmp_path):
    picture.save(tmp_path / f"é 1.{suffix}", lossless=True)
    np.testing.assert_array_equal(read_image(tmp_path / f"é 1.{suffix}"), expected)


AS_STORED = {2: np.fliplr, 3: lambda a: np.rot90(a, 2), 6: np.rot90, 8: lambda a: np.rot90(a, -1)}


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg"])
@pytest.mark.parametrize("frame", ["upright", "stored", "tagged"])
@pytest.mark.parametrize("orientation", AS_STORED)
def test_a_turned_photo_stays_aligned_with_its_mask(orientation, frame, suffix, tmp_path):
    exif, stored = Image.Exif(), AS_STORED[orientation]
    exif[ExifTags.Base.Orientation] = orientation
    photo, mask = tmp_path / f"photo.{suffix}", tmp_path / "mask.png"
    Image.fromarray(stored(IMAGE)).save(photo, exif=exif)
    drawn = Image.fromarray(LABELS if frame == "upright" else stored(LABELS))
    drawn.save(mask, **dict(exif=exif) if frame == "tagged" else {})
    needs_option = frame == "stored" and orientation < 5
    reader = PairReader(MaskReader(CLASSES), mask_frame="stored" if needs_option else "auto")
    image, labels, _ = reader.read(Pair("", photo, mask))
    assert np.abs(image.astype(int) - IMAGE).mean() < (20 if suffix == "jpg" else 1e-9)
    np.testing.assert_array_equal(labels, LABELS)


@pytest.mark.parametrize("suffix", ["jpg", "png", "bmp", "tif", "webp"])
def test_a_cut_off_image_is_refused(suffix, tmp_path):
    path = tmp_path / f"cut.{suffix}"
    Image.fromarray(IMAGE).save(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=f"cut.{suffix}: is "):
        read_image(path)


@pytest.mark.parametrize("side", [13_300, 60_000])
def test_a_huge_image_is_refused_from_its_header(side, tmp_path):
    Image.new("L", (1, 1)).save(tmp_path / "huge.png")
    raw = (tmp_path / "huge.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + raw[24:29]
    (tmp_path / "huge.png").write_bytes(
        raw[:12] + header + struct.pack(">I", zlib.crc32(header)) + raw[33:]
    )
    with pytest.raises(InputError, match="175 megapixels"):
        read_image(tmp_path / "huge.png")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("gap", [" ", ",", ", ", "\t", ";"])
def test_text_forms(encoding, gap, tmp_path):
    rows = [["open sky", 0, 0, 0], ["route 66", 1, 2, 3], ["vélo", 255, 0, 9]]
    path = tmp_path / "classes.txt"
    path.write_bytes(
        "".join(gap.join(map(str, r)) + f"{gap} \r\n\r\n" for r in rows).encode(encoding)
    )
    assert read_classes(path) == Classes(
        tuple(r[0] for r in rows), tuple(tuple(r[1:]) for r in rows)
    )
    path.write_bytes(f"a_1{gap}\r\n\r\nb_2{gap}c_3 \r\n".encode(encoding))
    assert read_ids(path) == ["a_1", "b_2", "c_3"]


@pytest.mark.parametrize(
    "text", ["open sky, road", "# ours\nopen sky\nroad", "0 open sky\n1 road", '"open sky"\n"road"']
)
def test_other_ways_to_list_names(text, tmp_path):
    (tmp_path / "classes.txt").write_text(text)
    assert read_classes(tmp_path / "classes.txt").names == ("open sky", "road")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "lists 0 classes"),
        (b"Pixel Value,Class\n", "lists 0 classes"),
        (b"sky\nv\xe9lo\n", "line 2: the text is neither"),
        (b"sky\nroad\nsky\n", "line 3: the name 'sky' is used twice"),
        (b"sky 1 2 3\nroad 1 2 3\n", "line 2: the colour"),
        (b"sky 1 2 3\nroad 1 2 300\n", "line 2: 1 2 300 is no colour"),
        (b"My classes\nsky 1 2 3\nroad 4 5 6\n", "line 1: 'My classes' has no colour"),
        (b"open sky\0\nroad\ncar\n", "zero byte"),
        (b"sky,0E+00,0,0\nroad,1.28E+02,64,128\n", "is no colour"),
        (b"1 sky\n1 road\n", "the value 1 is used twice"),
        (b"name,id,trainId\nsky,7,0\nroad,8,1\n", "cannot tell"),
    ],
)
def test_broken_class_lists(content, message, tmp_path):
    (tmp_path / "classes.txt").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_classes(tmp_path / "classes.txt")


def test_a_first_name_is_not_taken_for_a_header(tmp_path):
    (tmp_path / "classes.txt").write_text("liquid\nphase 1\nphase 2")
    assert read_classes(tmp_path / "classes.txt").names == ("liquid", "phase 1", "phase 2")
