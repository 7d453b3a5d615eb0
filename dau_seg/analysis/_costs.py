"""Counting and timing one pass of a network, part by part."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode, sdpa_flop_count

WHOLE = ""  # the name of the whole network, as it predicts
_LEAST_ROUNDS = 3


@dataclass(frozen=True)
class Cost:
    parameters: int
    multiply_adds: int
    seconds: float


def _measure(
    model: Any, image: Tensor, names: Collection[str], clock: Callable[[], float]
) -> dict[str, float]:
    """How far ``clock`` advances in each part, and in the whole prediction, over one pass."""
    spent: dict[str, float] = defaultdict(float)

    def add(name: str, sign: int, *unused: Any) -> None:
        spent[name] += sign * clock()

    with ExitStack() as hooks:
        for name in names:  # mmseg calls its heads' `forward` itself, past any hook
            module = model.get_submodule(name)
            module.forward = partial(_between, partial(add, name), module.forward)
            hooks.callback(delattr, module, "forward")
        kept: list[Any] = []
        if hasattr(model, "auxiliary_head"):
            source = model.neck if hasattr(model, "neck") else model.backbone
            hooks.enter_context(source.register_forward_hook(lambda m, i, maps: kept.append(maps)))
        add(WHOLE, -1)
        _predict(model, image)
        add(WHOLE, 1)
        for name in (n for n in names if kept and n.startswith("auxiliary_head")):
            model.get_submodule(name)(kept[0])
    return spent


def _between(add: Callable[[int], None], forward: Any, *args: Any, **kwargs: Any) -> Any:
    add(-1)
    result = forward(*args, **kwargs)
    add(1)
    return result


def _predict(model: Any, image: Tensor) -> None:
    """Up to the logits of the last head, at their own size."""
    heads = getattr(model, "decode_head", None)
    if not isinstance(heads, nn.ModuleList):
        model(image, mode="tensor")
        return
    maps = model.extract_feat(image)
    scores = heads[0](maps)
    for head in heads[1:]:  # a cascade
        scores = head(maps, scores)


def _now(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


@torch.no_grad()
def time_models(
    models: Mapping[str, nn.Module], image: Tensor, names: Collection[str], seconds: float
) -> dict[str, dict[str, float]]:
    """Each model's median seconds by part. They take turns, so that they meet the same load."""
    rounds: dict[str, list[dict[str, float]]] = {key: [] for key in models}
    clock, deadline = partial(_now, image.device), time.perf_counter() + seconds
    while min(map(len, rounds.values())) <= _LEAST_ROUNDS or time.perf_counter() < deadline:
        for key, model in models.items():
            rounds[key].append(_measure(model, image, names, clock))
    return {
        key: {name: statistics.median(r[name] for r in timings[1:]) for name in timings[0]}
        for key, timings in rounds.items()
    }


def in_format(model: nn.Module, image: Tensor, layout: torch.memory_format) -> Tensor:
    for module in model.modules():
        if isinstance(module, nn.Conv2d):
            module.to(memory_format=layout)  # type: ignore[call-overload]
    return image.contiguous(memory_format=layout)


def faster_format(model: nn.Module, image: Tensor) -> torch.memory_format:
    def seconds(layout: torch.memory_format) -> float:
        try:
            return time_models({"": model}, in_format(model, image, layout), (), 0)[""][WHOLE]
        except RuntimeError:  # a `view` that needs the usual format
            if layout == torch.contiguous_format:
                raise
            return float("inf")

    return min(torch.contiguous_format, torch.channels_last, key=seconds)


def seconds_of(models: Sequence[nn.Module], image: Tensor) -> list[float]:
    """Each model's time for the image, in the memory format in which the first is faster."""
    layout = faster_format(models[0].to(image.device).eval(), image)
    for model in models:
        arranged = in_format(model.to(image.device).eval(), image, layout)
    times = time_models({str(i): model for i, model in enumerate(models)}, arranged, (), 0.5)
    return [by_part[WHOLE] for by_part in times.values()]


def _attention_flops(query: Any, key: Any, value: Any, *rest: Any, **settings: Any) -> int:
    """torch has this formula for a GPU's fused attention only."""
    return sdpa_flop_count(query, key, value)


@torch.no_grad()
def count_costs(model: nn.Module, image: Tensor, seconds: Mapping[str, float]) -> dict[str, Cost]:
    # Frozen, since the counter would hook the gradients of parameters that it sees as inputs.
    attention = {torch.ops.aten._scaled_dot_product_flash_attention_for_cpu: _attention_flops}
    with FlopCounterMode(display=False, custom_mapping=attention) as counter:
        names = [name for name in seconds if name != WHOLE]
        flops = _measure(model.requires_grad_(False), image, names, counter.get_total_flops)

    def parameters(name: str) -> int:
        named = model.get_submodule(name).named_parameters()
        return sum(p.numel() for key, p in named if name or not key.startswith("auxiliary_head"))

    return {name: Cost(parameters(name), int(flops[name]) // 2, seconds[name]) for name in seconds}
