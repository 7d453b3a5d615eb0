"""Running any model on calibration data, and looking inside it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import is_dataclass
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.flop_counter import FlopCounterMode

Sample = Any  # a batch of images, or the arguments of a call as a tuple or a dict
_BATCH_VALUES = 8 * 3 * 224 * 224


def values_in(sample: Sample) -> int:
    leaves = tree_leaves(dict(sample) if isinstance(sample, Mapping) else sample)
    return sum(leaf.numel() for leaf in leaves if isinstance(leaf, Tensor))


def batched(samples: list[Sample]) -> list[Sample]:
    """Neighbouring images of one size, joined into small batches."""
    batches = []
    for shape, group in groupby(samples, lambda sample: getattr(sample, "shape", ())):
        alike = list(group)
        step = max(1, min(8, _BATCH_VALUES // alike[0].numel())) if len(shape) == 4 else 1
        parts = [alike[start : start + step] for start in range(0, len(alike), step)]
        batches += [torch.cat(part) if len(part) > 1 else part[0] for part in parts]
    return batches


@contextmanager
def in_eval_mode(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    for module in modes:  # past any `train` of a module's own, which may freeze parameters
        module.training = False
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def _leaves(value: Any) -> Iterator[Tensor]:
    if is_dataclass(value) and not isinstance(value, Mapping):
        value = vars(value)
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Tensor) and value.is_floating_point():
        yield value
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from () if "loss" in str(key).lower() else _leaves(item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)


def run_sample(model: nn.Module, sample: Sample, call: Any = None) -> list[Tensor]:
    """The model's outputs, however it nests them. Losses are left out, by name or as scalars."""
    device, model = next(model.parameters()).device, call or model
    sample = dict(sample) if isinstance(sample, Mapping) else sample
    sample = tree_map_only(Tensor, lambda tensor: tensor.to(device), sample)
    arguments = sample if isinstance(sample, tuple) else (sample,)
    outputs = _leaves(model(**sample) if isinstance(sample, Mapping) else model(*arguments))
    return [output for output in outputs if output.dim()]


@contextmanager
def watching(
    model: nn.Module, names: Iterable[str], look: Callable[[str, Any, Any], Any]
) -> Iterator[None]:
    """Call ``look(name, input, output)`` whenever one of the modules has run, before its hooks."""
    with ExitStack() as stack:
        for name in names:

            def hook(module: Any, inputs: Any, output: Any, name: str = name) -> Any:
                return look(name, inputs[0] if inputs else None, output)

            stack.enter_context(model.get_submodule(name).register_forward_hook(hook, prepend=True))
        yield


@torch.no_grad()
def call_order(model: nn.Module, names: Iterable[str], sample: Sample) -> list[str]:
    """In which the modules finish, with an entry for each call."""
    order: list[str] = []
    with in_eval_mode(model), watching(model, names, lambda name, *_: order.append(name)):
        run_sample(model, sample)
    return order


@torch.no_grad()
def count_multiply_adds(model: nn.Module, run: Callable[[], Any]) -> int:
    learning = [parameter for parameter in model.parameters() if parameter.requires_grad]
    model.requires_grad_(False)  # the counter would hook the gradients of those that are inputs
    try:
        with FlopCounterMode(display=False) as counter:
            run()
    finally:
        for parameter in learning:
            parameter.requires_grad_()
    return max(1, counter.get_total_flops() // 2)


def spread(values: Tensor) -> Tensor:
    """The variance of a map within its channels, or of anything else as a whole."""
    values = values.float()
    is_map = values.dim() == 4 and values[:, 0].numel() > 1
    mean = values.mean((0, 2, 3), keepdim=True) if is_map else values.mean()
    variance = F.mse_loss(values, mean.expand_as(values))  # Tensor.var takes five times as long
    return variance + 1e-6 * (variance + mean.square().mean()) + 1e-20


def sensitivities(model: nn.Module, names: list[str], samples: list[Sample]) -> dict[str, Tensor]:
    """For each filter, the outputs' relative squared error for each unit of its own."""
    generator, totals = torch.Generator().manual_seed(0), dict[str, Tensor]()
    taps: list[tuple[str, Tensor]] = []

    def tap(name: str, input: Tensor, output: Tensor) -> Tensor:
        taps.append((name, torch.zeros_like(output, requires_grad=True)))
        return output + taps[-1][1]

    for sample in samples:
        taps.clear()
        with torch.enable_grad(), watching(model, names, tap):
            outputs = [output for output in run_sample(model, sample) if output.requires_grad]
            # The gradient of a random projection has the squared size of the whole Jacobian.
            projections = [
                (o * torch.randn(o.shape, generator=generator).to(o)).sum()
                / (o.numel() * spread(o.detach()) * len(outputs) * len(samples)).sqrt()
                for o in outputs
            ]
            if not projections:
                return {}
            zeros = [zero for _, zero in taps]
            grads = torch.autograd.grad(projections, zeros, materialize_grads=True)
        for (name, _), grad in zip(taps, grads, strict=True):
            totals[name] = totals.get(name, 0) + grad.float().square().sum((0, 2, 3))
    return totals
