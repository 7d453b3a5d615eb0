"""Train a DAU and a dilated network on synthetic scenes, and compare them."""

import argparse
from pathlib import Path

from ._arguments import positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--work-dir", type=Path, default=Path("work_dirs/demo"), metavar="DIR")
    parser.add_argument("--iters", type=positive, metavar="N", help="steps for each network")


def run(arguments: argparse.Namespace) -> int:
    import shutil

    from .._console import say
    from ..datasets import write_synthetic_scenes
    from ..errors import InputError
    from ..io import write_text
    from . import main

    folder = arguments.work_dir
    runs = [folder / "dilated", folder / "dau"]
    marker = folder / ".dau-seg-demo"
    if not marker.exists() and any(path.exists() for path in (*runs, folder / "data")):
        raise InputError(
            f"{folder}: holds files that are not the demo's. Choose another --work-dir."
        )
    for earlier in runs:
        shutil.rmtree(earlier, ignore_errors=True)
    write_text(marker, "The demo replaces data/, dau/ and dilated/ in this folder.\n")
    say(f"Drawing synthetic scenes into {folder / 'data'}.")
    write_synthetic_scenes(folder / "data")
    shared = ["--data-root", str(folder / "data")]
    shared += ["--iters", str(arguments.iters)] if arguments.iters else []
    for path in runs:
        if status := main(["train", f"demo/alexnet_{path.name}", "--work-dir", str(path), *shared]):
            return status
    return main(["compare", *map(str, runs), "--out", str(folder / "report.html")])
