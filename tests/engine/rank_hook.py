import atexit
from pathlib import Path

import torch
from mmengine.hooks import Hook
from mmengine.registry import HOOKS


@HOOKS.register_module()
class SaveEachRank(Hook):
    def after_train(self, runner):
        torch.save(
            dict(runner.run_state.network.named_parameters()),
            runner.run_state.folder / f"rank_{runner.rank}.pth",
        )


@HOOKS.register_module()
class ListThreads(Hook):
    """Writes the names of each rank's threads, as Linux gives them, during the run and at exit."""

    @staticmethod
    def write(file):
        file.write_text(
            "".join(name.read_text() for name in Path("/proc/self/task").glob("*/comm"))
        )

    def after_run(self, runner):
        self.write(runner.run_state.folder / f"threads_in_run_{runner.rank}.txt")
        atexit.register(self.write, runner.run_state.folder / f"threads_at_exit_{runner.rank}.txt")
