"""The comparison as one self-contained page."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from .._entries import evenly
from ..engine.runs import headline
from ..engine.weights import Checkpoint, Network, stored_dataset
from ..errors import InputError
from ..inference import segment_image
from ..io import colour_labels, viewable
from ._comparison import Group, build_table, verdicts
from ._displacements import displacement_figure, find_layers, statistics
from ._pictures import literal

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; text-align: right }
tr > :first-child { text-align: left; padding-left: 0 }
tbody { border-top: 1px solid #888 }
tbody th { font-weight: normal }
img { max-width: 100%; display: block }
.strips { display: grid; gap: 4px; text-align: center; overflow-wrap: anywhere }
.strips img { width: 100% }
.strips small { grid-column: 1 / -1; text-align: left }
.confusion td, .confusion thead th { padding: .15rem .4rem; min-width: 1.4rem; text-align: center }
.confusion thead th { vertical-align: bottom; font-weight: normal }
.confusion thead span { writing-mode: vertical-rl; transform: rotate(180deg) }
.swatch { display: inline-block; width: .9em; height: .9em; margin: 0 .3em -.1em 0 }
.legend > span { margin-right: 1em; white-space: nowrap }
"""


def _image(picture: Image.Image | Figure, description: str, kind: str = "png") -> str:
    content = io.BytesIO()
    if isinstance(picture, Figure):
        picture.savefig(content, format="png", dpi=100)
    else:
        picture.thumbnail(
            (400, 400), Image.Resampling.NEAREST if kind == "png" else Image.Resampling.BICUBIC
        )
        picture.save(content, kind)
    data = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/{kind};base64,{data}">'


def _table(groups: Sequence[Group]) -> str:
    table = build_table(groups)
    head = "".join(f"<th>{escape(cell)}</th>" for cell in table.header)
    bodies = (
        "".join(
            f"<tr><th>{escape(label)}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
            for label, *cells in section
        )
        for section in table.sections
    )
    body = "".join(f"<tbody>{rows}</tbody>" for rows in bodies)
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def _curves(groups: Sequence[Group]) -> str:
    figure = Figure((11, 3.8), layout="constrained")
    name = headline(groups[0].runs[0].metrics)[0]
    titles = {"loss": "training loss", "score": f"validation {name}"}
    lines = {}
    for axes, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        axes.set(title=title, xlabel="step")
        axes.grid(alpha=0.3)
        for index, group in enumerate(groups):
            for points in filter(None, (run.metrics["history"].get(key) for run in group.runs)):
                style = dict(color=f"C{index}", linewidth=1, marker="." if key == "score" else "")
                (lines[literal(group.name)],) = axes.plot(*zip(*points, strict=True), **style)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)
    return _image(figure, f"Loss and {name} over the steps, a line for each run")


def _strips(dataset: Any, pairs: Mapping[str, Any], networks: Mapping[str, Network]) -> str:
    """A row for each pair, under its caption."""
    classes, palette = dataset.metainfo["classes"], dataset.metainfo["palette"]
    titles = ["image", "truth", *networks]
    cells = [f"<b>{escape(title)}</b>" for title in titles]
    for caption, pair in pairs.items():
        image, truth, _ = dataset.reader.read(pair)
        masks = [truth, *(segment_image(network, image) for network in networks.values())]
        cells.append(f"<small>{escape(caption)}</small>")
        cells.append(_image(Image.fromarray(viewable(image)), pair.name, "jpeg"))
        for title, mask in zip(titles[1:], masks, strict=True):
            cells.append(_image(colour_labels(mask, palette), f"{pair.name}: {title}"))
    legend = " ".join(
        f'<span><i class="swatch" style="background: rgb{tuple(colour)}"></i>{escape(name)}</span>'
        for name, colour in zip(classes, palette, strict=True)
    )
    columns = f"grid-template-columns: repeat({len(titles)}, 1fr)"
    strips = f'<div class="strips" style="{columns}">{"".join(cells)}</div>'
    return f'<p class="legend">{legend}</p>{strips}'


