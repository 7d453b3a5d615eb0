"""The weights that a run starts from, wherever its config names them.

The files are opened here, with restricted unpickling. The model's own loaders then read them from
memory, so that each backbone adapts its weights as it does under mmseg.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from itertools import takewhile
from typing import Any
from weakref import WeakValueDictionary

from mmengine.config import Config
from mmengine.model import BaseModule
from mmengine.runner import CheckpointLoader
from mmengine.runner.checkpoint import load_from_local
from torch import Tensor, nn

from .._console import warn
from .._entries import as_list, nested
from ..errors import InputError, brief
from ..io import is_hub_name
from ._checkpoint import Checkpoint
from ._loading import LoadTracker, load_into_parts, other_settings, takes_dense
from ._renaming import has_backbone_prefix, in_our_names, with_classes

_SCHEME = "dau-seg://"


class _Opened:
    def __init__(self, name: str, state: dict[str, Tensor]) -> None:
        self.name, self.state, self.was_read = name, state, False
        self.address = _SCHEME + uuid.uuid4().hex
        _opened[self.address] = self


_opened: WeakValueDictionary[str, _Opened] = WeakValueDictionary()


@CheckpointLoader.register_scheme(_SCHEME, force=True)
def load_from_memory(address: str, map_location: Any = None) -> dict[str, Any]:
    _opened[address].was_read = True
    return dict(state_dict=dict(_opened[address].state))


# mmengine tries its patterns in reverse order, so those of URLs come before this one.
@CheckpointLoader.register_scheme(r"(?=[\w.-]+/[\w.-]+$)", force=True)
def load_by_hub_name(name: str, map_location: Any = None) -> dict[str, Any]:
    """So that mmseg's own tools find the Hugging Face names in our configs."""
    if not is_hub_name(name):
        return load_from_local(name, map_location)
    return dict(state_dict=in_our_names(Checkpoint.open(name))[0])


def named_weights(model: Any) -> Iterator[tuple[tuple[str, ...], Any, str]]:
    """Where a model's config names a file: the path to a dict, that dict, and the key."""
    for path, entry in nested(model):
        if isinstance(entry.get("pretrained"), str):
            yield path or ("backbone",), entry, "pretrained"
        if isinstance(entry.get("checkpoint"), str) and "init_cfg" in path:
            yield path, entry, "checkpoint"


def without_named_weights(model: Any, is_dropped: Callable[..., bool] = lambda *_: True) -> Any:
    model = deepcopy(model)
    for path, entry, key in list(named_weights(model)):
        if is_dropped(path, entry[key]):
            entry[key] = None
    for _, entry in nested(model):
        inits = as_list(entry.get("init_cfg"))
        if any(init.get("checkpoint", "") is None for init in inits):
            entry["init_cfg"] = [i for i in inits if i.get("checkpoint", "") is not None] or None
    return model


def is_in_backbone(path: tuple[str, ...]) -> bool:
    return path[0] == "backbone"


