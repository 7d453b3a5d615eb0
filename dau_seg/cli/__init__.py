"""The ``dau-seg`` command.

Each command is a module with ``add_arguments`` and ``run``. Those import torch and mmseg only
when they run, so that ``--help`` answers at once.
"""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from .. import __version__
from .._console import library_warnings_to_log
from ..errors import InputError, disk_faults_explained

__all__ = ["main"]

_COMMANDS = (
    "train",
    "test",
    "demo",
    "predict",
    "check-data",
    "profile",
    "convert",
    "export",
    "analyze",
    "prune",
    "compare",
)


def _version() -> str:
    from ..ops import describe

    return f"dau-seg {__version__}\n{describe()}"


def _import_libraries() -> None:
    """The garbage collector would walk their million objects many times, and again at exit."""
    if "mmseg" not in sys.modules:
        gc.disable()
        try:
            import_module("dau_seg.engine")
            gc.freeze()
        finally:
            gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status, which is 2 for an error in the input."""
    parser = argparse.ArgumentParser(prog="dau-seg", description="Segmentation with DAU filters.")
    parser.add_argument("--version", action="store_true", help="show the version and the kernels")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"._{name.replace('-', '_')}", __name__)
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    if not arguments.version and "run" not in arguments:
        parser.error("name a command")
    try:
        if arguments.version:
            print(_version())
            return 0
        with library_warnings_to_log(), disk_faults_explained():
            _import_libraries()
            return arguments.run(arguments) or 0
    except InputError as error:
        if os.environ.get("DAU_SEG_TRACEBACK"):
            raise
        from .._console import say

        say(f"error: {error}", error=True)
        return 2
    except ImportError as error:
        if error.name != "cv2":
            raise
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
