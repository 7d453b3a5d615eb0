"""Weights that are named by a URL, through torch's hub cache."""

import hashlib
import os
import re
from http.client import HTTPException
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import urlopen

import mmengine
import torch
from mmengine.dist import broadcast_object_list, is_main_process
from mmengine.runner import checkpoint as zoo

from ..._console import Progress, say
from ...errors import InputError
from ...io import atomic_file, write_text

_CHUNK = 1 << 20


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
    if model not in table:
        raise InputError(f"{name}: mmengine lists no such model. Give its https:// URL, or a file.")
    return table[model]


def _download(url: str, path: Path) -> None:
    # torch's own would keep a transfer that was cut off, and never time out.
    say(f"Downloading {url} to {path}.")

    def failed(cause: object) -> InputError:
        return InputError(
            f"{url}: cannot be downloaded ({cause}). Try again, or fetch it yourself and put it "
            f"at {path}."
        )

    write_text(_origin_note(path), _digest(url))
    with atomic_file(path) as file:
        try:
            with urlopen(url, timeout=60) as response:
                size = int(response.headers.get("Content-Length", 0))
                progress = Progress("download, MB", max(1, -(-size // _CHUNK)), silent=not size)
                while chunk := response.read(_CHUNK):
                    file.write(chunk)
                    progress.advance(path.name)
                progress.clear()
        except (OSError, HTTPException, ValueError) as error:
            raise failed(error) from error
        if file.tell() < size:
            raise failed("the transfer was cut off")


def _digest(url: str) -> str:
    return hashlib.sha256(url.encode()).hexdigest()[:16]


def _origin_note(path: Path) -> Path:
    return path.parent.with_name("dau_seg_origins") / path.name


def _cache_path(url: str) -> Path:
    """Under torch's name for it, unless that holds another URL's file: a hub names all alike."""
    path = Path(torch.hub.get_dir(), "checkpoints", os.path.basename(urlparse(url).path))
    note = _origin_note(path)
    if path.is_file() and note.is_file() and note.read_text() != _digest(url):
        return path.with_name(f"{_digest(url)}-{path.name}")
    return path


def local_path(name: str | Path) -> Path:
    """The file itself, or its copy in the cache. Only the first rank downloads."""
    if not re.match(r"[\w-]+://", str(name)):
        return Path(name).expanduser()
    url = _url(str(name))
    if "://" not in url:  # an entry of the user's own open_mmlab.json
        return Path(zoo._get_mmengine_home(), url)
    path = _cache_path(url)
    if is_main_process() and not path.is_file():
        _download(url, path)
    broadcast_object_list([None])  # the others wait
    if not path.is_file():  # on another machine
        _download(url, path)
    return path
