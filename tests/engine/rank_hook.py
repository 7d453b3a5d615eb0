import torch
from mmengine.hooks import Hook
from mmengine.registry import HOOKS


@HOOKS.register_module()
class SaveEachRank(Hook):
    def after_train(self, runner):
        torch.save(
            dict(runner.network.named_parameters()), runner.folder / f"rank_{runner.rank}.pth"
        )
