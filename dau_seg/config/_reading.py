"""Finding and reading a config, and applying the command line to it."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeAlias
from unittest import mock

import mmseg
from mmengine.config import Config

from .._console import warn
from .._entries import dataset_configs, nested, share_preprocessor, use_registered_names
from ..checkpoints import Checkpoint
from ..errors import InputError, brief
from ._flags import DEFAULT_CONSTRUCTOR, OFFSET_CONSTRUCTOR
from ._options import set_options

ConfigSource: TypeAlias = str | Path | Config | dict[str, Any]  # a str may be a shipped name

CONFIG_FORMAT = 1
LOADERS = ("train_dataloader", "val_dataloader", "test_dataloader")
_UNNAMED = "python/config.py"  # stands for the file of a config that has none
ROOT_IS_GIVEN = "data_root_is_given"  # a key from the flags, until the data is checked
# By key, our type and the one that it wraps by default.
_WRAPPERS = dict(
    type=("DAUSwap", "EncoderDecoder"), constructor=(OFFSET_CONSTRUCTOR, DEFAULT_CONSTRUCTOR)
)


def _shipped_folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    in_wheel = package / "configs"
    return in_wheel if (in_wheel / "_base_").is_dir() else package.parent / "configs"


def _package_folders() -> dict[str, Path]:
    return {"mmseg": Path(mmseg.__file__).parent / ".mim/configs", "dau_seg": _shipped_folder()}


def find_config(name: str) -> Path:
    """A path, a shipped config such as ``camvid/alexnet_dau``, or ``mmseg::FAMILY/NAME``."""
    package, marker, short = name.rpartition("::")
    folder = _package_folders().get(package, _shipped_folder())
    short = short.removeprefix("configs/").removesuffix(".py")
    for path in Path(name), folder / f"{short}.py":
        if path.is_file():
            return path
    known = sorted(f"{package}{marker}{p.parent.name}/{p.stem}" for p in folder.glob("[!_]*/*.py"))
    close = get_close_matches(package + marker + short, known)
    hint = f"Did you mean {' or '.join(close)}?" if close else f"Shipped: {brief(known, 50)}."
    raise InputError(f"{name}: no such config file. {hint}")


def with_type_names(cfg: Config) -> Config:
    """A copy that can be dumped and read again: classes and functions by their full names."""

    def spell(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: spell(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(spell, value))
        if isinstance(value, type) or inspect.isfunction(value):
            return f"{value.__module__}.{value.__qualname__}"
        return value

    values = {key: value for key, value in cfg.to_dict().items() if not inspect.ismodule(value)}
    return Config(spell(values), cfg_text=cfg.text or " ", filename=cfg.filename)


def config_name(cfg: Config) -> str:
    """As in ``camvid/unet_dau``."""
    path = Path(cfg.filename).resolve()
    return f"{path.parent.name}/{path.stem}"


@contextmanager
def as_config_error(what: str) -> Iterator[None]:
    """Report a failure to build something from a config as a fault of that config."""
    try:
        yield
    except InputError:
        raise
    except (
        TypeError,
        ValueError,
        LookupError,
        AssertionError,
        AttributeError,
        ImportError,
    ) as error:
        missing = isinstance(error, ImportError)
        remedy = "Install what is missing, or correct" if missing else "Correct"
        raise InputError(
            f"{what}: {error} ({type(error).__name__}). {remedy} the config."
        ) from error


@contextmanager
def _package_bases() -> Iterator[None]:
    """While one config is read, let ``_base_`` name ``mmseg::`` and ``dau_seg::`` files.

    mmengine looks for a distribution called mmsegmentation, which the maintained release is not.
    """
    folders, usual = _package_folders(), Config._get_cfg_path

    def resolve(base: str, filename: str) -> tuple[str, str | None]:
        package, marker, relative = base.partition("::")
        if marker and package in folders:
            return str(folders[package] / relative), None
        return usual(base, filename)

    with mock.patch.object(Config, "_get_cfg_path", staticmethod(resolve)):
        yield


@contextmanager
def _lenient_merging() -> Iterator[None]:
    """While one config is read, let a dict replace a base's None, as in ``conv_cfg=None``.

    A type of ours that wraps another also takes the base's as the one to wrap.
    """
    usual = Config._merge_a_into_b

    def merge(child: Any, base: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(base, dict):
            base = base.copy()
            for key in [key for key in child if isinstance(child[key], dict)]:
                if key in base and base[key] is None:
                    base[key] = {}
            for key, (wrapper, default) in _WRAPPERS.items():
                if child.get(key) == wrapper and base.get(key) not in (None, wrapper, default):
                    base[f"base_{key}"] = base[key]
        return usual(child, base, *args, **kwargs)

    with mock.patch.object(Config, "_merge_a_into_b", staticmethod(merge)):
        yield


def all_dataset_configs(cfg: Config) -> Iterator[Any]:
    for loader in filter(None, map(cfg.get, LOADERS)):
        yield from dataset_configs(loader)


def _share_dataset_options(cfg: Config) -> None:
    shared = cfg.get("dataset_options") or {}
    cfg.pop("dataset_options", None)
    for dataset in all_dataset_configs(cfg):
        dataset.update(shared)


def _read(path: Path) -> Config:
    with _package_bases(), _lenient_merging():
        try:
            return Config.fromfile(str(path))
        except Exception:
            # mmengine takes any config that imports a package for a pure-Python one.
            if "read_base" in path.read_text(errors="replace") or not Config._is_lazy_import(
                str(path)
            ):
                raise
            return Config.fromfile(str(path), lazy_import=False)


def _is_our_checkpoint(name: Any) -> bool:
    is_file = isinstance(name, str) and Path(name).expanduser().is_file()
    return is_file and "dau_seg_format" in Checkpoint.open(name).meta


def _drop_pretrained_variable(cfg: Config) -> None:
    """A top-level ``pretrained`` is a mere variable, but in our files or for our checkpoints."""
    name = cfg.get("pretrained")
    if name is None:
        return
    named = [
        entry.get(key) for _, entry in nested(cfg.model) for key in ("pretrained", "checkpoint")
    ]
    if name in named:
        cfg.pretrained = None
    elif (any(named) or "dau_seg_format" not in cfg) and not _is_our_checkpoint(name):
        warn(
            f"{cfg.filename}: the variable pretrained={name!r} is not used by the model. "
            "To start from it, give --pretrained."
        )
        cfg.pretrained = None


def _from_source(source: ConfigSource) -> Config:
    if isinstance(source, Config) and source.filename:
        return deepcopy(source)
    if isinstance(source, Config | dict):
        values = source.to_dict() if isinstance(source, Config) else source
        return Config(deepcopy(values), cfg_text=" ", filename=_UNNAMED)
    if not isinstance(source, str | Path):
        raise InputError(f"config is {source!r}. Give a file, a shipped name or a Config.")
    path = find_config(str(source))
    try:
        return _read(path)
    except Exception as error:  # a config is a program, and can fail in any way
        raise InputError(f"{path}: cannot be read as a config ({error}). Correct it.") from error


def load_config(
    source: ConfigSource,
    options: Mapping[str, Any] | None = None,
    data_root: str | Path | None = None,
) -> Config:
    cfg = _from_source(source)
    path = cfg.filename
    if "model" not in cfg:
        raise InputError(f"{path}: has no `model`. Give a whole config, not a part of one.")
    use_registered_names(cfg._cfg_dict)
    _drop_pretrained_variable(cfg)
    if cfg.setdefault("dau_seg_format", CONFIG_FORMAT) > CONFIG_FORMAT:
        raise InputError(f"{path}: was written by a newer dau-seg. Upgrade to read it.")
    return with_options(cfg, options, data_root)


def with_options(
    cfg: Config, options: Mapping[str, Any] | None, data_root: str | Path | None
) -> Config:
    """Apply ``--cfg-options`` and ``--data-root``."""
    cfg.setdefault("default_scope", "mmseg")
    _share_dataset_options(cfg)  # first the file's, so that the command line overrides them
    root = {} if data_root is None else {"dataset_options.data_root": str(data_root)}
    set_options(cfg, {**(options or {}), **root})
    _share_dataset_options(cfg)
    share_preprocessor(cfg)
    if root:
        cfg[ROOT_IS_GIVEN] = True
    return cfg
