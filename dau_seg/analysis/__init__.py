"""Displacement statistics, pruning, profiling and the comparison report, behind their commands."""

from ._comparison import build_table, group_runs, verdicts
from ._curves import draw_curves
from ._displacements import (
    ANALYSIS_FORMAT,
    displacement_figure,
    filter_figure,
    find_layers,
    reach_figure,
    statistics,
)
from ._latex import latex_table
from ._pictures import overlay_sheet, save_figure
from ._profile import Cost, Part, Profile, profile, seconds_of
from ._pruning import SWEEP_THRESHOLDS, count_units, prune
from ._report import curves_figure, render_report
