"""The checkpoint format. A file holds tensors and plain data only, and opening one runs no code."""

import pickle
import re
import zipfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path, PurePath
from typing import Any, BinaryIO

import numpy as np
import safetensors.torch
import torch
from mmengine.config import Config
from torch import Tensor, nn

from .._console import say
from .._entries import share_preprocessor, use_registered_names
from ..convert import settle_units
from ..errors import InputError, brief
from ..io import atomic_file, digest
from ..models import HubBackbone
from ..ops import SETTINGS_KEY, DAUConv2d, dau_layers
from ._download import forget_download, local_path
from ._exported import read_exported

CHECKPOINT_FORMAT = 2


def storable(value: Any, dropped: list[str], path: str = "") -> Any:
    """A plain copy. A dict's entry that has no plain form is left out, and named in ``dropped``."""
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, np.ndarray | np.generic):
        return storable(value.tolist(), dropped, path)
    if isinstance(value, Counter):
        return value
    if isinstance(value, Mapping):
        kept = {}
        for key, item in value.items():
            try:
                kept[storable(key, dropped)] = storable(item, dropped, f"{path}{key}.")
            except TypeError:
                dropped.append(f"{path}{key}")
        return kept
    for container in list, tuple, set:
        if isinstance(value, container):
            return container(storable(item, dropped, path) for item in value)
    for kind in bool, int, float, str, bytes:
        if isinstance(value, kind):
            return kind(value)  # type: ignore[arg-type]
    if isinstance(value, type):  # as a pure-Python config names it
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, range):
        return list(value)
    if value is None:
        return None
    raise TypeError(path)


def plain(value: Any) -> Any:
    return storable(value, [])


class DamagedCheckpoint(InputError):
    """A file that cannot be read as a checkpoint at all."""


class NeedsConfig(InputError):
    """A checkpoint whose stored config is absent, or is not safe to build."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.cause} If you trust its config file, name that with --config."


class _Ignored:
    """Takes the place of the log history in mmengine's checkpoints, and does nothing."""

    def __init__(self, *args: Any) -> None: ...

    def __setstate__(self, state: Any) -> None: ...


_IGNORED_GLOBALS = [
    "mmengine.logging.history_buffer.HistoryBuffer",
    *(f"mmengine.logging.history_buffer.{name}" for name in ("min", "max", "mean", "current")),
    "argparse.Namespace",
    "builtins.getattr",
    "mmengine.optim.scheduler.lr_scheduler.OneCycleLR",
    "mmengine.optim.scheduler.param_scheduler.OneCycleParamScheduler",
    "numpy.ndarray",
    "numpy.dtype",
    *(
        f"numpy.{core}.multiarray.{f}"
        for core in ("core", "_core")
        for f in ("_reconstruct", "scalar")
    ),
]


def conv_settings(model: nn.Module) -> dict[str, dict[str, Any]]:
    """What decides each conv's output, but does not show in the shapes of its weights."""
    names = ("kernel_size", "stride", "padding", "dilation", "sigma", "max_offset")
    return {
        name: {key: getattr(module, key) for key in names if hasattr(module, key)}
        for name, module in model.named_modules()
        if isinstance(module, nn.Conv2d | DAUConv2d)
    }


def config_text(config: Config) -> str:
    """mmengine would take two braces in a class's name or a path for a template."""
    return re.sub(r"(?<=\{)\{", r"\\x7b", config.pretty_text)


def added_meta(model: nn.Module, config: Any = None, **more: Any) -> dict[str, Any]:
    """What dau-seg adds to a checkpoint's ``meta``. mmseg's tools read the config as text."""
    meta: dict[str, Any] = dict(more, dau_seg_format=CHECKPOINT_FORMAT, convs=conv_settings(model))
    if config is not None:
        config = config if isinstance(config, Config) else Config(dict(config))
        meta |= dict(plain_config=plain(config.to_dict()), cfg=config_text(config))
        if "visualizer" not in config:  # MMSegInferencer needs one
            meta["cfg"] += "\nvisualizer = dict(type='SegLocalVisualizer')\n"
    return meta


