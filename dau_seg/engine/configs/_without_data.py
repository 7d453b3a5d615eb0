"""A config's network, as far as it is known with no data and no weights."""

from collections.abc import Mapping
from itertools import takewhile
from typing import Any, NamedTuple

from ..._entries import nested
from ..weights import named_weights, without_named_weights
from ._classes import fill_num_classes
from ._hub import fill_architectures
from ._reading import ConfigSource, load_config

_CLASSES, _SIZE, _PLANNED_SIZE = 21, (512, 512), (288, 384)  # where the data would decide


class BareModel(NamedTuple):
    model: Any  # its config, without the files of weights
    scope: str
    bands: int
    size: tuple[int, int]
    pretrained: set[str]  # the modules that would start from weights; "" is the whole model


def resolve_without_data(source: ConfigSource, options: Mapping[str, Any] | None) -> BareModel:
    cfg = load_config(source, options)
    fill_num_classes(cfg, cfg.get("default_num_classes") or _CLASSES)
    fill_architectures(cfg)
    pretrained = {
        ".".join(takewhile(lambda key: key != "init_cfg", path))
        for path, _, _ in named_weights(cfg.model)
    }
    if cfg.get("load_from"):
        pretrained.add("")
    if cfg.get("pretrained") or cfg.get("expects_pretrained"):
        pretrained.update(cfg.get("pretrained_parts") or ["backbone"])
    crops = [e["crop_size"] for _, e in nested(cfg.get("train_dataloader")) if e.get("crop_size")]
    default = _SIZE if cfg.get("fit_to_data") is None else _PLANNED_SIZE
    size = (*crops, (cfg.model.get("data_preprocessor") or {}).get("size") or default)[0]
    height, width = (size, size) if isinstance(size, int) else size
    bands = (cfg.model.get("backbone") or {}).get("in_channels")
    return BareModel(
        without_named_weights(cfg.model),
        cfg.default_scope,
        bands if isinstance(bands, int) else 3,
        (height, width),
        pretrained,
    )
