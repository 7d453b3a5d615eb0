"""Time whole training steps of several configs side by side: loading, model and optimiser.

The configs take turns within one run, and each figure is a median. Run nothing beside it.
"""

import argparse
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial

import torch
from tables import add_record_flag, report_timing

from dau_seg.cli._arguments import add_data
from dau_seg.config import load_config, with_amp
from dau_seg.engine._api import prepare_run


def prepare(name: str, arguments: argparse.Namespace, folder: str) -> tuple[Callable, int]:
    """Return a function that does one step and returns (loading, total) seconds."""
    cfg = load_config(name, arguments.cfg_options, arguments.data_root)
    cfg.work_dir, cfg.train_dataloader.num_workers = folder, 0
    if arguments.amp:
        cfg.optim_wrapper = with_amp(cfg.optim_wrapper)
    with redirect_stdout(sys.stderr):
        runner = prepare_run(cfg)
    datasets = runner.run_state.data.datasets
    for index in range(min(len(datasets["train_dataloader"]), 500)):
        datasets["train_dataloader"][index]  # fills the cache, as the first epoch does
    optimizer, batches = (
        runner.build_optim_wrapper(runner.optim_wrapper),
        iter(runner.train_dataloader),
    )
    runner.model.init_weights()

    def step() -> tuple[float, float]:
        start = time.perf_counter()
        batch = next(batches)
        loaded = time.perf_counter()
        runner.model.train_step(batch, optimizer)["loss"].item()
        return loaded - start, time.perf_counter() - start

    return step, sum(p.numel() for p in runner.model.parameters())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="+", help="the first is the baseline")
    add_data(parser)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--amp", action="store_true")
    parser.add_argument("--profile", action="store_true", help="also list the costliest operators")
    add_record_flag(parser)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        build = partial(prepare, arguments=arguments, folder=folder)
        steps, parameters = zip(*map(build, arguments.configs), strict=True)
        rounds = [[step() for step in steps] for _ in range(arguments.steps + 1)][1:]
    rows = []
    for index, name in enumerate(arguments.configs):
        loading, total = (statistics.median(r[index][i] for r in rounds) for i in (0, 1))
        ratio = statistics.median(r[index][1] / r[0][1] for r in rounds)
        times = f"{total:.3f}", f"{loading:.3f}", f"{ratio:.2f}"
        rows.append([f"`{name}`", f"{parameters[index]:,}", *times])
    header = "Config", "Parameters", "Seconds a step", "Of which loading", "Time / first row's"
    report_timing(header, rows, arguments)
    for name, step in zip(arguments.configs, steps, strict=True) if arguments.profile else ():
        with torch.profiler.profile(record_shapes=True) as profile:
            step()
        events = profile.key_averages(group_by_input_shape=True)
        print(f"\n{name}")
        for event in sorted(events, key=lambda event: -event.self_cpu_time_total)[:24]:
            shapes = str(event.input_shapes[:2])[:60]
            print(
                f"{event.self_cpu_time_total / 1e3:8.1f} ms {event.count:3}x {event.key} {shapes}"
            )


if __name__ == "__main__":
    main()
