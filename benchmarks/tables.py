"""Markdown tables, which a benchmark prints or records in the manual."""

import argparse
import platform
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

import torch

DOCS = Path(__file__).parent.parent / "docs"


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Columns that are empty in every row are left out."""
    kept = [index for index in range(len(header)) if any(row[index] for row in rows)]
    lines = [f"| {' | '.join(row[index] for index in kept)} |" for row in (header, *rows)]
    rule = "".join("|---" if index < text_columns else "|--:" for index in kept) + "|"
    return "\n".join([lines[0], rule, *lines[1:]])


def with_block(page: str, name: str, text: str) -> str:
    """The page, with this text between the two comments that carry the name."""
    start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    if start not in page or end not in page:
        raise SystemExit(f"The page has no place for {name}. Add {start.strip()} and {end}.")
    return f"{page[: page.index(start)]}{start}{text}\n\n{page[page.index(end) :]}"


def record(page: str, name: str, text: str) -> None:
    path = DOCS / page
    path.write_text(with_block(path.read_text(encoding="utf-8"), name, text), encoding="utf-8")


def add_record_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--record", action="store_true", help="also write the table into docs/performance.md"
    )


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    name, vectors = (*names, platform.machine())[0], torch.backends.cpu.get_cpu_capability()
    version = torch.__version__.partition("+")[0]
    return f"{name} with {vectors}, {torch.get_num_threads()} threads, torch {version}"


def report_timing(table: str, arguments: argparse.Namespace) -> None:
    """A recorded table has its command above it, and the hardware below."""
    print(table)
    if arguments.record:
        script = Path(sys.argv[0])
        command = shlex.join(["python", f"benchmarks/{script.name}", *sys.argv[1:]])
        text = f"```sh\n{command}\n```\n\n{table}\n\nMeasured on {hardware()}."
        record("performance.md", script.name, text)
