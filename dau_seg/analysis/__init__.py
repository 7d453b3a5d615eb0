"""Displacement statistics, pruning and the comparison report, behind their commands."""
