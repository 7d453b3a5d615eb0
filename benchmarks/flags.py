"""The flags of the benchmarks that train networks on real data."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def training_parser(
    description: str, folder: str, run_name: str, seeds: Sequence[int] = ()
) -> argparse.ArgumentParser:
    """``run_name`` is what ``--only`` matches. Without ``seeds``, there is no flag for them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="holds the datasets that CONTRIBUTING.md lists")
    if seeds:
        parser.add_argument("--seeds", nargs="+", type=int, default=list(seeds))
    parser.add_argument("--only", default="", metavar="REGEX", help=f"runs, as {run_name}")
    parser.add_argument("--work-dir", type=Path, default=Path("work_dirs", folder))
    return parser
