"""Pipeline steps. Importing registers them with mmseg."""

from .. import _import_mmseg  # noqa: F401
from ._loading import image_fields
from ._patches import by_bands

__all__ = ["by_bands", "image_fields"]
