"""``swap`` and ``load_swapped`` on any torch module."""

import logging
import re
from copy import deepcopy
from itertools import count, pairwise
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from dau_seg import AutoDAU, load_swapped, parameter_groups, swap, to_dau
from dau_seg.errors import InputError
from dau_seg.ops import dau_layers

ROUTES = pytest.mark.parametrize("convert", [swap, to_dau])


def convs(*widths):
    return nn.Sequential(*(nn.Conv2d(*pair, 3, padding=1) for pair in pairwise(widths)))


def smooth(images, channels):
    return F.avg_pool2d(torch.randn(images, channels, 20, 20), 5, 1)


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
    with pytest.raises(InputError, match="calibration or example"):
        swap(model, "auto")
    assert list(dau_layers(swap(model, "auto", example=torch.randn(1, 3, 16, 16)))) == ["up.0.0"]


def test_a_subclass_called_conv2d_stays_and_is_named():
    class Conv2d(nn.Conv2d):
        def forward(self, x):
            return super().forward(x).relu()

    model = nn.Sequential(nn.Conv2d(4, 4, 3), Conv2d(4, 4, 3))
    with pytest.warns(UserWarning, match=r"1 \(a .*test_swap\.Conv2d"):
        swap(model, type="AutoDAU")
    assert list(dau_layers(model)) == ["0"]


@ROUTES
@pytest.mark.parametrize("keys", [{}, dict(units=None), dict(units=9)])
def test_auto_dau_copies_any_weights_exactly(convert, keys):
    dense, x = convs(8, 8, 8), torch.randn(1, 8, 9, 9)
    model = convert(deepcopy(dense), type="AutoDAU", **keys)
    torch.testing.assert_close(model(x), dense(x))
    assert [layer.is_exact for layer in model] == [True, True]


def test_auto_dau_has_few_units_where_there_are_no_weights():
    with torch.device("meta"):
        empty = convs(8, 8)
    for model in swap(empty, type="AutoDAU"), swap(convs(8, 8), type="AutoDAU", keep_weights=False):
        assert (model[0].units, model[0].is_pretrained) == (4, False)


@pytest.mark.parametrize("geometry", [{}, dict(dilation=3), dict(groups=16)])
@pytest.mark.parametrize("kind", ["DAU", "AutoDAU"])
def test_few_units_are_fitted_to_the_weights_alone(geometry, kind):
    conv = nn.Conv2d(16, 16, 3, **geometry)
    image = F.interpolate(torch.randn(4, 16, 4, 4), scale_factor=16, mode="bicubic")
    layer = swap(conv, type=kind, units=4)
    assert (layer(image) - conv(image)).norm() < 0.35 * conv(image).norm()


def test_calibration_is_streamed_and_the_report_is_of_held_out_images(capsys):
    dense, images, read = convs(32, 256, 256, 5), smooth(576, 32)[..., :6, :6], count()

    def endless():
        while True:
            yield images[next(read) * 16 % 576 :][:16], "labels"

    rough = swap(deepcopy(dense), "auto", example=images[:2])
    assert "On the example, the swapped and the dense network agree" in "".join(capsys.readouterr())
    close, held_out = swap(deepcopy(dense), "auto", calibration=endless()), images[-72:]
    assert next(read) == 36
    said = "".join(capsys.readouterr())
    reported = re.search(r"held-out inputs \(72\).* ([\d.]+) % of the top-1", said)
    same = close(held_out).argmax(1) == dense(held_out).argmax(1)
    assert float(reported[1]) == pytest.approx(100 * same.float().mean().item(), abs=0.2)
    assert "multiply-adds" in said
    errors = [F.mse_loss(model(held_out), dense(held_out)) for model in (close, rough)]
    assert errors[0] < 0.5 * errors[1]


@ROUTES
def test_hooks_ties_and_frozen_parameters_survive(convert):
    model, x = convs(8, 8, 8), torch.randn(1, 8, 9, 9)
    model[1].weight, model[1].dilation, model[1].padding = model[0].weight, (2, 2), (2, 2)
    model[0].bias.requires_grad_(False)
    model[0].register_forward_pre_hook(lambda _, inputs: inputs[0].flip(3))
    handle = model[1].register_forward_hook(lambda _, inputs, output: 2 * output)
    before, swapped = model(x), convert(model, type="AutoDAU")
    torch.testing.assert_close(swapped(x), before)
    assert swapped[1].weight is swapped[0].weight
    assert [n for n, p in swapped.named_parameters() if not p.requires_grad] == ["0.bias"]
    handle.remove()
    torch.testing.assert_close(model(x), before / 2)


def with_lora(conv):
    wrapper = nn.Module()
    wrapper.base_layer, wrapper.lora_A = conv, nn.Conv2d(8, 2, 3)
    return wrapper


def offloaded(conv):
    conv._hf_hook = SimpleNamespace(offload=True)
    return conv


