"""Running any model on calibration data, and looking inside it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils._pytree import tree_map_only

from ._library import multiply_adds
from ._module import DAUConv2d

Sample = Tensor | Mapping[str, Any]  # one image as a batch, or the keyword arguments of a call


def as_samples(calibration: Iterable[Any] | None, device: torch.device) -> list[Sample]:
    samples: list[Sample] = []
    for batch in [calibration] if isinstance(calibration, Tensor) else calibration or ():
        if isinstance(batch, Mapping):
            samples.append(dict(batch))
        else:  # a loader's (images, labels) gives its images
            images = batch if isinstance(batch, Tensor) else batch[0]
            samples += images.split(1) if images.dim() == 4 else [images]
    return tree_map_only(Tensor, lambda tensor: tensor.to(device), samples)


def eval_copy(model: nn.Module) -> nn.Module:
    copy = deepcopy(model)
    copy.eval()  # which returns nothing for mmseg's backbones
    return copy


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


def run_sample(model: Callable[..., Any], sample: Sample) -> list[Tensor]:
    """The model's outputs, however it nests them. Losses are left out, by name or as scalars."""
    arguments = sample if isinstance(sample, tuple) else (sample,)
    outputs = _leaves(model(**sample) if isinstance(sample, Mapping) else model(*arguments))
    return [output for output in outputs if output.dim()]


@contextmanager
def watching(
    model: nn.Module, names: Iterable[str], look: Callable[[str, Tensor, Tensor], Any]
) -> Iterator[None]:
    """Call ``look(name, input, output)`` whenever one of the modules has run."""
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(
                model.get_submodule(name).register_forward_hook(
                    lambda _, inputs, output, name=name: look(name, inputs[0], output)
                )
            )
        yield


class StopForward(Exception):
    """Ends a forward pass once the layers of interest have run."""


def record(model: nn.Module, calls: Sequence[str], sample: Sample, side: int) -> list[Tensor]:
    """The inputs (side 0) or outputs (side 1) of these calls."""
    seen: list[Tensor] = []

    def keep(name: str, *tensors: Tensor) -> None:
        seen.append(tensors[side].clone())
        if len(seen) == len(calls):
            raise StopForward

    with watching(model, set(calls), keep), suppress(StopForward):
        run_sample(model, sample)
    return seen


def call_order(model: nn.Module, names: Iterable[str], sample: Sample) -> list[str]:
    order: list[str] = []
    with watching(model, names, lambda name, *_: order.append(name)):
        run_sample(model, sample)
    return order


def work_of(model: nn.Module, sample: Sample) -> float:
    """The cost of one pass in multiply-adds. Time is budgeted in these, so that results repeat."""
    layers, total = dict(model.named_modules()), 1e6

    def count(name: str, input: Tensor, output: Tensor) -> None:
        nonlocal total
        layer = layers[name]
        if isinstance(layer, DAUConv2d) and output.dim() == 4:
            total += multiply_adds(output.shape, layer.weight.shape, layer.offset.shape)
        else:
            total += output.numel() * layer.weight[0].numel()
        total += 50 * output.numel()  # memory traffic, here and in the steps between layers

    kinds = nn.Conv2d | nn.Linear | DAUConv2d
    with watching(model, [n for n, m in layers.items() if isinstance(m, kinds)], count):
        run_sample(model, sample)
    return total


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
