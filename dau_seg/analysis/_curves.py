"""The paper's convergence figure: how runs did over their steps."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import FigureBase

from ._pictures import literal

History = Mapping[str, Sequence[Sequence[float]]]  # [step, value] points, as in metrics.json


def draw_curves(
    figure: FigureBase, histories: Mapping[str, Sequence[History]], score_name: str
) -> None:
    """Draw a panel for each curve, with a colour for each label and a line for each run."""
    titles = dict(
        loss="training loss",
        val_loss="validation loss",
        score=f"validation {score_name}, %",
        pixel_accuracy="validation pixel accuracy, %",
    )
    runs = [
        (label, f"C{index}", history)
        for index, (label, group) in enumerate(histories.items())
        for history in group
    ]
    recorded = [key for key in titles if any(history.get(key) for *_, history in runs)]
    lines = {}
    for index, key in enumerate(recorded, 1):
        axes = figure.add_subplot(1, len(recorded), index, title=titles[key], xlabel="step")
        axes.grid(alpha=0.3)
        for label, colour, history in runs:
            if points := history.get(key):
                steps, values = zip(*points, strict=True)
                (lines[literal(label)],) = axes.plot(
                    steps, values, color=colour, linewidth=1, marker="" if key == "loss" else "."
                )
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)
