import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from mmseg.models import ResNet
from mmseg.registry import MODELS
from PIL import Image
from torch import nn
from torch.nn import functional as F
from torch.utils.flop_counter import FlopCounterMode

from dau_seg.checkpoints import Checkpoint, load_into_parts
from dau_seg.config import load_config
from dau_seg.models import AlexNet, AlignedFCNHead, LabelledCrossEntropy, build_model
from dau_seg.models._alexnet import local_response_norm
from dau_seg.models._heads import upsample_aligned
from dau_seg.models._resnet import DilatedResNet
from dau_seg.ops import dau_layers


@pytest.mark.parametrize("conv_cfg", [None, dict(type="DAU")])
@pytest.mark.parametrize("stride", [8, 16, 32])
@pytest.mark.parametrize("size", [(321, 500), (375, 334)])
def test_logits_line_up_with_the_input(size, stride, conv_cfg, monkeypatch):
    """With symmetric filters and mean pooling, a ramp comes out as it went in."""
    monkeypatch.setattr(F, "max_pool2d", F.avg_pool2d)
    size = [side + 16 * stride for side in size]
    backbone = AlexNet((1,) * 7, stride, conv_cfg, norm=None).eval()
    for name, parameter in backbone.named_parameters():
        nn.init.constant_(parameter, 1 / parameter.numel() if name.endswith("weight") else 0)
    for ramp in torch.meshgrid(*map(torch.arange, size), indexing="ij"):
        (cells,) = backbone(ramp.float().expand(1, 3, *size))
        error = upsample_aligned(cells, *size)[0, 0] - ramp
        assert error[size[0] // 2 - 20 :, size[1] // 2 - 20 :][:40, :40].abs().max() < 0.05


@pytest.mark.parametrize("size", [(1, 1), (5, 9), (16, 17), (50, 64)])
def test_upsampling_is_bilinear_between_the_cells(size):
    cells = torch.randn(2, 3, *(-(-side // 8) for side in size))
    padded = F.pad(cells, (0, 1, 0, 1), mode="replicate")
    full = [8 * count + 1 for count in cells.shape[2:]]
    expected = F.interpolate(padded, full, mode="bilinear", align_corners=True)
    torch.testing.assert_close(upsample_aligned(cells, *size), expected[..., : size[0], : size[1]])


def test_local_response_norm_is_torchs():
    x = 100 * torch.randn(2, 9, 4, 5)
    torch.testing.assert_close(local_response_norm(x), F.local_response_norm(x, 5))


def on_meta(name):
    model = load_config(name).model
    if "num_classes" in model:
        model.num_classes = 1000
    with torch.device("meta"):
        return build_model(model)


@pytest.mark.parametrize(
    ("name", "units"),
    [("dau_small", 393_216), ("dau", 786_432), ("dau_large", 1_523_712), ("dense", 0)],
)
def test_the_papers_unit_counts(name, units):
    model = on_meta(f"imagenet/alexnet_{name}")
    assert sum(layer.weight.numel() for layer in dau_layers(model).values()) == units


def test_the_papers_segmenter_and_recipe():
    backbone, cfg = (
        on_meta("voc2011_sbd/alexnet_dau").backbone,
        load_config("voc2011_sbd/alexnet_dau"),
    )
    layers = {n: (m.units, m.dilation[0], m.offset_grad) for n, m in dau_layers(backbone).items()}
    assert layers == {"conv2.conv": (4, 1, "gaussian")} | {
        f"conv{n}.conv": (2, 2, "gaussian") for n in (3, 4, 5)
    }
    assert (backbone.fc6.conv.weight.shape, backbone.fc6.dilation) == ((4096, 256, 6, 6), (4, 4))
    assert cfg.optim_wrapper.optimizer == dict(type="SGD", lr=2e-4, momentum=0.9, weight_decay=5e-4)
    assert (cfg.train_dataloader.batch_size, cfg.train_cfg.max_iters) == (20, 65_000)
    assert "param_scheduler" not in cfg


@pytest.mark.parametrize(
    "pair",
    [
        "voc2011_sbd/alexnet",
        "voc2011_sbd/alexnet_torchvision",
        "camvid/alexnet",
        "custom/alexnet",
        "demo/alexnet",
    ],
)
def test_each_pair_of_configs_differs_in_the_conv_alone(pair):
    dau, dilated = (load_config(f"{pair}_{kind}").to_dict() for kind in ("dau", "dilated"))
    assert dau["model"]["backbone"].pop("conv_cfg")["type"] == "DAU"
    assert dau == dilated


def test_the_classifier_layer_starts_at_zero():
    head = AlignedFCNHead(4, num_classes=3)
    head.init_weights()
    assert not any(parameter.any() for parameter in head.parameters())


def test_offsets_are_scaled_once_when_the_output_stride_changes():
    coarse, fine, again = (
        AlexNet((2,) * 7, s, dict(type="DAU"), ("conv2", "conv3", "fc6")) for s in (32, 8, 8)
    )
    fine.load_state_dict(coarse.state_dict())
    again.load_state_dict(fine.state_dict())
    for name, factor in dict(conv2=1, conv3=2, fc6=4).items():
        key = f"{name}.conv.offset"
        assert torch.equal(again.state_dict()[key], factor * coarse.state_dict()[key])


@pytest.mark.parametrize("class_weight", [None, [0.2, 1.0, 3.0]])
def test_the_loss_averages_over_labelled_pixels(class_weight):
    logits, labels = torch.randn(2, 3, 4, 5, requires_grad=True), torch.randint(3, (2, 4, 5))
    labels[0, :2] = 255
    loss, weight = LabelledCrossEntropy(class_weight), class_weight and torch.tensor(class_weight)
    torch.testing.assert_close(
        loss(logits, labels), F.cross_entropy(logits, labels, weight, ignore_index=255)
    )
    all_void = loss(logits, torch.full_like(labels, 255))
    assert all_void == 0
    assert not torch.autograd.grad(all_void, logits)[0].any()


def test_balance_favours_the_rare_class():
    logits, labels = torch.randn(1, 2, 1, 10), torch.tensor([[[0] * 9 + [1]]])
    expected = F.cross_entropy(logits, labels, torch.tensor([0.91, 0.11]) ** -0.5)
    torch.testing.assert_close(LabelledCrossEntropy(balance=0.5)(logits, labels), expected)


@pytest.mark.parametrize("depth", [18, 50])
@pytest.mark.parametrize("conv_cfg", [None, dict(type="DAU", units="exact", offset_groups=1)])
def test_a_dilated_resnet_computes_the_classifiers_features_more_densely(depth, conv_cfg):
    thin = dict(stem_channels=8, base_channels=8, out_indices=(3,))
    classifier, dense = ResNet(depth, **thin), DilatedResNet(depth, conv_cfg=conv_cfg, **thin)
    dense.load_state_dict(classifier.state_dict())
    classifier.eval(), dense.eval()
    image = torch.randn(1, 3, 97, 129)
    torch.testing.assert_close(
        dense(image)[0][..., ::4, ::4], classifier(image)[0], atol=1e-3, rtol=1e-3
    )


def test_a_checkpoint_from_before_the_direct_classifier_predicts_as_it_did():
    old, new = (
        build_model(load_config("camvid/mobilenetv2_dau", options).model).eval()
        for options in ({"model.decode_head.direct_channels": 0}, {})
    )
    torch.nn.init.normal_(old.decode_head.conv_seg.weight)
    Checkpoint(Path("old.pth"), dict(state_dict=old.state_dict(), meta={})).load_into(new)
    image = torch.randn(1, 3, 70, 90)
    assert torch.equal(new(image), old(image))
    torch.nn.init.ones_(new.decode_head.direct.conv_seg.bias)
    torch.testing.assert_close(new(image), old(image) + 1)


@pytest.mark.parametrize("kind", ["DilatedResNet", "ResNet"])
def test_narrow_strided_1x1_convs_never_train_channels_last(kind):
    """torch's kernel for that would corrupt the heap."""
    backbone = dict(type=kind, depth=18, stem_channels=8, base_channels=8)
    model = build_model(backbone) if kind == "ResNet" else MODELS.build(backbone)
    seen = []
    model.layer2[0].downsample[0].register_forward_hook(lambda m, x, y: seen.append(x[0]))
    model(torch.randn(2, 3, 32, 32).contiguous(memory_format=torch.channels_last))
    assert seen[0].is_contiguous()


def test_alexnet_gives_the_features_of_the_real_convs(real_data):
    folder = real_data / "pretrained"
    reference = runpy.run_path(folder / "alexnet.py")["AlexNetConvs"]()
    options = {"model.backbone.output_stride": 32, "model.backbone.classifier": True}
    options["model.backbone.dilations.fc6"] = 1
    model = build_model(load_config("voc2011_sbd/alexnet_short_dilated", options).model).eval()
    load_into_parts(model, Checkpoint.open(folder / "alexnet_convs_imagenet.safetensors"))
    photo = Image.open(min((real_data / "VOCdevkit/VOC2011/JPEGImages").iterdir()))
    rgb, seen = torch.tensor(np.array(photo.resize((227, 227)))).movedim(2, 0), []
    model.backbone.conv5.register_forward_hook(lambda m, x, y: seen.append(y))
    model.backbone(model.data_preprocessor(dict(inputs=[rgb.flip(0)]))["inputs"])
    assert seen[0].max() > 10
    torch.testing.assert_close(seen[0], reference(rgb[None].float()), atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("cells", [(3, 5), (2, 300), (1500, 2)])
def test_upsampling_is_bilinear_at_any_size(cells):
    logits = torch.randn(1, 2, *cells, requires_grad=cells[0] > 2)
    size = [4 * side - 3 for side in cells]
    expected = torch.nn.functional.interpolate(logits, size, mode="bilinear", align_corners=True)
    with FlopCounterMode(display=False) as counter:
        found = upsample_aligned(logits, *size)
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)
    assert counter.get_total_flops() < 50 * found.numel()
