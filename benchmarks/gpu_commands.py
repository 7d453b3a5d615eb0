"""Time how well training and prediction keep a GPU busy. Run nothing beside it.

DATA holds the datasets that CONTRIBUTING.md lists.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from tables import add_record_flag, report_timing

import dau_seg
from dau_seg._timing import median_seconds
from dau_seg.cli._arguments import add_options
from dau_seg.config import load_config
from dau_seg.engine._api import prepare_run

ROOT, BEFORE_BATCHES = Path(__file__).resolve().parent.parent, "847de55"
# An editable install's finder would put this checkout before the other.
PREDICT = """
import sys, time
sys.meta_path[:] = [f for f in sys.meta_path if "ScikitBuild" not in type(f).__name__]
import dau_seg.engine
assert dau_seg.__file__.startswith(sys.argv[1])
for out in "warm", "timed":
    start = time.perf_counter()
    dau_seg.engine.predict_files(sys.argv[2], sys.argv[3], f"{sys.argv[4]}/{out}")
print(time.perf_counter() - start)
"""


def loading(arguments: argparse.Namespace, folder: Path) -> list[float]:
    """Seconds for a step with real loading, and for one on a batch that is on the device."""
    cfg = load_config("voc2011_sbd/resnet18_dau", arguments.cfg_options, arguments.data)
    cfg.work_dir = str(folder / "loading")
    cfg.model.backbone.init_cfg = None  # the weights do not change the time
    runner = prepare_run(cfg, arguments.device)
    optimizer, batches = (
        runner.build_optim_wrapper(runner.optim_wrapper),
        iter(runner.train_dataloader),
    )
    on_device = runner.model.data_preprocessor.cast_data(next(batches))

    def steps(next_batch: Callable[[], Any]) -> Callable[[], None]:
        def run() -> None:
            for _ in range(arguments.steps):
                losses = runner.model.train_step(next_batch(), optimizer)
            losses["loss"].item()

        return run

    torch.backends.cudnn.benchmark = True
    contenders = [steps(lambda: next(batches)), steps(lambda: deepcopy(on_device))]
    times = median_seconds(dict(enumerate(contenders)), 3)
    return [seconds / arguments.steps for seconds in times.values()]


def predicting(arguments: argparse.Namespace, folder: Path) -> list[float]:
    """Seconds for CamVid's validation photos, now and before, with a dense network."""
    camvid, before = arguments.data.resolve() / "CamVid", folder / BEFORE_BATCHES
    dau_seg.train("camvid/unet_dilated", data_root=camvid, work_dir=folder / "run", iters=2)
    subprocess.run(["git", "clone", "--quiet", ROOT, before], check=True)
    subprocess.run(["git", "-C", before, "checkout", "--quiet", BEFORE_BATCHES], check=True)

    def seconds(checkout: Path) -> float:
        paths = checkout, folder / "run/iter_2.pth", camvid / "val", folder / f"{checkout.name}.out"
        command = [sys.executable, "-c", PREDICT, *map(str, paths)]
        return float(subprocess.check_output(command, cwd=checkout).split()[-1])

    return [seconds(ROOT), seconds(before)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--device", default="cuda")
    parser.add_argument(
        "--steps", type=int, default=60, help="in each turn, to outlast the prefetch"
    )
    add_options(parser)
    add_record_flag(parser)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        times = loading(arguments, Path(folder)), predicting(arguments, Path(folder))
    cases = [
        ("A step of `voc2011_sbd/resnet18_dau`, with loading", "On a batch that is there", "1.15"),
        ("`predict` on CamVid's validation photos", f"At {BEFORE_BATCHES}", "0.33"),
    ]
    rows = [
        [*case, f"{own:.3f}", f"{own / other:.2f}"]
        for case, (own, other) in zip(cases, times, strict=True)
    ]
    report_timing(["", "Against", "Target", "Seconds", "Ratio"], rows, arguments, text_columns=2)


if __name__ == "__main__":
    main()
