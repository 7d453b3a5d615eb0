"""Naming a dataset's options in messages."""

import shlex
from collections.abc import Sequence

from ..errors import InputError


def option(name: str, value: object) -> str:
    """How a user sets one."""
    setting = f"dataset_options.{name}={str(value).replace(', ', ',')}"
    return f"`--cfg-options {shlex.quote(setting) if ' ' in setting else setting}`"


def check_choice(name: str, value: object, allowed: Sequence[object]) -> None:
    if value not in allowed:
        raise InputError(f"{name} is {value!r}. Use one of {tuple(allowed)}.")
