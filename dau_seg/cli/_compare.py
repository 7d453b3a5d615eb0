"""Set finished runs side by side, class by class."""

import argparse
from pathlib import Path

from ..errors import InputError

_TEXTS, _FIGURES = (".html", ".csv", ".md", ".tex"), (".pdf", ".svg", ".png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs", nargs="+", type=Path, metavar="RUN", help="work folders; the first is the baseline"
    )
    parser.add_argument(
        "--out",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="also write the full report (.html), the table (.csv, .md or .tex) or the curves "
        "(.pdf, .svg or .png); may be repeated",
    )


def run(arguments: argparse.Namespace) -> None:
    from .._console import say, table, warn
    from ..analysis import (
        build_table,
        curves_figure,
        group_runs,
        latex_table,
        render_report,
        save_figure,
        verdicts,
    )
    from ..io import write_text

    for path in arguments.out:
        if path.suffix.lower() not in (suffixes := (*_TEXTS, *_FIGURES)):
            raise InputError(f"{path}: the suffix sets the format. Use {', '.join(suffixes)}.")
    groups = group_runs(arguments.runs)
    scores = build_table(groups)
    say("\n".join([table(scores.header, *scores.sections), *verdicts(groups)]))
    for path in arguments.out:
        match path.suffix.lower():
            case ".html":
                page, omissions = render_report(groups)
                for line in omissions:
                    warn(line)
                write_text(path, page)
            case ".csv":
                write_text(path, build_table(groups, spread_columns=True).as_csv())
            case ".md":
                write_text(path, scores.as_markdown())
            case ".tex":
                write_text(path, latex_table(groups))
            case _:
                save_figure(curves_figure(groups), path)
        say(f"Wrote {path}.")
