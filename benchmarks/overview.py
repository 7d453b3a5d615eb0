"""The README's tables and its picture, which set each network's score beside its time."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import mean
from typing import Any, NamedTuple

import paper
import scores
import teacher
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from tables import DOCS, markdown, read_timing

PICTURE = DOCS / "images" / "score_and_time.png"
PANELS = {"CamVid": "367", "VOC": "207", "VOC and SBD": "1,824"}  # and their training images
NAMES = dict(
    dinov2="DINOv2",
    mobilenetv2="MobileNetV2",
    resnet18="ResNet-18",
    unet="U-Net",
    alexnet="AlexNet",
)
# Names stand below their pair, but for the one in each panel that would meet a neighbour there.
NAMED_ABOVE = {"CamVid": "mobilenetv2", "VOC": "resnet18", "VOC and SBD": "resnet18"}
MARKS: dict[str, Any] = {  # by the ending of a config's name
    "dilated": dict(marker="s", color="0.45", label="dense twin (*_dilated)"),
    "dau": dict(marker="o", color="C3", label="*_dau"),
    "dau_auto": dict(marker="^", color="C1", label="*_dau_auto"),
    "dau_shared": dict(marker="D", color="C0", label="*_dau_shared"),
}
USES = {
    "dinov2": "Colour photos and few labels, or as a teacher",
    "mobilenetv2": "Colour photos, where speed matters",
    "resnet18": "Colour photos, as a teacher's student",
    "unet": "Any images; it needs no pretrained weights",
}


class Point(NamedTuple):
    score: float | None
    milliseconds: float
    parameters: float  # in millions


def _scores() -> dict[tuple[str, str], float]:
    """The mean over the seeds, by data and config."""
    found = defaultdict(list)
    for run, score in scores.read_scores().items():
        found[dict(camvid="CamVid", voc="VOC").get(run.data, ""), run.network].append(score.miou)
    for taught, row in teacher.read_results().items():
        if taught.data == "voc" and taught.labels == "few" and taught.network != teacher.TEACHER:
            found["VOC", taught.network].append(float(row["miou"]))
    for network, runs in paper.EXPERIMENT.results().items():
        found["VOC and SBD", network] = [run["score"] for run in runs]
    return {key: round(mean(values), 2) for key, values in found.items()}


def points() -> dict[tuple[str, str], Point]:
    found, result = _scores(), {}
    for data, config, size, milliseconds, _ in read_timing("segmenters")["rows"]:
        key = data.partition(",")[0], config.strip("`")
        result[key] = Point(found.get(key), float(milliseconds), float(size))
    return result


def _cell(value: float | None, style: str = ".1f") -> str:
    return "not run" if value is None else format(value, style)


def tables() -> Iterator[tuple[str, str]]:
    known = points()

    def pair(data: str, network: str, field: str, style: str = ".1f") -> str:
        twins = [known.get((data, f"{network}_{side}")) for side in ("dau", "dilated")]
        dau, dense = (_cell(point and getattr(point, field), style) for point in twins)
        return dau if dau == dense == "not run" else f"{dau} ({dense})"

    rows = [
        [
            f"`custom/{network}_dau`",
            use,
            *(pair(data, network, "score") for data in ("CamVid", "VOC")),
            pair("CamVid", network, "milliseconds", ".0f"),
            pair("CamVid", network, "parameters"),
        ]
        for network, use in USES.items()
    ]
    header = "Config", "Pick it for", "CamVid mIoU", "VOC mIoU", "ms an image", "Parameters, M"
    yield "configs", markdown(header, rows, text_columns=2)

    rows = [
        [f"`voc2011_sbd/{config}`", _cell(point.score), f"{point.milliseconds:.0f}"]
        for (data, config), point in known.items()
        if data == "VOC and SBD"
    ]
    yield "paper", markdown(["Config", "mIoU", "ms an image"], rows)

    timing = read_timing("precision")
    yield "precision", markdown(timing["header"], timing["rows"])


def plotted() -> str:
    """Stored in the picture, so that a test can tell when it is out of date."""
    return repr([(*key, *point[:2]) for key, point in points().items() if point.score])


def draw() -> None:
    figure, known = Figure((10, 3.7), layout="constrained"), points()
    panels = figure.subplots(1, len(PANELS), width_ratios=(5, 4, 4))
    handles = {}
    for axes, (data, images) in zip(panels, PANELS.items(), strict=True):
        for (where, config), (score, milliseconds, _) in known.items():
            if where != data or score is None:
                continue
            side = next(side for side in MARKS if config.endswith(f"_{side}"))
            twin, place = known[data, config.removesuffix(side) + "dilated"], (milliseconds, score)
            (handles[side],) = axes.plot(*place, linestyle="", zorder=3, **MARKS[side])
            if twin.score is not None:
                axes.plot((twin.milliseconds, milliseconds), (twin.score, score), color="0.75")
            if side == "dau":
                network, pair = config.partition("_")[0], (score, twin.score or score)
                is_above = network == NAMED_ABOVE[data]
                height, shift = (max(pair), 7) if is_above else (min(pair), -15)
                middle = (milliseconds * twin.milliseconds) ** 0.5, height
                axes.annotate(
                    NAMES[network], middle, (0, shift), textcoords="offset points", ha="center"
                )
        axes.set(xscale="log", xlabel="ms an image", title=f"{data}: {images} labels")
        axes.margins(0.3, 0.15)
        low, high = axes.get_xlim()
        fine, coarse = (*range(10, 90, 10), 100, 150), (5, 10, 20, 50, 100, 200, 500, 1000)
        steps = fine if high < 4 * low else coarse
        ticks = [tick for tick in steps if low < tick < high]
        axes.set_xticks(ticks, list(map(str, ticks)))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.92")
    panels[0].set_ylabel("mIoU")
    figure.legend(
        handles=list(handles.values()), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(PICTURE, dpi=100, metadata=dict(Description=plotted(), Software=None))
