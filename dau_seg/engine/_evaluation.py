"""What is added around the config's own validation and test loops and metrics."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmengine.dist import broadcast, broadcast_object_list, collect_results
from mmengine.evaluator import Evaluator
from mmengine.hooks import Hook
from mmengine.model import is_model_wrapper
from mmengine.runner import Runner, TestLoop, ValLoop, autocast
from mmengine.structures import BaseDataElement, PixelData
from mmseg.evaluation import CityscapesMetric, IoUMetric
from mmseg.models import EncoderDecoder, SegTTAModel
from mmseg.registry import LOOPS
from torch import Tensor
from torch.nn import functional as F

from .._console import Progress, say, score, warn
from ..inference import BAND_VALUES, View, choose_tilings, label_image, view_logits
from ..io import VOID, Classes, ImageReader, colour_labels, save_picture, viewable
from ._metrics import count_confusion, headline, merged_scores, scalars, scores_from_counts
from ._state import RunState

_PREDICTING = "val_step", "test_step", "predict", "postprocess_result"


def _equal_sized(batch: Any) -> Iterator[Any]:
    images = batch.get("inputs") if isinstance(batch, dict) else None
    if isinstance(images, list) and len({getattr(image, "shape", 0) for image in images}) > 1:
        yield from ({key: batch[key][i : i + 1] for key in batch} for i in range(len(images)))
    else:
        yield batch


class DeterministicEvaluator(Evaluator):
    """In deterministic mode, metrics run on the CPU: a GPU refuses ``IoUMetric``'s ``histc``."""

    def process(self, data_samples: Sequence[Any], data_batch: Any = None) -> None:
        if torch.are_deterministic_algorithms_enabled():
            data_samples = [s.cpu() if isinstance(s, BaseDataElement) else s for s in data_samples]
        super().process(data_samples, data_batch)


def _names(batch: Any, outputs: Sequence[Any]) -> list[str]:
    given = (batch.get("data_samples") if isinstance(batch, dict) else None) or outputs
    given = given[0] if isinstance(given[0], list | tuple) else given  # one list an augmentation
    return [
        sample.get("pair_name") or Path(output.get("img_path") or "").stem
        for sample, output in zip(given, outputs, strict=False)
    ]


def _summed_loss(sample: Any, classes: int, void: int) -> Tensor | None:
    """A sample's summed cross-entropy and its count of labels, if it has a logit for each class."""
    if isinstance(sample, Mapping) and {"logits", "label"} <= sample.keys():  # of a classifier
        logits, labels = sample["logits"][None], sample["label"].view(1)
    elif hasattr(sample, "seg_logits") and hasattr(sample, "gt_sem_seg"):
        logits, labels = sample.seg_logits.data[None], sample.gt_sem_seg.data
    else:
        return None
    if logits.shape != (1, classes, *labels.shape[1:]):
        return None
    labels = labels.to(logits.device).long()
    is_labelled = (labels != void) & (labels < classes)
    losses = -F.log_softmax(logits.float(), 1).gather(1, (labels * is_labelled)[:, None])[:, 0]
    return torch.stack([losses.where(is_labelled, 0).sum(), is_labelled.sum()])


