"""Arguments that several commands share."""

import argparse
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError

_INNER_SPACE = re.compile(r"(?<=[^\s,=(\[]) +(?=[^\s,=)\]])")


def _with_spaces(value: Any) -> Any:
    if isinstance(value, dict):
        return {_with_spaces(key): _with_spaces(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_with_spaces, value))
    return value.replace("\0", " ") if isinstance(value, str) else value


class _Options(argparse.Action):
    """mmengine's ``DictAction``, imported late, and able to be given more than once."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: str | None = None) -> None:
        from .. import _import_mmseg  # noqa: F401, I001
        from mmengine.config import DictAction

        parsed = argparse.Namespace()
        try:  # it would drop every space, also from a name
            protected = [_INNER_SPACE.sub(lambda m: "\0" * len(m[0]), value) for value in values]
            DictAction([], "options")(parser, parsed, protected)
        except (ValueError, AssertionError):
            parser.error(f"--cfg-options takes KEY=VALUE with balanced brackets, got {values}")
        namespace.cfg_options = (namespace.cfg_options or {}) | _with_spaces(parsed.options)


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", help="a config file, or a shipped one such as camvid/alexnet_dau")
    add_data(parser)


def add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data-root", metavar="DIR", help="the dataset's folder")
    add_options(parser)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cfg-options", nargs="+", action=_Options, metavar="KEY=VALUE", help="override the config"
    )


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda or cuda:N (default: a GPU, if there is one)")


def add_run(parser: argparse.ArgumentParser) -> None:
    add_device(parser)
    parser.add_argument("--work-dir", metavar="DIR", help="the folder for logs and results")
    parser.add_argument("--launcher", choices=["none", "pytorch", "slurm", "mpi"], default="none")
    # torch.distributed.launch passes this, and sets LOCAL_RANK too.
    parser.add_argument("--local-rank", "--local_rank", help=argparse.SUPPRESS)


def add_checkpoint(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", help="a file, a run's folder or a URL")
    parser.add_argument("--config", help="build the network from this config, not the stored one")


def check_not_input(out: Path, checkpoint: Path | str) -> None:
    from ..checkpoints import local_path

    if out.resolve() == local_path(checkpoint).resolve():
        raise InputError(f"{out}: is the checkpoint itself, which would be lost. Change --out.")


def _scale(text: str) -> str | float:
    with suppress(ValueError):
        return float(text)
    return text


def add_scale(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scale",
        type=_scale,
        default="auto",
        metavar="auto|keep|shrink|FACTOR",
        help="for a large image: keep (a mosaic), shrink (a sharper photo), or a factor",
    )


def keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """A command's arguments, for the function that has the same ones."""
    return {k: v for k, v in vars(arguments).items() if k not in ("run", "version", "local_rank")}
