"""Which device a command runs on, and what it can do. Only this module decides that."""

import os
import platform
import re
from functools import cache

import torch

from .errors import InputError

Device = str | torch.device | None


def choose_device(name: Device = None) -> torch.device:
    """By default a GPU, if there is one. Under a launcher the processes take the GPUs in turn."""
    from mmengine.device import get_device  # the layer, which needs only torch, imports this file

    try:
        device = torch.device(name or get_device())
    except (RuntimeError, TypeError) as error:
        raise InputError(f"device is {name!r}. Give cpu, cuda or cuda:N.") from error
    if device.type not in ("cpu", "cuda", torch.device(get_device()).type):
        raise InputError(f"device is {name!r}, which this machine lacks. Give {get_device()}.")
    if device.type != "cuda":
        return device
    count = torch.cuda.device_count()
    if (device.index or 0) >= count:
        remedy = "cpu, or a lower number" if count else "cpu, or check the driver and torch's build"
        raise InputError(f"device is {name!r}, but torch sees {count} GPUs. Give {remedy}.")
    if device.index is not None:
        return device
    rank = os.environ.get("LOCAL_RANK")
    return torch.device("cuda", int(rank) % count if rank else torch.cuda.current_device())


def allow_deterministic_products() -> None:
    """Without this setting, older releases of torch refuse cuBLAS in deterministic mode."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")


def is_device_error(error: BaseException) -> bool:
    """Whether the device or its libraries failed, which no other input would fix."""
    return bool(re.search(r"CUDA|cuDNN|CUDNN|CUBLAS|NCCL|Triton|MPS|HIP|[Mm]emory", str(error)))


def cpu_has_bfloat16() -> bool:
    """Without its own instructions, bfloat16 is slower than float32, by up to twenty times."""
    if not (torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()):
        return False
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return not is_x86 or torch.cpu._is_avx512_bf16_supported()


@cache
def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and cpu_has_bfloat16()
