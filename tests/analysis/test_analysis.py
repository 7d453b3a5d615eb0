import json

import numpy as np
import pytest
import torch
from PIL import Image

from dau_seg import AutoDAU
from dau_seg.analysis import displacement_figure, filter_figure, find_layers, statistics
from dau_seg.analysis._displacements import Layer
from dau_seg.inference import load_model
from dau_seg.ops import dau_conv2d, dau_layers

from ..helpers import TINY, cli, metrics, score, train, write_class_folders


def test_the_histograms_weigh_units_by_their_strength(tmp_path):
    weight = torch.tensor([-4.0, 3, 2, 1]).view(1, 1, 4)
    offset = torch.tensor([[3.0, 4], [0, 0], [0, 0], [0, -2]]).view(1, 1, 4, 2)
    torch.save({"any/net.weight": weight, "any/net.offset": offset}, tmp_path / "bare.pth")
    assert cli("analyze", tmp_path / "bare.pth", "--out", tmp_path) == 0
    found = json.loads((tmp_path / "analysis.json").read_text())["layers"]["any/net"]
    assert found["mean_distance"] == pytest.approx((4 * 5 + 1 * 2) / 10)
    for share, expected in ("100", [0.5, 0.1, 0.4]), ("75", [0.5, 0.4]):
        assert [v for v in found["strongest"][share]["distance"] if v] == pytest.approx(expected)
    row, column = np.argwhere(np.array(found["strongest"]["100"]["plane"]) == 0.4)[0]
    assert [found["plane_edges"][row], found["plane_edges"][column]] == pytest.approx(
        [3, 4], abs=0.2
    )
    assert Image.open(tmp_path / "any_net.filters.png").width > 100


def test_pruned_units_are_left_out_of_the_statistics():
    weight, offset = np.array([[[-4.0, 3, 2, 1, 0, 0, 0, 0]]]), np.zeros((1, 1, 8, 2))
    start = offset + np.array([1, 1, 1, 1, 9, 9, 9, 9])[:, None] * [0, 1]
    found = statistics(Layer("conv", weight, offset, start, 0.5))
    assert [group["units"] for group in found["strongest"].values()] == [4, 4, 3]
    assert sum(found["strongest"]["75"]["distance"]) == pytest.approx(0.9)
    assert found["moved"]["mean"] == 1
    assert statistics(Layer("fresh", 0 * weight, offset, start, 0.5))["units"] == 8


