"""Sets finished runs side by side."""

import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scipy.stats import ttest_ind

from ..checkpoints import Checkpoint
from ..config import training_settings, whole_digest
from ..engine import describe_teacher, headline, paired_p_value, read_metrics, summary_rows
from ..errors import InputError
from ..io import csv_text

_SIGNIFICANCE = 0.05
_MIN_IMAGES = 6  # with fewer, no permutation test reaches that level
_MAX_NAMED_SETTINGS = 3
_CSV_NAMES = {"mIoU": "mean IU"}  # programs find the row by the name that was released


@dataclass
class Run:
    folder: Path
    metrics: dict[str, Any]

    @property
    def checkpoint(self) -> Path:
        return self.folder / (self.metrics.get("checkpoint") or "")


@dataclass
class Group:
    """Runs of one recipe that differ in their seed."""

    name: str
    runs: list[Run]

    def values(self, pick: Callable[[dict[str, Any]], float | None]) -> list[float]:
        return [value for run in self.runs if (value := pick(run.metrics)) is not None]

    def class_scores(self, name: str) -> list[float]:
        return self.values(lambda metrics: metrics["per_class_iou"][name])


def _settings_of(run: Run) -> dict[str, Any]:
    """By dotted key. Without the run's checkpoint, only what ``metrics.json`` states."""
    settings = dict(steps=run.metrics.get("iter"), tta=run.metrics.get("tta"))
    with suppress(InputError):
        settings |= training_settings(Checkpoint.open(run.checkpoint).config)
    return settings


def _name_by_settings(groups: Sequence[Group], is_only_config: bool) -> None:
    """Name runs of one config by what they differ in or, failing that, by their folders."""
    settings = [_settings_of(group.runs[0]) for group in groups]
    keys = dict.fromkeys(key for own in settings for key in own)
    differing = [key for key in keys if len({repr(own.get(key)) for own in settings}) > 1]
    if "steps" in differing:  # the schedule follows from them
        differing = [key for key in differing if not key.startswith("param_scheduler")]
    endings = [key.rpartition(".")[2] for key in differing]
    shown = {
        key: end if endings.count(end) == 1 and not end.isdecimal() else key
        for key, end in zip(differing, endings, strict=True)
    }
    labels = [", ".join(f"{shown[key]}={own.get(key)}" for key in shown) for own in settings]
    is_clear = len(set(labels)) == len(labels) and len(shown) <= _MAX_NAMED_SETTINGS
    for group, label in zip(groups, labels, strict=True):
        if not is_clear:
            group.name = str(group.runs[0].folder)
        else:
            group.name = label if is_only_config else f"{group.name}, {label}"


def _check_comparable(first: Run, other: Run) -> None:
    for key, what in ("split", "split"), ("data", "data"), ("images", "data"):
        values = first.metrics.get(key), other.metrics.get(key)
        if None not in values and values[0] != values[1]:
            raise InputError(
                f"{first.folder} and {other.folder} differ in their {what}, so their scores cannot "
                "be compared. Score both on the same images with `dau-seg test`."
            )
    if list(first.metrics.get("per_class_iou", ())) != list(other.metrics.get("per_class_iou", ())):
        raise InputError(f"{first.folder} and {other.folder} have other classes. Use one dataset.")


def group_runs(paths: Sequence[Path]) -> list[Group]:
    """In the order given, so that the first is the baseline."""
    runs = [Run(path if path.is_dir() else path.parent, read_metrics(path)) for path in paths]
    groups: list[Group] = []
    for run in runs:
        if recipe := run.metrics["recipe"]:
            run.metrics["recipe"] = whole_digest(recipe, run.checkpoint)
        _check_comparable(runs[0], run)
        for group in groups:
            theirs = group.runs[0].metrics
            if run.metrics["recipe"] and all(
                run.metrics.get(k) == theirs.get(k) for k in ("recipe", "train_data", "iter", "tta")
            ):
                if any(run.metrics["seed"] == known.metrics["seed"] for known in group.runs):
                    raise InputError(
                        f"{run.folder}: repeats the recipe and the seed of another run, which "
                        "would hide the noise. Leave it out."
                    )
                group.runs.append(run)
                break
        else:
            groups.append(Group(run.metrics["config"], [run]))
    by_config = defaultdict(list)
    for group in groups:
        by_config[group.name].append(group)
    for alike in by_config.values():
        if len(alike) > 1:
            _name_by_settings(alike, is_only_config=len(by_config) == 1)
    return groups


