"""Markdown tables, which a benchmark prints or records in the manual."""

import argparse
import json
import platform
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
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


def _record_timing(name: str, table: dict[str, Any], arguments: argparse.Namespace) -> None:
    words = [Path(word).name.upper() if word[:1] == "/" else word for word in sys.argv[1:]]
    command = shlex.join(["python", f"benchmarks/{Path(sys.argv[0]).name}", *words])
    timing = dict(command=command, hardware=hardware(getattr(arguments, "device", "cpu"))) | table
    text = json.dumps(timing, indent=1, ensure_ascii=False)
    (TIMINGS / f"{name}.json").write_text(f"{text}\n", encoding="utf-8")
    page = DOCS / "performance.md"
    if f"<!-- {name}.py -->" not in (before := page.read_text(encoding="utf-8")):
        place = f"<!-- {name}.py -->\n<!-- end of {name}.py -->\n"
        page.write_text(f"{before}\n{place}", encoding="utf-8")  # its last section is the GPU's
    record(page.name, f"{name}.py", timing_block(name))


def report_timing(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    arguments: argparse.Namespace,
    text_columns: int = 1,
) -> None:
    print(markdown(header, rows, text_columns))
    if arguments.record:
        table = dict(text_columns=text_columns, header=header, rows=rows)
        _record_timing(Path(sys.argv[0]).stem, table, arguments)


def report_rows_as_they_come(
    header: Sequence[str], rows: Iterable[Sequence[str]], arguments: argparse.Namespace, name: str
) -> None:
    """A run that is cut short keeps the rows that it has."""
    print(*header, sep=" | ")
    done = []
    for row in rows:
        print(*row, sep=" | ", flush=True)
        done.append(row)
        if arguments.record:
            _record_timing(name, dict(text_columns=2, header=header, rows=done), arguments)
