"""`make gpu`: test the kernels and the commands on a GPU, and record their times.

It uses the Python and the torch that start it, and fetches nothing. Once a stage has failed, the
others still run, but no time is recorded.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.metadata import distributions
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("DAU_SEG_TEST_DATA") or ROOT.parent / "shared/data")
# In the order in which they run: what tells most in the least time comes first.
STAGES = {
    "kernels": "test the op against its float64 reference",
    "layers": "time single layers against cuDNN",
    "training": "train and score two VOC configs for a few steps",
    "networks": "time whole networks' steps",
    "commands": "test resuming, mixed precision, teaching and prediction",
    "loading": "time data loading and batched prediction",
}
NEEDS_DATA = "training", "loading"
Command = list[str]


def install_command(device: str) -> Command:
    """Builds the compiled modules for this GPU alone, with the build tools that are installed."""
    setting = "DAU_CUDA=OFF"
    if device != "cpu":
        setting = "DAU_CUDA_ARCHITECTURES={}{}".format(*torch.cuda.get_device_capability(device))
    offline = "--no-build-isolation", "--no-deps", "--no-index"
    return ["-m", "pip", "install", *offline, "-C", f"cmake.define.{setting}", "--editable", "."]


def training_commands(device: str, folder: Path) -> list[Command]:
    """The ResNet starts from random weights, since its pretrained ones would be downloaded."""
    starts = {
        "alexnet_short_dau": [f"--pretrained={DATA}/pretrained/alexnet_convs_imagenet.safetensors"],
        "resnet18_short_dau_auto": [
            "--cfg-options",
            "model.backbone.init_cfg=None",
            "model.backbone.frozen_stages=-1",
        ],
    }
    commands, iterations = [], 2 if device == "cpu" else 50
    for name, start in starts.items():
        config, run = f"configs/voc2011_sbd/{name}.py", folder / name
        shared = f"--data-root={DATA}", f"--work-dir={run}", f"--device={device}"
        commands.append(["tools/train.py", config, *shared, f"--iters={iterations}", *start])
        commands.append(["tools/test.py", str(run / "config.py"), str(run), *shared])
    return commands


def commands_of(stage: str, device: str, may_record: bool, folder: Path) -> list[Command]:
    if stage == "training":
        return training_commands(device, folder)
    # Each shape has its own Triton kernels to compile, so the tests share the cores.
    tests = "-m", "pytest", "-q", "--numprocesses=auto", "--maxprocesses=12", "--tb=short"
    timing = ["--record"] if may_record else []
    timing = ["--small"] if device == "cpu" else timing
    words = {
        "kernels": [*tests, "tests/ops", "--ignore=tests/ops/test_gpu_costs.py"],
        "layers": ["benchmarks/gpu_steps.py", "layers", *timing],
        "networks": ["benchmarks/gpu_steps.py", "networks", *timing],
        "commands": [*tests, "tests/device/test_commands.py", "-m", "slow"],
        "loading": ["benchmarks/gpu_commands.py", str(DATA), *timing],
    }
    return [[*words[stage], f"--device={device}"]]


def succeeds(command: Command, device: str) -> bool:
    settings = os.environ | dict(PYTHONUNBUFFERED="1", TRITON_INTERPRET=str(int(device == "cpu")))
    return subprocess.call([sys.executable, *command], cwd=ROOT, env=settings) == 0


def main(words: list[str]) -> int:
    listing = "\n".join(f"  {name:10}{purpose}" for name, purpose in STAGES.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"stages:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("stages", nargs="*", metavar="STAGE", help="default: all")
    parser.add_argument("--device", default="cuda", help="cpu rehearses, and records nothing")
    arguments = parser.parse_args(words)
    device, stages = arguments.device, arguments.stages or list(STAGES)
    if unknown := [stage for stage in stages if stage not in STAGES]:
        parser.error(f"there is no stage {unknown[0]}. Choose from {', '.join(STAGES)}.")
    if device != "cpu" and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} sees no GPU. Check the driver and torch's build.")
    if not any(distributions(name="dau-seg")) and not succeeds(install_command(device), device):
        parser.error("the build failed. It needs CMake, scikit-build-core and nanobind.")

    outcomes, has_failed = [], False
    for stage in (stage for stage in STAGES if stage in stages):
        if stage in NEEDS_DATA and not DATA.is_dir():
            outcomes.append(f"{stage}: skipped. Set DAU_SEG_TEST_DATA, as in CONTRIBUTING.md")
            continue
        start = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            commands = commands_of(stage, device, not has_failed, Path(folder))
            failures = sum(not succeeds(command, device) for command in commands)
        has_failed |= failures > 0
        seconds = time.monotonic() - start
        outcomes.append(f"{stage}: {'FAILED' if failures else 'done'} in {seconds:.0f} s")
        print(outcomes[-1], flush=True)
    print("", *outcomes, sep="\n")
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
