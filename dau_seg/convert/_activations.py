"""Collects each conv's inputs and target outputs, at the cost of about two passes for all convs.

A layer is fitted on what the layers before it now give, so it makes up for their errors. Each pass
therefore stops at its conv. The next one skips the modules that had finished by then, and takes
their saved outputs.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from itertools import takewhile
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ._probes import Sample, call_order, run_sample, watching

Saved = dict[str, Any]  # modules' outputs, by name


class _StopForward(Exception):
    pass


class _ReadTensors(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.seen: dict[int, Any] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.seen |= {id(leaf): leaf for leaf in tree_leaves((args, kwargs))}
        return func(*args, **kwargs or {})


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone()  # the next module may change it in place


def _shape_of(tensor: Tensor) -> Tensor:
    return tensor.to("meta")


@contextmanager
def _replacing_forward(model: nn.Module, calls: Mapping[str, Callable[..., Any]]) -> Iterator[None]:
    for name, call in calls.items():
        model.get_submodule(name).forward = call
    try:
        yield
    finally:
        for name in calls:
            del model.get_submodule(name).forward


class Activations:
    """``layers`` stand in for the model's convs of their names, once they have been fitted."""

    def __init__(
        self, model: nn.Module, layers: Mapping[str, Any], order: list[str], batches: list[Sample]
    ) -> None:
        self._model, self._layers, self._order, self._batches = model, layers, order, batches
        modules = dict(model.named_modules())
        self._calls = call_order(model, modules, batches[0])
        hooked = [name for name, module in modules.items() if module._forward_hooks]
        self._skippable = {
            name
            for name, count in Counter(self._calls).items()
            if count == 1 and "forward" not in vars(modules[name]) and name not in layers
            if not any(other.startswith(f"{name}.") for other in hooked)
        }
        # For each batch: of the dense network, and of the one with the fitted layers.
        self._saved: dict[int, tuple[Saved, Saved]] = {}
        self._read_later: dict[str, dict[str, bool]] = {}

    def _outputs_to_save(self, conv: str) -> dict[str, bool]:
        """The outermost modules that finish before the conv, and whether anything reads them."""
        if conv not in self._read_later:
            ended = self._skippable.intersection(takewhile(lambda n: n != conv, self._calls))
            outer = [name for name in ended if not any(name.startswith(f"{n}.") for n in ended)]
            saved = self._run(self._batches[0], {}, dict.fromkeys(outer, True), conv, {})[0]
            returning = {name: lambda *_, own=own, **__: own for name, own in saved.items()}
            with _replacing_forward(self._model, returning), _ReadTensors() as read:
                run_sample(self._model, self._batches[0])
            self._read_later[conv] = {
                name: any(id(leaf) in read.seen for leaf in tree_leaves(own))
                for name, own in saved.items()
            }
        return self._read_later[conv]

    def _run(
        self, batch: Sample, saved: Saved, to_save: dict[str, bool], conv: str, fitted: Any
    ) -> tuple[Saved, list[tuple[Tensor, Tensor]]]:
        kept, calls = {}, []

        def note(name: str, input: Tensor, output: Any) -> None:
            if name == conv:
                calls.append((input.clone(), output.clone()))
                if len(calls) == self._calls.count(conv):
                    raise _StopForward
            else:
                kept[name] = tree_map_only(Tensor, _copy if to_save[name] else _shape_of, output)

        def replay(name: str, *unused: Any, **more: Any) -> Any:
            return tree_map_only(Tensor, _copy, saved[name])

        replaced = fitted | {name: partial(replay, name) for name in saved}
        hooks = watching(self._model, [*to_save, conv], note)
        with _replacing_forward(self._model, replaced), hooks, suppress(_StopForward):
            run_sample(self._model, batch)
        return kept, calls

    def of(self, conv: str) -> Iterator[tuple[Tensor, Tensor]]:
        """For each batch, the input that the conv's layer will get and the dense conv's output."""
        first, to_save = self._order[0], self._outputs_to_save(conv)
        earlier = self._order[: self._order.index(conv)]
        fitted = {name: self._layers[name].forward for name in earlier}
        for index, batch in enumerate(self._batches):
            if index not in self._saved:  # both networks are the same up to the first conv
                saved, calls = self._run(batch, {}, self._outputs_to_save(first), first, {})
                self._saved[index] = saved, saved
            if conv != first:
                dense, targets = self._run(batch, self._saved[index][0], to_save, conv, {})
                swapped, inputs = self._run(batch, self._saved[index][1], to_save, conv, fitted)
                self._saved[index] = dense, swapped
                calls = [(x, y) for (x, _), (_, y) in zip(inputs, targets, strict=True)]
            yield from calls
