"""The commands on `--device`. `make gpu` runs them on a GPU."""

import pytest

from ..helpers import metrics, train

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", ["AutoDAU", "DAU"])
def test_a_short_run_learns(kind, data, tmp_path):
    wide = "model.backbone.channels=[64,64,64,64,64,64,64]", "model.decode_head.in_channels=64"
    assert (
        train(data, tmp_path, "--cfg-options", f"model.backbone.conv_cfg.type={kind}", *wide) == 0
    )
    assert metrics(tmp_path)["mIoU"] > 60
