"""The GPU paths, as far as they can be run without one."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import timedelta
from types import SimpleNamespace

import mmengine.device.utils
import pytest
import torch
from mmengine.optim import AmpOptimWrapper, OptimWrapper
from mmengine.structures import PixelData
from mmseg.registry import OPTIM_WRAPPERS
from mmseg.structures import SegDataSample
from torch.utils.data._utils.pin_memory import pin_memory

from dau_seg import Segmenter
from dau_seg._device import choose_device
from dau_seg._distributed import on_first_rank
from dau_seg.checkpoints import Checkpoint
from dau_seg.config import load_config, loader_for_machine
from dau_seg.datasets import FolderDataset
from dau_seg.engine._loader import _WorkerBatch
from dau_seg.engine._process import CudnnBenchmarkHook
from dau_seg.errors import InputError
from dau_seg.models import LabelledCrossEntropy
from dau_seg.ops.backends import _portable
from dau_seg.ops.backends._self_check import self_check

from ..helpers import REPOSITORY, cli, metrics, scene, train

CPU = torch.device("cpu")


@pytest.mark.slow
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
    assert remedy in self_check(failing(RuntimeError(message)), CPU, torch.float32)


def test_a_lack_of_memory_is_not_remembered():
    kernels = failing(torch.OutOfMemoryError("CUDA out of memory"))
    with pytest.raises(torch.OutOfMemoryError):
        self_check(kernels, CPU, torch.float32)
    assert self_check(kernels, CPU, torch.float32) == ""


@pytest.mark.parametrize("has_gpu", [False, True])
def test_loaders_follow_the_device_unless_the_user_says(has_gpu):
    cfg = load_config("camvid/unet_dau", {"val_dataloader.num_workers": 0})
    for name in "train_dataloader", "val_dataloader":
        cfg[name] = loader_for_machine(cfg, name, torch.device("cuda" if has_gpu else "cpu"))
    assert bool(cfg.train_dataloader.get("num_workers")) == has_gpu
    assert cfg.train_dataloader.get("pin_memory", False) == has_gpu
    assert (cfg.val_dataloader.num_workers, bool(cfg.val_dataloader.get("persistent_workers"))) == (
        0,
        False,
    )


def test_a_failed_rank_does_not_wait_for_the_group(tmp_path):
    code = (
        "import time, torch, mmengine\n"
        "from dau_seg.engine._process import process_group\n"
        "torch.distributed.init_process_group = lambda *a, **k: None\n"
        "torch.distributed.destroy_process_group = lambda: time.sleep(600)\n"
        "import atexit, os; atexit.register(time.sleep, 600); os.environ['RANK'] = '1'\n"
        "with process_group(mmengine.Config(dict(launcher='pytorch'))):\n"
        "    1 / 0\n"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=90)
    assert (done.returncode, "ZeroDivisionError" in done.stderr) == (1, True)


def test_one_rule_picks_the_device(monkeypatch):
    with pytest.raises(InputError, match="sees 0 GPUs"):
        choose_device("cuda")
    with pytest.raises(InputError, match="Give cpu, cuda or cuda:N"):
        choose_device("gpu")
    monkeypatch.setattr(mmengine.device.utils, "DEVICE", "cuda")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("LOCAL_RANK", "5")
    chosen = [str(choose_device(name)) for name in (None, "cuda", "cuda:0", "cpu")]
    assert chosen == ["cuda:1", "cuda:1", "cuda:0", "cpu"]


def test_device_cpu_leaves_a_machines_gpu_alone(data, tmp_path, monkeypatch):
    monkeypatch.setattr(mmengine.device.utils, "DEVICE", "cuda")
    assert train(data, tmp_path, "--iters", 2, "--device", "cpu") == 0
    predicting = tmp_path / "iter_2.pth", data / "images/val", "--out", tmp_path / "out"
    assert cli("predict", *predicting, "--device", "cpu") == 0


@pytest.mark.parametrize("kind", [None, "AmpOptimWrapper", "CpuAmpOptimWrapper"])
def test_any_machines_amp_config_is_mixed_precision_here(kind, data, tmp_path):
    flags, seen = ["--cfg-options", f"optim_wrapper.type={kind}"] if kind else ["--amp"], set()

    def note(module, inputs, output):
        if isinstance(module, torch.nn.Conv2d) and module.training:
            seen.add(output.dtype)

    with torch.nn.modules.module.register_module_forward_hook(note):
        assert train(data, tmp_path, "--iters", 2, *flags) == 0
    assert seen == {torch.bfloat16}
    assert load_config(tmp_path / "config.py").optim_wrapper.type == (
        kind or "AutocastOptimWrapper"
    )


def test_cudnn_searches_only_in_training_steps_of_one_size():
    network = SimpleNamespace(data_preprocessor=SimpleNamespace(size=(8, 8)))
    hook, seen = CudnnBenchmarkHook(SimpleNamespace(network=network)), []
    for side in 8, 5, 9, 8:  # the second is padded
        hook.before_train_iter(None, 0, dict(inputs=[torch.empty(3, side, 8)]))
        seen.append(torch.backends.cudnn.benchmark)
        hook.after_train_iter(None, 0)
        assert not torch.backends.cudnn.benchmark
    assert seen == [True, True, False, False]


def test_a_workers_batch_is_pinned_with_its_labels(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: tensor + 1)
    sample = SegDataSample(gt_sem_seg=PixelData(data=torch.zeros(1, 2, 2)))
    batch = _WorkerBatch(dict(inputs=[torch.zeros(3, 2, 2)], data_samples=[sample]), 0, {})
    pinned = pin_memory(batch).batch
    assert pinned["inputs"][0].all()
    assert pinned["data_samples"][0].gt_sem_seg.data.all()


def test_workers_share_the_caches_budget(data, monkeypatch):
    def kept(workers):
        dataset = FolderDataset(data, "train")
        dataset._cache_room = 4 * (40 * 56 * 4)
        info = SimpleNamespace(num_workers=workers)
        monkeypatch.setattr(torch.utils.data._utils.worker, "_worker_info", info)
        for index in range(5):
            dataset.classes_in(index)
        return len(dataset._cache)

    assert [kept(1), kept(2), kept(4)] == [4, 2, 1]


def test_a_devices_error_is_not_blamed_on_the_image(run, monkeypatch):
    def fail(*unused):
        raise RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED")

    segmenter = Segmenter(run / "iter_40.pth")
    monkeypatch.setattr(torch.nn.Conv2d, "forward", fail)
    with pytest.raises(RuntimeError, match="cuDNN"):
        segmenter(scene(0)[0])


def _rank(rank, store):
    timeout = timedelta(seconds=2)
    torch.distributed.init_process_group("gloo", f"file://{store}", timeout, 2, rank)
    assert on_first_rank(lambda: time.sleep(5) or os.getpid()) != os.getpid() or rank == 0
    with pytest.raises(InputError, match="no such"):
        on_first_rank(lambda: Checkpoint.open("missing.pth"))


@pytest.mark.slow
def test_the_other_ranks_outlast_the_first_ones_work(tmp_path):
    torch.multiprocessing.start_processes(_rank, (tmp_path / "store",), 2, start_method="fork")