def test_the_sheet_shows_the_operators_response_to_an_impulse():
    weight, offset = torch.randn(1, 2, 3), torch.rand(1, 2, 3, 2) * 4 - 2
    figure = filter_figure(Layer("conv", weight.numpy(), offset.numpy(), None, 0.5))
    sheet = figure.axes[0].images[0].get_array()
    side = len(sheet)
    impulses = torch.zeros(2, 2, side, side)
    impulses[:, :, side // 2, side // 2] = torch.eye(2)
    kernels = dau_conv2d(impulses, weight, offset)[:, 0].flip(1, 2)
    drawn = np.stack([sheet[:, :side], sheet[:, side + 1 :]])
    assert np.allclose(drawn, kernels / kernels.abs().max(), atol=1e-5)


def test_analyze_measures_how_far_the_offsets_moved(run, dense_run, data, tmp_path, refused):
    assert (
        train(
            data,
            tmp_path / "still",
            "--iters",
            1,
            "--cfg-options",
            "optim_wrapper.optimizer.lr=0.0",
        )
        == 0
    )
    assert cli("analyze", run / "iter_40.pth", "--out", tmp_path) == 0
    start, end = (
        load_model(p).backbone.conv3.conv.offset
        for p in (tmp_path / "still/iter_1.pth", run / "iter_40.pth")
    )
    found = json.loads((tmp_path / "analysis.json").read_text())["layers"]["backbone.conv3.conv"]
    assert found["moved"]["mean"] == pytest.approx((end - start).norm(dim=-1).mean().item())
    refused(cli("analyze", dense_run / "iter_40.pth", "--out", tmp_path), "no DAU layer")


def test_pruned_units_stay_pruned(run, data, tmp_path):
    pruned = tmp_path / "pruned.pth"
    assert cli("prune", run / "iter_40.pth", "--threshold", 0.25, "--out", pruned) == 0
    assert train(data, tmp_path / "a", "--iters", 4, "--pretrained", pruned) == 0
    assert train(data, tmp_path / "b", "--iters", 4, "--pretrained", tmp_path / "a/iter_4.pth") == 0
    files = run / "iter_40.pth", pruned, tmp_path / "b/iter_4.pth"
    for whole, cut, tuned in zip(*(dau_layers(load_model(f)).values() for f in files), strict=True):
        weak = whole.weight.abs() < 0.25 * whole.weight.abs().max()
        assert weak.any()
        assert torch.equal(cut.weight, whole.weight * ~weak)
        assert torch.equal(tuned.weight == 0, weak)
        assert not torch.equal(tuned.weight, cut.weight)


def test_pruned_units_stay_pruned_when_other_layers_are_converted(run, data, tmp_path):
    pruned, converted = tmp_path / "pruned.pth", tmp_path / "converted.pth"
    assert cli("prune", run / "iter_40.pth", "--threshold", 0.25, "--out", pruned) == 0
    options = "--config", TINY, "--images", data / "images/train", "--layers", "backbone.fc6"
    assert cli("convert", pruned, *options, "--units", 1, "--out", converted) == 0
    assert train(data, tmp_path / "a", "--iters", 2, config=tmp_path / "converted.py") == 0
    cut, tuned = (load_model(f).backbone.conv3.conv for f in (pruned, tmp_path / "a/iter_2.pth"))
    assert torch.equal(tuned.weight == 0, cut.weight == 0)


def sweep_rows(capsys):
    lines = capsys.readouterr().out.splitlines()
    return [line.replace("|", "").split() for line in lines if line.startswith("| 0")]


@pytest.mark.parametrize("config", [(), ("--config", TINY)], ids=["stored", "named"])
def test_the_sweep_scores_each_threshold(config, run, data, tmp_path, capsys):
    source, pruned = run / "iter_40.pth", tmp_path / "pruned.pth"
    sweep = "--sweep", *config, "--data-root", data
    assert cli("prune", source, "--threshold", 0.25, "--out", pruned, *sweep) == 0
    rows = sweep_rows(capsys)
    assert score(data, pruned, tmp_path) == 0
    assert [row[0] for row in rows] == ["0", "0.01", "0.02", "0.05", "0.1", "0.25"]
    assert rows[0][1:] == [f"{metrics(run)['mIoU']:.2f}", "512", "0.0"]
    assert rows[-1][1] == f"{metrics(tmp_path)['mIoU']:.2f}"


def test_a_classifier_is_swept_with_the_settings_that_it_was_trained_with(tmp_path, capsys):
    folders = write_class_folders(tmp_path / "classes")
    options = "--cfg-options", "train_dataloader.batch_size=6", "model.backbone.conv_cfg.units=1"
    assert train(folders, tmp_path, "--iters", 2, *options, config="cifar10/shallow_dau") == 0
    moved = folders.rename(tmp_path / "moved")
    assert cli("prune", tmp_path / "iter_2.pth", "--sweep", "--data-root", moved) == 0
    units = 3 * 96 * 4 + 96 * 96 + 96 * 192
    assert sweep_rows(capsys)[0] == ["0", f"{metrics(tmp_path)['top1']:.2f}", f"{units:,}", "0.0"]


def test_pruned_units_stay_zero_in_the_moving_average(run, data, tmp_path):
    assert cli("prune", run / "iter_40.pth", "--threshold", 0.4, "--out", tmp_path / "few.pth") == 0
    config = tmp_path / "ema.py"
    config.write_text(
        f"_base_ = {str(TINY)!r}\ncustom_hooks = [dict(type='EMAHook', momentum=0.3)]"
    )
    options = "--iters", 3, "--cfg-options", f"load_from={tmp_path / 'few.pth'}"
    assert train(data, tmp_path / "run", *options, config=config) == 0
    saved = torch.load(tmp_path / "run/iter_3.pth")
    assert len(saved["pruned"]) == 4
    for name, mask in saved["pruned"].items():
        assert torch.equal(saved["state_dict"][f"{name}.weight"] == 0, mask)


def test_a_few_far_units_do_not_set_the_plots_radius():
    offset = np.random.default_rng(0).uniform(-1, 1, (8, 8, 4, 2))
    offset[0, :2] = 30
    assert Layer("conv", np.ones((8, 8, 4)), offset, None, 0.0).reach <= 2.5


def test_the_plot_marks_points_at_which_units_began():
    layer = AutoDAU(64, 8)
    content = dict(state_dict=layer.state_dict(), meta={}, initial_offsets={"": layer.offset.data})
    (found,) = find_layers(content, "a file")
    (marks,) = displacement_figure(found, statistics(found)).axes[1].lines
    assert set(np.hypot(*marks.get_data()).round(3)) == {np.float32(0.1), 1}
