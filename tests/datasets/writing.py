"""Writes small folders of scenes, and reads them back through the data check."""

import numpy as np
import tifffile
from PIL import Image

from dau_seg.datasets import FolderDataset, check_datasets

from ..helpers import scene

Y, X = np.mgrid[:40, :56]


def labels_of(number):
    return scene(number)[1] % 255


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".tif":
        tifffile.imwrite(path, pixels, **options)
    else:
        (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(
            path, **options
        )


def write(
    root,
    images="images/{s}/{n}.png",
    masks="masks/{s}/{n}.png",
    *,
    image=None,
    mask=None,
    classes=None,
    splits=("train", "train", "train", "val"),
    **options,
):
    for number, split in enumerate(splits):
        save(
            root / images.format(s=split, n=number),
            (image or (lambda a: a))(scene(number)[0]),
            **options,
        )
        save(
            root / masks.format(s=split, n=number),
            (mask or (lambda a, n: a))(labels_of(number), number),
        )
    if classes:
        (root / "classes.txt").write_text(classes)
    return root


def checked(root, **options):
    datasets = [FolderDataset(root, split, **options) for split in ("train", "val")]
    report = check_datasets(datasets)
    report.raise_faults()
    return [dataset[i]["decoded"] for dataset in datasets for i in range(len(dataset))], report


def assert_read(root, wanted=labels_of, **options):
    samples, _ = checked(root, **options)
    assert sorted(s.labels.tobytes() for s in samples) == sorted(
        wanted(n).astype(np.uint8).tobytes() for n in range(4)
    )


def levels(*values, dtype=np.uint8):
    return lambda labels, number: np.array(values, dtype)[labels]


def five_bands(image):
    return image[..., [0, 1, 2, 0, 2]].astype(np.uint16) * 8
