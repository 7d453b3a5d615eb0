"""Scores with their uncertainty, and the ``metrics.json`` that stores them."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mmengine.evaluator import BaseMetric
from mmseg.registry import METRICS

from .._console import score, table
from ..checkpoints import plain
from ..errors import InputError
from ..io import VOID

_RESAMPLES, _PERMUTATIONS, _SEED = 1000, 4096, 0
_MIN_RESAMPLED = 30  # images; resamples of fewer vary far less than new images would
_MAX_WEIGHTS = 1 << 22  # held at once
METRICS_FORMAT = 1
_WORST_IMAGES = 8


def _counts(per_image: Sequence[Mapping[str, Any]], classes: Sequence[str]) -> np.ndarray:
    """``[intersection or union, images, classes]``, with the images in the order of their names."""
    counts, index = (
        np.zeros((2, len(per_image), len(classes))),
        {c: i for i, c in enumerate(classes)},
    )
    for row, image in enumerate(sorted(per_image, key=lambda image: image["name"])):
        for kind, key in enumerate(("intersection", "union")):
            for name, pixels in image[key].items():
                counts[kind, row, index[name]] = pixels
    return counts


def _draws(images: int) -> Iterator[np.ndarray]:
    """``[resamples, images]``: how often each image is drawn. The same for every run."""
    random, at_once = np.random.default_rng(_SEED), max(1, _MAX_WEIGHTS // images)
    for start in range(0, _RESAMPLES, at_once):
        yield random.multinomial(images, [1 / images] * images, min(at_once, _RESAMPLES - start))


def _mious(counts: np.ndarray) -> np.ndarray:
    hits, unions = counts
    return 100 * (hits / unions.clip(min=1e-3)).sum(1) / (unions > 1e-3).sum(1).clip(min=1)


def resampled_mious(per_image: Sequence[Mapping[str, Any]], classes: Sequence[str]) -> np.ndarray:
    counts = _counts(per_image, classes)
    return _mious(np.concatenate([draws @ counts for draws in _draws(len(per_image))], 1))


def paired_p_value(*sides: Sequence[Mapping[str, Any]]) -> float:
    """How often trading images between two sides' runs gives as large a difference in mIoU.

    Unlike a bootstrap, this permutation test keeps its level with any number of images.
    """
    first, second = (
        np.mean([_counts(run["per_image"], list(run["per_class_iou"])) for run in side], 0)
        for side in sides
    )
    images = first.shape[1]
    if 2**images <= _PERMUTATIONS:
        trades = np.arange(2**images)[:, None] >> np.arange(images) & 1
    else:
        trades = np.random.default_rng(_SEED).integers(0, 2, (_PERMUTATIONS, images), np.uint8)
        trades[0] = 0
    moved = np.concatenate([part @ (second - first) for part in np.array_split(trades, 16)], 1)
    gaps = abs(_mious(first.sum(1)[:, None] + moved) - _mious(second.sum(1)[:, None] - moved))
    return float(np.mean(gaps >= gaps[0] - 1e-9))


def central_interval(values: np.ndarray) -> list[float]:
    return np.percentile(values, [2.5, 97.5]).tolist()


def _per_cent(part: np.ndarray, whole: np.ndarray) -> list[float | None]:
    return [100 * int(p) / int(w) if w else None for p, w in zip(part, whole, strict=True)]


def _mean(values: Sequence[float | None]) -> float:
    return float(np.mean([value for value in values if value is not None] or [0]))


def _iou(confusion: np.ndarray) -> list[float | None]:
    """The last row and column hold the labels that are no class's."""
    hits = confusion.diagonal()
    return _per_cent(hits, confusion.sum(0) + confusion.sum(1) - hits)[:-1]


def _overlaps(name: str, confusion: np.ndarray, classes: Sequence[str]) -> dict[str, Any]:
    hits = confusion.diagonal()
    unions = confusion.sum(0) + confusion.sum(1) - hits
    shown = np.flatnonzero(unions[:-1]).tolist()
    return dict(
        name=name,
        intersection={classes[label]: int(hits[label]) for label in shown},
        union={classes[label]: int(unions[label]) for label in shown},
    )


def count_confusion(
    guess: np.ndarray, truth: np.ndarray, classes: int, void: int = VOID
) -> tuple[np.ndarray, np.ndarray]:
    """The cells of an image's confusion matrix that are not empty, and their counts."""
    guess, truth = (
        np.minimum(a[truth != void].astype(int) % 2**32, classes) for a in (guess, truth)
    )
    cells = np.bincount(truth * (classes + 1) + guess)
    return np.flatnonzero(cells), cells[cells > 0]


