"""Set finished runs side by side, class by class."""

import argparse
from pathlib import Path

from ..errors import InputError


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
        help="also write FILE.html (the full report), FILE.csv or FILE.md; may be repeated",
    )


def run(arguments: argparse.Namespace) -> None:
    from .._console import say, table, warn
    from ..analysis import build_table, group_runs, render_report, verdicts
    from ..io import write_text

    for path in arguments.out:
        if path.suffix.lower() not in (".html", ".csv", ".md"):
            raise InputError(f"{path}: the suffix sets the format. Use .html, .csv or .md.")
    groups = group_runs(arguments.runs)
    scores = build_table(groups)
    say("\n".join([table(scores.header, *scores.sections), *verdicts(groups)]))
    for path in arguments.out:
        if path.suffix.lower() == ".html":
            text, omissions = render_report(groups)
            for line in omissions:
                warn(line)
        elif path.suffix.lower() == ".csv":
            text = build_table(groups, spread_columns=True).as_csv()
        else:
            text = scores.as_markdown()
        write_text(path, text)
        say(f"Wrote {path}.")