def _verify_checksums(file: BinaryIO) -> None:
    """torch writes a CRC for each tensor, unless it was told not to, and never reads them."""
    if not zipfile.is_zipfile(file):  # torch's format before 1.6
        return
    with zipfile.ZipFile(file) as archive:
        if any(entry.CRC for entry in archive.infolist()) and (damaged := archive.testzip()):
            raise zipfile.BadZipFile(f"{damaged} does not match its checksum")


def _read(path: Path) -> Any:
    """By content, since a hub's cache or a download may name a file in any way."""
    with path.open("rb") as file:
        if file.read(9)[8:] == b"{":  # the length of a JSON header, then the header
            return safetensors.torch.load_file(path)
        _verify_checksums(file)
        file.seek(0)
        with torch.serialization.safe_globals([(_Ignored, name) for name in _IGNORED_GLOBALS]):
            return torch.load(file, map_location="cpu", weights_only=True)


def _weights_in(content: Any) -> dict[str, Any]:
    """A file's content with its weights under ``state_dict``, wherever it kept them."""
    if not isinstance(content, dict) or "state_dict" in content:
        return content
    if isinstance(content.get("model"), dict):
        return {"state_dict": content["model"]}
    return {"state_dict": {k: v for k, v in content.items() if isinstance(v, Tensor)} or None}


def _upgrade(meta: dict[str, Any]) -> None:
    if meta.get("dau_seg_format") == 1:
        # mmengine's resume takes meta["config"] for a text. Deep images had no range yet.
        meta |= dict(dau_seg_format=2, settled=dict(dataset=dict(value_range=None)))
        if "config" in meta:
            meta["plain_config"] = meta.pop("config")
    if isinstance(dataset := (meta.get("settled") or {}).get("dataset"), dict):
        dataset.setdefault("revision", 1)  # of FolderDataset's rules
    share_preprocessor(meta.get("plain_config", {}))
    use_registered_names(meta.get("plain_config"))


@dataclass
class Checkpoint:
    path: Path
    content: dict[str, Any]

    @classmethod
    def open(cls, path: Path | str, *, may_be_exported: bool = False) -> "Checkpoint":
        """Open one of ours, one of mmengine's, or a bare state dict, from wherever it is named."""
        name, path = path, local_path(path)
        if not path.is_file():
            raise InputError(f"{path}: no such checkpoint file. Check the path.")
        if path.suffix.lower() == ".onnx":
            if not may_be_exported:
                raise InputError(f"{path}: is exported, and serves only `predict` and `test`.")
            return cls(path, read_exported(path))
        try:
            content = _read(path)
        except Exception as error:  # a damaged file can fail in any way
            if isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error):
                raise InputError(
                    f"{path}: needs unrestricted unpickling, which could run code, and is refused. "
                    "If you trust it, load it yourself and save only its state dict."
                ) from error
            forget_download(name)
            raise DamagedCheckpoint(
                f"{name}: is cut off or damaged, or is no PyTorch checkpoint, but perhaps a "
                "web page. Copy or download it again."
            ) from error
        content = _weights_in(content)
        state = content.get("state_dict") if isinstance(content, dict) else None
        if not isinstance(state, dict) or not all(isinstance(v, Tensor) for v in state.values()):
            raise InputError(f"{path}: holds no state dict. Save one, bare or under 'state_dict'.")
        content["state_dict"] = {key.removeprefix("module."): v for key, v in state.items()}
        content["meta"] = plain(content.get("meta") or {})
        if content["meta"].get("dau_seg_format", 0) > CHECKPOINT_FORMAT:
            raise InputError(f"{path}: was written by a newer dau-seg. Upgrade to read it.")
        _upgrade(content["meta"])
        return cls(path, content)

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
        return digest(*chain(*sorted(self.state.items())), length=64)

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
        if "plain_config" not in self.meta:
            raise NeedsConfig(
                f"{self.path}: was not written by dau-seg, so it holds no config that is safe to "
                "read."
            )
        return self.meta["plain_config"]

    @property
    def is_exported(self) -> bool:
        return bool(self.meta.get("is_exported"))

    @property
    def inferred(self) -> dict[str, Any]:
        """What its run worked out from the data."""
        return self.meta.get("settled") or {}

    def check_classes(self, classes: list[str] | None) -> None:
        if classes and self.classes not in (None, classes):
            raise InputError(
                f"{self.path}: is for the classes {brief(self.classes or ())}, but the data has "
                f"{brief(classes)}. Use the data that it was trained on, or fine-tune it with "
                "--pretrained."
            )

    def load_into(self, model: nn.Module) -> None:
        """Fill all that the model needs to predict, or refuse."""
        settle_units(model, self.state)
        wanted, state = model.state_dict(), _in_transformers_names(model, self.state)
        for name, layer in model.named_modules():
            if getattr(layer, "is_exact", False) and f"{name}.weight" in state:
                layer.adapt_dense(state, f"{name}.")
        faults = key_mismatches(state, wanted)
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
        if spare := [key for key in state if key not in wanted]:
            say(f"Unexpected keys in {self.path}: {brief(spare, 4)}.")
        model.load_state_dict(state, strict=False)