def scores_from_counts(results: Sequence[Any], classes: Sequence[str]) -> dict[str, Any]:
    """``results`` has each image's name, and the cells and counts of its confusion matrix."""
    side = len(classes) + 1
    total, images, per_image = np.zeros((side, side), np.int64), [], []
    for name, cells, counts in results:
        confusion = np.zeros_like(total)
        confusion.flat[cells] = counts
        total += confusion
        per_image.append(_overlaps(name, confusion, classes))
        if len(counts):
            by_class = zip(_iou(confusion), confusion.sum(1), strict=False)
            images.append([name, _mean([value for value, pixels in by_class if pixels])])
    hits, truths, iou = total.diagonal()[:-1], total.sum(1)[:-1], _iou(total)
    return {
        "mIoU": _mean(iou),
        "mIoU_interval": central_interval(resampled_mious(per_image, classes)),
        "aAcc": 100 * int(hits.sum()) / max(1, int(truths.sum())),
        "mAcc": _mean(_per_cent(hits, truths)),
        "per_class_iou": dict(zip(classes, iou, strict=True)),
        "confusion": total[:-1, :-1].tolist(),
        "worst_images": sorted(images, key=lambda image: image[1])[:_WORST_IMAGES],
        "per_image": per_image,
    }


def scalars(metrics: Mapping[str, Any]) -> dict[str, float]:
    values = {k: v.item() if getattr(v, "ndim", None) == 0 else v for k, v in metrics.items()}
    return {key: value for key, value in values.items() if isinstance(value, int | float)}


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set):
        return [_for_json(item) for item in value]
    if hasattr(value, "tolist"):
        return _for_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def merged_scores(
    counted: Mapping[str, Any], metrics: Mapping[str, Any], images: int
) -> dict[str, Any]:
    """The evaluator's results, with our exact figures where it has rounded the same ones."""
    scores = dict(counted)
    for key, value in _for_json(plain(metrics)).items():
        is_rounded = isinstance(value, float) and abs(value - scores.get(key, math.inf)) < 0.006
        scores[key] = scores[key] if is_rounded else value
    if scores.get("mIoU") != counted.get("mIoU"):  # the evaluator has its own idea of it
        scores.pop("mIoU_interval", None)
    if not scalars(scores):
        return {}
    return scores | {"images": images, "evaluated": [k for k in scalars(metrics) if k != "images"]}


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
    name = next(key for key in ("mIoU", "top1", *metrics.get("evaluated", ())) if key in metrics)
    return name, metrics[name]


def summary_rows(metrics: Mapping[str, Any]) -> dict[str, float]:
    labels = {"mIoU": "mIoU", "aAcc": "pixel accuracy", "top1": "top-1", "top5": "top-5"}
    labels |= {key: key for key in metrics.get("evaluated", ()) if key not in (*labels, "mAcc")}
    return {label: metrics[key] for key, label in labels.items() if key in metrics}


def describe_teacher(metrics: Mapping[str, Any]) -> str:
    teacher = metrics["teacher"]
    name, more = teacher["checkpoint"], teacher["model_labelled_images"]
    name += f" ({teacher['config']})" if teacher["config"] else ""
    images = f"{teacher['labelled_images']} labelled images"
    text = (
        f"Distilled from {name}, on {images}{f' and {more} model-labelled ones' if more else ''}."
    )
    if teacher["mIoU"] is not None and "mIoU" in metrics:
        text += (
            f" Its mIoU is {score(metrics['mIoU'])}, and the teacher's {score(teacher['mIoU'])}."
        )
    if seconds := teacher.get("seconds_per_image"):
        text += (
            f" It takes {1000 * seconds['student']:.0f} ms for an image, and the teacher "
            f"{1000 * seconds['teacher']:.0f} ms."
        )
    return text


def format_metrics(metrics: Mapping[str, Any]) -> str:
    sections = metrics.get("per_class_iou", {}), summary_rows(metrics)
    rows = ([[name, score(value)] for name, value in section.items()] for section in sections)
    lines = [table([f"{metrics['images']} images", "IoU %" if sections[0] else "%"], *rows)]
    if metrics.get("mIoU_interval") and metrics["images"] >= _MIN_RESAMPLED:
        low, high = map(score, metrics["mIoU_interval"])
        lines.append(f"Resampling these images mostly gives an mIoU from {low} to {high}.")
    return "\n".join([*lines, describe_teacher(metrics)] if "teacher" in metrics else lines)


def read_metrics(run: Path) -> dict[str, Any]:
    """Read a run's folder, or its ``metrics.json``."""
    path = run / "metrics.json" if run.is_dir() else run
    try:
        metrics = json.loads(path.read_text(encoding="utf-8-sig"))
        version, _ = metrics["format_version"], headline(metrics)
    except OSError as error:
        raise InputError(f"{path}: not found. Name the work folder of a finished run.") from error
    except (ValueError, KeyError, TypeError, StopIteration) as error:
        raise InputError(f"{path}: is not dau-seg's metrics.json. Run `dau-seg test`.") from error
    if version > METRICS_FORMAT:
        raise InputError(f"{path}: was written by a newer dau-seg. Upgrade to read it.")
    return metrics
