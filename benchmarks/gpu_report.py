"""Test and time the CUDA kernels, and end with one summary to paste into a report."""

import argparse
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parent.parent


def run(*words: str) -> tuple[int, list[str]]:
    """Show a command's output as it comes, and keep it."""
    lines = []
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    with subprocess.Popen([sys.executable, *words], cwd=ROOT, text=True, **pipes) as process:  # type: ignore[call-overload]
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line.rstrip())
    return process.returncode, lines


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--only", default="", metavar="REGEX", help="benchmark cases, by name")
    parser.add_argument("--tests", default="tests/ops")
    arguments = parser.parse_args()
    if arguments.device == "cuda" and not torch.cuda.is_available():
        print(f"error: torch {torch.__version__} sees no GPU. Check the driver and torch's build.")
        return 2
    device = f"--device={arguments.device}"
    _, build = run("-c", "from dau_seg.cli import main; main(['--version'])")
    failed, tests = run("-m", "pytest", "-q", arguments.tests, device)
    crashed, times = run("benchmarks/layers.py", device, "--seconds=1", f"--only={arguments.only}")
    print("\n----- Paste from here -----\n")
    print("\n".join(f"- {line}" for line in build))
    if arguments.device == "cuda":
        capability = ".".join(map(str, torch.cuda.get_device_capability()))
        cudnn = torch.backends.cudnn.version()
        print(f"- compute capability {capability}, CUDA {torch.version.cuda}, cuDNN {cudnn}")
    outcome = [line for line in tests if line.startswith(("FAILED", "ERROR"))][:20] + tests[-1:]
    print("\n".join(f"- tests: {line}" for line in outcome), end="\n\n")
    times = [line for line in times if not line.startswith("cases ")]  # its progress
    print("\n".join(times[-30:] if crashed else times))
    return int(bool(failed or crashed))


if __name__ == "__main__":
    sys.exit(main())