@dataclass
class Table:
    header: list[str]
    sections: list[list[list[str]]]

    def as_csv(self) -> str:
        *classes, summary, costs = self.sections
        summary = [[_CSV_NAMES.get(name, name), *cells] for name, *cells in summary]
        rows = [self.header, *(row for section in (*classes, summary, costs) for row in section)]
        return csv_text(rows)

    def as_markdown(self) -> str:
        def line(row: list[str]) -> str:
            return (
                "| " + " | ".join(re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", c) for c in row) + " |\n"
            )

        rule = "|---" + "|--:" * (len(self.header) - 1) + "|\n"
        return line(self.header) + rule + "".join(line(r) for rows in self.sections for r in rows)


def build_table(groups: Sequence[Group], *, spread_columns: bool = False) -> Table:
    """Each group's mean, with the standard deviation over seeds and the difference to the first."""

    def row(label: str, pick: Callable[[dict[str, Any]], Any], style: str = ".2f") -> list[str]:
        cells, baseline = [label], groups[0].values(pick)
        for group in groups:
            values = group.values(pick)
            mean = format(statistics.fmean(values), style) if values else "-"
            varies = len(values) > 1 and label != "parameters"
            spread = format(statistics.stdev(values), style) if varies else ""
            cells += (
                [mean, spread] if spread_columns else [f"{mean} ± {spread}" if spread else mean]
            )
            if group is not groups[0]:
                gap = (
                    statistics.fmean(values) - statistics.fmean(baseline)
                    if values and baseline
                    else None
                )
                cells.append("-" if gap is None else format(gap, f"+{style}"))
        return cells

    header = [""]
    for group in groups:
        seeds = f" ({len(group.runs)} seeds)" if len(group.runs) > 1 else ""
        header.append(group.name + seeds)
        if spread_columns:
            header.append("deviation")
        if group is not groups[0]:
            header.append("difference")
    first = groups[0].runs[0].metrics
    sections = [
        [row(n, lambda m, n=n: m["per_class_iou"][n]) for n in first.get("per_class_iou", ())],  # type: ignore[misc]
        [row(n, lambda m, n=n: summary_rows(m).get(n)) for n in summary_rows(first)],  # type: ignore[misc]
        [
            row("parameters", lambda m: m["parameters"], ".0f" if spread_columns else ",.0f"),
            row("seconds a step", lambda m: m["seconds_per_step"], ".3f"),
        ],
    ]
    return Table(header, [section for section in sections if section])


def _judge_by_images(baseline: Group, group: Group) -> str:
    """For where there are too few seeds."""
    sides = [[run.metrics for run in side.runs] for side in (baseline, group)]
    runs = [*sides[0], *sides[1]]
    names = {tuple(sorted(image["name"] for image in run.get("per_image", ()))) for run in runs}
    if len(names) > 1 or len(*names) < 2 or not all("mIoU_interval" in run for run in runs):
        return "It takes two or more seeds a side to tell that from noise."
    if len(*names) < _MIN_IMAGES:
        return (
            f"{len(*names)} images are too few to tell that from noise, without two or more seeds."
        )
    chance = paired_p_value(*sides)
    return (
        f"That is {'beyond' if chance < _SIGNIFICANCE else 'within'} the noise between images "
        f"(paired permutation test, p = {chance:.2g}). This leaves out the seeds' noise, which "
        "takes two or more seeds a side."
    )


def verdicts(groups: Sequence[Group]) -> list[str]:
    """Whether each difference to the first group is more than noise, and who was taught."""
    name = headline(groups[0].runs[0].metrics)[0]
    baseline, *others = (group.values(lambda metrics: metrics[name]) for group in groups)
    lines = []
    for group, scores in zip(groups[1:], others, strict=True):
        gap = statistics.fmean(scores) - statistics.fmean(baseline)
        if min(len(scores), len(baseline)) < 2:
            judgement = _judge_by_images(groups[0], group)
        else:
            chance = ttest_ind(scores, baseline, equal_var=False).pvalue
            where = "beyond" if chance < _SIGNIFICANCE else "within"
            judgement = (
                f"That is {where} the noise between seeds (Welch's t-test, p = {chance:.2g})."
            )
        lines.append(f"{group.name} scores {gap:+.2f} {name} against {groups[0].name}. {judgement}")
        if len({g.runs[0].metrics.get("train_data") for g in (groups[0], group)} - {None}) > 1:
            lines[-1] += " The two were trained on different data, and scored on the same."
    for group in groups:
        if "teacher" in (first := group.runs[0]).metrics:
            name = group.name if len(group.runs) == 1 else str(first.folder)
            lines.append(f"{name}: {describe_teacher(first.metrics)}")
    return lines
