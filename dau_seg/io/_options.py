"""Naming a dataset's options in messages."""

from collections.abc import Sequence

from ..errors import InputError


def option(name: str, value: object) -> str:
    """How a user sets one."""
    return f"`--cfg-options dataset_options.{name}={str(value).replace(', ', ',')}`"


def check_choice(name: str, value: object, allowed: Sequence[object]) -> None:
    if value not in allowed:
        raise InputError(f"{name} is {value!r}. Use one of {tuple(allowed)}.")
