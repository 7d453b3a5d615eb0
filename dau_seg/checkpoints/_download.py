"""Weights that are named by a URL or a Hugging Face name, through their caches."""

import os
import re
from http.client import HTTPException
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import urlopen

import mmengine
import torch
from mmengine.runner import checkpoint as zoo

from .._console import say, track
from ..errors import InputError
from ..io import (
    WEIGHT_FILES,
    atomic_path,
    digest,
    is_hub_name,
    locked,
    model_file,
    read_text,
)

_CHUNK = 1 << 20
_HASHED = re.compile(r"[-_][a-f0-9]{8,}\.")  # as the model zoos name their files


def _url(name: str) -> str:
    """mmengine's own table for torchvision:// needs torchvision, so its listed copy is read."""
    scheme, _, model = name.partition("://")
    if scheme in ("http", "https"):
        return name
    if scheme in ("open-mmlab", "openmmlab"):
        table, model = zoo.get_external_models(), zoo.get_deprecated_model_names().get(model, model)
    elif scheme == "mmcls":
        table = zoo.get_mmcls_models()
    elif scheme in ("torchvision", "modelzoo"):
        table = mmengine.load(Path(mmengine.__file__).with_name("hub") / "torchvision_0.12.json")
    else:
        raise InputError(f"{name}: {scheme}:// is not read. Download the file, and give its path.")
    if not table.get(model):
        raise InputError(f"{name}: mmengine lists no such model. Give its https:// URL, or a file.")
    return table[model]


def _download(url: str, path: Path) -> None:
    say(f"Downloading {url} to {path}.")
    with atomic_path(path, writer=0) as partial, partial.open("wb") as file:
        try:
            with urlopen(url, timeout=60) as response:  # torch's own would never time out
                size = int(response.headers.get("Content-Length", 0))
                chunks = iter(lambda: response.read(_CHUNK), b"")
                file.writelines(track(chunks, "download, MB", -(-size // _CHUNK)))
        except (OSError, HTTPException, ValueError) as error:
            raise InputError(
                f"{url}: cannot be downloaded ({error}). Try again, or fetch it yourself and put "
                f"it at {path}."
            ) from error


def _file_name(url: str) -> str:
    return re.sub(r"[^\w.-]", "_", os.path.basename(urlparse(url).path))[-100:] or "weights"


def _cache_path(url: str) -> Path:
    """Named by the whole URL. A copy that torch fetched serves too, if its name has a hash."""
    folder, name = Path(torch.hub.get_dir(), "checkpoints"), _file_name(url)
    ours = folder / f"{digest(url.encode())}-{name}"
    is_fetched = _HASHED.search(name) and (folder / name).is_file() and not ours.is_file()
    return folder / name if is_fetched else ours


def forget_download(name: str | Path) -> None:
    """Drop a copy that cannot be read, so that the next try fetches it again."""
    if _is_url(name) and "://" in (url := _url(str(name))):
        _cache_path(url).unlink(missing_ok=True)


def _is_url(name: str | Path) -> bool:
    return bool(re.match(r"[\w-]+://", str(name)))


def is_run_folder(path: Path) -> bool:
    return (path / "last_checkpoint").is_file()


def local_path(name: str | Path) -> Path:
    """The file itself, a run's last checkpoint, or a copy in a cache."""
    if not _is_url(name):
        path = Path(name).expanduser()
        if is_run_folder(path):  # which may have been moved since
            last = Path(read_text(path / "last_checkpoint").strip())
            return path / last.name if (path / last.name).exists() else last
        return model_file(name, *WEIGHT_FILES) if is_hub_name(name) or path.is_dir() else path
    url = _url(str(name))
    if "://" not in url:  # an entry of the user's own open_mmlab.json
        return Path(zoo._get_mmengine_home(), url)
    if not _cache_path(url).is_file():
        with locked(Path(torch.hub.get_dir(), f".{digest(url)}.lock")):  # others wait for one copy
            if not _cache_path(url).is_file():
                _download(url, _cache_path(url))
    return _cache_path(url)
