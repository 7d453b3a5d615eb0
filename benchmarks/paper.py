"""The paper's VOC experiment, at sizes that a CPU can finish.

With --full, the ResNet-18 runs get the configs that are meant for a GPU and the whole of VOC.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

from experiment import Experiment, Result, Run, machines, margin, mean_and_deviation, summary
from matplotlib.figure import Figure
from tables import DOCS, markdown

import dau_seg
from dau_seg.analysis import draw_curves

FIGURE = DOCS / "images" / "convergence.png"
FAMILIES = {  # by title; the first of each is the baseline
    "Equal starts": ["alexnet_finetune_dilated", "alexnet_finetune_dau"],
    "From ImageNet": [f"alexnet_short_{side}" for side in ("dilated", "dau", "dau_exact")],
    "ResNet-18": [f"resnet18_short_{side}" for side in ("dilated", "dau", "dau_auto")],
}
PRETRAINING = dict(alexnet_finetune_dilated="dense", alexnet_finetune_dau="dau")
UNLABELLED = "benchmark_RELEASE/dataset/img", "voc_unlabelled"
CLASSES = (
    "backgr. plane bike bird boat bottle bus car cat chair cow table dog horse motorbike person "
    "plant sheep sofa train tv"
)
PAPER = {
    "The paper's dilated AlexNet": "85.8 54.6 27.2 51.8 39.0 45.2 56.3 54.2 57.4 12.4 43.8 26.1 "
    "50.6 35.6 54.1 61.1 26.9 53.6 18.9 60.2 42.5 45.57",
    "The paper's DAU AlexNet": "86.1 58.5 29.7 55.0 41.7 47.2 61.3 56.3 57.9 14.1 47.1 27.3 "
    "47.8 36.7 54.7 63.9 28.9 53.0 19.3 59.8 45.3 47.22",
}


def _teacher(run: Run) -> Path:
    """One serves every run."""
    folder, voc = run.arguments.work_dir / "teacher", run.data / "VOCdevkit/VOC2011"
    if not (folder / "metrics.json").exists():
        flags = dict(seed=1, device=run.arguments.device, amp=run.uses_amp, resume=True)
        dau_seg.train("custom/dinov2_dau", data_root=voc, work_dir=folder, **flags)
    return folder


def _pretrain(run: Run, folder: Path) -> float:
    unlabelled = [run.data / name for name in UNLABELLED if (run.data / name).is_dir()]
    config = f"voc2011_sbd/alexnet_pretrain_{PRETRAINING[run.variant]}"
    flags = dict(data_root=run.data, teacher=_teacher(run), unlabelled=unlabelled)
    options = {"teacher_cfg.precision": "bfloat16"} if run.uses_amp else {}
    return run.train(config, folder, cfg_options=options, **flags)["mIoU"]


def train(run: Run) -> Result:
    config, pretrained, pretrained_miou = f"voc2011_sbd/{run.variant}", None, None
    if run.is_full_size:
        config = config.replace("resnet18_short", "resnet18")
    if run.variant in PRETRAINING:
        pretrained = run.folder.with_name(f"{run.folder.name}-pretraining")
        pretrained_miou = _pretrain(run, pretrained)
    elif run.variant.startswith("alexnet"):
        pretrained = run.data / "pretrained/alexnet_convs_imagenet.safetensors"
    fits = list(run.folder.parent.glob(f"{run.variant}-*/converted.pth"))
    if fits and not run.folder.exists():
        run.folder.mkdir()
        shutil.copy(fits[0], run.folder)  # the fit is the same for every seed
    metrics = run.train(config, data_root=run.data, pretrained=pretrained)
    return summary(metrics) | dict(held_out=run.held_out_miou(), pretrained=pretrained_miou)


def _by_network(results: dict[str, list[Result]]) -> str:
    rows = []
    for family in FAMILIES.values():
        baseline = results.get(family[0], [])
        for network in (name for name in family if name in results):
            runs, cells = results[network], [f"`{network}`"]
            for key in "held_out", "score":
                cells += (
                    mean_and_deviation([run.get(key) for run in runs]),
                    margin(runs, baseline, key),
                )
            held_out = sum(run.get("held_out") is not None for run in runs)
            rows.append([*cells, f"{held_out}, {len(runs)}"])
    header = "Config", "Held-out mIoU", "Margin", "Validation mIoU", "Margin", "Seeds of each"
    return f"{markdown(header, rows)}\n\nTrained on {machines(results)}."


def _by_class(results: dict[str, list[Result]]) -> str:
    rows = [[name, *scores.split()] for name, scores in PAPER.items()]
    for network in (name for name in results if name.startswith("alexnet")):
        runs = results[network]
        by_class = zip(*(run["classes"] for run in runs), strict=True)
        means = [f"{mean(iou or 0 for iou in seeds):.1f}" for seeds in by_class]
        rows.append([f"`{network}`", *means, f"{mean(run['score'] for run in runs):.2f}"])
    return markdown(["", *CLASSES.split(), "mIoU"], rows)


def tables(results: dict[str, list[Result]]) -> Iterator[tuple[str, str]]:
    yield "paper", _by_network(results)
    yield "paper by class", _by_class(results)


def draw(results: dict[str, list[Result]]) -> None:
    """The paper's convergence figure, with a row for each family of AlexNets."""
    curves = {
        title: {
            name: [r["curves"] for r in results.get(name, ()) if "val_loss" in r.get("curves", ())]
            for name in names
        }
        for title, names in FAMILIES.items()
        if names[0].startswith("alexnet")
    }
    shown = {title: family for title, family in curves.items() if any(family.values())}
    figure = Figure((11, 3.3 * len(shown)), layout="constrained")
    for part, title in zip(figure.subfigures(len(shown), squeeze=False).flat, shown, strict=True):
        draw_curves(part, {name: runs for name, runs in shown[title].items() if runs}, "mIoU")
        part.suptitle(title)
    figure.savefig(FIGURE, dpi=90, metadata=dict(Software=None))


EXPERIMENT = Experiment("paper", [n for names in FAMILIES.values() for n in names], train, tables)

if __name__ == "__main__":
    EXPERIMENT.main(__doc__)
