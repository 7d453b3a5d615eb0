"""Train a segmenter or a classifier."""

import argparse

from ._arguments import add_config, add_run, positive


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number below 2^32")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_run(parser)
    parser.add_argument(
        "--pretrained", metavar="FILE", help="start from these weights: a file or a URL"
    )
    parser.add_argument("--iters", type=positive, metavar="N", help="the whole schedule in N steps")
    parser.add_argument("--seed", type=_seed, metavar="N")
    parser.add_argument("--resume", action="store_true", help="continue from the last checkpoint")
    parser.add_argument("--amp", action="store_true", help="mixed precision (bfloat16 on a CPU)")


def run(arguments: argparse.Namespace) -> int:
    from .._console import say
    from ..engine.configs import config_name, load_config, rescale_schedule
    from ..engine.runs import Interrupted, format_metrics, process_group, train, use_amp

    cfg = load_config(arguments.config, arguments.cfg_options, arguments.data_root)
    cfg.work_dir = arguments.work_dir or cfg.get("work_dir") or f"work_dirs/{config_name(cfg)}"
    cfg.resume = arguments.resume or cfg.get("resume", False)
    cfg.pretrained = arguments.pretrained or cfg.get("pretrained")
    if arguments.seed is not None:
        cfg.randomness = dict(cfg.get("randomness") or {}, seed=arguments.seed)
    if arguments.iters:
        rescale_schedule(cfg, arguments.iters)
    if arguments.amp:
        use_amp(cfg)
    with process_group(cfg, arguments.launcher):
        try:
            metrics = train(cfg)
        except Interrupted as stop:
            say(f"{stop} To continue, run the same command with --resume.")
            return 128 + stop.signal_number
        if metrics:
            say(format_metrics(metrics))
        say(f"The results are in {cfg.work_dir}.")
    return 0