class ScoreHook(Hook):
    """Counts each image's confusion, since mmseg's metric rounds and reports only means."""

    priority = "HIGHEST"

    def __init__(self, state: RunState) -> None:
        self._state = state

    def _begin(self, loop: Any) -> None:
        self._loop, self._results, self._batch = loop, list[Any](), -1
        self._losses: list[Tensor | None] = []
        self._progress, self._has_warned = Progress("score", len(loop.dataloader)), False
        meta = getattr(loop.dataloader.dataset, "metainfo", None) or {}
        self._classes = meta.get("classes") or ()
        metrics = getattr(loop.evaluator, "metrics", ())
        self._void = next((m.ignore_index for m in metrics if hasattr(m, "ignore_index")), VOID)
        self._is_scored = not all(getattr(metric, "format_only", False) for metric in metrics)

    def _count(self, name: str, sample: Any) -> None:
        guess, truth = sample.pred_sem_seg.data.long(), sample.gt_sem_seg.data.long()
        if guess.shape != truth.shape:
            return
        guess, truth = torch.stack([guess, truth.to(guess.device)]).flatten(1).cpu().numpy()
        count = len(self._classes)
        cells, counts = count_confusion(guess, truth, count, self._void)
        if (cells // (count + 1) == count).any() and not self._has_warned:
            self._has_warned = True
            warn(f"{name}: its mask has labels above {count - 1}. They count for no class.")
        self._results.append((name, cells, counts))

    def _after_iter(
        self,
        runner: Runner,
        batch_idx: int,
        data_batch: Any = None,
        outputs: Any = None,
        mode: str = "",
    ) -> None:
        if mode == "train":
            return
        samples = [sample for sample in outputs or () if hasattr(sample, "pred_sem_seg")]
        if self._classes and self._is_scored and samples:
            for name, sample in zip(_names(data_batch, samples), samples, strict=True):
                if "gt_sem_seg" in sample:
                    self._count(name, sample)
        if mode == "val":
            self._losses += [_summed_loss(s, len(self._classes), self._void) for s in outputs or ()]
        if batch_idx != self._batch:
            self._batch = batch_idx
            self._progress.update(1)

    def _end(self, metrics: Mapping[str, Any]) -> dict[str, Any]:
        self._progress.close()
        size = len(self._loop.dataloader.dataset)
        # "gpu" means gathering through the process group, on gloo too, and not through files.
        results = collect_results(self._results, size, "gpu")
        counted = [scores_from_counts(results, self._classes) if results else {}]
        broadcast_object_list(counted)
        self._state.record.scores = merged_scores(counted[0], metrics, size)
        return self._state.record.scores

    def _mean_loss(self) -> float | None:
        """The cross-entropy over all labelled pixels, unless some image came without logits."""
        known = [loss for loss in self._losses if loss is not None]
        is_complete = known and len(known) == len(self._losses)
        rows = torch.stack(known).tolist() if is_complete else [None] * len(self._losses)
        gathered = [collect_results(rows, len(self._loop.dataloader.dataset), "gpu")]
        broadcast_object_list(gathered)
        if not gathered[0] or None in gathered[0]:
            return None
        total, count = np.sum(gathered[0], 0)
        return float(total / count) if count and math.isfinite(total) else None

    def before_val(self, runner: Runner) -> None:
        for buffer in self._state.network.buffers() if runner.distributed else ():
            broadcast(buffer)  # score the batch-norm statistics that the checkpoint holds
        self._begin(runner.val_loop)

    def before_test(self, runner: Runner) -> None:
        self._begin(runner.test_loop)

    def after_val_epoch(self, runner: Runner, metrics: Any = None) -> None:
        scores, record = self._end(metrics or {}), self._state.record
        if record.has_scored(runner.iter) or not scores:
            return
        name, value = headline(scores)
        record.validations.append(scalars(metrics or {}))
        curves = dict(score=value, val_loss=self._mean_loss(), pixel_accuracy=scores.get("aAcc"))
        for curve, point in curves.items():
            if point is not None:
                record.history.setdefault(curve, []).append([runner.iter, point])
        if runner.iter < runner.max_iters:
            say(f"step {runner.iter}: {name} {score(value)}")

    def after_test_epoch(self, runner: Runner, metrics: Any = None) -> None:
        self._end(metrics or {})


class PictureHook(Hook):
    """``--out`` and ``--show-dir``."""

    def __init__(self, out: Path | None, show_dir: Path | None) -> None:
        self._out, self._show_dir = out, show_dir

    def before_test(self, runner: Runner) -> None:
        self._dataset = runner.test_dataloader.dataset
        self._pairs = {pair.name: pair for pair in getattr(self._dataset, "pairs", ())}
        meta = self._dataset.metainfo
        self._palette = meta.get("palette") or Classes(tuple(meta["classes"])).palette

    def _image(self, name: str, sample: Any) -> np.ndarray:
        if name in self._pairs:
            return viewable(self._dataset.reader.read(self._pairs[name]).image)
        return ImageReader().read(Path(sample.img_path))

    def after_test_iter(
        self, runner: Runner, batch_idx: int, data_batch: Any, outputs: Any
    ) -> None:
        given = data_batch["data_samples"][0]
        # As in the dataset's own masks, where 0 is void.
        shift = int(
            bool((given[0] if isinstance(given, list | tuple) else given).get("reduce_zero_label"))
        )
        for name, sample in zip(_names(data_batch, outputs), outputs, strict=True):
            file = f"{name.replace('../', '').lstrip('/')}.png"
            if self._out:
                labels = sample.pred_sem_seg.data[0].long().cpu().numpy() + shift
                palette = [[0, 0, 0], *self._palette] if shift else self._palette
                save_picture(colour_labels(labels, palette), self._out / file)
            if self._show_dir:
                (self._show_dir / file).parent.mkdir(parents=True, exist_ok=True)
                settings = dict(out_file=str(self._show_dir / file), with_labels=False)
                runner.visualizer.add_datasample(
                    name, self._image(name, sample), sample, **settings
                )


def _label(network: Any, images: Sequence[Tensor], samples: Sequence[Any]) -> Any:
    """One image's sample with its prediction, from each of its augmented views."""
    flips = [sample.get("flip_direction") if sample.get("flip") else None for sample in samples]
    prepared, sample = images[0].shape[1:], samples[-1]
    is_plain = flips == [None]
    tilings = choose_tilings(network, prepared, max(prepared)) if is_plain else [None, None]

    def logits_of(rows: slice, columns: slice) -> list[Tensor]:
        parts = [images[0][:, rows, columns]] if is_plain else images
        return [view_logits(network, view) for view in map(View, parts, flips)]

    size = tuple(sample.ori_shape[:2])
    labels = label_image(
        network, logits_of, prepared, size, tilings, has_several_views=len(images) > 1
    )
    sample.pred_sem_seg = PixelData(data=torch.from_numpy(labels)[None].long())
    return sample


class _ScoringLoop:
    """Goes before the class of a validation or test loop."""

    runner: Any
    evaluator: Any

    def run_iter(self, idx: int, data_batch: Any, *rest: Any, **settings: Any) -> Any:
        # mmseg refuses a test batch of several sizes, and padding would change the scores.
        result = None
        for part in _equal_sized(data_batch):
            if self._is_usual() and self._is_large(part):
                self._run_large(idx, part)
            else:
                result = super().run_iter(idx, part, *rest, **settings)  # type: ignore[misc]
        return result

    def _is_usual(self) -> bool:
        """Not for a model with its own way to predict, nor for a metric that may want logits."""
        network, model = self.runner.run_state.network, self.runner.model
        model = model.module if is_model_wrapper(model) else model
        metrics = getattr(self.evaluator, "metrics", [None])
        return (
            all(getattr(type(network), n, None) is getattr(EncoderDecoder, n) for n in _PREDICTING)
            and (model is network or type(model) is SegTTAModel)
            and all(type(metric) in (IoUMetric, CityscapesMetric) for metric in metrics)
            and type(self).__bases__[1].run_iter in (ValLoop.run_iter, TestLoop.run_iter)  # type: ignore[attr-defined]
        )

    def _views(self, batch: Any, key: str) -> list[Any]:
        return batch[key] if self.runner.cfg.get("tta") else [batch[key]]

    def _is_large(self, batch: Any) -> bool:
        sizes = [sample.get("ori_shape") or [0] for sample in self._views(batch, "data_samples")[0]]
        pixels = max(math.prod(size[:2]) for size in sizes)
        return pixels * self.runner.run_state.network.num_classes > BAND_VALUES

    def _run_large(self, idx: int, batch: Any) -> None:
        """Its images get their labels as in ``predict``, and no ``seg_logits``."""
        stage = "val" if isinstance(self, ValLoop) else "test"
        self.runner.call_hook(f"before_{stage}_iter", batch_idx=idx, data_batch=batch)
        by_image = (
            zip(*self._views(batch, key), strict=True) for key in ("inputs", "data_samples")
        )
        with autocast(enabled=getattr(self, "fp16", False)):
            outputs = list(map(partial(_label, self.runner.run_state.network), *by_image))
        self.evaluator.process(data_samples=outputs, data_batch=batch)
        self.runner.call_hook(
            f"after_{stage}_iter", batch_idx=idx, data_batch=batch, outputs=outputs
        )


def scoring_loop(config: Any, default: type) -> Any:
    """A loop's config, with a subclass of the type that it names."""
    if not isinstance(config, dict):
        return config
    kind = config.get("type", default)
    kind = LOOPS.get(kind) if isinstance(kind, str) else kind
    if not hasattr(kind, "run_iter"):
        return config
    return dict(config, type=type(kind.__name__, (_ScoringLoop, kind), {}))
