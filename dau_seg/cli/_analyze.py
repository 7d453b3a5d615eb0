"""Plot each DAU layer's offsets, its filters, and how its receptive field grew."""

import argparse
import re
from pathlib import Path

from ..errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--format", choices=["png", "pdf", "svg"], default="png", help="the figures' file format"
    )


def run(arguments: argparse.Namespace) -> None:
    from .._console import say, score, table, track
    from ..analysis import (
        ANALYSIS_FORMAT,
        displacement_figure,
        filter_figure,
        find_layers,
        reach_figure,
        save_figure,
        statistics,
    )
    from ..checkpoints import Checkpoint
    from ..io import write_json

    layers = find_layers(Checkpoint.open(arguments.checkpoint).content, arguments.checkpoint)
    if not layers:
        raise InputError(
            f"{arguments.checkpoint}: has no DAU layer. Give a DAU network's checkpoint."
        )
    results, rows, out, suffix = {}, [], arguments.out, arguments.format
    for layer in track(layers, "analyze", len(layers)):
        results[layer.name] = numbers = statistics(layer)
        stem = re.sub(r"[^\w.]|^\.", "_", layer.name)
        save_figure(displacement_figure(layer, numbers), out / f"{stem}.offsets.{suffix}")
        save_figure(filter_figure(layer), out / f"{stem}.filters.{suffix}")
        distances = numbers["mean_distance"], (numbers["moved"] or {}).get("mean")
        rows.append([layer.name, f"{numbers['units']:,}", *map(score, distances)])
    if logged := [layer for layer in layers if layer.reach_history]:
        save_figure(reach_figure(logged), out / f"reach.{suffix}")
    else:
        say(f"The file does not record its offsets over the run, so there is no reach.{suffix}.")
    write_json(
        arguments.out / "analysis.json",
        {"format_version": ANALYSIS_FORMAT, "layers": results},
    )
    say(table(["layer", "units", "from the centre, px", "moved, px"], rows))
    say(f"The plots and analysis.json are in {arguments.out}.")
