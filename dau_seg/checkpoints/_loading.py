"""Watching weights go into a model, whichever loader puts them there."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._console import say
from .._entries import nested, type_name
from ..errors import InputError, brief
from ..ops import DAU, SETTINGS_KEY, DAUConv2d, differing_settings, scale_offset
from ._checkpoint import Checkpoint, conv_settings
from ._renaming import fitting_settings, has_backbone_prefix, in_our_names, with_classes

# mmseg's own ImageNet files for these hold only some of their branches.
_PARTLY_PRETRAINED = ("PIDNet", "DDRNet")


def takes_dense(module: nn.Module, value: Tensor) -> bool:
    return isinstance(module, DAUConv2d) and (
        value.shape == (*module.weight.shape[:2], *module.kernel_size)
    )


class LoadTracker:
    """Notes what each load fills, and holds back what has another shape."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.loaded: set[str] = set()
        self.dense: dict[str, Tensor] = {}  # weights for DAU layers, by layer
        self._wrong_shapes: dict[str, str] = {}
        self._other_sigmas: dict[str, float] = {}
        self._spare: dict[int, list[str]] = {}  # each loader's own list, which it fills
        self._hooks = [
            module._register_load_state_dict_pre_hook(partial(self._note, name, module))
            for name, module in model.named_modules(remove_duplicate=False)
        ]

    def _note(self, name: str, module: nn.Module, state: Any, prefix: str, *rest: Any) -> None:
        self._spare[id(rest[3])] = rest[3]
        if isinstance(module, DAU) and module.is_exact:
            module.adapt_dense(state, prefix)
        # A run may start with other strides and limits than its weights had, but no other blur.
        if isinstance(module, DAUConv2d) and prefix + SETTINGS_KEY in state:
            differing = differing_settings(module, state.pop(prefix + SETTINGS_KEY), prefix)
            if "sigma" in differing:
                self._other_sigmas[name] = round(differing["sigma"], 4)
        if isinstance(module, DAUConv2d) and module.reach == "fixed":
            gain = (
                None if hasattr(module, "offset_gain") else state.pop(prefix + "offset_gain", None)
            )
            if gain is not None and prefix + "offset" in state:
                state[prefix + "offset"] = scale_offset(state[prefix + "offset"], gain)
        for key, built in chain(
            module.named_parameters("", False), module.named_buffers("", False)
        ):
            value, full = state.get(prefix + key), f"{name}.{key}".lstrip(".")
            if value is None:
                continue
            if value.shape == built.shape or (built.dim() == 0 and value.numel() == 1):
                self.loaded.add(full)
                if key == "weight":
                    self.dense.pop(name, None)
            elif key == "weight" and takes_dense(module, value):
                self.dense[name] = state.pop(prefix + key)
                self.loaded |= {full, f"{name}.offset"}
            else:
                self._wrong_shapes[full] = f"{full} is {list(value.shape)}, not {list(built.shape)}"
                del state[prefix + key]

    def close(self) -> None:
        for hook in self._hooks:
            hook.remove()

    def _added_by_config(self) -> tuple[str, ...]:
        """ResNet's plugins and the offsets of its deformable convs are in no pretrained file."""
        return tuple(
            f"{name}.{child}."
            for name, module in self.model.named_modules()
            for place in ("conv1", "conv2", "conv3")
            for child in (*getattr(module, f"after_{place}_plugin_names", ()), "conv_offset")
        )

    def require(self, owners: Iterable[str], source: str, new: Iterable[str] = ()) -> None:
        """Refuse if a layer inside one of ``owners``, and outside ``new``, would stay random."""
        added = (*self._added_by_config(), *(f"{name}." for name in new))
        for owner in owners:
            module = self.model.get_submodule(owner)
            layers = [
                name
                for name, parameter in module.named_parameters(owner)
                if name.endswith((".weight", ".offset")) and parameter.dim() > 1
                if not name.startswith(added)
            ]
            missing = [name for name in layers if name not in self.loaded]
            if type(module).__name__ in _PARTLY_PRETRAINED and len(missing) < len(layers):
                continue
            wrong = [self._wrong_shapes[name] for name in missing if name in self._wrong_shapes]
            absent = [name for name in missing if name not in self._wrong_shapes]
            if missing:
                lists = {"wrong shape": wrong, "not in the file": absent, "spare": self.spare}
                raise InputError(
                    "\n  ".join([
                        f"{source}: would leave {len(missing)} of the {len(layers)} weights of "
                        f"model.{owner} random. Give weights for this network, check init_cfg's "
                        "prefix, or go on with `--cfg-options allow_random_layers=True`.",
                        *(f"{kind}: {brief(keys, 4)}" for kind, keys in lists.items() if keys),
                        *fitting_settings(owner, absent, self.spare),
                    ])
                )  # fmt: skip

    def check_settings(self, checkpoint: Checkpoint, model_config: Any = None) -> None:
        """Refuse another blur than the file's and, given the config, another normalisation."""
        built = conv_settings(self.model)
        sigmas = self._other_sigmas | {
            name: old["sigma"]
            for name, old in checkpoint.meta.get("convs", {}).items()
            if "sigma" in old and built.get(name, old).get("sigma") != old["sigma"]
        }
        faults = [
            f"{name} must have sigma={sigma}, as in training"
            for name, sigma in sigmas.items()
            if f"{name}.offset" in self.loaded
        ]
        if model_config is not None:
            faults += other_settings(in_our_names(checkpoint)[1], model_config)
        if faults:
            first = f"{checkpoint.path}: was trained with other settings. Use a config with them."
            raise InputError("\n  ".join([first, *faults]))

    @property
    def spare(self) -> list[str]:
        return list(dict.fromkeys(key for keys in self._spare.values() for key in keys))

    def report(self, source: str) -> None:
        # Not by buffers: a batch norm hands itself its count of batches if the file has none.
        parameters = dict(self.model.named_parameters()).keys()
        started = {name.split(".")[0] for name in parameters & self.loaded}
        fresh = {
            name.rpartition(".")[0] if name.split(".")[0] in started else name.split(".")[0]
            for name in parameters - self.loaded
            if not name.endswith(".offset_gain")
        }
        spare = dict.fromkeys(key.rpartition(".")[0] or key for key in self.spare)
        lists = {"Missing keys": sorted(fresh), "Unexpected keys": spare}
        say(f"Loaded {source}." + "".join(f" {k}: {brief(v)}." for k, v in lists.items() if v))
        exact = [
            name
            for name, module in self.model.named_modules()
            if getattr(module, "is_exact", False) and f"{name}.weight" in self.loaded
        ]
        if exact:
            say(f"{len(exact)} DAU layers with a unit on each tap copied the dense weights.")


