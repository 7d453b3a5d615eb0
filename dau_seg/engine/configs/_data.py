"""Building and checking a config's datasets. It changes no config."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from mmengine.config import Config
from mmengine.registry import DefaultScope
from mmseg.registry import DATASETS

from ..._console import say, warn
from ..._distributed import first_rank_first, on_first_rank
from ..._entries import dataset_configs, type_name
from ...checks import Report, check_datasets
from ...datasets import ClassFolderDataset, PairDataset
from ...errors import InputError
from ._reading import as_config_error


def is_kind(dataset: Mapping[str, Any], parent: Any) -> bool:
    return issubclass(DATASETS.module_dict.get(type_name(dataset), object), parent)


def _build(cfg: Config, loader: str, dataset: Any) -> Any:
    scope = cfg.get("default_scope") or "mmseg"
    with (
        as_config_error(f"{cfg.filename}: {loader}.dataset"),
        DefaultScope.overwrite_default_scope(scope),
    ):
        try:
            return DATASETS.build(dataset)
        except OSError as error:
            raise InputError(f"{loader}.dataset: {error}. Check --data-root.") from error


def _inner_datasets(cfg: Config, loader: str) -> list[Any]:
    """The configs of dau-seg's datasets, inside any wrappers."""
    if not cfg.get(loader):
        raise InputError(f"{cfg.filename}: has no {loader}. Add one.")
    kinds = PairDataset | ClassFolderDataset
    return [inner for inner in dataset_configs(cfg[loader]) if is_kind(inner, kinds)]


def open_first_dataset(cfg: Config, loaders: Sequence[str]) -> Any:
    """The first of dau-seg's datasets, if there is one. The others are to be read as it is."""
    for loader in loaders:
        for inner in _inner_datasets(cfg, loader):
            return first_rank_first(partial(_build, cfg, loader, inner))
    return None


@dataclass(frozen=True)
class CheckedData:
    datasets: dict[str, Any]  # by loader
    ours: list[Any]  # dau-seg's datasets, among or inside those
    report: Report
    folder: dict[str, Any] | None = None  # what a stock config was adapted to

    @property
    def classes(self) -> list[str]:
        first = next(iter(self.datasets.values()))
        return list(getattr(first, "metainfo", {}).get("classes") or ())

    @property
    def options(self) -> dict[str, Any]:
        """What the first dataset inferred from its files."""
        return getattr(self.ours[0], "inferred", {}) if self.ours else {}

    @property
    def fingerprint(self) -> str | None:
        """Of the first dataset's content."""
        split = self.report.splits.get(self.ours[0].split) if self.ours else None
        return split.fingerprint if split else None


def check_data(cfg: Config, loaders: Sequence[str], first: Any) -> CheckedData:
    """Build and check these loaders' datasets, of which ``first`` is built already."""
    datasets: dict[str, Any] = {}
    ours: list[Any] = []
    for loader in loaders:
        for inner in _inner_datasets(cfg, loader):
            ours.append(_build(cfg, loader, inner) if ours else first)
            if inner is cfg[loader].dataset:
                datasets[loader] = ours[-1]
        if loader not in datasets:
            datasets[loader] = _build(cfg, loader, cfg[loader].dataset)
    report = on_first_rank(
        partial(check_datasets, ours, for_training=loaders[0] == "train_dataloader")
    )
    for note in report.notes:
        say(note)
    for warning in report.warnings:
        warn(warning)
    return CheckedData(datasets, ours, report)
