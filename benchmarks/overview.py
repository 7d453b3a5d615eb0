"""The README's tables, and the plot of each network's score against its time."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import mean
from typing import Any, NamedTuple

import paper
import scores
import teacher
from experiment import mean_and_deviation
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
    "dilated": dict(marker="s", color="0.45", label="dense baseline (*_dilated)"),
    "dau": dict(marker="o", color="C3", label="*_dau"),
    "dau_auto": dict(marker="^", color="C1", label="*_dau_auto"),
    "dau_shared": dict(marker="D", color="C0", label="*_dau_shared"),
}


class Point(NamedTuple):
    score: float | None
    milliseconds: float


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
    for data, config, _, milliseconds, _ in read_timing("segmenters")["rows"]:
        key = data.partition(",")[0], config.strip("`")
        result[key] = Point(found.get(key), float(milliseconds))
    return result


def tables() -> Iterator[tuple[str, str]]:
    rows = []
    for config, runs in paper.EXPERIMENT.results().items():
        if held_out := [run["held_out"] for run in runs if run.get("held_out")]:
            cells = mean_and_deviation(held_out), str(len(held_out))
            rows.append([f"`{config}`", *cells, f"{runs[0]['parameters'] / 1e6:.1f}"])
    yield "paper", markdown(["Config", "mIoU", "Seeds", "Parameters, M"], rows)

    header = "Network", "Dense, ms", "Swapped / dense", "The same in onnxruntime"
    rows = [[row[0], *row[3:5], row[6]] for row in read_timing("networks")["rows"]]
    yield "networks", markdown(header, rows)


def plotted() -> str:
    """Stored in the picture, so that a test can tell when it is out of date."""
    return repr([(*key, *point) for key, point in points().items() if point.score])


def draw() -> None:
    figure, known = Figure((10, 3.7), layout="constrained"), points()
    panels = figure.subplots(1, len(PANELS), width_ratios=(5, 4, 4))
    handles = {}
    for axes, (data, images) in zip(panels, PANELS.items(), strict=True):
        for (where, config), (score, milliseconds) in known.items():
            if where != data or score is None:
                continue
            side = next(side for side in MARKS if config.endswith(f"_{side}"))
            baseline, place = (
                known[data, config.removesuffix(side) + "dilated"],
                (milliseconds, score),
            )
            (handles[side],) = axes.plot(*place, linestyle="", zorder=3, **MARKS[side])
            if baseline.score is not None:
                axes.plot(
                    (baseline.milliseconds, milliseconds), (baseline.score, score), color="0.75"
                )
            if side == "dau":
                network, pair = config.partition("_")[0], (score, baseline.score or score)
                is_above = network == NAMED_ABOVE[data]
                height, shift = (max(pair), 7) if is_above else (min(pair), -15)
                middle = (milliseconds * baseline.milliseconds) ** 0.5, height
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
