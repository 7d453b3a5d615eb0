"""The layer in torch's and MMCV's tools."""

import subprocess
import sys
from copy import deepcopy

import onnxruntime
import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

from dau_seg import AutoDAU, DAUConv2d, export_onnx


def swapped(*widths):
    return nn.Sequential(AutoDAU(*widths, 3, padding=1))


def test_tools_that_go_by_the_state_dicts_keys():
    source, target, x = swapped(8, 8), swapped(8, 8), torch.randn(1, 8, 5, 5)
    state = source.state_dict()
    assert list(state) == [*dict(source.named_parameters()), *dict(source.named_buffers())]
    assert torch.equal(torch.func.functional_call(target, state, x, strict=True), source(x))
    set_model_state_dict(target, get_model_state_dict(source))
    assert torch.equal(target(x), source(x))


def test_mmcv_fuses_and_counts_the_layer():
    from mmcv.cnn import fuse_conv_bn, get_model_complexity_info

    layers = nn.Conv2d(8, 8, 1), nn.ReLU(), DAUConv2d(8, 8, 3), nn.BatchNorm2d(8)
    model, x = nn.Sequential(*layers).eval(), torch.randn(2, 8, 9, 9)
    model[3].running_mean.normal_(), model[3].running_var.uniform_(0.2, 3)
    fused = fuse_conv_bn(deepcopy(model))
    torch.testing.assert_close(fused(x), model(x))
    assert type(fused[3]) is nn.Identity
    count, _ = get_model_complexity_info(model[2], (8, 9, 9), False, False)
    assert count == 7 * 7 * 8 * (8 * 2 * 4 + 1)  # four taps for each unit, and the bias


@pytest.mark.parametrize("dynamo", [False, True])
def test_torchs_onnx_exporters_write_standard_operators(dynamo, tmp_path):
    model = nn.Sequential(AutoDAU(8, 8, 3, padding=1), DAUConv2d(8, 4, 3, stride=2)).eval()
    model[0].offset.data[0, 0, 0] = 20  # which is gathered
    model = deepcopy(model)
    axes = {2: "height", 3: "width"}
    free = dict(dynamic_shapes=[axes]) if dynamo else dict(dynamic_axes=dict(x=axes))
    path, example = tmp_path / "a.onnx", (torch.randn(1, 8, 24, 26),)
    torch.onnx.export(model, example, path, input_names=["x"], dynamo=dynamo, **free)
    x = torch.randn(1, 8, 31, 29)
    (found,) = onnxruntime.InferenceSession(path).run(None, dict(x=x.numpy()))
    torch.testing.assert_close(torch.from_numpy(found), model(x), atol=1e-4, rtol=0)


def test_a_saved_program_loads_after_one_import(tmp_path):
    model, x = swapped(8, 8), torch.randn(1, 8, 5, 5)
    torch.export.save(torch.export.export(model, (x,)), tmp_path / "a.pt2")
    torch.save((x, model(x).detach()), tmp_path / "pair.pt")
    code = "import torch, dau_seg.ops; x, y = torch.load('pair.pt')\n"
    code += "torch.testing.assert_close(torch.export.load('a.pt2').module()(x), y)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_a_half_model_exports_as_its_dense_baseline_does(tmp_path):
    model, x = swapped(8, 8).half().eval(), torch.randn(1, 8, 9, 9).half()
    model[0].offset.data[0, 0, 0] = 20  # which is gathered
    torch.onnx.export(model, (x,), tmp_path / "a.onnx", input_names=["x"], dynamo=False)
    export_onnx(model, tmp_path / "b.onnx", example=x)
    for name in "a.onnx", "b.onnx":
        session = onnxruntime.InferenceSession(tmp_path / name)
        (found,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
        torch.testing.assert_close(torch.from_numpy(found), model(x), atol=5e-3, rtol=0)


@pytest.mark.parametrize("order", [1, -1], ids=["MMCV first", "the layer first"])
def test_mmcv_finds_the_conv_types_once_both_are_imported(order):
    imports = ["from mmcv.cnn import ConvModule, build_conv_layer", "from dau_seg import DAUConv2d"]
    code = """
for kind in "DAU", "AutoDAU", "DAUConv2d":
    assert isinstance(build_conv_layer(dict(type=kind), 8, 8, 3), DAUConv2d)
    assert isinstance(ConvModule(8, 8, 3, conv_cfg=dict(type=kind)).conv, DAUConv2d)
import sys
assert "mmseg" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", "\n".join([*imports[::order], code])], check=True)
