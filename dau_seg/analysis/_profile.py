"""What each part of a network costs, dense and with its convs swapped."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode, sdpa_flop_count

from ..convert import Choice, dense_conv, replace_module, swap, swappable_convs
from ..models import choose_for, chosen_entries, run_on_image
from ..ops import dau_layers, is_stem

WHOLE = ""  # the name of the whole network, as it predicts
_MIN_ROUNDS = 3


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
        run_on_image(model, image)
        add(WHOLE, 1)
        for name in (n for n in names if kept and n.startswith("auxiliary_head")):
            model.get_submodule(name)(kept[0])
    return spent


def _between(add: Callable[[int], None], forward: Any, *args: Any, **kwargs: Any) -> Any:
    add(-1)
    result = forward(*args, **kwargs)
    add(1)
    return result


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
    while min(map(len, rounds.values())) <= _MIN_ROUNDS or time.perf_counter() < deadline:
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


@dataclass(frozen=True)
class Part:
    name: str
    dense: Cost
    swapped: Cost | None  # None if it has no conv to swap
    is_pretrained: bool = False
    is_swapped: bool = False  # by the config already
    is_auxiliary: bool = False


def _without_stem(module: nn.Module) -> list[str]:
    return [n for n, c in swappable_convs(module).items() if not is_stem(c.in_channels, c.groups)]


def part_names(model: nn.Module) -> list[str]:
    """The model's children, and the stages of its backbone."""

    def children(name: str, module: nn.Module) -> list[str]:
        if name != "backbone" and not isinstance(module, nn.ModuleList):
            return [name]
        return [
            n for key, child in module.named_children() for n in children(f"{name}.{key}", child)
        ]

    names = []
    for name, child in model.named_children():
        inner = [n for n in children(name, child) if n != name]
        stages = [n for n in inner if _has_spatial_convs(model.get_submodule(n))]
        names += [name, *stages] if name == "backbone" else inner or [name]
    return [name for name in names if any(True for _ in model.get_submodule(name).parameters())]


def _has_spatial_convs(module: nn.Module) -> bool:
    return bool(_without_stem(module) or dau_layers(module))


def _dense_copy(model: nn.Module) -> nn.Module:
    variant = deepcopy(model)
    for layer in dau_layers(variant).values():
        replace_module(variant, layer, dense_conv(layer))
    return variant


def swapped_copy(model: nn.Module, parts: Collection[str]) -> nn.Module:
    variant = deepcopy(model)
    return (
        swap(variant, list(parts), type="AutoDAU", dense_stem=True, keep_weights=False)
        if parts
        else variant
    )


@dataclass(frozen=True)
class Profile:
    parts: list[Part]
    choices: list[Choice]  # of dau_swap="auto"
    dense: Cost  # of the whole network
    advised: Cost  # the same, as the config has it and with the choices made
    time_ratio: float  # of that to the network as the config has it
    is_channels_last: bool


def profile(
    model: nn.Module, image: Tensor, pretrained: Collection[str], seconds: float
) -> Profile:
    """``pretrained`` names the modules that start from trained weights."""
    names, device = part_names(model), image.device
    leaves = [name for name in names if not any(other.startswith(f"{name}.") for other in names)]
    modules = {name: model.get_submodule(name) for name in names}
    free = [n for n in leaves if _without_stem(modules[n]) and not dau_layers(modules[n])]
    variants = dict(dense=_dense_copy(model), swapped=swapped_copy(model, free))
    layout = faster_format(variants["dense"].to(device).eval(), image)

    def measured(variants: dict[str, nn.Module], names: list[str]) -> list[dict[str, Cost]]:
        for variant in variants.values():
            arranged = in_format(variant.to(device).eval(), image, layout)
        times = time_models(variants, arranged, names, seconds / 2)
        return [count_costs(variant, arranged, times[key]) for key, variant in variants.items()]

    dense, swapped = measured(variants, names)
    parts = [
        Part(
            name,
            dense[name],
            swapped[name] if dau_layers(variants["swapped"].get_submodule(name)) else None,
            any(f"{name}.".startswith(f"{owner}.") or not owner for owner in pretrained),
            bool(dau_layers(modules[name])),
            name.startswith("auxiliary_head"),
        )
        for name in names
        if name in dense  # the others did not run
    ]
    choices, advised = choose_for(model), deepcopy(model)
    for entry in chosen_entries(choices):
        swap(advised, keep_weights=False, **entry)
    configured = dict(configured=deepcopy(model)) if dau_layers(model) else {}
    whole = [costs[WHOLE] for costs in measured(dict(variants, swapped=advised) | configured, [])]
    ratio = whole[1].seconds / whole[2 if configured else 0].seconds
    return Profile(parts, choices, whole[0], whole[1], ratio, layout == torch.channels_last)
