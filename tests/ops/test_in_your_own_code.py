"""``swap`` on any module, the user's own optimiser, and torch's and MMCV's tools."""

import subprocess
import sys
import warnings
from copy import deepcopy
from itertools import pairwise

import onnxruntime
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

from dau_seg import AutoDAU, DAUConv2d, parameter_groups, swap, to_dau
from dau_seg.errors import InputError
from dau_seg.ops import dau_layers


def convs(*widths):
    pairs = pairwise(widths)
    return nn.Sequential(*(nn.Conv2d(*pair, 3, padding=1) for pair in pairs))


def swapped(*widths):
    return swap(convs(*widths), type="AutoDAU")


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.ModuleList([convs(3, 32, 32), convs(32, 256, 256), convs(256, 512)])
        self.up = nn.ModuleList([convs(768, 256), convs(288, 32)])
        self.scores = nn.Conv2d(32, 150, 3, padding=1)

    def forward(self, image, scale=1):
        maps = []
        for stage in self.down:
            maps.append(stage(F.max_pool2d(maps[-1], 2) if maps else image * scale))
        x = maps.pop()
        for stage in self.up:
            x = stage(torch.cat([F.interpolate(x, scale_factor=2), maps.pop()], 1))
        return self.scores(x)


@pytest.mark.parametrize("given", [lambda x: x, lambda x: (x, 2), lambda x: dict(image=x)])
def test_auto_takes_a_unets_wide_convs_but_no_stem_or_classifier(given, capsys):
    model = swap(UNet(), "auto", example=given(torch.randn(1, 3, 16, 16)))
    assert list(dau_layers(model)) == ["down.1.0", "down.1.1", "down.2.0", "up.0.0"]
    assert "deepest stages and its wide later convs" in capsys.readouterr().out
    assert model.training


def test_auto_leaves_a_frozen_encoder_and_needs_an_example():
    (model := UNet()).down.requires_grad_(False)
    with pytest.raises(InputError, match="example="):
        swap(model, "auto")
    assert list(dau_layers(swap(model, "auto", example=torch.randn(1, 3, 16, 16)))) == ["up.0.0"]


@pytest.mark.parametrize("geometry", [{}, dict(dilation=3), dict(groups=16)])
@pytest.mark.parametrize("looks_trained", [True, False])
def test_few_units_start_from_the_convs_weights(geometry, looks_trained):
    conv = nn.Conv2d(16, 16, 3, **geometry)
    if looks_trained:
        conv.weight.data += torch.randn_like(conv.weight[..., :1, :1])
    smooth = F.interpolate(torch.randn(4, 16, 4, 4), scale_factor=16, mode="bicubic")
    layer = swap(conv, type="AutoDAU", units=4)
    assert (layer(smooth) - conv(smooth)).norm() < 0.35 * conv(smooth).norm()


def test_a_subclass_called_conv2d_stays_and_is_named():
    class Conv2d(nn.Conv2d):
        def forward(self, x):
            return super().forward(x).relu()

    model = nn.Sequential(nn.Conv2d(4, 4, 3), Conv2d(4, 4, 3))
    with pytest.warns(UserWarning, match=r"1 \(a .*own_code\.Conv2d"):
        swap(model, type="AutoDAU")
    assert list(dau_layers(model)) == ["0"]


@pytest.mark.parametrize("widths", [(8, 8), (32, 128)], ids=["narrow", "wide"])
def test_what_to_dau_gives_is_built_again_by_swap(widths):
    x = F.avg_pool2d(torch.randn(8, widths[0], 20, 20), 5, 1)
    dense = convs(*widths)
    fitted = to_dau(dense, [x], type="AutoDAU", distill_steps=2, verbose=False)
    (again := swapped(*widths)).load_state_dict(fitted.state_dict())
    assert (type(fitted[0]), fitted[0].units) == (AutoDAU, 4)
    assert torch.equal(again(x), fitted(x))
    assert (fitted(x) - dense(x)).norm() < 0.5 * dense(x).norm()


def stepped(model):
    optimizer = torch.optim.AdamW(parameter_groups(model, 1e-3, optimizer=torch.optim.AdamW))
    model(torch.randn(1, 8, 5, 5)).sum().backward()
    optimizer.step()
    return optimizer


@pytest.fixture
def one_process():
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.parametrize("hold", [stepped, deepcopy, nn.parallel.DistributedDataParallel])
def test_no_load_reshapes_what_something_else_holds(hold, one_process):
    holder = hold(model := swapped(8, 8))
    with pytest.raises(InputError, match="4 units"):
        model.load_state_dict(convs(8, 8).state_dict())
    assert (model[0].weight.shape, bool(holder)) == ((8, 8, 4), True)


def test_dense_weights_are_fitted_into_stated_units():
    dense, model = convs(8, 8), swap(convs(8, 8), type="AutoDAU", units=4)
    stepped(model)
    with pytest.warns(UserWarning, match="fitted"):
        model.load_state_dict(dense.state_dict())
    flat = torch.randn(4, 8, 1, 1).expand(-1, -1, 5, 5)
    torch.testing.assert_close(model(flat)[..., 2, 2], dense(flat)[..., 2, 2], atol=0.1, rtol=0.15)


def test_groups_keep_their_settings():
    body, head = swapped(8, 8), swap(convs(8, 8))
    mine = [
        dict(params=body.parameters(), lr=0, momentum=0.5),
        dict(params=head.parameters(), weight_decay=0.1),
    ]
    groups = torch.optim.SGD(parameter_groups(mine, 0.01), 1).param_groups
    found = {
        id(p): (g["lr"], g["weight_decay"], g["momentum"]) for g in groups for p in g["params"]
    }
    parameters = body[0].weight, body[0].offset, head[0].weight, head[0].offset
    assert [found[id(p)] for p in parameters] == [
        (0, 0, 0.5),
        (0, 0, 0.5),
        (0.01, 0.1, 0),
        (5, 0, 0),
    ]
    named = torch.optim.SGD(parameter_groups(head.named_parameters(), 0.01)).param_groups
    assert [group["param_names"] for group in named] == [["0.weight", "0.bias"], ["0.offset"]]


@pytest.mark.parametrize("is_plain", [True, False])
def test_a_plain_optimiser_is_told_the_remedy_once(is_plain):
    model = swapped(8, 8)
    optimizer = torch.optim.SGD(
        model.parameters() if is_plain else parameter_groups(model, 0.01), 0.01
    )
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        optimizer.step(), optimizer.step()
    assert ["parameter_groups(model" in str(w.message) for w in warned] == [True] * is_plain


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
