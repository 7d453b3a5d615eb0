"""A model's files by its Hugging Face name, or from a folder that holds them."""

import re
from pathlib import Path

from ..errors import InputError, is_disk_fault

WEIGHT_FILES = "model.safetensors", "pytorch_model.bin"
_FILE_SUFFIXES = ".pth", ".pt", ".ckpt", ".bin", ".pkl", ".safetensors", ".tar"


def is_hub_name(name: str | Path) -> bool:
    """``OWNER/MODEL``, unless that is a path here or looks like a file's."""
    return (
        isinstance(name, str)
        and bool(re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name))
        and not name.endswith(_FILE_SUFFIXES)
        and not Path(name).exists()
    )


def _in_folder(folder: Path, files: tuple[str, ...]) -> Path:
    for file in files:
        if (folder / file).is_file():
            return folder / file
    raise InputError(f"{folder}: has no {' or '.join(files)}. Give a model's folder, or a file.")


def model_file(source: str | Path, *files: str) -> Path:
    """The first of these files that the model has. huggingface_hub's cache and settings apply."""
    if not is_hub_name(source):
        return _in_folder(Path(source).expanduser(), files)
    from huggingface_hub import errors, hf_hub_download

    unreachable: Exception | None = None
    for file in files:
        try:
            return Path(hf_hub_download(str(source), file))
        except errors.RepositoryNotFoundError as error:
            raise InputError(
                f"{source}: is no file here, and no Hugging Face model that you may read. Check "
                "the name, or run `hf auth login` for a private or gated model."
            ) from error
        except errors.LocalEntryNotFoundError as error:  # the next may be in the cache
            unreachable = error
        except errors.EntryNotFoundError:
            continue
        except OSError as error:
            if is_disk_fault(error):
                raise InputError(
                    f"{source}: cannot be stored ({error}). Free some space, or set HF_HOME to "
                    "another folder."
                ) from error
            unreachable = error
        except errors.HFValidationError as error:
            raise InputError(f"{source}: is no file here, and no model's name ({error})") from error
        except Exception as error:  # of whichever HTTP or transfer client the library uses
            unreachable = error
    if unreachable is None:
        raise InputError(
            f"{source}: has no {' or '.join(files)}. Weights that are split over several files "
            "are not read: choose a smaller model."
        )
    raise InputError(
        f"{source}: is no file here, is not in the Hugging Face cache, and cannot be downloaded "
        f"({type(unreachable).__name__}). Try again or, on another machine, fetch config.json and "
        f"{WEIGHT_FILES[0]} from https://huggingface.co/{source}/tree/main. Put both into a "
        "folder, and give it with --pretrained FOLDER."
    ) from unreachable