class StartingWeights:
    """Opens the files that ``cfg`` names."""

    def __init__(self, cfg: Config, pretrained: Checkpoint | None) -> None:
        self._cfg, self._files, self.pretrained = cfg, list[_Opened](), pretrained
        self.load_from = Checkpoint.open(cfg.load_from) if cfg.get("load_from") else None
        # A download that load_from would overwrite is spared.
        is_covered = bool(self.load_from and has_backbone_prefix(self.load_from.state))
        self._is_dropped = lambda path, name: (
            is_covered and is_in_backbone(path) and ("://" in name or is_hub_name(name))
        )
        kept = named_weights(without_named_weights(cfg.model, self._is_dropped))
        self._named = {entry[key]: Checkpoint.open(entry[key]) for _, entry, key in kept}
        if not self.checkpoints and cfg.get("expects_pretrained"):
            text = f"This recipe expects to start from {cfg.expects_pretrained}"
            backbone = cfg.model.get("backbone") or {}
            is_frozen = backbone.get("frozen") or backbone.get("frozen_stages", -1) >= 0
            rates = [e.get("lr_mult") for _, e in nested(cfg.get("optim_wrapper"))]
            if (is_frozen or 0 in rates) and not cfg.get("allow_random_layers"):
                raise InputError(
                    f"{text}, of which it freezes layers. Give that with --pretrained."
                )
            warn(f"{text}, given with --pretrained. From random weights it will score far lower.")

    @property
    def checkpoints(self) -> list[Checkpoint]:
        return [*self._named.values(), *filter(None, (self.pretrained, self.load_from))]

    @property
    def state(self) -> dict[str, Tensor]:
        """The weights under the keys that they should get, where no loader renames them."""
        state = {}
        model = without_named_weights(self._cfg.model, self._is_dropped)
        for path, entry, key in named_weights(model):
            owner = ".".join(takewhile(lambda part: part != "init_cfg", path))
            prefix = (entry.get("prefix") or "backbone").rstrip(".") + "."
            for name, value in in_our_names(self._named[entry[key]])[0].items():
                state[f"{owner}.{name.removeprefix(prefix)}" if owner else name] = value
        for checkpoint in filter(None, (self.pretrained, self.load_from)):
            renamed = in_our_names(checkpoint)[0]
            prefix = "" if has_backbone_prefix(renamed) else "backbone."
            parts = self._cfg.get("pretrained_parts") if checkpoint is self.pretrained else None
            for name, value in renamed.items():
                if not parts or (prefix + name).split(".")[0] in parts:
                    state[prefix + name] = value
        return state

    def model_config(self) -> Any:
        """The config to build, in which each file's name leads to its weights in memory."""
        model = without_named_weights(self._cfg.model, self._is_dropped)
        for path, entry, key in list(named_weights(model)):
            name, prefix = entry[key], entry.get("prefix")
            state, _ = in_our_names(self._named[name])
            unprefixed = name.startswith("mmcls://") or (is_in_backbone(path) and not prefix)
            if unprefixed and has_backbone_prefix(state):
                state = {k[9:]: v for k, v in state.items() if k.startswith("backbone.")}
            if prefix and not any(k.startswith(prefix.rstrip(".") + ".") for k in state):
                raise InputError(
                    f"model.{'.'.join(path)}.prefix is {prefix!r}, but the keys of {name} are "
                    f"{brief(state, 3)}. Correct or remove the prefix."
                )
            self._files.append(_Opened(name, state))
            entry[key] = self._files[-1].address
        return model

    def _load_pretrained(self, model: Any, checkpoint: Checkpoint, classes: Sequence[str]) -> None:
        state, backbone = in_our_names(checkpoint)[0], model.backbone
        has_loader = isinstance(backbone, BaseModule) and "init_weights" in vars(type(backbone))
        if has_loader and not has_backbone_prefix(state):  # which resizes tables of positions
            opened = _Opened(str(checkpoint.path), state)
            backbone.init_cfg = dict(type="Pretrained", checkpoint=opened.address)
            backbone.is_init = False
            backbone.init_weights()
        load_into_parts(model, checkpoint, classes, self._cfg.get("pretrained_parts"))

    def _load_whole(
        self, model: nn.Module, checkpoint: Checkpoint, classes: Sequence[str], call_hook: Any
    ) -> None:
        state, source = in_our_names(checkpoint)
        if set(checkpoint.classes or ()) & set(classes):  # else by position, as in mmengine
            state = with_classes(state, model, checkpoint.classes, classes)
        if faults := other_settings(source, self._cfg.model):
            warn(f"load_from={checkpoint.path}: {'; '.join(faults)}.")
        modules = dict(model.named_modules())
        dense = {
            key: value
            for key, value in state.items()
            if takes_dense(modules.get(key.removesuffix(".weight"), model), value)
        }
        # A hook may load the weights into a copy of the model, which would refuse dense ones.
        content = dict(
            checkpoint.content, state_dict={k: state[k] for k in state if k not in dense}
        )
        call_hook("after_load_checkpoint", checkpoint=content)
        state = content["state_dict"] | dense
        parts = {key.split(".")[0] for key in model.state_dict()}
        if not any(key.split(".")[0] in parts for key in state):  # a bare backbone
            state = {f"backbone.{key}": value for key, value in state.items()}
        model.load_state_dict(state, strict=False)

    def finish(self, loading: LoadTracker, classes: Sequence[str], call_hook: Any) -> None:
        """After ``init_weights``: load the rest, and refuse if a backbone's layer stays random."""
        model, addresses = loading.model, {file.address for file in self._files}
        if unread := [file.name for file in self._files if not file.was_read]:
            raise InputError(
                f"{brief(unread)}: is named in the model's config, but that module never loads it. "
                "Give it with --pretrained, or remove it."
            )
        owners = {
            name or "backbone"
            for name, module in model.named_modules()
            for init in as_list(getattr(module, "init_cfg", None))
            if init.get("checkpoint") in addresses and (name or "backbone").startswith("backbone")
        }
        if self.pretrained:
            self._load_pretrained(model, self.pretrained, classes)
        if self.load_from:
            self._load_whole(model, self.load_from, classes, call_hook)
        loading.close()
        parts = self._cfg.get("pretrained_parts") or ["backbone"]
        if (self.pretrained and "backbone" in parts) or (self.load_from and not owners):
            owners.add("backbone")
        source = ", ".join(str(checkpoint.path) for checkpoint in self.checkpoints)
        allowed = self._cfg.get("allow_random_layers") or ()  # True, or the modules' names
        if hasattr(model, "backbone") and isinstance(allowed, list | tuple | str):
            loading.require(
                sorted(owners), source, [allowed] if isinstance(allowed, str) else allowed
            )
        for checkpoint in self.checkpoints:
            loading.check_settings(
                checkpoint, None if checkpoint is self.load_from else self._cfg.model
            )
        loading.report(source)
