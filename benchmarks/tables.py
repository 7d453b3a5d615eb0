"""Markdown tables, which a benchmark prints or records in the manual."""

import argparse
import json
import platform
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

DOCS = Path(__file__).parent.parent / "docs"
TIMINGS = Path(__file__).parent / "results" / "timings"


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
        "--record", action="store_true", help="keep the table in results/ and in the manual"
    )


def hardware(device: str = "cpu") -> str:
    if torch.device(device).type == "cuda":
        return f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}"
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    name, vectors = (*names, platform.machine())[0], torch.backends.cpu.get_cpu_capability()
    version = torch.__version__.partition("+")[0]
    threads = f"{count} threads" if (count := torch.get_num_threads()) > 1 else "1 thread"
    return f"{name} with {vectors}, {threads}, torch {version}"


def read_timing(script: str) -> dict[str, Any]:
    return json.loads((TIMINGS / f"{script}.json").read_text(encoding="utf-8"))


def timing_block(script: str) -> str:
    """A recorded table, with its command above it and the hardware below."""
    timing = read_timing(script)
    table = markdown(timing["header"], timing["rows"], timing["text_columns"])
    return f"```sh\n{timing['command']}\n```\n\n{table}\n\nMeasured on {timing['hardware']}."


def report_timing(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    arguments: argparse.Namespace,
    text_columns: int = 1,
) -> None:
    print(markdown(header, rows, text_columns))
    if arguments.record:
        script = Path(sys.argv[0])
        words = [Path(word).name.upper() if word[:1] == "/" else word for word in sys.argv[1:]]
        command = shlex.join(["python", f"benchmarks/{script.name}", *words])
        device = getattr(arguments, "device", "cpu")
        timing = dict(command=command, hardware=hardware(device), text_columns=text_columns)
        text = json.dumps(timing | dict(header=header, rows=rows), indent=1, ensure_ascii=False)
        (TIMINGS / f"{script.stem}.json").write_text(f"{text}\n", encoding="utf-8")
        if f"<!-- {script.name} -->" not in (page := (DOCS / "performance.md").read_text()):
            place = f"<!-- {script.name} -->\n<!-- end of {script.name} -->\n"
            (DOCS / "performance.md").write_text(
                f"{page}\n{place}"
            )  # its last section is the GPU's
        record("performance.md", script.name, timing_block(script.stem))
