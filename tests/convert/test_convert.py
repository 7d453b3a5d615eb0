import re

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.nn import functional as F

from dau_seg.convert import to_dau
from dau_seg.errors import InputError
from dau_seg.inference import load_model
from dau_seg.ops import DAUConv2d, StandardConv, dau_layers

from ..helpers import cli, metrics, score, train


def explained(actual, wanted):
    return 1 - (actual - wanted).square().mean() / wanted.var((0, 2, 3)).mean()


def smooth(count, channels):
    return F.avg_pool2d(torch.randn(count, channels, 27, 30), 5, 1) * 5 + 1


@pytest.mark.parametrize(
    "geometry",
    [
        dict(kernel_size=3, padding=1),
        dict(kernel_size=3, stride=2, groups=2, bias=False),
        dict(kernel_size=(2, 3), dilation=(1, 4), padding=(1, 3), groups=4),
    ],
)
def test_a_conv_that_is_two_units_is_found_again(geometry):
    conv = nn.Conv2d(4, 8, **geometry)
    taps = conv.weight.data.flatten(2)
    taps.scatter_(2, taps.abs().argsort(2)[..., :-2], 0)
    layer, x = to_dau(conv, [torch.randn(8, 4, 30, 30)], sigma=0), torch.randn(2, 4, 20, 23)
    assert isinstance(layer, DAUConv2d)
    assert explained(layer(x), conv(x)) > 0.995


def test_a_network_is_converted_on_a_copy(capsys):
    block = [nn.Conv2d(8, 8, 3, padding=2, dilation=2), nn.BatchNorm2d(8), nn.ReLU(inplace=True)]
    model = nn.Sequential(nn.Conv2d(3, 8, 3), *block, nn.Conv2d(8, 8, 1), nn.Conv2d(8, 6, 5))
    before = {key: value.clone() for key, value in model.state_dict().items()}
    x = smooth(16, 3)
    converted = to_dau(model, ((batch, None) for batch in x.split(4)), units={"3x3": 4, "5x5": 6})
    assert {name: layer.units for name, layer in dau_layers(converted).items()} == {"1": 4, "5": 6}
    assert converted.training
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())
    measured = explained(converted.eval()(x), model.eval()(x))
    assert measured > 0.85
    unseen = [explained(converted(image), model(image)).item() for image in x[-2:].split(1)]
    reported = re.search(r"([\d.]+) % of the outputs' variance", "".join(capsys.readouterr()))
    assert float(reported[1]) == pytest.approx(100 * np.mean(unseen), abs=0.1)
    assert list(dau_layers(to_dau(model, [x], layers=["0"]))) == ["0"]
    with pytest.raises(InputError, match="'4' names no"):
        to_dau(model, [x], layers=["4"])


@pytest.mark.parametrize("offset_groups", [None, 1, 2])
def test_exact_needs_no_images(offset_groups):
    convs = (
        nn.Conv2d(3, 8, 3),
        nn.Conv2d(8, 8, (2, 3), 2, 1, (3, 1), 2),
        nn.Conv2d(8, 8, 5, groups=8, padding="same"),
    )
    model, x = nn.Sequential(*convs), torch.randn(2, 3, 20, 23)
    converted = to_dau(model, units="exact", offset_groups=offset_groups)
    assert [layer.units for layer in dau_layers(converted).values()] == [6, 25]
    torch.testing.assert_close(converted(x), model(x))


@pytest.mark.parametrize("offset_groups", [None, 1])
def test_offsets_on_whole_pixels_move_both_ways(offset_groups):
    conv = nn.Conv2d(8, 4, 3, padding=1)
    conv.weight.data *= torch.arange(9).view(3, 3) == 4  # or neighbours could stand in for a unit
    layer = to_dau(conv, units="exact", offset_groups=offset_groups)
    start, x = layer.offset.detach().clone(), smooth(4, 8)
    shift = 0.3 * torch.randn_like(start).sign()
    wanted = torch.func.functional_call(layer, dict(offset=start + shift), x).detach()
    optimizer = torch.optim.Adam([layer.offset], 0.02)
    for _ in range(150):
        optimizer.zero_grad()
        F.mse_loss(layer(x), wanted).backward()
        optimizer.step()
    arrived, shift = ((layer.offset - start - shift).abs() < 0.1)[:, :, 4], shift[:, :, 4]
    assert min(arrived[shift > 0].float().mean(), arrived[shift < 0].float().mean()) > 0.9


def test_auto_finds_each_layers_count_and_shared_offsets_are_fitted():
    model = nn.Sequential(nn.Conv2d(6, 8, 3), nn.Conv2d(8, 8, 3))
    for conv, count in zip(model, (2, 4), strict=True):
        taps = conv.weight.data.flatten(2)
        kept = torch.rand(taps.shape[1:]).argsort(1) < count
        taps.copy_(taps.sign() * kept)
    x = torch.randn(16, 6, 24, 24)
    converted = to_dau(model, [x], units="auto", offset_groups=1, distill_steps=0)
    assert [layer.offset.shape[::2] for layer in converted] == [(1, 2), (1, 4)]
    assert explained(converted(x), model(x)) > 0.99


def test_distilling_helps_and_a_poor_result_is_called_out(capsys):
    model = nn.Sequential(
        nn.Conv2d(8, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 3), nn.ReLU(), nn.Conv2d(8, 5, 1)
    )
    x, unseen = smooth(24, 8), smooth(8, 8)
    errors = [
        1 - explained(to_dau(model, [x], units=1, distill_steps=n)(unseen), model(unseen))
        for n in (0, 300)
    ]
    assert errors[1] < 0.95 * errors[0]
    capsys.readouterr()
    to_dau(model, [torch.randn(8, 8, 20, 20)], units=1, distill_steps=0, verbose=False)
    assert "Fine-tune, or give more" in capsys.readouterr().err


