"""Finding the datasets in a config."""

from collections.abc import Iterator
from typing import Any

from mmengine.config import Config

LOADERS = ("train_dataloader", "val_dataloader", "test_dataloader")


def dataset_configs(node: Any) -> Iterator[Any]:
    """The dataset configs under a loader or a wrapper such as ``RepeatDataset``."""
    if "dataset" in node:
        yield from dataset_configs(node["dataset"])
    elif "datasets" in node:
        for inner in node["datasets"]:
            yield from dataset_configs(inner)
    else:
        yield node


def all_dataset_configs(cfg: Config) -> Iterator[Any]:
    for loader in (
        cfg.get("train_dataloader"),
        cfg.get("val_dataloader"),
        cfg.get("test_dataloader"),
    ):
        yield from dataset_configs(loader) if loader else ()
