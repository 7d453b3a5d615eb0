"""Score a checkpoint on a split."""

import argparse
from pathlib import Path

from ._arguments import add_config, add_run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("checkpoint", help="a file or a URL")
    add_run(parser)
    parser.add_argument("--split", metavar="NAME", help="default: the config's, which is val")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write a label PNG an image")
    parser.add_argument("--show-dir", type=Path, metavar="DIR", help="draw truth and prediction")
    parser.add_argument("--tta", action="store_true", help="average over scales and mirroring")


def run(arguments: argparse.Namespace) -> None:
    from .._console import say
    from ..engine.configs import config_name, load_config
    from ..engine.runs import format_metrics, process_group, score_checkpoints
    from ..engine.weights import Checkpoint

    cfg = load_config(arguments.config, arguments.cfg_options, arguments.data_root)
    run_folder = cfg.get("work_dir") or f"work_dirs/{config_name(cfg)}"
    cfg.work_dir = arguments.work_dir or f"{run_folder}/test_{arguments.split or 'val'}"
    settings = {name: getattr(arguments, name) for name in ("split", "out", "show_dir", "tta")}
    with process_group(cfg, arguments.launcher):
        (metrics,) = score_checkpoints(cfg, [Checkpoint.open(arguments.checkpoint)], **settings)
        if metrics:
            say(format_metrics(metrics))
            say(f"The scores are in {Path(cfg.work_dir, 'metrics.json')}.")
        else:
            say("The evaluator gives no scores, as with format_only. See its output_dir.")
