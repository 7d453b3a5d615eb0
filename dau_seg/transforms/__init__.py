"""Pipeline steps. Importing registers them with mmseg."""

from .. import _import_mmseg  # noqa: F401
from . import _patches  # noqa: F401
from ._loading import image_fields

__all__ = ["image_fields"]
