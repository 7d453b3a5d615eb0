"""A config's own DataLoader, able to resume where a checkpoint left it."""

import signal
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from inspect import signature
from itertools import islice
from typing import Any
from weakref import WeakSet

import torch
from mmengine.structures import BaseDataElement
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from .._random import get_generators, set_generators
from ..checkpoints import plain

State = dict[str, Any]


class _StartWorker:
    def __init__(self, given: Callable[[int], None] | None) -> None:
        self.given, self.generators = given, dict[int, State]()

    def __call__(self, worker: int) -> None:
        # A worker that died of Ctrl-C would crash the step that the parent is finishing.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        if self.given:
            self.given(worker)
        if worker in self.generators:
            set_generators(self.generators[worker])


def _converted(value: Any, change: Callable[[Any], Any], kind: type) -> Any:
    if isinstance(value, dict):
        return {key: _converted(item, change, kind) for key, item in value.items()}
    if isinstance(value, list):
        return [_converted(item, change, kind) for item in value]
    return change(value) if isinstance(value, kind) else value


def _pinned(value: Any) -> Any:
    if isinstance(value, BaseDataElement):
        value.set_data({key: _pinned(item) for key, item in value.items()})
    return value.pin_memory() if isinstance(value, torch.Tensor) else value


@dataclass
class _WorkerBatch:
    batch: Any
    worker: int
    generators: State

    def pin_memory(self) -> "_WorkerBatch":
        """The loader's thread calls it. By itself that would pass over the labels."""
        return replace(self, batch=_converted(self.batch, _pinned, object))


class _CollateWithGenerators:
    """Sends a worker's random state along with each batch, as the worker is ahead of the step."""

    def __init__(self, collate: Callable[[Any], Any]) -> None:
        self.collate = collate

    def __call__(self, samples: Any) -> Any:
        worker = get_worker_info()
        if worker is None:
            return self.collate(samples)
        batch = self.collate(samples) if len(samples) else None
        # As arrays, since each tensor would take a file of shared memory.
        generators = _converted(get_generators(), torch.Tensor.numpy, torch.Tensor)
        return _WorkerBatch(batch, worker.id, generators)


class _Resumed:
    """The batches' indices, less those that are done."""

    def __init__(self, batches: Iterable[Any], done: int, padding: int, then: State) -> None:
        self._batches, self._done, self._padding, self._then = batches, done, padding, then

    def __iter__(self) -> Iterator[Any]:
        # A generator, as torch makes an iterator that it never reads.
        batches, done, padding, then = iter(self._batches), self._done, self._padding, self._then
        self._done, self._padding, self._then = 0, 0, {}
        for _ in islice(batches, done):
            pass
        if then:
            set_generators(then)
        yield from [[]] * padding  # so that each worker gets the batches that it would have got
        yield from batches


class InterruptibleLoader(DataLoader):
    """Its workers leave signals to their parent, and so must be asked to leave."""

    def __init__(self, loader: DataLoader) -> None:
        """With all the settings of ``loader``."""
        names = signature(DataLoader.__init__).parameters.keys() - {"self", "shuffle"}
        has_own_batches = loader.batch_size is None and loader.batch_sampler is not None
        names -= {"batch_size", "sampler", "drop_last"} if has_own_batches else {"batch_sampler"}
        names -= {"sampler"} if isinstance(loader.dataset, IterableDataset) else set()
        super().__init__(**{name: getattr(loader, name) for name in names})
        self.worker_init_fn, self.iterators = _StartWorker(loader.worker_init_fn), WeakSet[Any]()

    def __iter__(self) -> Any:
        iterator = super().__iter__()
        self.iterators.add(iterator)
        return iterator

    def stop_workers(self) -> None:
        for iterator in list(self.iterators):
            getattr(iterator, "_shutdown_workers", lambda: None)()


class ResumableLoader(InterruptibleLoader):
    """Knows its place, and the random state behind it. A resume reads no sample twice."""

    worker_init_fn: Any
    passes = done = 0
    _pending: State | None = None
    _resumed: _Resumed | None = None

    def __init__(self, loader: DataLoader) -> None:
        super().__init__(loader)
        self.collate_fn = _CollateWithGenerators(loader.collate_fn)
        self._at_start, self._workers = dict[str, Any](), dict[int, State]()

    @property
    def _index_sampler(self) -> Any:
        return self._resumed or super()._index_sampler

    def state_dict(self) -> State:
        workers = _converted(self._workers, torch.from_numpy, type(torch.empty(0).numpy()))
        place = dict(passes=self.passes, done=self.done, at_start=self._at_start)
        return plain(place | dict(workers=workers, num_workers=self.num_workers))

    def rewind(self) -> None:
        """Upstream mmengine's loop starts workers when it is built, and they read ahead."""
        self.stop_workers()
        sampler: Any = getattr(self.batch_sampler, "sampler", self.sampler)
        if hasattr(sampler, "_indices_of_rank"):  # an InfiniteSampler goes on from where it was
            sampler.indices, sampler._start = sampler._indices_of_rank(), 0

    def resume(self, state: State, *, in_pass: bool) -> None:
        """``in_pass``: the next pass is the rest of the one that was saved."""
        self.passes, self._pending = state["passes"] - in_pass, dict(state, in_pass=in_pass)
        self.done, self._at_start, self._iterator = state["done"], state["at_start"], None
        keeps_workers = in_pass or self.persistent_workers
        if keeps_workers and state["num_workers"] == self.num_workers:
            self._workers = dict(state["workers"])

    def __iter__(self) -> Any:
        pending, self._pending, done, padding = self._pending, None, 0, 0
        if pending and pending["in_pass"]:
            done = pending["done"]
            padding = done % self.num_workers if self.num_workers else 0
        if pending and (done or self.persistent_workers):
            # Starting workers draws a random number, which the unbroken run drew long ago.
            self._resumed = _Resumed(super()._index_sampler, done, padding, get_generators())
        if done:
            set_generators(self._at_start or get_generators())
        self._workers = self._workers if pending or self.persistent_workers else {}
        self.worker_init_fn.generators = dict(self._workers)
        self.passes, self.done, self._at_start = self.passes + 1, done, get_generators()
        iterator, self._resumed = super().__iter__(), None
        return self._counted(iterator, padding)

    def _counted(self, iterator: Iterator[Any], padding: int) -> Iterator[Any]:
        for batch in islice(iterator, padding, None):
            if self.num_workers:
                self._workers[batch.worker], batch = batch.generators, batch.batch
            self.done += 1
            yield batch


class ResumedIterator:
    """Replaces the loop's iterator on a resume, so that finished batches are not loaded again."""

    def __init__(self, loop: Any, loader: ResumableLoader) -> None:
        self._kind, self._loader = type(loop.dataloader_iterator), loader
        self._to_skip, self._iterator = loop.iter, None

    def skip_iter(self, count: int) -> None:
        self._to_skip = 0

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        if self._to_skip:  # upstream mmengine skips by reading
            self._to_skip -= 1
            return None
        if self._iterator is None:
            passes, loader = self._loader.passes, self._loader
            sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
            if passes and hasattr(sampler, "set_epoch"):
                sampler.set_epoch(passes)
            self._iterator = self._kind(loader)
            self._iterator._epoch = passes
        return next(self._iterator)
