"""Time how well training and prediction keep a GPU busy. Run nothing beside it.

DATA holds the datasets that CONTRIBUTING.md lists.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tables import add_record_flag, report_rows_as_they_come

import dau_seg
from dau_seg._timing import median_seconds
from dau_seg.cli import main as command_line
from dau_seg.config import load_config
from dau_seg.engine._api import prepare_run


def loading(arguments: argparse.Namespace, folder: Path) -> list[float]:
    """Seconds for a step with real loading, and for one on a batch that is on the device."""
    options = {"train_dataloader.batch_size": 2} if arguments.small else {}
    count = 1 if arguments.small else 60  # steps in each turn, to outlast the prefetch
    cfg = load_config("voc2011_sbd/resnet18_dau", options, arguments.data)
    cfg.work_dir = str(folder / "loading")
    cfg.model.backbone.init_cfg = None  # the weights do not change the time
    runner = prepare_run(cfg, arguments.device)
    optimizer = runner.build_optim_wrapper(runner.optim_wrapper)
    batches = iter(runner.train_dataloader)
    on_device = runner.model.data_preprocessor.cast_data(next(batches))

    def steps(next_batch: Callable[[], Any]) -> Callable[[], None]:
        def run() -> None:
            for _ in range(count):
                losses = runner.model.train_step(next_batch(), optimizer)
            losses["loss"].item()

        return run

    torch.backends.cudnn.benchmark = True
    contenders = [steps(lambda: next(batches)), steps(lambda: deepcopy(on_device))]
    times = median_seconds(dict(enumerate(contenders)), 3)
    return [seconds / count for seconds in times.values()]


def predicting(arguments: argparse.Namespace, folder: Path) -> list[float]:
    """Seconds for CamVid's validation photos with a dense network, in batches and one by one."""
    camvid, run, device = arguments.data / "CamVid", folder / "run", arguments.device
    dau_seg.train("camvid/unet_dilated", data_root=camvid, work_dir=run, iters=2, device=device)

    def predict(*flags: str) -> None:
        out = tempfile.mkdtemp(dir=folder)
        words = "predict", str(run), str(camvid / "val"), f"--out={out}", f"--device={device}"
        if command_line([*words, *flags]):
            raise SystemExit("predict failed")

    contenders: dict[str, Any] = dict(batched=predict, single=partial(predict, "--batch-size=1"))
    return list(median_seconds(contenders, 1 if arguments.small else 3).values())


def rows(arguments: argparse.Namespace) -> Iterator[list[str]]:
    step = "A step of `voc2011_sbd/resnet18_dau`, with loading"
    for measure, *cells in (
        (loading, step, "A batch that is on the GPU", "1.15"),
        (predicting, "`predict` on CamVid's validation photos", "`--batch-size 1`", "0.33"),
    ):
        with tempfile.TemporaryDirectory() as folder:
            own, other = measure(arguments, Path(folder))
        yield [*cells, f"{own:.3f}", f"{own / other:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--small", action="store_true", help="a few steps, to try the script")
    add_record_flag(parser)
    arguments = parser.parse_args()
    header = "", "Against", "Target", "Seconds", "Ratio"
    report_rows_as_they_come(header, rows(arguments), arguments, name="gpu_commands")


if __name__ == "__main__":
    main()
