"""`make gpu`: test the kernels and the commands on a GPU, then time them and record the figures."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parent.parent


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--device", default="cuda", help="cpu tries the script, and records nothing"
    )
    device = parser.parse_args().device
    if device != "cpu" and not torch.cuda.is_available():
        print(f"error: torch {torch.__version__} sees no GPU. Check the driver and torch's build.")
        return 2
    timing = ["--small", "--seconds=0"] if device == "cpu" else ["--record"]
    # Each shape has its own Triton kernels to compile, so the tests share the cores.
    tests = ["-m", "pytest", "-q", "--numprocesses=auto", "--maxprocesses=8", "--tb=short"]
    stages = {
        "The op's tests": [*tests, "tests/ops", "--ignore=tests/ops/test_gpu_costs.py"],
        "The commands' tests": [*tests, "tests/device/test_commands.py", "-m", "slow"],
        "Timing steps": ["benchmarks/gpu_steps.py", *timing],
    }
    data = Path(os.environ.get("DAU_SEG_TEST_DATA") or ROOT.parent / "shared/data")
    if data.is_dir():
        few = ["--steps=1", "--cfg-options", "train_dataloader.batch_size=2"]
        stages["Timing commands"] = ["benchmarks/gpu_commands.py", str(data)]
        stages["Timing commands"] += few if device == "cpu" else timing
    else:
        print("The commands are not timed: set DAU_SEG_TEST_DATA, as CONTRIBUTING.md describes.")
    outcomes = {}
    for name, words in stages.items():
        start = time.monotonic()
        status = subprocess.call([sys.executable, *words, f"--device={device}"], cwd=ROOT)
        outcomes[name] = status, time.monotonic() - start
    for name, (status, seconds) in outcomes.items():
        print(f"{name}: {'FAILED' if status else 'done'} in {seconds:.0f} s")
    return int(any(status for status, _ in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
