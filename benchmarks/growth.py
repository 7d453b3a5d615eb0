"""Time and memory of whole commands on a synthetic image, and on one with ten times its pixels."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from tables import add_record_flag, report_timing

COMMAND = sys.executable, "-c", "import sys; from dau_seg.cli import main; sys.exit(main())"
TRAINED_SIZE = 320, 240
# The command, the config, its classes, and the two sizes
CASES = {
    "`test` with 150 classes": ("test", "unet_dau", 150, (1264, 948), (4000, 3000)),
    "`predict` on a strip": ("predict", "unet_dau", 3, (6000, 16), (60000, 16)),
    "`predict` with DINOv2": ("predict", "dinov2_dau", 3, (480, 360), (1518, 1138)),
}


def write_split(root: Path, split: str, classes: int, size: tuple[int, int], count: int) -> None:
    random = np.random.default_rng(len(split))
    colours = np.random.default_rng(0).integers(0, 255, (classes, 3), dtype=np.uint8)
    for index in range(count):
        labels = random.integers(0, classes, (12, 16), dtype=np.uint8)
        for kind, pixels in ("images", colours[labels]), ("masks", labels):
            (folder := root / kind / split).mkdir(parents=True, exist_ok=True)
            image = Image.fromarray(pixels).resize(size, Image.Resampling.NEAREST)
            image.save(folder / f"{index}.png")


def trained(root: Path, config: str, classes: int) -> Path:
    write_split(root / "data", "train", classes, TRAINED_SIZE, 4)
    write_split(root / "data", "val", classes, TRAINED_SIZE, 1)
    (root / "data/classes.txt").write_text("\n".join(f"c{i}" for i in range(classes)))
    # Not in this process, since a child starts with its parent's peak of memory.
    cost(
        "train", f"custom/{config}", "--data-root", root / "data", "--work-dir", root, "--iters", 2
    )
    return root / "iter_2.pth"


def cost(*words: object) -> str:
    child = subprocess.Popen([*COMMAND, *map(str, words)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{words} failed.")
    return f"{usage.ru_utime + usage.ru_stime:.0f} s, {usage.ru_maxrss / 2**20:.1f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_record_flag(parser)
    arguments, rows = parser.parse_args(), []
    for name, (command, config, classes, *sizes) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            root, cells = Path(folder), [name]
            checkpoint = trained(root, config, classes)
            for width, height in sizes:
                write_split(root / "data", "val", classes, (width, height), 1)
                images, out = root / "data/images/val", root / f"{width}"
                words = dict(
                    predict=(checkpoint, images, "--out", out),
                    test=(root / "config.py", checkpoint, "--work-dir", out),
                )
                cells += f"{width}x{height}", cost(command, *words[command])
            rows.append(cells)
    header = "Command", "Usual size", "CPU time, memory", "Ten times", "CPU time, memory"
    report_timing(header, rows, arguments)


if __name__ == "__main__":
    main()
