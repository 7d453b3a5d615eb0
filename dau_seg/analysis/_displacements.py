"""Where a network's units ended up (section 5.1 of the paper)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from torch import Tensor

from ..errors import InputError
from ..ops import blur_taps, scale_offset
from ._pictures import literal

ANALYSIS_FORMAT = 1
SHARES = (100, 90, 75)
_BINS = 48
_COLUMNS = 4
_START_POINTS = 400


@dataclass
class Layer:
    name: str
    weight: np.ndarray  # [F, C/groups, K]
    offset: np.ndarray
    start: np.ndarray | None  # the offsets before training, if known
    sigma: float
    replaced_reach: float | None = None  # of the dense kernel's outer taps
    reach_history: Sequence[Sequence[float]] = ()  # [step, median, 90th percentile] points

    @cached_property
    def reach(self) -> float:
        """The plots' radius, which a few stray units must not decide."""
        most, nearly_all = np.quantile(np.abs(self.offset), [0.9, 0.999])
        return max(1, math.ceil(2.1 * min(nearly_all, 2 * most)) / 2)


def unit_weights(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The weights of the DAU layers in any state dict, by layer name."""
    return {
        key.removesuffix("weight").removesuffix("."): weight
        for key, weight in state.items()
        if key.endswith("weight") and weight.dim() == 3
        if getattr(state.get(key.removesuffix("weight") + "offset"), "shape", ())[1:]
        == (*weight.shape[1:], 2)
    }


def find_layers(content: Mapping[str, Any], source: object) -> list[Layer]:
    """The DAU layers of a checkpoint's content."""
    state, starts, layers = content["state_dict"], content.get("initial_offsets", {}), []
    for name, weight in unit_weights(state).items():
        offset, settings = (
            state[f"{name}.offset".lstrip(".")],
            content["meta"].get("convs", {}).get(name, {}),
        )
        if (gain := state.get(f"{name}.offset_gain".lstrip("."))) is not None:
            offset = scale_offset(offset, gain)
        if not (weight.isfinite().all() and offset.isfinite().all()):
            raise InputError(f"{source}: {name} is not finite. Use an earlier checkpoint.")
        if limit := settings.get("max_offset"):
            offset = offset.clamp(-limit, limit)
        # A shared offset counts once for each filter that reads it.
        copies = len(weight) // len(offset)
        start = starts[name].float().numpy().repeat(copies, 0) if name in starts else None
        arrays = weight.float().numpy(), offset.float().numpy().repeat(copies, 0), start
        kernel = zip(settings.get("kernel_size", ()), settings.get("dilation", ()), strict=True)
        replaced = max(((side - 1) * dilation / 2 for side, dilation in kernel), default=None)
        history = content["meta"].get("reach", {}).get(name, [])
        layers.append(
            Layer(name or "layer", *arrays, settings.get("sigma", 0.5), replaced, history)
        )
    return layers


def statistics(layer: Layer) -> dict[str, Any]:
    """Histograms of the share of |weight|, for the strongest 100, 90 and 75 % of the units."""
    # Pruned units would fill the weakest quarter, and make the three shares look alike.
    alive = layer.weight != 0 if layer.weight.any() else np.ones(layer.weight.shape, bool)
    strength, offset = np.abs(layer.weight[alive]).astype(float), layer.offset[alive]
    distance, order = np.linalg.norm(offset, axis=1), np.argsort(-strength)
    total = strength.sum() or 1
    plane = np.linspace(-layer.reach, layer.reach, _BINS + 1)
    radial = np.linspace(0, layer.reach * math.sqrt(2), _BINS + 1)
    result: dict[str, Any] = {
        "units": len(strength),
        "mean_distance": float(distance @ strength / total),
        "distance_edges": radial.tolist(),
        "plane_edges": plane.tolist(),
        "strongest": {},
        "moved": None,
        "reach": layer.reach_history,
        "replaced_reach": layer.replaced_reach,
    }
    for share in SHARES:
        kept = order[: math.ceil(len(order) * share / 100)]
        weights = strength[kept] / total
        # Units beyond the last bin are counted in it.
        by_distance = np.histogram(distance[kept].clip(max=radial[-1]), radial, weights=weights)[0]
        points = offset[kept].astype(float).clip(plane[0], plane[-1])
        by_place = np.histogramdd(points, (plane, plane), weights=weights)[0]
        result["strongest"][str(share)] = {
            "units": len(kept),
            "distance": by_distance.round(8).tolist(),
            "plane": by_place.round(8).tolist(),
        }
    if layer.start is not None:
        moved = np.linalg.norm(offset - layer.start[alive], axis=1).astype(float)
        counts, edges = np.histogram(moved, _BINS, (0, max(moved.max(), 1e-3)))
        result["moved"] = {
            "mean": float(moved.mean()),
            "median": float(np.median(moved)),
            "max": float(moved.max()),
            "edges": edges.tolist(),
            "units": counts.tolist(),
        }
    return result


def _mark_start(axes: Axes, start: np.ndarray) -> None:
    """Mark some of the starting points themselves, since they may lie in any pattern."""
    points = start.reshape(-1, 2)
    picked = np.random.default_rng(0).choice(len(points), min(len(points), _START_POINTS), False)
    dy, dx = np.unique(points[picked], axis=0).T
    axes.plot(dx, dy, ".", color="red", markersize=6 if len(dx) <= 64 else 1.2)


def displacement_figure(layer: Layer, numbers: Mapping[str, Any]) -> Figure:
    figure = Figure((15, 3.3), layout="constrained")
    figure.suptitle(literal(f"{layer.name}: {numbers['units']:,} units"))
    radial, *planes, moves = figure.subplots(1, 5)
    reach, groups = layer.reach, numbers["strongest"]
    norm = PowerNorm(0.7, 0, np.max(groups["100"]["plane"]) or 1)
    for (share, group), axes in zip(groups.items(), planes, strict=True):
        radial.stairs(group["distance"], numbers["distance_edges"], label=f"{share} %")
        axes.imshow(group["plane"], "Blues", norm, extent=(-reach, reach, reach, -reach))
        marked = "" if layer.start is None else " (red: start)"
        axes.set(title=f"strongest {share} %{marked}", xlabel="dx, px", ylabel="dy, px")
        if layer.start is not None:
            _mark_start(axes, layer.start)
    radial.set(title="distance to the centre", xlabel="px", ylabel="share of |weight|")
    radial.legend(frameon=False, fontsize=8)
    if moved := numbers["moved"]:
        moves.stairs(moved["units"], moved["edges"], fill=True)
        moves.set(title=f"moved (mean {moved['mean']:.2g} px)", xlabel="px", ylabel="units")
    else:
        moves.set_title("the file has no starting offsets")
        moves.axis("off")
    return figure


def filter_figure(layer: Layer, rows: int = 8, columns: int = 16) -> Figure:
    """Some filters as the dense kernels that they stand for."""
    weight, offset = layer.weight[:rows, :columns], layer.offset[:rows, :columns]
    # One colour scale for each output channel, so that its weak inputs look weak.
    layout = "a row and a scale for each output channel"
    one_channel: tuple[int, ...] = (1, 2, 3)
    if weight.shape[1] == 1 and len(layer.weight) >= 2 * columns:
        count = min(rows, len(layer.weight) // columns) * columns
        weight = layer.weight[:count].reshape(-1, columns, weight.shape[2])
        offset = layer.offset[:count].reshape(*weight.shape, 2)
        layout, one_channel = "a cell and a scale for each channel", (1, 3)
    taps = np.array(blur_taps(layer.sigma))
    pixels = np.arange(-math.ceil(layer.reach) - 1, math.ceil(layer.reach) + 2)
    around = pixels[:, None] + np.arange(len(taps)) - len(taps) // 2
    profiles = np.maximum(0, 1 - np.abs(offset[..., None, None] - around)) @ taps
    kernels = np.einsum("fck,fcky,fckx->fycx", weight, profiles[..., 0, :], profiles[..., 1, :])
    kernels /= np.abs(kernels).max(one_channel, keepdims=True) + 1e-30
    framed = np.pad(kernels, ((0, 0), (0, 1), (0, 0), (0, 1)), constant_values=np.nan)
    sheet = framed.reshape(len(framed) * (len(pixels) + 1), -1)[:-1, :-1]
    figure = Figure((max(7, 0.8 * weight.shape[1]), 0.8 * len(weight) + 0.7), layout="constrained")
    axes = figure.subplots()
    axes.imshow(sheet, "RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    title = f"{layer.name}\n{len(pixels)}x{len(pixels)} px, {layout}; red is positive"
    axes.set(title=literal(title), xticks=[], yticks=[], facecolor="0.6")
    return figure


def reach_figure(layers: Sequence[Layer]) -> Figure:
    """A panel for each layer, which must have a ``reach_history``."""
    columns, rows = min(_COLUMNS, len(layers)), -(-len(layers) // _COLUMNS)
    figure = Figure((max(6.5, 3.6 * columns), 2.4 * rows + 0.7), layout="constrained")
    for index, layer in enumerate(layers, 1):
        axes = figure.add_subplot(rows, columns, index)
        steps, median, far = zip(*layer.reach_history, strict=True)
        axes.plot(steps, median, color="C0", label="median unit")
        axes.plot(steps, far, color="C0", alpha=0.45, label="90th percentile")
        if layer.replaced_reach is not None:
            axes.axhline(layer.replaced_reach, color="C3", ls="--", label="the dilation replaced")
        axes.set_title(literal(layer.name), fontsize=9)
        axes.set(
            xlabel="step",
            ylabel="offset from the centre, cells",
            ylim=(0, 1.1 * max(*far, layer.replaced_reach or 0, 1)),
        )
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    return figure
