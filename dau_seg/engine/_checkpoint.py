"""The checkpoint format. A file holds tensors and plain data only, and opening one runs no code."""

import hashlib
import pickle
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._files import atomic_file
from ..errors import InputError, some
from ..ops import DAUConv2d

CHECKPOINT_FORMAT = 1


class _Ignored:
    """Takes the place of the log history in mmengine's checkpoints, and does nothing."""

    def __init__(self, *args: Any) -> None: ...

    def __setstate__(self, state: Any) -> None: ...


_IGNORED_GLOBALS = [
    "mmengine.logging.history_buffer.HistoryBuffer",
    *(f"mmengine.logging.history_buffer.{name}" for name in ("min", "max", "mean", "current")),
    "builtins.getattr",
    "numpy.ndarray",
    "numpy.dtype",
    *(
        f"numpy.{core}.multiarray.{f}"
        for core in ("core", "_core")
        for f in ("_reconstruct", "scalar")
    ),
]


def plain(value: Any) -> Any:
    """A copy made of the types that restricted unpickling accepts."""
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise InputError(f"{value!r} cannot be stored in a checkpoint. Use plain values in the config.")


def conv_settings(model: nn.Module) -> dict[str, dict[str, Any]]:
    """What decides each conv's output, but does not show in the shapes of its weights."""
    names = ("kernel_size", "stride", "padding", "dilation", "sigma", "max_offset")
    return {
        name: {key: getattr(module, key) for key in names if hasattr(module, key)}
        for name, module in model.named_modules()
        if isinstance(module, nn.Conv2d | DAUConv2d)
    }


@dataclass
class Checkpoint:
    path: Path
    content: dict[str, Any]

    @classmethod
    def open(cls, path: Path | str) -> "Checkpoint":
        """Open one of ours, one of mmengine's, or a bare state dict."""
        path = Path(path)
        if not path.is_file():
            raise InputError(f"{path}: no such checkpoint file. Check the path.")
        try:
            with torch.serialization.safe_globals([(_Ignored, name) for name in _IGNORED_GLOBALS]):
                content = torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged file can fail in any way
            if isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error):
                raise InputError(
                    f"{path}: needs unrestricted unpickling, which could run code, and is refused. "
                    "If you trust it, load it yourself and save only its state dict."
                ) from error
            raise InputError(
                f"{path}: is cut off, or is no PyTorch checkpoint. Copy or download it again."
            ) from error
        if isinstance(content, dict) and "state_dict" not in content:
            content = {"state_dict": content}
        state = content.get("state_dict") if isinstance(content, dict) else None
        if not isinstance(state, dict) or not all(isinstance(v, Tensor) for v in state.values()):
            raise InputError(f"{path}: holds no state dict. Save one, bare or under 'state_dict'.")
        content["state_dict"] = {key.removeprefix("module."): v for key, v in state.items()}
        if content.setdefault("meta", {}).get("dau_seg_format", 0) > CHECKPOINT_FORMAT:
            raise InputError(f"{path}: was written by a newer dau-seg. Upgrade to read it.")
        return cls(path, content)

    @classmethod
    def of(
        cls, path: Path, model: nn.Module, config: Mapping[str, Any], **meta: Any
    ) -> "Checkpoint":
        meta |= dict(dau_seg_format=CHECKPOINT_FORMAT, config=config, convs=conv_settings(model))
        return cls(path, plain(dict(meta=meta, state_dict=model.state_dict())))

    def derived(self, path: Path, content: Mapping[str, Any], how: str) -> "Checkpoint":
        """Changed weights, which ``compare`` must not take for another seed of the same run."""
        meta = dict(self.meta, recipe=f"{self.meta.get('recipe')}, {how}")
        if "dau_seg_format" in meta:
            return Checkpoint(path, dict(content, meta=meta))
        # Of a foreign file, only the weights were read in full.
        kept = {key: content[key] for key in ("state_dict", "pruned") if key in content}
        return Checkpoint(path, kept | dict(meta=dict(dataset_meta=dict(classes=self.classes))))

    def fingerprint(self) -> str:
        """Tells weights apart by their content, wherever the file lies."""
        hashed = hashlib.sha256()
        for key, tensor in sorted(self.state.items()):
            hashed.update(ascii(key).encode())
            hashed.update(tensor.detach().reshape(-1).contiguous().view(torch.uint8).numpy().data)
        return hashed.hexdigest()

    def save(self) -> None:
        with atomic_file(self.path) as file:
            torch.save(self.content, file)

    @property
    def meta(self) -> dict[str, Any]:
        return self.content["meta"]

    @property
    def state(self) -> dict[str, Tensor]:
        return self.content["state_dict"]

    @property
    def classes(self) -> list[str] | None:
        names = (self.meta.get("dataset_meta") or {}).get("classes")
        return list(names) if isinstance(names, list | tuple) else None

    @property
    def config(self) -> dict[str, Any]:
        if "config" not in self.meta:
            raise InputError(
                f"{self.path}: was not written by dau-seg, so it holds no config that is safe to "
                "read. Name its config file with --config."
            )
        return self.meta["config"]

    def check_classes(self, classes: list[str]) -> None:
        if self.classes not in (None, classes):
            raise InputError(
                f"{self.path}: is for the classes {some(self.classes or ())}, but the data has "
                f"{some(classes)}. Use the data that it was trained on, or fine-tune it with "
                "--pretrained."
            )

    def load_into(self, model: nn.Module) -> None:
        """Load everything, or refuse."""
        faults = misfits(self.state, model.state_dict())
        saved, built = self.meta.get("convs", {}), conv_settings(model)
        faults = faults or [
            f"{name} has {key}={value} in the file and {built[name][key]} in the config"
            for name in saved.keys() & built.keys()
            for key, value in saved[name].items()
            if built[name].get(key, value) != value
        ]
        if faults:
            raise InputError(
                f"{self.path}: is for another network. Use the config.py that training wrote "
                "beside it.\n  " + "\n  ".join(sorted(faults)[:8])
            )
        model.load_state_dict(self.state)


def misfits(saved: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> list[str]:
    """Say which keys do not fit. Buffers that only count or describe may be absent."""
    optional = ("num_batches_tracked", "output_stride")
    missing = [key for key in wanted if key not in saved and not key.endswith(optional)]
    unused = [key for key in saved if key not in wanted]
    other_shape = [key for key in wanted if key in saved and saved[key].shape != wanted[key].shape]
    shapes = [f"{k} is {list(saved[k].shape)}, not {list(wanted[k].shape)}" for k in other_shape]
    lists = {"missing": missing, "not in the network": unused, "wrong shape": shapes}
    faults = [f"{kind}: {some(keys)}" for kind, keys in lists.items() if keys]
    if any(saved[key].dim() == 4 and wanted[key].dim() == 3 for key in other_shape):
        faults.append(
            "These are dense weights for DAU layers: run `dau-seg convert` on them first."
        )
    return faults


def saved_steps(folder: Path) -> list[Path]:
    """The ``iter_N.pth`` files, oldest first."""
    paths = [path for path in folder.glob("iter_*.pth") if re.fullmatch(r"iter_\d+", path.stem)]
    return sorted(paths, key=lambda path: int(path.stem.removeprefix("iter_")))
