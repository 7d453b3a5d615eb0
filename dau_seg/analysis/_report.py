"""The comparison as one self-contained page."""

import base64
import io
from collections.abc import Sequence
from html import escape

from matplotlib.figure import Figure
from PIL import Image

from ..datasets._masks import colour_labels
from ..engine._checkpoint import Checkpoint
from ..engine._metrics import headline
from ..engine._network import Network
from ..engine._stored_config import stored_dataset
from ..errors import InputError
from ._comparison import Group, build_table, verdicts
from ._displacements import displacement_figure, find_layers, statistics
from ._pictures import evenly, literal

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


def _strips(groups: Sequence[Group], checkpoints: Sequence[Checkpoint]) -> str:
    metrics = groups[0].runs[0].metrics
    dataset = stored_dataset(checkpoints[0], metrics["data_root"], metrics["split"])
    networks = [Network.load(checkpoint).on_best_device() for checkpoint in checkpoints]
    classes, palette = dataset.metainfo["classes"], dataset.metainfo["palette"]
    titles = ["image", "truth", *(group.name for group in groups)]
    cells = [f"<b>{escape(title)}</b>" for title in titles]
    for pair in evenly(dataset.pairs, 5):
        image, truth, _ = dataset.reader.read_sample(pair.image, pair.mask)
        masks = [truth, *(network.segment(image) for network in networks)]
        cells.append(_image(Image.fromarray(image), pair.name, "jpeg"))
        for title, mask in zip(titles[1:], masks, strict=True):
            cells.append(_image(colour_labels(mask, palette), f"{pair.name}: {title}"))
    legend = " ".join(
        f'<span><i class="swatch" style="background: rgb{tuple(colour)}"></i>{escape(name)}</span>'
        for name, colour in zip(classes, palette, strict=True)
    )
    columns = f"grid-template-columns: repeat({len(titles)}, 1fr)"
    strips = f'<div class="strips" style="{columns}">{"".join(cells)}</div>'
    return f'<p class="legend">{legend}</p>{strips}'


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
            parts.insert(-len(groups), f"<h2>Predictions</h2>{_strips(groups, checkpoints)}")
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