def alexnet_norm(backbone: Mapping[str, Any]) -> dict[str, Any]:
    """The normalisation that an AlexNet's config asks for."""
    norm = backbone.get("norm", "LRN")
    return dict(norm=norm, lrn=backbone.get("lrn") if norm == "LRN" else None)


def other_settings(source: Mapping[str, Any], target: Mapping[str, Any]) -> list[str]:
    """Settings without weights of their own, under which the weights would mean something else."""
    faults = []
    for key in "mean", "std", "bgr_to_rgb":
        old, new = ((c.get("data_preprocessor") or {}).get(key) for c in (source, target))
        if old is not None and not (
            np.size(old) == np.size(new or 0) and np.allclose(old, new or 0)
        ):
            faults.append(f"model.data_preprocessor.{key} must be {old}, as in training")
    for _, entry in nested(target.get("backbone")) if source else ():
        old, new = (alexnet_norm(backbone) for backbone in (source.get("backbone", {}), entry))
        if type_name(entry) == "AlexNet":
            faults += [
                f"model.backbone.{key} must be {value!r}, as in training"
                for key, value in old.items()
                if new[key] != value
            ]
    return faults


def load_into_parts(
    model: nn.Module,
    checkpoint: Checkpoint,
    classes: Sequence[str] | None = None,
    parts: Sequence[str] | None = None,
) -> None:
    """What ``--pretrained`` loads. Use it inside a ``LoadTracker``, which sorts out the shapes."""
    state, _ = in_our_names(checkpoint)
    if not has_backbone_prefix(state):
        state = {f"backbone.{key}": value for key, value in state.items()}
    state = {key: value for key, value in state.items() if not parts or key.split(".")[0] in parts}
    model.load_state_dict(with_classes(state, model, checkpoint.classes, classes), strict=False)
