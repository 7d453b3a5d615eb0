"""Imports mmseg without the notices that do not concern dau-seg's users."""

import io
import warnings
from contextlib import redirect_stdout
from importlib import import_module

try:
    import_module("cv2")
except ImportError as error:
    if ".so" not in str(error):
        raise
    raise ImportError(
        f"OpenCV cannot load ({error}). Install its system libraries, on Debian or Ubuntu with "
        "`apt-get install libgl1 libglib2.0-0`, or replace it: `pip uninstall -y opencv-python "
        "&& pip install opencv-python-headless`.",
        name="cv2",
    ) from error

with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
    warnings.simplefilter("ignore")
    for package in ("datasets", "models", "engine", "evaluation", "visualization"):
        import_module(f"mmseg.{package}")
