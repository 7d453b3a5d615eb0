"""``--cfg-options``, and telling a key that works from one that nothing reads."""

import inspect
import re
from collections.abc import Mapping
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any

import mmengine
import mmseg
from mmengine.config import Config

from ..._console import warn
from ..._entries import as_list, nested
from ...errors import InputError

_OURS = Path(__file__).parents[2]
_LIBRARIES = ("dau_seg", "mmcv", "mmengine", "mmseg", "torch")


@cache
def _top_level_keys() -> set[str]:
    """Those that the installed Runner or our engine reads, going by their source."""
    sources = [inspect.getsource(mmengine.runner.Runner)]
    sources += [path.read_text(encoding="utf-8") for path in (_OURS / "engine").rglob("*.py")]
    read = re.findall(r"(?:\b|\._)cfg(?:\.get\(|\.pop\(|\[)['\"](\w+)", "\n".join(sources))
    return {*read, "custom_imports", "tta_model", "tta_pipeline"} - {"test_pipeline"}  # a variable


def _is_mentioned(word: str) -> bool:
    folders = _OURS, *(Path(package.__file__).parent for package in (mmengine, mmseg))
    pattern = re.compile(rb"\b" + re.escape(word.encode()) + rb"\b")
    return any(pattern.search(p.read_bytes()) for folder in folders for p in folder.rglob("*.py"))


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
            close = get_close_matches(part, list(map(str, node or ())), 1, 0.7)
            if close and not _is_mentioned(part):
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
