"""List every error in a dataset, with class frequencies and a sheet of overlays."""

import argparse
from pathlib import Path

from ._arguments import add_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("work_dirs/check-data"),
        metavar="DIR",
        help="the folder for overlays.png (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> None:
    from .._console import say, table
    from .._entries import dataset_configs
    from ..analysis import overlay_sheet
    from ..config import LOADERS, load_config, plan_from_data, read_data
    from ..datasets import PairDataset
    from ..errors import InputError

    cfg = load_config(arguments.config, arguments.cfg_options, arguments.data_root)
    loaders: dict[str, str] = {}
    for name in (name for name in LOADERS if cfg.get(name)):
        usual = "train" if name == LOADERS[0] else "val"
        loaders.setdefault(next(dataset_configs(cfg[name])).get("split", usual), name)
    data = read_data(cfg, *loaders.values())
    datasets, report = data.ours, data.report
    if not report.splits:
        raise InputError(
            f"{cfg.filename}: only dau-seg's datasets, such as FolderDataset, can be checked. "
            "To check a folder, run `dau-seg check-data custom/unet_dau --data-root DIR`."
        )
    classes, splits = datasets[0].metainfo["classes"], report.splits
    labels = dict(enumerate(classes)) | (
        {255: "(void)"} if isinstance(datasets[0], PairDataset) else {}
    )
    rows = [
        [name, *(f"{100 * s.counts[label] / max(1, s.counts.sum()):.2f}" for s in splits.values())]
        for label, name in labels.items()
    ]
    totals = [["images", *(str(split.images) for split in splits.values())]]
    say(table(["class", *(f"{name} %" for name in splits)], rows, totals))
    if isinstance(datasets[0], PairDataset) and overlay_sheet(
        datasets, arguments.out / "overlays.png"
    ):
        say(f"See that the masks fit their images in {arguments.out / 'overlays.png'}.")
    report.raise_faults(most=None)
    plan_from_data(cfg, datasets)
    say("No errors.")
