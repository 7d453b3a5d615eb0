"""What is added around the config's own validation and test loops and metrics."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmengine.dist import broadcast, broadcast_object_list, collect_results
from mmengine.evaluator import Evaluator
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmengine.structures import BaseDataElement

from ..._console import Progress, say, score, warn
from ...io import VOID, Classes, ImageReader, colour_labels, save_picture, viewable
from ._metrics import headline, merged_scores, scalars, scores_from_counts
from ._state import RunState


def _equal_sized(batch: Any) -> Iterator[Any]:
    images = batch.get("inputs") if isinstance(batch, dict) else None
    if isinstance(images, list) and len({getattr(image, "shape", 0) for image in images}) > 1:
        yield from ({key: batch[key][i : i + 1] for key in batch} for i in range(len(images)))
    else:
        yield batch


def split_mixed_batches(loop: Any) -> None:
    """mmseg refuses a test batch of several sizes, and padding would change the scores."""
    if (run_iter := getattr(loop, "run_iter", None)) is None:
        return

    def run_parts(index: int, data_batch: Any, *rest: Any, **settings: Any) -> Any:
        return [run_iter(index, part, *rest, **settings) for part in _equal_sized(data_batch)][-1]

    loop.run_iter = run_parts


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


class ScoreHook(Hook):
    """Counts each image's confusion, since mmseg's metric rounds and reports only means."""

    priority = "HIGHEST"

    def __init__(self, state: RunState) -> None:
        self._state = state

    def _begin(self, loop: Any) -> None:
        self._loop, self._results, self._batch = loop, list[Any](), -1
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
        count, labelled = len(self._classes), truth != self._void
        guess, truth = (np.minimum(labels[labelled] % 2**32, count) for labels in (guess, truth))
        cells = np.bincount(truth * (count + 1) + guess)
        if (truth == count).any() and not self._has_warned:
            self._has_warned = True
            warn(f"{name}: its mask has labels above {count - 1}. As in mmseg, no class has them.")
        self._results.append((name, np.flatnonzero(cells), cells[cells > 0]))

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
        if batch_idx != self._batch:
            self._batch = batch_idx
            self._progress.advance()

    def _end(self, metrics: Mapping[str, Any]) -> dict[str, Any]:
        self._progress.clear()
        size = len(self._loop.dataloader.dataset)
        # "gpu" means gathering through the process group, on gloo too, and not through files.
        results = collect_results(self._results, size, "gpu")
        counted = [scores_from_counts(results, self._classes) if results else {}]
        broadcast_object_list(counted)
        self._state.record.scores = merged_scores(counted[0], metrics, size)
        return self._state.record.scores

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
        record.history["score"].append([runner.iter, value])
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