def test_an_exported_layers_size_ignores_its_farthest_unit():
    for offset_groups in None, 1:
        layer = DAUConv2d(32, 32, 3, offset_groups=offset_groups)
        near = sum(p.numel() for p in StandardConv(layer).parameters())
        layer.offset.data[0, 0, 0] = 5000
        assert sum(p.numel() for p in StandardConv(layer).parameters()) < 1.1 * near


def test_imagenet_alexnets_conv2_with_four_units(real_data):
    model = nn.Sequential(
        nn.Conv2d(3, 64, 11, 4, 2), nn.ReLU(), nn.MaxPool2d(3, 2), nn.Conv2d(64, 192, 5, padding=2)
    )
    for conv, name in (model[0], "conv1"), (model[3], "conv2"):
        files = {
            kind: real_data / f"alexnet_conv1_conv2/{name}_{kind}.npy"
            for kind in ("weight", "bias")
        }
        conv.load_state_dict({kind: torch.tensor(np.load(path)) for kind, path in files.items()})
    paths = sorted((real_data / "VOCdevkit/VOC2011/JPEGImages").iterdir())[::6][:64]
    pixels = np.array([Image.open(path).convert("RGB").resize((224, 224)) for path in paths]) / 255
    images = (
        torch.tensor((pixels - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]).float().movedim(3, 1)
    )
    converted = to_dau(model, images[:40].split(8), units=4, distill_steps=0)
    with torch.no_grad():
        share = explained(converted(images[40:]), model(images[40:]))
    print(f"explained on unseen images: {share:.4f}")
    assert share >= 0.975


def test_the_command_gives_a_checkpoint_to_test_and_fine_tune(dense_run, data, tmp_path):
    out = tmp_path / "dau.pth"
    assert (
        cli(
            "convert",
            dense_run / "iter_40.pth",
            "--images",
            data / "images/train",
            "--out",
            out,
            "--units",
            "paper",
        )
        == 0
    )
    assert [layer.units for layer in dau_layers(load_model(out)).values()] == [4, 2, 2, 2]
    assert score(data, out, tmp_path / "scored", config=tmp_path / "dau.py") == 0
    assert metrics(tmp_path / "scored")["mIoU"] > metrics(dense_run)["mIoU"] - 5
    assert train(data, tmp_path / "tuned", "--iters", 2, config=tmp_path / "dau.py") == 0
    assert metrics(tmp_path / "tuned")["mIoU"] > 40


@pytest.mark.parametrize("spread", [0.1, 9, 1e6])
@pytest.mark.parametrize(
    "geometry",
    [
        dict(padding=1),
        dict(padding=1, offset_groups=1),
        dict(stride=(3, 1), groups=2, offset_groups=3, sigma=0),
        dict(stride=(2, 3), groups=2),
        dict(stride=(2, 3), groups=2, offset_groups=2, units=3),
        dict(padding=(4, 0), offset_groups=1, units=4, reach="learned", sigma=0),
        dict(padding="same", dilation=3, max_offset=2),
    ],
)
def test_an_exported_layer_equals_the_operator_borders_included(geometry, spread):
    layer, x = DAUConv2d(4, 6, (3, 4), **geometry), torch.randn(2, 4, 11, 14)
    nn.init.uniform_(layer.offset[::2, 0], -spread, spread)
    torch.testing.assert_close(StandardConv(layer)(x), layer(x))


@pytest.mark.parametrize("option", ["norm=BN", "norm=LRN", "conv_cfg.offset_groups=1"])
def test_onnx_gives_the_same_logits_at_any_size(option, data, tmp_path):
    run = tmp_path / "run"
    assert train(data, run, "--cfg-options", f"model.backbone.{option}") == 0
    onnx, onnxruntime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    assert cli("export", run / "iter_40.pth", "--out", tmp_path / "model.onnx") == 0
    assert {node.domain for node in onnx.load(tmp_path / "model.onnx").graph.node} == {""}
    session, model = (
        onnxruntime.InferenceSession(tmp_path / "model.onnx"),
        load_model(run / "iter_40.pth"),
    )
    for size in (40, 56), (97, 33), (5, 260):
        x = torch.randn(2, 3, *size)
        expected = model.encode_decode(x, [dict(img_shape=size)]).detach()
        np.testing.assert_allclose(session.run(None, {"image": x.numpy()})[0], expected, atol=1e-4)


def test_convs_that_stay_dense_are_named():
    model = nn.Sequential(
        nn.Conv2d(8, 8, 3), nn.Conv2d(8, 8, 3, padding_mode="circular"), nn.ConvTranspose2d(8, 8, 2)
    )
    with pytest.warns(UserWarning, match=r"1 \(padding_mode='circular'\), 2 \(a ConvTranspose2d"):
        to_dau(model, units="exact", verbose=False)


@pytest.mark.parametrize("pack", [lambda *both: both, lambda a, b: dict(aux_loss=a[None], out=b)])
def test_a_models_loss_is_not_taken_for_an_output(pack):
    class WithLoss(nn.Sequential):
        def forward(self, x):
            return pack(1e3 * (out := super().forward(x)).square().mean(), out)

    conv, images = nn.Conv2d(8, 8, 3), list(torch.randn(4, 1, 8, 10, 10))
    results = []
    for kind in nn.Sequential, WithLoss:
        torch.manual_seed(0)
        results.append(to_dau(kind(conv), images, distill_steps=5, verbose=False).state_dict())
    torch.testing.assert_close(*results)
