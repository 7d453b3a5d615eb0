import re

import pytest

from dau_seg.analysis import _profile
from dau_seg.config import load_config
from dau_seg.models import build_model, describe_swap

from ..helpers import cli

PSPNET = "mmseg::pspnet/pspnet_r18-d8_4xb2-80k_cityscapes-512x1024.py"
QUICK = "--size", 32, 32, "--seconds", 0


def rows(text):
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    return {row[0]: row[1:] for row in cells if row}


def pretend_times(monkeypatch, swapped):
    def time_models(models, image, names, seconds):
        return {
            key: dict.fromkeys(["", *names], swapped if key == "swapped" else 1) for key in models
        }

    monkeypatch.setattr(_profile, "time_models", time_models)


def test_a_swap_that_was_timed_slower_is_not_recommended(capsys, monkeypatch):
    pretend_times(monkeypatch, 3)
    assert cli("profile", PSPNET, *QUICK, "--device", "cpu") == 0
    said = capsys.readouterr().out
    assert "Not recommended" in said
    assert "3.00 of its time" in said
    assert "model = " not in said


def test_a_stock_config_is_counted_and_its_advice_builds(capsys, tmp_path, monkeypatch):
    pretend_times(monkeypatch, 0.7)
    assert cli("profile", PSPNET, *QUICK) == 0
    found = rows(said := capsys.readouterr().out)
    # Four 3x3 convs of 512 channels on 4x4 cells, one of them from 256, and a 1x1 beside them.
    weights = 9 * 512 * (3 * 512 + 256) + 512 * 256
    assert float(found["backbone.layer4"][0]) == pytest.approx(weights / 1e6, abs=0.01)
    assert float(found["backbone.layer4"][2]) == pytest.approx(16 * weights / 1e9, abs=0.01)
    assert float(found["backbone.layer4"][1]) == pytest.approx(weights / 1e6 * 4 / 9, abs=0.12)
    assert [found[n][-1] for n in ("backbone", "decode_head", "auxiliary_head")] == [
        "pretrained",
        "",
        "training only",
    ]
    (line,) = re.findall(r"^model = .*", said, re.MULTILINE)
    assert line == 'model = dict(dau_swap="auto")'
    (tmp_path / "advised.py").write_text(f"_base_ = {PSPNET!r}\n{line}")
    model = build_model(load_config(tmp_path / "advised.py").model)
    assert describe_swap(model).startswith("5 of 21 spatial convs are DAU layers, 4 of 19")


@pytest.mark.parametrize("config", ["custom/unet_dau", "cifar10/shallow_dense"])
def test_our_configs_need_no_data(config, capsys):
    assert cli("profile", config, *QUICK) == 0
    assert float(rows(capsys.readouterr().out)["whole, with auto"][0]) > 0.1


def test_a_size_that_the_network_cannot_take_is_refused(refused):
    refused(cli("profile", "cifar10/shallow_dense", "--size", 48, 48), "48x48", "--size")