def layer_weights(model: nn.Module, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """By DAU layer, the weight that it will get. A ``HubBackbone``'s may have its hub's names."""
    state = dict(state)
    for name, module in model.named_modules():
        if isinstance(module, HubBackbone) and dau_layers(module):
            given = {k.removeprefix(f"{name}."): v for k, v in state.items() if k.startswith(name)}
            if given and not any(key.startswith("model.") for key in given):
                state |= {f"{name}.model.{k}": v for k, v in module.in_current_names(given).items()}
    return {
        name: weight
        for name, layer in dau_layers(model).items()
        if (weight := state.get(f"{name}.weight")) is not None
        if weight.shape[:2] == layer.weight.shape[:2]
    }


def _in_transformers_names(model: nn.Module, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """For a ``HubBackbone`` that was saved under an earlier version of that library."""
    state = dict(state)
    for name, module in model.named_modules():
        prefix = f"{name}.model."
        if (
            isinstance(module, HubBackbone)
            and module.model.state_dict(prefix=prefix).keys() - state.keys()
        ):
            of_backbone = {
                k.removeprefix(prefix): state.pop(k) for k in list(state) if k.startswith(prefix)
            }
            state |= {
                prefix + k: v
                for k, v in (module.in_current_names(of_backbone) if of_backbone else {}).items()
            }
    return state


def key_mismatches(saved: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> list[str]:
    """Say which keys do not fit. Buffers that only count or describe may be absent."""
    optional = ("num_batches_tracked", "output_stride", f".{SETTINGS_KEY}")
    missing = [key for key in wanted if key not in saved and not key.endswith(optional)]
    # Neither changes the prediction: the first is for training, and the second starts at zero.
    missing = [key for key in missing if not key.startswith("auxiliary_head.")]
    if not any(".direct." in key for key in saved):
        missing = [key for key in missing if not key.startswith("decode_head.direct.")]
    unused = [key for key in saved if key not in wanted]
    other_shape = [key for key in wanted if key in saved and saved[key].shape != wanted[key].shape]
    shapes = [f"{k} is {list(saved[k].shape)}, not {list(wanted[k].shape)}" for k in other_shape]
    lists = {"missing": missing, "not in the network": unused, "wrong shape": shapes}
    faults = [f"{kind}: {brief(keys)}" for kind, keys in lists.items() if keys]
    if any(saved[key].dim() == 4 and wanted[key].dim() == 3 for key in other_shape):
        faults.append("These are dense weights: `train` and `convert` fit DAU layers to them.")
    return faults if missing or other_shape else []
