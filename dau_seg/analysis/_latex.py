"""The comparison as a LaTeX table, laid out as the paper's is."""

import statistics
from collections.abc import Sequence

from ..engine import headline
from ._comparison import Group

_ESCAPES = str.maketrans(
    {character: rf"\{character}" for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}"}  # or they would be arguments of the line break before
    | dict.fromkeys(map(chr, range(32)), " ")
)


def _column(scores: Sequence[Sequence[float]], digits: int, with_deviation: bool) -> list[str]:
    """A cell for each group's seeds, with the best mean in bold."""
    means = [round(statistics.fmean(seeds), digits) if seeds else None for seeds in scores]
    best, cells = max((mean for mean in means if mean is not None), default=None), []
    for seeds, mean in zip(scores, means, strict=True):
        text = "--" if mean is None else f"{mean:.{digits}f}"
        if mean is not None and mean == best and len(scores) > 1:
            text = rf"\textbf{{{text}}}"
        if with_deviation and len(seeds) > 1:
            text += rf" $\pm$ {statistics.stdev(seeds):.{digits}f}"
        cells.append(text)
    return cells


def latex_table(groups: Sequence[Group]) -> str:
    """A row for each group, a column for each class, and the mean last."""
    first = groups[0].runs[0].metrics
    classes, name = list(first.get("per_class_iou", ())), headline(first)[0]
    columns = [
        _column([group.class_scores(label) for group in groups], 1, with_deviation=False)
        for label in classes
    ]
    means = [group.values(lambda metrics: metrics[name]) for group in groups]
    columns.append(_column(means, 2, with_deviation=True))
    header = [rf"\rotatebox{{90}}{{{label.translate(_ESCAPES)}}}" for label in classes]
    header.append("mean IU" if name == "mIoU" else name.translate(_ESCAPES))
    names = [group.name.translate(_ESCAPES) for group in groups]
    rows = [
        " & ".join(cells) + r" \\" for cells in (["", *header], *zip(names, *columns, strict=True))
    ]
    lines = [
        r"% Needs \usepackage{graphicx}. To fit a page, use \resizebox{\textwidth}{!}{...}.",
        rf"\begin{{tabular}}{{l|{'c' * len(classes)}{'|' if classes else ''}c}}",
        *(r"\hline", rows[0], r"\hline\hline", *rows[1:], r"\hline"),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
