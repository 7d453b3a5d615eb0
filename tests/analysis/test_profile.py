import re

import pytest

from dau_seg.analysis import Cost, Part, _profile
from dau_seg.engine.configs import load_config
from dau_seg.models.internal import build_model, describe_swap

from ..helpers import cli

PSPNET = "mmseg::pspnet/pspnet_r18-d8_4xb2-80k_cityscapes-512x1024.py"
QUICK = "--size", 32, 32, "--seconds", 0


def rows(text):
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    return {row[0]: row[1:] for row in cells if row}


def test_a_stock_config_is_counted_and_its_advice_builds(capsys, monkeypatch, tmp_path):
    timed = _profile.time_models

    def with_swapped_twice_as_fast(*arguments):
        names = timed(*arguments)["dense"]
        return dict(dense=dict.fromkeys(names, 2.0), swapped=dict.fromkeys(names, 1.0))

    monkeypatch.setattr(_profile, "time_models", with_swapped_twice_as_fast)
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
    (tmp_path / "advised.py").write_text(f"_base_ = {PSPNET!r}\n{line}")
    model = build_model(load_config(tmp_path / "advised.py").model)
    assert describe_swap(model).startswith("2 of 21 spatial convs are DAU layers, 0 of 19")


@pytest.mark.parametrize("config", ["custom/unet_dau", "cifar10/shallow_dense"])
def test_our_configs_need_no_data(config, capsys):
    assert cli("profile", config, *QUICK) == 0
    assert float(rows(capsys.readouterr().out)["whole, as recommended"][0]) > 0.1


@pytest.mark.parametrize(
    ("seconds", "whole", "flags", "expected"),
    [
        (0.8, 10, {}, True),
        (0.95, 2, {}, False),
        (0.5, 100, {}, False),
        (0.5, 2, dict(is_pretrained=True), False),
    ],
)
def test_a_swap_is_advised_only_for_a_real_saving(seconds, whole, flags, expected):
    assert (
        Part("head", Cost(1, 1, 1), Cost(1, 1, seconds), **flags).is_worth_swapping(whole)
        is expected
    )


def test_a_size_that_the_network_cannot_take_is_refused(refused):
    refused(cli("profile", "cifar10/shallow_dense", "--size", 48, 48), "48x48", "--size")
