"""The comparison as one self-contained page."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from .._entries import evenly
from ..checkpoints import Checkpoint, NeedsConfig, stored_dataset
from ..engine import headline
from ..errors import InputError
from ..inference import Picture, Segmenter
from ..io import VOID_COLOUR, colour_labels, viewable
from ._comparison import Group, build_table, verdicts
from ._curves import draw_curves
from ._displacements import displacement_figure, find_layers, statistics


class _Picture(NamedTuple):
    description: str
    uri: str


class _Predictions(NamedTuple):
    legend: list[tuple[str, Sequence[int]]]  # each class with its colour
    columns: list[str]
    samples: dict[str, list[_Picture]]  # a row under each caption
    worst: dict[str, list[_Picture]]


def _image(picture: Image.Image | Figure, description: str, kind: str = "png") -> _Picture:
    content = io.BytesIO()
    if isinstance(picture, Figure):
        picture.savefig(content, format="png", dpi=100)
    else:
        picture.thumbnail(
            (400, 400), Image.Resampling.NEAREST if kind == "png" else Image.Resampling.BICUBIC
        )
        picture.save(content, kind)
    data = base64.b64encode(content.getvalue()).decode()
    return _Picture(description, f"data:image/{kind};base64,{data}")


def curves_figure(groups: Sequence[Group]) -> Figure:
    figure = Figure((13, 3.6), layout="constrained")
    histories = {group.name: [run.metrics["history"] for run in group.runs] for group in groups}
    draw_curves(figure, histories, headline(groups[0].runs[0].metrics)[0])
    return figure


def _predictions(groups: Sequence[Group], checkpoints: Sequence[Checkpoint]) -> _Predictions:
    metrics = groups[0].runs[0].metrics
    dataset = stored_dataset(checkpoints[0], metrics["data_root"], metrics["split"])
    classes, palette = dataset.metainfo["classes"], dataset.metainfo["palette"]
    segmenters = [Segmenter(checkpoint.path) for checkpoint in checkpoints]
    pairs = {pair.name: pair for pair in dataset.pairs}
    columns = ["image", "truth", *(group.name for group in groups)]

    def row(name: str) -> list[_Picture]:
        image, truth, _ = dataset.reader.read(pairs[name])
        masks = [
            truth,
            *(segmenter.labels(Picture(image, is_photo=True)) for segmenter in segmenters),
        ]
        return [_image(Image.fromarray(viewable(image)), name, "jpeg")] + [
            _image(colour_labels(mask, palette), f"{name}: {column}")
            for column, mask in zip(columns[1:], masks, strict=True)
        ]

    worst = groups[-1].runs[0].metrics.get("worst_images", [])[:5]
    return _Predictions(
        [*zip(classes, palette, strict=True), ("(void)", VOID_COLOUR)],
        columns,
        {name: row(name) for name in evenly(list(pairs), 5)},
        {f"{name}: mIoU {value:.1f}": row(name) for name, value in worst if name in pairs},
    )


def _confusion(group: Group) -> dict[str, list[float]]:
    """For each true class, the per cent that is predicted as each class."""
    matrices = [run.metrics["confusion"] for run in group.runs if "confusion" in run.metrics]
    if not matrices:
        return {}
    counts = np.sum(matrices, 0)
    shares = 100 * counts / counts.sum(1, keepdims=True).clip(min=1)
    return dict(zip(group.runs[0].metrics["per_class_iou"], shares.tolist(), strict=False))


def _displacements(checkpoint: Checkpoint) -> list[_Picture]:
    return [
        _image(displacement_figure(layer, statistics(layer)), f"The offsets of {layer.name}")
        for layer in evenly(find_layers(checkpoint.content, checkpoint.path), 8)
    ]


def render_report(groups: Sequence[Group]) -> tuple[str, list[str]]:
    """The page, and what had to be left out of it."""
    first, predictions = groups[0].runs[0].metrics, None
    omissions, checkpoints, displacements = [], [], {}
    for group in groups:
        try:
            checkpoints.append(Checkpoint.open(group.runs[0].checkpoint, may_be_exported=True))
            displacements[group.name] = _displacements(checkpoints[-1])
        except InputError as error:
            omissions.append(f"The report has no pictures of {group.name}: {error}")
    if "mIoU" in first and not omissions:
        try:
            predictions = _predictions(groups, checkpoints)
        except NeedsConfig as error:
            omissions.append(
                f"The report has no predictions: {error.cause} `dau-seg test` can draw them."
            )
        except InputError as error:
            omissions.append(f"The report has no predictions: {error}")
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("report.html.jinja").render(
        names=[group.name for group in groups],
        verdicts=verdicts(groups),
        images=first["images"],
        split=first["split"],
        table=build_table(groups),
        curves=_image(
            curves_figure(groups), "Losses and scores over the steps, a line for each run"
        ),
        confusions={group.name: _confusion(group) for group in groups},
        predictions=predictions,
        displacements=displacements,
        omissions=omissions,
    )
    return page, omissions
