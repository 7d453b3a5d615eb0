"""The GPU paths, as far as they can be run without one."""

import json
import subprocess
import sys
from contextlib import contextmanager

import pytest
import torch
from mmengine.optim import AmpOptimWrapper, OptimWrapper
from mmseg.registry import OPTIM_WRAPPERS

from dau_seg.engine.configs import load_config, loader_for_machine
from dau_seg.models import LabelledCrossEntropy
from dau_seg.ops.backends import _portable
from dau_seg.ops.backends._self_check import self_check

from ..helpers import REPOSITORY, metrics, train

CPU = torch.device("cpu")


def test_on_a_pretend_device():
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("needs a torch that can back a device with Python")
    command = [sys.executable, "-m", "pytest", "tests/device/checks.py", "-p", "no:cacheprovider"]
    done = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]


@OPTIM_WRAPPERS.register_module()
class Float16OnCpu(AmpOptimWrapper):
    """mmengine's wrapper and torch's scaler. The listed steps overflow in the first conv."""

    def __init__(self, overflows, **settings):
        OptimWrapper.__init__(self, **settings)
        self.loss_scaler, self._scale_update_param = torch.amp.GradScaler("cpu"), None
        self.overflows = overflows

    @contextmanager
    def optim_context(self, model):
        factor = 1e6 if self._inner_count in range(*self.overflows) else 1
        hook = model.backbone.conv1.conv.register_forward_hook(lambda m, i, output: output * factor)
        with hook, torch.autocast("cpu", torch.float16):
            yield


def test_float16_survives_an_overflow_but_not_a_lasting_one(data, tmp_path, refused):
    def run(folder, overflows):
        options = "optim_wrapper.type=Float16OnCpu", f"optim_wrapper.overflows={overflows}"
        return train(data, tmp_path / folder, "--cfg-options", *options)

    assert run("brief", "[8,10]") == 0
    result = metrics(tmp_path / "brief")
    assert result["mIoU"] > 60
    assert [step for step, _ in result["history"]["loss"]] == [*range(1, 9), *range(11, 41)]
    json.dumps(result, allow_nan=False)
    state = torch.load(tmp_path / "brief/iter_10.pth")
    assert all(value.isfinite().all() for value in state["state_dict"].values())
    assert state["optimizer"]["loss_scaler"]["scale"] <= 2**14
    refused(run("lasting", "[8,99]"), "no longer finite at step 9")


def test_the_loss_uses_nothing_that_deterministic_cuda_refuses():
    logits, labels = torch.randn(2, 3, 4, 4, requires_grad=True), torch.randint(3, (2, 4, 4))
    with torch.profiler.profile() as profile:
        LabelledCrossEntropy([1, 2, 3], 0.5, overlap_weight=1)(logits, labels).backward()
    ran = " ".join(event.name for event in profile.events())
    assert "log_softmax" in ran
    assert not any(name in ran for name in ("nll_loss", "bincount", "histc", "cumsum"))


def failing(*errors):
    remaining = list(errors)

    class Kernels:
        backward = staticmethod(_portable.backward)
        refusal = staticmethod(lambda call: "")

        @staticmethod
        def forward(*arguments):
            if remaining:
                raise remaining.pop()
            return _portable.forward(*arguments)

    return Kernels


@pytest.mark.parametrize(
    ("message", "remedy"),
    [
        ("CUDA: CUDA driver version is insufficient for CUDA runtime version", "Update the driver"),
        ("CUDA: no kernel image is available for execution on the device", "CUDA_ARCHITECTURES"),
        ("CUDA: an illegal memory access was encountered", "Please report it"),
    ],
)
def test_a_failed_launch_names_its_cause(message, remedy):
    assert remedy in self_check(failing(RuntimeError(message)), CPU)


def test_a_lack_of_memory_is_not_remembered():
    kernels = failing(torch.OutOfMemoryError("CUDA out of memory"))
    with pytest.raises(torch.OutOfMemoryError):
        self_check(kernels, CPU)
    assert self_check(kernels, CPU) == ""


@pytest.mark.parametrize("has_gpu", [False, True])
def test_loaders_follow_the_device_unless_the_user_says(has_gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: has_gpu)
    cfg = load_config("camvid/unet_dau", {"val_dataloader.num_workers": 0})
    for name in "train_dataloader", "val_dataloader":
        cfg[name] = loader_for_machine(cfg, name)
    assert bool(cfg.train_dataloader.get("num_workers")) == has_gpu
    assert cfg.train_dataloader.get("pin_memory", False) == has_gpu
    assert (cfg.val_dataloader.num_workers, bool(cfg.val_dataloader.get("persistent_workers"))) == (
        0,
        False,
    )


def test_a_failed_rank_does_not_wait_for_the_group(tmp_path):
    code = (
        "import time, torch, mmengine\n"
        "from dau_seg.engine.runs import process_group\n"
        "torch.distributed.init_process_group = lambda *a: None\n"
        "torch.distributed.destroy_process_group = lambda: time.sleep(600)\n"
        "import atexit, os; atexit.register(time.sleep, 600); os.environ['RANK'] = '1'\n"
        "with process_group(mmengine.Config(dict(launcher='pytorch'))):\n"
        "    1 / 0\n"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=90)
    assert (done.returncode, "ZeroDivisionError" in done.stderr) == (1, True)