@pytest.mark.parametrize(
    ("wrap", "reason"),
    [
        (nn.utils.parametrizations.weight_norm, "parametrized by WeightNorm"),
        (nn.utils.spectral_norm, "a hook computes its weight: SpectralNorm"),
        (with_lora, "LoRA"),
        (offloaded, "offloaded"),
    ],
)
def test_a_conv_that_cannot_be_swapped_stays_with_its_reason(wrap, reason):
    model = convs(8, 8, 8)
    model[1] = wrap(model[1])
    with pytest.warns(UserWarning, match=reason):
        assert list(dau_layers(swap(model, type="AutoDAU"))) == ["0"]


def test_a_conv_stays_if_the_one_that_it_is_tied_to_does():
    model = convs(8, 8, 8, 8)
    model[2].weight = model[0].weight
    with pytest.warns(UserWarning, match=r"0 \(its weights are tied to 2"):
        assert list(dau_layers(swap(model, ["0", "1"]))) == ["1"]


def test_auto_gives_the_true_reason_too(capsys):
    model = convs(256, 256, 2)
    nn.utils.parametrizations.weight_norm(model[0])
    swap(model, "auto", example=torch.randn(1, 256, 4, 4))
    assert "cannot swap 0 (it is parametrized by WeightNorm)" in capsys.readouterr().out


def test_the_logger_makes_it_quiet(capsys, caplog):
    with caplog.at_level(logging.ERROR, "dau_seg"):
        swap(convs(32, 256, 2), "auto", calibration=[smooth(4, 32)])
    assert capsys.readouterr() == ("", "")


def learning_rates(model):
    return [group["lr"] for group in parameter_groups(model, 0.01)]


@pytest.mark.parametrize(
    "keys",
    [
        dict(type="AutoDAU"),
        dict(type="AutoDAU", units=3),
        dict(type="AutoDAU", keep_weights=False),
        dict(units=3, sigma=0.7, offset_groups=2, max_offset=0.5, offset_grad="gaussian"),
        dict(units="auto", calibration=[torch.arange(2592.0).square().sin().view(4, 8, 9, 9)]),
    ],
)
def test_load_swapped_gives_the_same_layers(keys, tmp_path):
    saved, x = swap(convs(8, 8, 8, 8), ["0", "2"], **keys), torch.randn(1, 8, 9, 9)
    torch.save(saved.state_dict(), tmp_path / "a.pth")
    loaded = load_swapped(convs(8, 8, 8, 8), tmp_path / "a.pth")
    assert (repr(loaded), learning_rates(loaded)) == (repr(saved), learning_rates(saved))
    assert torch.equal(loaded(x), saved(x))
    with pytest.raises(InputError, match=r"Missing keys: 3\.weight"):
        load_swapped(convs(8, 8, 8, 8, 8), saved.state_dict())


def test_load_swapped_reads_the_settings_of_format_1():
    saved, x = swap(convs(8, 8), type="AutoDAU"), torch.randn(1, 8, 9, 9)
    state = saved.state_dict() | {"0.settings": torch.tensor([1.0, 0, 32, 0, 1, 1, 0, 0, 0, 0])}
    loaded = load_swapped(convs(8, 8), state)
    assert loaded[0].is_exact
    assert torch.equal(loaded(x), saved(x))


def test_a_transformers_model_is_loaded_after_save_pretrained(tmp_path):
    from transformers import AutoConfig, AutoModel, ResNetConfig

    shape = dict(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1], layer_type="basic")
    model = swap(
        AutoModel.from_config(ResNetConfig(**shape)), "*.stages.1", type="AutoDAU", units=4
    )
    model.eval().save_pretrained(tmp_path)
    again = load_swapped(AutoModel.from_config(AutoConfig.from_pretrained(tmp_path)), tmp_path)
    x = torch.randn(1, 3, 32, 32)
    assert torch.equal(again.eval()(x).pooler_output, model(x).pooler_output)


def test_a_bare_load_changes_no_shape_and_names_the_remedy():
    model, dense = nn.Sequential(AutoDAU(8, 8, 3, padding=1)), convs(8, 8)
    with pytest.raises(InputError, match="units='exact' to copy"):
        model.load_state_dict(dense.state_dict())
    with pytest.raises(InputError, match="load_swapped"):
        model.load_state_dict(swap(dense, type="AutoDAU").state_dict(), strict=False)
    assert model[0].weight.shape == (8, 8, 4)


def test_a_bare_load_restores_the_offsets_learning_rate():
    fitted, new = (
        swap(convs(8, 8), type="AutoDAU", units=4, keep_weights=k) for k in (True, False)
    )
    assert (learning_rates(fitted), learning_rates(new)) == ([0.01, 0.03, 0.03], [0.01, 0.1, 0.05])
    new.load_state_dict(fitted.state_dict())
    assert learning_rates(new) == learning_rates(fitted)


@pytest.mark.parametrize("kind", ["DAU", "AutoDAU"])
def test_dense_weights_are_fitted_into_stated_units(kind):
    dense, model = convs(8, 8), swap(convs(8, 8), type=kind, units=4, keep_weights=False)
    with pytest.warns(UserWarning, match="fitted"):
        model.load_state_dict(dense.state_dict())
    flat = torch.randn(4, 8, 1, 1).expand(-1, -1, 9, 9)
    torch.testing.assert_close(model(flat)[..., 4, 4], dense(flat)[..., 4, 4], atol=0.2, rtol=0.2)
