"""Our model type and optimiser constructor wrap a config's own, and never replace them."""

import re

import pytest
from mmengine import Config, init_default_scope
from mmengine.optim import build_optim_wrapper
from mmseg.registry import MODELS

from dau_seg.config import load_config
from dau_seg.errors import InputError

from ..helpers import REPOSITORY

BASE = """
model = dict(
    type="CascadeEncoderDecoder",
    num_stages=2,
    backbone=dict(type="BEiT", img_size=32, embed_dims=32, num_layers=2, num_heads=2),
    decode_head=[
        dict(type="FCNHead", in_channels=32, channels=128, num_classes=3),
        dict(type="OCRHead", in_channels=32, channels=8, ocr_channels=8, num_classes=3),
    ],
    test_cfg=dict(mode="whole"),
)
optim_wrapper = dict(
    optimizer=dict(type="AdamW", lr=1e-3, weight_decay=0.05),
    constructor="LayerDecayOptimizerConstructor",
    paramwise_cfg=dict(num_layers=2, layer_decay_rate=0.5),
)
"""
BARE_LINES = """
model = dict(type="DAUSwap", dau_swap="auto")
optim_wrapper = dict(constructor="DAUOptimWrapperConstructor")
"""


def lines_of(page):
    blocks = re.findall(r"```python\n(.*?)```", (REPOSITORY / page).read_text(), re.DOTALL)
    return next(block for block in blocks if "DAUSwap" in block)


@pytest.fixture
def child(tmp_path):
    def write(lines):
        init_default_scope("mmseg")
        (tmp_path / "base.py").write_text(BASE)
        (tmp_path / "child.py").write_text(f"_base_ = 'base.py'\n{lines}")
        return str(tmp_path / "child.py")

    return write


@pytest.mark.parametrize(
    ("read", "lines"),
    [
        (Config.fromfile, lines_of("README.md")),
        (Config.fromfile, lines_of("docs/mmseg.md")),
        (load_config, BARE_LINES),
    ],
    ids=["readme", "manual", "our commands"],
)
def test_the_configs_own_types_are_kept(read, lines, child):
    config = read(child(lines))
    model = MODELS.build(config.model)
    groups = build_optim_wrapper(model, config.optim_wrapper).optimizer.param_groups
    assert type(model).__name__ == "CascadeEncoderDecoder"
    assert {1.25e-4, 2.5e-4, 5e-4, 1e-3} <= {group["lr"] for group in groups}


def test_under_mmsegs_tools_the_errors_name_the_keys_to_set(child):
    config = Config.fromfile(child(BARE_LINES))
    with pytest.raises(InputError, match=r"model\.base_type"):
        MODELS.build(config.model)
    model = MODELS.build(dict(config.model, base_type="CascadeEncoderDecoder"))
    with pytest.raises(InputError, match=r"optim_wrapper\.base_constructor"):
        build_optim_wrapper(model, config.optim_wrapper)
