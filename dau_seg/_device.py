"""Which device a command runs on. Only this module decides that."""

import os
import re

import torch
from mmengine.device import get_device

from .errors import InputError

Device = str | torch.device | None


def choose_device(name: Device = None) -> torch.device:
    """By default a GPU, if there is one. Under a launcher the processes take the GPUs in turn."""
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


def is_device_error(error: BaseException) -> bool:
    """Whether the device or its libraries failed, which no other input would mend."""
    return bool(re.search(r"CUDA|cuDNN|CUDNN|CUBLAS|NCCL|Triton|MPS|HIP|[Mm]emory", str(error)))
