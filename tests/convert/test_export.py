"""Models that ONNX cannot hold are refused in a few words."""

import pytest
import torch
from torch import nn

from dau_seg.errors import InputError
from dau_seg.export import export_onnx


class Segmenter(nn.Module):
    def __init__(self, part):
        super().__init__()
        self.conv, self.part, self.decode_head = nn.Conv2d(3, 2, 1), part, nn.Identity()
        self.decode_head.align_corners = False

    def forward(self, image, mode):
        return self.part(self.conv(image))


@pytest.mark.parametrize(
    ("part", "cause"),
    [
        (nn.AdaptiveAvgPool2d(3), "torch says: .*adaptive_avg_pool2d"),
        (torch.lgamma, "torch says: .*lgamma"),
        (lambda x: x + torch.ones(*map(int, x.shape[2:])), "onnxruntime says: "),
        (lambda x: x * int(x.shape[2]), "logits are off by"),
    ],
    ids=["pyramid pooling", "unknown operator", "fixed shape", "fixed number"],
)
def test_a_part_that_onnx_cannot_follow_is_refused(part, cause, tmp_path, capfd):
    with pytest.raises(InputError, match=cause) as refusal:
        export_onnx(Segmenter(part), tmp_path / "model.onnx", (3, 48, 60), {})
    assert len(str(refusal.value).splitlines()) == 2
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
