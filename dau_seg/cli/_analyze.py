"""Plot where each DAU layer's units lie, how far they moved, and the filters that they form."""

import argparse
import re
from pathlib import Path

from ..errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")


def run(arguments: argparse.Namespace) -> None:
    from .._console import say, score, table, track
    from .._files import write_json
    from ..analysis import internal as analysis
    from ..engine.weights import Checkpoint

    layers = analysis.find_layers(
        Checkpoint.open(arguments.checkpoint).content, arguments.checkpoint
    )
    if not layers:
        raise InputError(
            f"{arguments.checkpoint}: has no DAU layer. Give a DAU network's checkpoint."
        )
    results, rows = {}, []
    for layer in track(layers, "analyze", len(layers)):
        results[layer.name] = numbers = analysis.statistics(layer)
        stem = re.sub(r"[^\w.]|^\.", "_", layer.name)
        analysis.save_figure(
            analysis.displacement_figure(layer, numbers), arguments.out / f"{stem}.offsets.png"
        )
        analysis.save_figure(analysis.filter_figure(layer), arguments.out / f"{stem}.filters.png")
        distances = numbers["mean_distance"], (numbers["moved"] or {}).get("mean")
        rows.append([layer.name, f"{numbers['units']:,}", *map(score, distances)])
    write_json(
        arguments.out / "analysis.json",
        {"format_version": analysis.ANALYSIS_FORMAT, "layers": results},
    )
    say(table(["layer", "units", "from the centre, px", "moved, px"], rows))
    say(f"The plots and analysis.json are in {arguments.out}.")
