"""Turn a trained dense network into a DAU one."""

import argparse
from pathlib import Path

from ..errors import InputError
from ._arguments import add_checkpoint, check_not_input, positive


def _count(text: str) -> int | str:
    return text if text in ("auto", "exact") else positive(text)


def _units(text: str) -> int | str | dict[str, int | str] | None:
    if "=" not in text:
        return None if text == "paper" else _count(text)
    return {size: _count(n) for size, _, n in (item.partition("=") for item in text.split(","))}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser)
    parser.add_argument("--images", type=Path, metavar="DIR", help="to calibrate on")
    parser.add_argument(
        "--count", type=positive, default=48, help="how many (default: %(default)s)"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE.pth", help="its config goes to FILE.py"
    )
    parser.add_argument(
        "--units",
        type=_units,
        default="auto",
        help="auto (the default), exact, paper (2, 4 or 6 by the kernel), 2, or 3x3=2,5x5=4",
    )
    parser.add_argument("--layers", nargs="+", metavar="NAME", help="module names; * is a wildcard")
    parser.add_argument("--sigma", type=float, help="default: 0.5, and 0 for auto and exact")
    parser.add_argument("--offset-groups", type=positive, metavar="G", help="1 shares the offsets")
    parser.add_argument("--distill-steps", type=int, metavar="N", help="default: by the size")


def run(arguments: argparse.Namespace) -> None:
    from ..engine.conversion import convert_checkpoint
    from ..engine.runs import keep_freed_memory

    keep_freed_memory()
    check_not_input(arguments.out, arguments.checkpoint)
    if not 0 <= (arguments.sigma or 0) < 100:
        raise InputError(f"--sigma is {arguments.sigma}. Give the blur in pixels, from 0.")
    names = "images", "count", "units", "layers", "sigma", "offset_groups", "distill_steps"
    settings = {name: getattr(arguments, name) for name in names}
    convert_checkpoint(
        arguments.checkpoint, arguments.out, config_file=arguments.config, **settings
    )
