"""``--cfg-options``, and telling a key that works from one that nothing reads."""

import inspect
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import mmengine
import mmseg
from mmengine.config import Config

from .._console import warn
from .._entries import as_list, nested, type_name
from ..errors import InputError

_LIBRARIES = ("dau_seg", "mmcv", "mmengine", "mmseg", "torch")


_OUR_KEYS = {
    "allow_random_layers",
    "dataset_options",
    "dau_seg_format",
    "default_num_classes",
    "expects_pretrained",
    "fit_to_data",
    "loader_defaults",
    "pretrained",
    "pretrained_parts",
    "teacher",
    "teacher_cfg",
    "tta",
    "unlabelled",
}
# mmengine and mmseg read these from the config itself, so no signature lists them.
_KEYS_OUTSIDE_RUNNER = {
    "activation_checkpointing",
    "compile",
    "custom_imports",
    "efficient_conv_bn_eval",
    "find_unused_parameters",
    "model_wrapper_cfg",
    "runner_type",
    "sync_bn",
    "tta_model",
    "tta_pipeline",
}


def _parameters(kind: Any) -> set[str]:
    """Those of a function, or of a class and its bases."""
    makers = (
        [vars(base).get("__init__") for base in kind.mro()] if isinstance(kind, type) else [kind]
    )
    return {name for maker in makers if maker for name in inspect.signature(maker).parameters} - {
        "self"
    }


def _top_level_keys() -> set[str]:
    return (
        _parameters(mmengine.runner.Runner) - {"cfg", "args", "kwargs"}
        | _OUR_KEYS
        | _KEYS_OUTSIDE_RUNNER
    )


def _accepted_keys(entry: Any) -> set[str]:
    """The arguments of whatever is registered under the entry's ``type``."""
    registries = [r for r in vars(mmseg.registry).values() if isinstance(r, mmengine.Registry)]
    kinds = (
        registry.module_dict.get(type_name(entry)) for r in registries for registry in (r, r.root)
    )
    return {name for kind in kinds if kind for name in _parameters(kind)}


def _is_typo(word: str, of: str) -> bool:
    """One letter is added, dropped, changed or swapped. `conv3` is no typo of `conv4`."""
    a, b = word, of
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    is_near = max(len(a), len(b)) == 1 or (len(a) == 2 and a == b[::-1])
    return is_near and len(of) > 3 and not any(map(str.isdigit, a + b))


def _has_own_code(cfg: Config) -> bool:
    """A user's own hook or module may read any key."""
    imports = (cfg.get("custom_imports") or {}).get("imports") or []
    names = [imports] if isinstance(imports, str) else list(imports)
    kinds = (entry.get("type") for _, entry in nested(cfg.to_dict()))
    names += [kind for kind in kinds if isinstance(kind, str) and "." in kind]
    hooks = (
        mmseg.registry.HOOKS.get(str(hook.get("type"))) for hook in as_list(cfg.get("custom_hooks"))
    )
    names += [hook.__module__ for hook in hooks if hook]
    return any(name.split(".")[0] not in _LIBRARIES for name in names)


def _why_unused(cfg: Config, key: str) -> str:
    """Why the key would change nothing, or "". Constructors refuse most unknown keys themselves."""
    top, *rest = parts = key.split(".")
    if top not in _top_level_keys():
        if top == "data_root":
            return "Use --data-root."
        if top in cfg:
            return "It is a variable, already copied to where it is used: set those keys instead."
        close = get_close_matches(top, _top_level_keys(), 1)
        return f"Did you mean {close[0]}?" if close else "See the keys in a run's config.py."
    node = cfg.get(top)
    for parent, part in zip(parts, rest, strict=False):
        if isinstance(node, list | tuple) and part.isdigit() and int(part) < len(node):
            node = node[int(part)]
        elif isinstance(node, Mapping) and part in node:
            node = node[part]
        elif node is None or isinstance(node, Mapping):
            known = _accepted_keys(node) | set(map(str, node or ()))
            close = [name for name in sorted(known) if _is_typo(part, name)]
            if close and part not in known:
                return f"Did you mean {close[0]}?"
            node = None
        else:
            raise InputError(f"--cfg-options {key}: {parent} has no entry {part!r}. Check the key.")
    return ""


def _with(node: Any, parts: list[str], value: Any) -> Any:
    """A changed copy, since two keys of a pure-Python config may share one dict."""
    if not parts:
        return value
    if isinstance(node, list | tuple):
        items = list(node)
        items[int(parts[0])] = _with(items[int(parts[0])], parts[1:], value)
        return items
    return dict(node or {}) | {parts[0]: _with((node or {}).get(parts[0]), parts[1:], value)}


def set_options(cfg: Config, options: Mapping[str, Any]) -> None:
    """As mmengine's merge, which cannot put a dict where None is, nor set one item of a list."""
    for key in [key for key in options if key.endswith("._delete_") and options[key]]:
        top, *rest = key.split(".")[:-1]
        cfg[top] = _with(cfg.get(top), rest, {})
    for key, value in options.items():
        if reason := _why_unused(cfg, key):
            if not _has_own_code(cfg):
                raise InputError(f"--cfg-options {key}: changes nothing. {reason}")
            warn(f"--cfg-options {key}: changes nothing, unless your own code reads it. {reason}")
        top, *rest = key.split(".")
        if rest[-1:] != ["_delete_"]:
            cfg[top] = _with(cfg.get(top), rest, value)
