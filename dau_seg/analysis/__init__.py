"""Displacement statistics, pruning, profiling and the comparison report, behind their commands."""

from ._comparison import build_table, group_runs, verdicts
from ._costs import Cost, seconds_of
from ._displacements import (
    ANALYSIS_FORMAT,
    displacement_figure,
    filter_figure,
    find_layers,
    statistics,
)
from ._pictures import overlay_sheet, save_figure
from ._profile import Part, Profile, profile
from ._pruning import SWEEP_THRESHOLDS, count_units, prune
from ._reach import reach_figure
from ._report import render_report

__all__ = [
    "ANALYSIS_FORMAT",
    "SWEEP_THRESHOLDS",
    "Cost",
    "Part",
    "Profile",
    "build_table",
    "count_units",
    "displacement_figure",
    "filter_figure",
    "find_layers",
    "group_runs",
    "overlay_sheet",
    "profile",
    "prune",
    "reach_figure",
    "render_report",
    "save_figure",
    "seconds_of",
    "statistics",
    "verdicts",
]
