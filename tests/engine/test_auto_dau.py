"""AutoDAU through every command."""

import json

import pytest
import torch
from mmengine import Config
from PIL import Image

from dau_seg.inference import load_model

from ..helpers import TINY, cli, metrics, score, train

AUTO = TINY.with_name("tiny_auto.py")


@pytest.fixture(scope="module")
def auto_run(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("auto")
    assert train(data, folder, config=AUTO) == 0
    return folder


def resumes_exactly(data, whole, folder, *more):
    folder.mkdir()
    (folder / "iter_20.pth").write_bytes((whole / "iter_20.pth").read_bytes())
    assert train(data, folder, "--resume", *more, config=AUTO) == 0
    first, second = (torch.load(run / "iter_40.pth") for run in (whole, folder))
    torch.testing.assert_close(first["state_dict"], second["state_dict"], rtol=0, atol=0)
    assert first["meta"]["reach"] == second["meta"]["reach"]


def test_it_trains_and_resumes(auto_run, data, tmp_path):
    assert metrics(auto_run)["aAcc"] > 60
    assert Config.fromfile(auto_run / "config.py").model.backbone.conv_cfg.units == {
        "5x5": 6,
        "3x3": 4,
    }
    resumes_exactly(data, auto_run, tmp_path / "resumed")


def test_analyze_shows_the_reach_beside_the_dilation(auto_run, tmp_path):
    assert cli("analyze", auto_run / "iter_40.pth", "--out", tmp_path) == 0
    found = json.loads((tmp_path / "analysis.json").read_text())["layers"]["backbone.conv3.conv"]
    layer = load_model(auto_run / "iter_40.pth").backbone.conv3.conv
    place = (layer.offset * layer.offset_gain.exp()).detach()
    assert [step for step, *_ in found["reach"]] == [0, 10, 20, 30, 40]
    assert found["reach"][0][2] <= 1 < found["reach"][-1][2]
    median = place.abs().amax(-1).quantile(0.5, interpolation="higher")
    assert found["reach"][-1][1] == pytest.approx(median.item())
    assert found["replaced_reach"] == layer.dilation[0]
    strength = layer.weight.detach().abs()
    distance = (place.norm(dim=-1) * strength).sum() / strength.sum()
    assert found["mean_distance"] == pytest.approx(distance.item())
    assert Image.open(tmp_path / "reach.png").width > 600


def test_it_is_pruned_and_exported(auto_run, data, tmp_path):
    few = tmp_path / "few.pth"
    assert cli("prune", auto_run / "iter_40.pth", "--threshold", 0.2, "--out", few) == 0
    assert (load_model(few).backbone.conv3.conv.weight == 0).any()
    assert cli("export", few) == 0  # which checks the file against PyTorch


def test_dense_weights_start_on_their_taps(dense_run, data, tmp_path, capsys):
    start = "--pretrained", dense_run / "iter_40.pth"
    still = "--iters", 1, "--cfg-options", "optim_wrapper.optimizer.lr=0.0"
    assert train(data, tmp_path / "still", *start, *still, config=AUTO) == 0
    assert "slower than the dense conv" in capsys.readouterr().out
    dense, auto = (load_model(p) for p in (start[1], tmp_path / "still/iter_1.pth"))
    image = torch.randn(2, 3, 32, 48)
    torch.testing.assert_close(
        auto.train().backbone.conv2(x := dense.backbone.conv1(image)),
        dense.train().backbone.conv2(x),
        atol=1e-4,
        rtol=0,
    )
    assert train(data, tmp_path / "whole", *start, config=AUTO) == 0
    assert Config.fromfile(tmp_path / "whole/config.py").model.backbone.conv_cfg.units == "exact"
    resumes_exactly(data, tmp_path / "whole", tmp_path / "resumed", *start)
    assert score(data, tmp_path / "whole/iter_40.pth", tmp_path / "test", config=AUTO) == 0
    assert metrics(tmp_path / "test")["mIoU"] == metrics(tmp_path / "whole")["mIoU"]


def offset_rates(checkpoint):
    groups = torch.load(checkpoint)["optimizer"]["param_groups"]
    return {group["initial_lr"] for group in groups if "offset_lr_mult" in group}


def test_pretrained_units_get_a_lower_rate_and_a_resume_keeps_its_own(
    auto_run, data, tmp_path, monkeypatch
):
    start = "--pretrained", auto_run / "iter_40.pth"
    assert train(data, tmp_path / "whole", *start, config=AUTO) == 0
    assert offset_rates(auto_run / "iter_40.pth") == {0.1, 0.05}
    assert offset_rates(tmp_path / "whole/iter_40.pth") == {0.03}
    monkeypatch.setattr("dau_seg.optim._rates._PRETRAINED_RATE", 0.007)  # as in another release
    resumes_exactly(data, tmp_path / "whole", tmp_path / "resumed", *start)


def with_lines(folder, *lines):
    (path := folder / "more.py").write_text("\n".join([f"_base_ = {str(AUTO)!r}", *lines]))
    return path


@pytest.mark.parametrize(
    "line",
    [
        "param_scheduler = [dict(type='OneCycleLR', eta_max=0.5, total_steps=4, by_epoch=False)]",
        "auto_scale_lr = dict(enable=True, base_batch_size=64)",
    ],
)
def test_nothing_rescales_a_step_in_pixels(line, data, tmp_path):
    config = with_lines(tmp_path, line, "train_cfg = dict(max_iters=2)")
    assert train(data, tmp_path / "run", config=config) == 0
    groups = torch.load(tmp_path / "run/iter_2.pth")["optimizer"]["param_groups"]
    peaks = {round(group.get("max_lr", group["lr"]), 6) for group in groups}
    assert peaks == {0.1, 0.05, 0.5 if "Cycle" in line else 0.000625}


def test_averaged_offsets_end_on_whole_pixels(auto_run, data, tmp_path):
    hooks = "custom_hooks = [dict(type='WholePixelHook'), dict(type='EMAHook', momentum=0.1)]"
    start = "--pretrained", auto_run / "iter_40.pth", "--iters", 10
    assert train(data, tmp_path / "run", *start, config=with_lines(tmp_path, hooks)) == 0
    layer = load_model(tmp_path / "run/iter_10.pth").backbone.conv3.conv
    place = layer.offset * layer.offset_gain.exp()
    torch.testing.assert_close(place, place.round())
