"""How far each layer's units reached over the run."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from ._displacements import Layer
from ._pictures import literal

_COLUMNS = 4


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
            ylabel="reach, cells",
            ylim=(0, 1.1 * max(*far, layer.replaced_reach or 0, 1)),
        )
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    return figure
