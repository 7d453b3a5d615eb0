"""Scores, and the ``metrics.json`` that stores them."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mmengine.evaluator import BaseMetric
from mmseg.registry import METRICS

from .._console import score, table
from ..datasets._classes import VOID
from ..datasets._masks import colour_labels, save_picture
from ..errors import InputError

METRICS_FORMAT = 1


def _per_cent(part: np.ndarray, whole: np.ndarray) -> list[float | None]:
    return [100 * int(p) / int(w) if w else None for p, w in zip(part, whole, strict=True)]


def _mean(values: Sequence[float | None]) -> float:
    return float(np.mean([value for value in values if value is not None] or [0]))


class SegmentationScores(BaseMetric):
    """IU and accuracy from exact counts. mmseg's metric rounds, and drops labels out of range."""

    def __init__(self, output_dir: str | None = None, ignore_index: int = VOID) -> None:
        # "gpu" means gathering through the process group, on gloo too, and not through files.
        super().__init__(collect_device="gpu", prefix="")
        self.output_dir, self.ignore_index = output_dir, ignore_index

    def process(self, data_batch: Any, data_samples: Sequence[dict[str, Any]]) -> None:
        count = len(self.dataset_meta["classes"])
        for sample in data_samples:
            guess = sample["pred_sem_seg"]["data"][0].long().cpu().numpy()
            truth = sample["gt_sem_seg"]["data"][0].cpu().numpy()
            if self.output_dir:
                path = Path(self.output_dir) / f"{Path(sample['img_path']).stem}.png"
                save_picture(colour_labels(guess, self.dataset_meta["palette"]), path)
            labelled = truth != self.ignore_index
            if guess.shape != truth.shape or truth[labelled].max(initial=0) >= count:
                raise InputError(
                    f"{sample['img_path']}: its mask has a label above {count - 1}, or not the "
                    "image's size. Correct it, and load masks after any resize."
                )
            cells = np.bincount(truth[labelled] * count + guess[labelled], minlength=count**2)
            confusion = cells.reshape(count, count)
            self.results.append([confusion.diagonal().copy(), confusion.sum(1), confusion.sum(0)])

    def compute_metrics(self, results: list[Any]) -> dict[str, Any]:
        hits, truths, guesses = np.sum(results, axis=0)
        iou = _per_cent(hits, truths + guesses - hits)
        return {
            "mIoU": _mean(iou),
            "aAcc": 100 * int(hits.sum()) / max(1, int(truths.sum())),
            "mAcc": _mean(_per_cent(hits, truths)),
            "per_class_iou": dict(zip(self.dataset_meta["classes"], iou, strict=True)),
            "images": len(results),
        }


@METRICS.register_module()
class TopKAccuracy(BaseMetric):
    """Top-1 and top-5 accuracy in per cent."""

    def __init__(self) -> None:
        super().__init__(collect_device="gpu", prefix="")

    def process(self, data_batch: Any, data_samples: Sequence[dict[str, Any]]) -> None:
        for sample in data_samples:
            ranking = sample["logits"].argsort(descending=True, stable=True).tolist()
            self.results.append(ranking.index(int(sample["label"])))

    def compute_metrics(self, results: list[int]) -> dict[str, Any]:
        top1, top5 = (100 * sum(rank < k for rank in results) / len(results) for k in (1, 5))
        return {"top1": top1, "top5": top5, "images": len(results)}


def headline(metrics: Mapping[str, Any]) -> tuple[str, float]:
    name = "mIoU" if "mIoU" in metrics else "top1"
    return name, metrics[name]


def summary_rows(metrics: Mapping[str, Any]) -> dict[str, float]:
    labels = {"mIoU": "mean IU", "aAcc": "pixel accuracy", "top1": "top-1", "top5": "top-5"}
    return {label: metrics[key] for key, label in labels.items() if key in metrics}


def format_metrics(metrics: Mapping[str, Any]) -> str:
    sections = metrics.get("per_class_iou", {}), summary_rows(metrics)
    rows = ([[name, score(value)] for name, value in section.items()] for section in sections)
    return table([f"{metrics['images']} images", "IU %" if sections[0] else "%"], *rows)


def read_metrics(run: Path) -> dict[str, Any]:
    """Read a run's folder, or its ``metrics.json``."""
    path = run / "metrics.json" if run.is_dir() else run
    try:
        metrics = json.loads(path.read_text(encoding="utf-8-sig"))
        version, _ = metrics["format_version"], headline(metrics)
    except OSError as error:
        raise InputError(f"{path}: not found. Name the work folder of a finished run.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is not dau-seg's metrics.json. Run `dau-seg test`.") from error
    if version > METRICS_FORMAT:
        raise InputError(f"{path}: was written by a newer dau-seg. Upgrade to read it.")
    return metrics
