import csv
import json
import re
import shutil

import pytest

from dau_seg.checkpoints import Checkpoint

from ..helpers import cli, metrics, train


@pytest.fixture
def synthetic_runs(run, tmp_path):
    """Copies of a real metrics.json with made-up scores."""

    def write(recipe, scores, **changes):
        for seed, value in enumerate(scores):
            folder = tmp_path / f"{recipe}{seed}"
            folder.mkdir()
            content = metrics(run) | dict(recipe=recipe, config=recipe, seed=seed, mIoU=value)
            (folder / "metrics.json").write_text(json.dumps(content | changes))
            yield folder

    return lambda *args, **changes: list(write(*args, **changes))


def test_seeds_become_a_mean_a_spread_and_a_verdict(synthetic_runs, capsys, tmp_path):
    runs = (
        synthetic_runs("a", [40, 41, 42])
        + synthetic_runs("b", [40.5, 42, 43.5])
        + synthetic_runs("c", [50, 51, 52])
    )
    assert cli("compare", *runs, "--out", tmp_path / "report.html") == 0
    assert "<h1>b, c against a</h1>" in (tmp_path / "report.html").read_text()
    shown = capsys.readouterr().out
    assert re.search(r"mIoU\W+41.00 ± 1.00\W+42.00 ± 1.50\W+\+1.00\W+51.00 ± 1.00\W+\+10.00", shown)
    assert "b scores +1.00 mIoU against a. That is within the noise" in shown
    assert "c scores +10.00 mIoU against a. That is beyond the noise" in shown


@pytest.mark.parametrize("key", ["split", "data"])
def test_runs_on_other_data_are_refused(key, synthetic_runs, refused):
    refused(
        cli("compare", *synthetic_runs("a", [40]), *synthetic_runs("b", [41], **{key: "x"})),
        "differ in",
    )


def test_a_repeated_or_unfinished_run_is_refused(run, tmp_path, refused):
    refused(cli("compare", run, run), "repeats")
    refused(cli("compare", run, tmp_path), "finished run")


def test_names_stay_text_in_every_format(synthetic_runs, tmp_path, capsys):
    name = "=1+1|<script>$x_$\x1b[31m"
    runs = synthetic_runs("a", [40], per_class_iou={name: None}, config=name)
    outs = [
        word for suffix in ("html", "csv", "md") for word in ("--out", tmp_path / f"r.{suffix}")
    ]
    assert cli("compare", *runs, *outs) == 0
    assert "\x1b" not in capsys.readouterr().out
    assert "<script>" not in (tmp_path / "r.html").read_text()
    assert list(csv.reader((tmp_path / "r.csv").read_text().splitlines()))[1][0] == f"'{name}"
    assert "\nmean IU,40.00," in (tmp_path / "r.csv").read_text()  # as programs look for it
    assert r"=1+1\|\<script\>" in (tmp_path / "r.md").read_text()


def test_the_report_is_one_page_with_everything(run, dense_run, tmp_path, capsys):
    assert cli("compare", dense_run, run, "--out", tmp_path / "report.html") == 0
    page = (tmp_path / "report.html").read_text()
    assert f"{metrics(run)['mIoU']:.2f}" in page
    assert re.findall(r"<h2>(\w+)", page) == [
        "Training",
        "Confusion",
        "Confusion",
        "Predictions",
        "Worst",
        "Displacements",
    ]
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert "two or more seeds" in capsys.readouterr().out


def test_latex_has_a_row_for_each_run_and_the_best_in_bold(synthetic_runs, tmp_path):
    runs = synthetic_runs("a_1", [40, 42], per_class_iou={"cat & dog": 10.0, "50%": None})
    runs += synthetic_runs("[b]", [45], per_class_iou={"cat & dog": 8.0, "50%": 3.0})
    assert cli("compare", *runs, "--out", tmp_path / "table.tex") == 0
    rows = [row for row in (tmp_path / "table.tex").read_text().splitlines() if "&" in row]
    assert rows == [
        r" & \rotatebox{90}{cat \& dog} & \rotatebox{90}{50\%} & mean IU \\",
        r"a\_1 & \textbf{10.0} & -- & 41.00 $\pm$ 1.41 \\",
        r"{[}b{]} & 8.0 & \textbf{3.0} & \textbf{45.00} \\",
    ]


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_figures_can_be_vector_files(suffix, start, run, tmp_path):
    assert cli("compare", run, "--out", tmp_path / f"curves.{suffix}") == 0
    assert cli("analyze", run, "--out", tmp_path, "--format", suffix) == 0
    for name in "curves", "reach":
        assert (tmp_path / f"{name}.{suffix}").read_bytes().startswith(start)


def test_runs_of_one_config_are_named_by_what_differs(data, tmp_path, capsys):
    for sigma in 0.3, 0.6:
        option = f"model.backbone.conv_cfg.sigma={sigma}"
        assert train(data, tmp_path / str(sigma), "--iters", 2, "--cfg-options", option) == 0
    assert cli("compare", tmp_path / "0.3", tmp_path / "0.6") == 0
    assert re.search(r"\nsigma=0.6 scores \S+ mIoU against sigma=0.3\.", capsys.readouterr().out)


def test_the_report_asks_for_no_flag_that_compare_lacks(run, tmp_path, capsys):
    shutil.copytree(run, copy := tmp_path / "run")
    checkpoint = Checkpoint.open(copy)
    checkpoint.config["model"]["backbone"]["type"] = "OwnNet"
    checkpoint.save()
    assert cli("compare", copy, "--out", tmp_path / "report.html") == 0
    said = capsys.readouterr().err
    assert "OwnNet" in said
    assert "--" not in said
