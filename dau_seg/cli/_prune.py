"""Zero the weakest units of each DAU layer."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from ..errors import InputError
from ._arguments import add_data, check_not_input


def _fraction(text: str) -> float:
    if not 0 <= float(text) <= 1:
        raise argparse.ArgumentTypeError(f"{text} is not between 0 and 1")
    return float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument(
        "--threshold",
        type=_fraction,
        metavar="T",
        help="zero the units below this share of their layer's largest weight",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="the pruned checkpoint")
    parser.add_argument("--sweep", action="store_true", help="score the paper's six thresholds")
    parser.add_argument("--config", help="for --sweep: use this config, not the stored one")
    add_data(parser)


def _sweep(arguments: argparse.Namespace, checkpoint: Any) -> None:
    from .._console import say, score, table, track
    from .._device import choose_device
    from ..analysis import SWEEP_THRESHOLDS, count_units, prune
    from ..checkpoints import Checkpoint
    from ..config import Flags, testing_flags
    from ..engine import headline, score_checkpoints

    versions = [Checkpoint(checkpoint.path, prune(checkpoint.content, t)) for t in SWEEP_THRESHOLDS]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        flags = Flags(arguments.data_root, arguments.cfg_options, folder)
        cfg = testing_flags(arguments.config, checkpoint, flags)
        scores = track(score_checkpoints(cfg, versions, choose_device()), "sweep", len(versions))
        for threshold, version, metrics in zip(SWEEP_THRESHOLDS, versions, scores, strict=True):
            (name, value), (units, removed) = headline(metrics), count_units(version.content)
            rows.append([str(threshold), score(value), f"{units:,}", f"{removed:.1f}"])
    say(table(["threshold", name, "units", "% removed"], rows))


def run(arguments: argparse.Namespace) -> None:
    from .._console import say
    from ..analysis import count_units, prune
    from ..checkpoints import Checkpoint

    writes = arguments.threshold is not None
    if writes != bool(arguments.out) or not (writes or arguments.sweep):
        raise InputError("Give --threshold T with --out FILE, or --sweep.")
    checkpoint = Checkpoint.open(arguments.checkpoint)
    pruned = prune(checkpoint.content, arguments.threshold or 0)
    if not pruned["pruned"]:
        raise InputError(f"{checkpoint.path}: has no DAU layer. Give a DAU network's checkpoint.")
    if writes:
        check_not_input(arguments.out, checkpoint.path)
        checkpoint.derived(arguments.out, pruned, f"pruned at {arguments.threshold}").save()
        units, removed = count_units(pruned)
        say(f"Wrote {arguments.out}: {units:,} units are left, and {removed:.1f} % removed.")
    if arguments.sweep:
        _sweep(arguments, checkpoint)
