"""Turn a trained dense network into a DAU one."""

import argparse
from pathlib import Path
from typing import Any

from .._console import say, warn
from ..errors import InputError
from ._arguments import add_checkpoint, add_device, check_not_input, positive

_NOTICEABLY_SLOWER = 1.05


def _count(text: str) -> int | str:
    return text if text in ("auto", "exact", "paper") else positive(text)


def _units(text: str) -> int | str | dict[str, int | str]:
    if "=" not in text:
        return _count(text)
    return {size: _count(n) for size, _, n in (item.partition("=") for item in text.split(","))}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser)
    add_device(parser)
    parser.add_argument("--images", type=Path, metavar="DIR", help="a folder of images to fit on")
    parser.add_argument("--count", type=positive, help="the number of images (default: 48 to 576)")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE.pth",
        help="the new checkpoint; its config is written to FILE.py",
    )
    parser.add_argument(
        "--units",
        type=_units,
        default=argparse.SUPPRESS,
        help="auto, exact, paper (2, 4 or 6 by the kernel), 2, or 3x3=2,5x5=4. Without this and "
        "the next three flags, only the layers that get faster are converted",
    )
    parser.add_argument("--layers", nargs="+", metavar="NAME", help="module names; * is a wildcard")
    parser.add_argument(
        "--sigma", type=float, help="the blur in pixels (default: 0.5, and 0 for auto and exact)"
    )
    parser.add_argument(
        "--offset-groups",
        type=positive,
        metavar="G",
        help="sets of offsets in a layer; with 1, all filters share them",
    )
    parser.add_argument(
        "--distill-steps",
        type=int,
        metavar="N",
        help="steps of distillation (default: up to 1,000, fewer for a large network)",
    )


def run(arguments: argparse.Namespace) -> None:
    from ..engine import convert_checkpoint, keep_freed_memory

    keep_freed_memory()
    check_not_input(arguments.out, arguments.checkpoint)
    if not 0 <= (arguments.sigma or 0) < 100:
        raise InputError(f"--sigma is {arguments.sigma}. Give the blur in pixels, from 0.")
    given = vars(arguments)
    settings = {n: given[n] for n in ("layers", "sigma", "offset_groups") if given[n] is not None}
    settings |= {"units": given["units"]} if "units" in given else {}
    settings |= {name: given[name] for name in ("images", "count", "distill_steps", "device")}
    result = convert_checkpoint(
        arguments.checkpoint, arguments.out, config_file=arguments.config, **settings
    )
    _report_times(*result)


def _report_times(before: Any, after: Any, image: Any) -> None:
    from .._device import is_device_error
    from ..analysis import seconds_of

    size = f"{image.shape[3]}x{image.shape[2]}"
    try:
        old, new = seconds_of([before, after], image)
    except (RuntimeError, AssertionError, TypeError, NotImplementedError) as error:
        if is_device_error(error):
            raise
        return say(f"It was not timed, since it does not run on a bare {size} image.")
    text = f"In PyTorch, a {size} image took {1e3 * old:.0f} ms and now takes {1e3 * new:.0f} ms"
    if new > _NOTICEABLY_SLOWER * old:
        return warn(f"{text}: the network is slower, by a factor of {new / old:.2f}.")
    say(f"{text}, or {new / old:.2f} of the time.")
