"""The demo's synthetic scenes, in VOC's layout.

Every colour is random, so it says nothing about the class. Discs, triangles and crosses differ
in shape. A square's class depends on its context: whether a ring runs around it at a distance.
"""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from ..io import VOID, colour_labels, write_text

CLASSES = ("background", "disc", "triangle", "cross", "square", "ringed square")
_PALETTE = [(0, 0, 0), (230, 159, 0), (86, 180, 233), (0, 158, 115), (240, 228, 66), (213, 94, 0)]
_CELL = 64  # a scene is 2x2 cells, with one object in each


def _polygon(name: str, centre: np.ndarray, radius: float, turn: float) -> list[float]:
    if name == "cross":
        arm = np.array([1 - 0.3j, 1 + 0.3j, 0.3 + 0.3j])
        corners = np.concatenate([arm * 1j**quarter for quarter in range(4)]) * 1.1
    else:
        sides, size = {"disc": (40, 0.9), "triangle": (3, 1.2)}.get(name, (4, 0.85))
        corners = size * np.exp(2j * np.pi * np.arange(sides) / sides)
    points = corners * radius * np.exp(1j * turn)
    return (np.stack([points.real, points.imag], 1) + centre).ravel().tolist()


def _scene(rng: np.random.Generator) -> tuple[Image.Image, np.ndarray]:
    size = (2 * _CELL, 2 * _CELL)
    ground = rng.integers(0, 256, 3)
    picture, mask = Image.new("RGB", size, tuple(ground.tolist())), Image.new("L", size)
    paint, label = ImageDraw.Draw(picture), ImageDraw.Draw(mask)

    def colour() -> tuple[int, ...]:
        return tuple(((ground + rng.integers(50, 206, 3)) % 256).tolist())

    for cell in np.ndindex(2, 2):
        index = int(rng.integers(1, len(CLASSES)))
        centre = (np.array(cell) + 0.5) * _CELL + rng.uniform(-5, 5, 2)
        outline = _polygon(CLASSES[index], centre, rng.uniform(19, 24), rng.uniform(0, 2 * np.pi))
        if CLASSES[index] == "ringed square":
            paint.circle(centre.tolist(), 30, outline=colour(), width=3)
        paint.polygon(outline, fill=colour())
        label.polygon(outline, fill=index)
        label.line(outline + outline[:2], fill=VOID, width=2)
    noisy = np.asarray(picture) + rng.normal(0, 6, (*size, 3))
    return Image.fromarray(noisy.clip(0, 255).astype(np.uint8)), np.asarray(mask)


def write_synthetic_scenes(root: Path, train: int = 800, val: int = 60) -> None:
    rng = np.random.default_rng(0)
    voc = root / "VOCdevkit" / "VOC2011"
    lines = [f"{name} {r} {g} {b}\n" for name, (r, g, b) in zip(CLASSES, _PALETTE, strict=True)]
    write_text(root / "classes.txt", "".join(lines))
    for folder in "JPEGImages", "SegmentationClass":
        (voc / folder).mkdir(parents=True, exist_ok=True)
    for split, count in ("train", train), ("val", val):
        names = [f"{split}_{index:04d}" for index in range(count)]
        for name in names:
            picture, labels = _scene(rng)
            picture.save(voc / "JPEGImages" / f"{name}.jpg", quality=92)
            colour_labels(labels, _PALETTE).save(voc / "SegmentationClass" / f"{name}.png")
        write_text(voc / "ImageSets" / "Segmentation" / f"{split}.txt", "\n".join(names) + "\n")
