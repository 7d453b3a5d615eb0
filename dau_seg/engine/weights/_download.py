"""Weights that are named by a URL or a Hugging Face name, through their caches."""

import hashlib
import os
import re
from http.client import HTTPException
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import urlopen

import mmengine
import torch
from filelock import FileLock
from mmengine.runner import checkpoint as zoo

from ..._console import Progress, say
from ...errors import InputError
from ...io import WEIGHT_FILES, atomic_file, cache_folder, is_hub_name, model_file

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
    # torch's own would keep a transfer that was cut off, and never time out.
    say(f"Downloading {url} to {path}.")

    def failed(cause: object) -> InputError:
        return InputError(
            f"{url}: cannot be downloaded ({cause}). Try again, or fetch it yourself and put it "
            f"at {path}."
        )

    with atomic_file(path) as file:
        try:
            with urlopen(url, timeout=60) as response:
                size = int(response.headers.get("Content-Length", 0))
                progress = Progress("download, MB", max(1, -(-size // _CHUNK)), silent=not size)
                while chunk := response.read(_CHUNK):
                    if not file.tell() and chunk.lstrip().startswith(b"<") and chunk[8:9] != b"{":
                        raise failed("the server sent a web page, perhaps to sign in")
                    file.write(chunk)
                    progress.advance(_file_name(url))
                progress.clear()
        except InputError:
            raise
        except (OSError, HTTPException, ValueError) as error:
            raise failed(error) from error
        if file.tell() < size:
            raise failed("the transfer was cut off")


def _digest(url: str) -> str:
    return hashlib.sha256(url.encode()).hexdigest()[:16]


def _file_name(url: str) -> str:
    return re.sub(r"[^\w.-]", "_", os.path.basename(urlparse(url).path))[-100:] or "weights"


def _own_path(url: str) -> Path:
    """Named by the whole URL, so that no other address can get its content."""
    return Path(torch.hub.get_dir(), "checkpoints", f"{_digest(url)}-{_file_name(url)}")


def _cache_path(url: str) -> Path:
    """A copy that torch or mmengine fetched serves too, if its name tells whose it is."""
    theirs = _own_path(url).with_name(_file_name(url).strip(".") or "weights")
    note = theirs.parent.with_name("dau_seg_origins") / theirs.name  # from earlier releases
    is_same = note.read_text() == _digest(url) if note.is_file() else _HASHED.search(theirs.name)
    return (
        theirs if is_same and theirs.is_file() and not _own_path(url).is_file() else _own_path(url)
    )


def forget_download(name: str | Path) -> None:
    """Drop a copy that cannot be read, so that the next try fetches it again."""
    if _is_url(name) and "://" in (url := _url(str(name))):
        _cache_path(url).unlink(missing_ok=True)


def _is_url(name: str | Path) -> bool:
    return bool(re.match(r"[\w-]+://", str(name)))


def local_path(name: str | Path) -> Path:
    """The file itself, or its copy in a cache."""
    if not _is_url(name):
        path = Path(name).expanduser()
        return model_file(name, *WEIGHT_FILES) if is_hub_name(name) or path.is_dir() else path
    url = _url(str(name))
    if "://" not in url:  # an entry of the user's own open_mmlab.json
        return Path(zoo._get_mmengine_home(), url)
    if not _cache_path(url).is_file():
        with FileLock(cache_folder() / f"{_digest(url)}.lock"):  # others wait for the first copy
            if not _cache_path(url).is_file():
                _download(url, _own_path(url))
    return _cache_path(url)
