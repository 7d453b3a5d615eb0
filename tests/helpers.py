"""Small datasets and quick runs for the tests."""

import json
from pathlib import Path

import numpy as np
from PIL import Image

from dau_seg.cli import main

REPOSITORY = Path(__file__).parent.parent
NAMES = ["open sky", "road", "car"]
COLOURS = [(0, 0, 0), (200, 30, 30), (30, 30, 200)]
TINY = REPOSITORY / "tests" / "configs" / "tiny.py"
TINY_DENSE = TINY.with_name("tiny_dense.py")


def scene(seed, size=(40, 56)):
    """An image and its labels: three bands of colour, with a void corner."""
    rng = np.random.default_rng(seed)
    first, second = rng.uniform(0.2, 0.45), rng.uniform(0.55, 0.8)
    labels = np.tile(np.digitize(np.linspace(0, 1, size[1]), [first, second]), (size[0], 1))
    image = np.array(COLOURS)[labels] + rng.integers(0, 50, (*size, 3))
    labels[:2, :3] = 255
    return image.astype(np.uint8), labels.astype(np.uint8)


def write_pair(root, split, name, image, labels):
    for kind, pixels in ("images", image), ("masks", labels):
        (root / kind / split).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(root / kind / split / f"{name}.png")


def write_dataset(root):
    for split, seeds in ("train", range(5)), ("val", range(5, 8)):
        for seed in seeds:
            write_pair(root, split, f"scene {seed}", *scene(seed))
    lines = [f"{name} {r} {g} {b}\n" for name, (r, g, b) in zip(NAMES, COLOURS, strict=True)]
    (root / "classes.txt").write_text("".join(lines))
    return root


def write_class_folders(root, size=32, other_split="val"):
    rng = np.random.default_rng(0)
    for split, count in ("train", 4), (other_split, 2):
        for name, colour in zip(NAMES, COLOURS, strict=True):
            (root / split / name).mkdir(parents=True)
            for index in range(count):
                pixels = (rng.integers(0, 50, (size, size, 3)) + colour).astype(np.uint8)
                Image.fromarray(pixels).save(root / split / name / f"{index}.png")
    return root


def cli(*words):
    return main(list(map(str, words)))


def train(data, folder, *more, config=TINY):
    return cli("train", config, "--data-root", data, "--work-dir", folder, *more)


def score(data, checkpoint, folder, *more, config=TINY):
    return cli("test", config, checkpoint, "--data-root", data, "--work-dir", folder, *more)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())
