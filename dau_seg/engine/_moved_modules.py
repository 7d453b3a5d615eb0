"""Former module paths, which the dumps of pure-Python configs give as a part of a ``type``."""

import sys
from importlib import import_module

_NEW_PATHS = {
    "datasets._base": "datasets._pair_dataset",
    "datasets._folders": "datasets._folder_dataset",
    "datasets._patches": "transforms._patches",
    "datasets._seeding": "datasets._sampler",
    "datasets._transforms": "transforms._loading",
}

for _old, _new in _NEW_PATHS.items():
    _package, _, _name = f"dau_seg.{_old}".rpartition(".")
    _module = sys.modules[f"{_package}.{_name}"] = import_module(f"dau_seg.{_new}")
    setattr(import_module(_package), _name, _module)