def _predictions(groups: Sequence[Group], checkpoints: Sequence[Checkpoint]) -> str:
    metrics = groups[0].runs[0].metrics
    dataset = stored_dataset(checkpoints[0], metrics["data_root"], metrics["split"])
    networks = {
        group.name: Network.load(checkpoint).on_best_device()
        for group, checkpoint in zip(groups, checkpoints, strict=True)
    }
    pairs = {pair.name: pair for pair in dataset.pairs}
    some_pairs = {name: pairs[name] for name in evenly(list(pairs), 5)}
    page = f"<h2>Predictions</h2>{_strips(dataset, some_pairs, networks)}"
    listed = groups[-1].runs[0].metrics.get("worst_images", [])[:5]
    if worst := {f"{n}: mean IU {value:.1f}": pairs[n] for n, value in listed if n in pairs}:
        page += (
            f"<h2>Worst images</h2><p>Those on which {escape(groups[-1].name)} scores lowest, over "
            "the classes in their masks. Where a prediction looks right, check the labels.</p>"
            f"{_strips(dataset, worst, networks)}"
        )
    return page


def _confusion(group: Group) -> str:
    matrices = [run.metrics["confusion"] for run in group.runs if "confusion" in run.metrics]
    if not matrices:
        return ""
    counts, names = np.sum(matrices, 0), list(group.runs[0].metrics["per_class_iou"])
    shares = 100 * counts / counts.sum(1, keepdims=True).clip(min=1)
    head = "".join(f"<th><span>{escape(name)}</span></th>" for name in names)

    def cell(share: float, is_right: bool) -> str:
        colour = f"rgb({'70 150 230' if is_right else '235 90 60'} / {share**0.5 / 12:.2f})"
        return f'<td style="background: {colour}">{round(share) or ""}</td>'

    rows = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(cell(s, i == j) for j, s in enumerate(row))}</tr>"
        for i, (name, row) in enumerate(zip(names, shares, strict=False))
    )
    return (
        f"<h2>Confusion: {escape(group.name)}</h2><p>Per cent of each true class (a row) that is "
        'predicted as each class (a column).</p><div class="wide"><table class="confusion"><thead>'
        f"<tr><th></th>{head}</tr></thead><tbody>{rows}</tbody></table></div>"
    )


def _displacements(group: Group, checkpoint: Checkpoint) -> str:
    layers = evenly(find_layers(checkpoint.content, checkpoint.path), 8)
    plots = (
        _image(displacement_figure(m, statistics(m)), f"The offsets of {m.name}") for m in layers
    )
    return f"<h2>Displacements: {escape(group.name)}</h2>{''.join(plots)}" if layers else ""


def render_report(groups: Sequence[Group]) -> tuple[str, list[str]]:
    """The page, and what had to be left out of it."""
    first, others = groups[0].runs[0].metrics, ", ".join(group.name for group in groups[1:])
    title = f"{others} against {groups[0].name}" if others else groups[0].name
    parts = [
        f"<h1>{escape(title)}</h1>",
        *(f"<p>{escape(line)}</p>" for line in verdicts(groups)),
        f"<p>Scores are per cent, on {first['images']} images of the split "
        f"{escape(str(first['split']))}. After ± comes the standard deviation over seeds.</p>",
        _table(groups),
        f"<h2>Training</h2>{_curves(groups)}",
        *map(_confusion, groups),
    ]
    omissions, checkpoints = [], []
    for group in groups:
        try:
            checkpoints.append(
                Checkpoint.open(group.runs[0].folder / group.runs[0].metrics["checkpoint"])
            )
            parts.append(_displacements(group, checkpoints[-1]))
        except InputError as error:
            omissions.append(f"The report has no pictures of {group.name}: {error}")
    if "mIoU" in first and not omissions:
        try:
            parts.insert(-len(groups), _predictions(groups, checkpoints))
        except InputError as error:
            omissions.append(f"The report has no predictions: {error}")
    parts += [f"<p>{escape(line)}</p>" for line in omissions]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>dau-seg comparison</title><style>{_STYLE}</style>"
    body = "\n".join(parts)
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n',
        omissions,
    )
