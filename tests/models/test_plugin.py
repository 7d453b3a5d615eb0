import inspect
import pickle
from copy import deepcopy

import pytest
import torch
from torch import nn

import dau_seg.models  # noqa: F401  (first, to keep mmseg's import quiet)
from dau_seg.config import load_config
from dau_seg.convert import swappable_convs
from dau_seg.errors import InputError
from dau_seg.models import build_model, describe_swap
from dau_seg.ops import DAUConv2d, dau_layers

from mmcv.cnn import ConvModule, build_conv_layer  # isort: skip
from mmengine.analysis import get_model_complexity_info  # isort: skip
from mmengine.config import ConfigDict  # isort: skip
from mmseg.registry import MODELS  # isort: skip

DAU = dict(type="DAU", units=2)


def build(config):
    return build_model(ConfigDict(config))


def stock(package, is_wanted):
    classes = {
        n: c for n, c in MODELS.module_dict.items() if f"mmseg.models.{package}" in c.__module__
    }
    return sorted(name for name, kind in classes.items() if is_wanted(kind))


def stage(branches, block="BASIC"):
    widths = tuple(4 * 2**i for i in range(branches))
    return dict(
        num_modules=1,
        num_branches=branches,
        block=block,
        num_blocks=(1,) * branches,
        num_channels=widths,
    )


SMALL = dict(depth=50, stem_channels=8, base_channels=8)
RESNET = dict(type="ResNet", depth=18, stem_channels=8, base_channels=8)
BACKBONES = dict(
    BiSeNetV1=dict(
        backbone_cfg=RESNET,
        context_channels=(16, 32, 64),
        spatial_channels=(8, 8, 8, 16),
        out_channels=32,
    ),
    HRNet=dict(
        extra=dict(stage1=stage(1, "BOTTLENECK"), stage2=stage(2), stage3=stage(3), stage4=stage(4))
    ),
    ICNet=dict(backbone_cfg=SMALL | dict(type="ResNetV1c"), layer_channels=(64, 256)),
    MobileNetV2=dict(widen_factor=0.25),
    ResNet=SMALL | dict(strides=(1, 2, 1, 1), dilations=(1, 1, 2, 4)),
    ResNetV1c=SMALL,
    ResNetV1d=SMALL,
    ResNeSt=SMALL,
    ResNeXt=SMALL | dict(groups=2),
    UNet=dict(base_channels=4),
)
BACKBONE_NAMES = stock(
    "backbones",
    lambda kind: (
        kind.__name__ != "InterpConv"  # a part of UNet
        and any("conv_cfg" in inspect.signature(k.__init__).parameters for k in kind.__mro__)
    ),
)

ONE = dict(in_channels=16, channels=16, num_classes=3, norm_cfg=dict(type="BN"))
ALL = ONE | dict(in_channels=[16] * 4, in_index=[0, 1, 2, 3])
HEADS = dict(
    ANNHead=ONE | dict(in_channels=[16, 16], in_index=[2, 3], project_channels=8),
    DAHead=ONE | dict(pam_channels=4),
    DepthwiseSeparableASPPHead=ONE | dict(c1_in_channels=16, c1_channels=4),
    DPTHead=ALL
    | dict(embed_dims=16, post_process_channels=[4, 8, 8, 8], input_transform="multiple_select"),
    EMAHead=ONE | dict(ema_channels=8, num_bases=4, num_stages=2),
    EncHead=ALL,
    FPNHead=ALL | dict(feature_strides=[4, 8, 16, 32]),
    ISAHead=ONE | dict(isa_channels=8),
    LightHamHead=ALL | dict(ham_channels=16),
    LRASPPHead=ALL | dict(input_transform="multiple_select", branch_channels=(4, 4, 4)),
    OCRHead=ONE | dict(ocr_channels=8),
    SegformerHead=ALL,
    SETRMLAHead=ALL | dict(channels=64, mla_channels=16),
    SETRUPHead=ONE | dict(in_index=0),
    UPerHead=ALL,
)
NOT_SWEPT = {
    "CCHead": "needs MMCV's compiled ops",
    "PSAHead": "needs MMCV's compiled ops",
    "PointHead": "has only Conv1d layers",
    "Mask2FormerHead": "needs mmdet",
    "MaskFormerHead": "needs mmdet",
    "IterativeDecodeHead": "takes no conv_cfg",
    "KernelUpdateHead": "is no decode head",
    "KernelUpdator": "is no decode head",
    "SideAdapterCLIPHead": "needs CLIP",
    "SegmenterMaskTransformerHead": "has no convs",
    "VPDDepthHead": "takes no conv_cfg",
}
HEAD_NAMES = [name for name in stock("decode_heads", lambda kind: True) if name not in NOT_SWEPT]


def leaves(value):
    return (
        [value] if isinstance(value, torch.Tensor) else [t for item in value for t in leaves(item)]
    )


def check_swap(config, *inputs):
    """Same output shapes as the dense module, or else a refusal that says what to do."""
    dense = build(config)
    try:
        swapped = build(config | dict(conv_cfg=DAU))
    except InputError as error:
        assert ("dau_swap" if swappable_convs(dense) else "Remove") in str(error)  # noqa: PT017
        assert not dau_layers(MODELS.build(deepcopy(config | dict(conv_cfg=DAU))))
        return
    swapped.init_weights()
    outputs = leaves(swapped(*inputs))
    assert [t.shape for t in outputs] == [t.shape for t in leaves(dense(*inputs))]
    sum(t.square().mean() for t in outputs).backward()
    grads = [m.offset.grad for m in dau_layers(swapped).values() if m.offset.grad is not None]
    assert grads
    assert all(grad.isfinite().all() for grad in grads)
    assert all(layer.kernel_size != (1, 1) for layer in dau_layers(swapped).values())


@pytest.mark.parametrize("name", BACKBONE_NAMES)
def test_every_stock_backbone_that_takes_conv_cfg(name):
    check_swap(dict(type=name) | BACKBONES.get(name, {}), torch.randn(2, 3, 64, 96))


@pytest.mark.parametrize("name", HEAD_NAMES)
def test_every_stock_head(name):
    sides = [8] * 4 if name.startswith(("SETR", "DPT")) else [32, 16, 8, 4]
    maps = [torch.randn(2, 16, side, side) for side in sides]
    inputs = {
        "DPTHead": [[[m, torch.randn(2, 16)] for m in maps]],
        "OCRHead": [maps, torch.randn(2, 3, 4, 4)],
        "DDRHead": [maps[0]],
        "PIDHead": [maps[0]],
    }
    check_swap(dict(type=name) | HEADS.get(name, ONE), *inputs.get(name, [maps]))


def test_which_convs_stay_dense_and_units_by_kernel():
    config = dict(type="DAU", units={3: 1, "1x7": 3, "default": 5}, dense_stem=True)
    layers = [
        build_conv_layer(config, *a)
        for a in [(8, 8, 1), (3, 8, 7), (8, 8, 3), (8, 8, (1, 7)), (8, 8, 4)]
    ]
    assert [getattr(m, "units", type(m)) for m in layers] == [nn.Conv2d, nn.Conv2d, 1, 3, 5]
    for copy in deepcopy(layers[2]), pickle.loads(pickle.dumps(layers[2])):
        assert torch.equal(copy.offset, layers[2].offset)


def test_a_fresh_conv_module_keeps_the_scale_of_a_dense_one():
    x = torch.randn(2, 64, 40, 40)
    dau, dense = (ConvModule(64, 96, 3, conv_cfg=config) for config in (DAU, None))
    dau.init_weights()
    assert (dau(x).std() / dense(x).std()).item() == pytest.approx(1, abs=0.07)


def test_init_cfg_reaches_the_weights_and_leaves_the_offsets():
    model = build(RESNET | dict(conv_cfg=DAU, init_cfg=dict(type="Constant", val=0.5, layer="DAU")))
    offset = model.conv1.offset.clone()
    model.init_weights()
    assert all((layer.weight == 0.5).all() for layer in dau_layers(model).values())
    assert torch.equal(model.conv1.offset, offset)


def test_frozen_stages_and_checkpointing():
    plain = build(RESNET | dict(conv_cfg=DAU))
    frugal = build(RESNET | dict(conv_cfg=DAU, with_cp=True))
    frugal.load_state_dict(plain.state_dict())
    x = torch.randn(2, 3, 64, 64)
    for model in plain, frugal:
        model(x)[-1].square().sum().backward()
    torch.testing.assert_close(
        frugal.layer2[0].conv1.offset.grad, plain.layer2[0].conv1.offset.grad
    )
    frozen = build(RESNET | dict(conv_cfg=DAU, frozen_stages=1))
    assert not frozen.layer1[0].conv1.offset.requires_grad
    assert frozen.layer2[0].conv1.offset.requires_grad


def test_resnets_dcn_and_plugins_slots():
    plugin = dict(cfg=DAU, stages=(False, True, False, False), position="after_conv1")
    slots = dict(dcn=dict(DAU), stage_with_dcn=(False, False, False, True), plugins=[plugin])
    model = build(dict(type="ResNet", **SMALL, **slots))
    assert set(dau_layers(model)) == {f"layer2.{i}.dau" for i in range(4)} | {
        f"layer4.{i}.conv2" for i in range(3)
    }
    assert model(torch.randn(2, 3, 64, 64))[-1].shape == (2, 256, 2, 2)


def test_mmengine_counts_parameters_and_flops():
    info = get_model_complexity_info(
        nn.Sequential(DAUConv2d(4, 6, 3, padding=1, bias=False)), (4, 10, 10)
    )
    assert (info["params"], info["flops"]) == (4 * 6 * 2 * 3, 4 * 6 * 2 * 4 * 100)


@pytest.mark.parametrize("name", ["BiSeNetV2", "ERFNet"])
def test_a_backbone_that_ignores_conv_cfg_is_refused_and_can_be_swapped_by_name(name):
    head = dict(type="FCNHead", in_channels=8, channels=8, num_classes=3)
    model = dict(type="EncoderDecoder", backbone=dict(type=name), decode_head=head)
    with pytest.raises(InputError, match=r"backbone\.conv_cfg asks for DAU"):
        build(
            model
            | dict(backbone=dict(type=name, conv_cfg=DAU), decode_head=head | dict(conv_cfg=DAU))
        )
    dense, swapped = build(model), build(model | dict(dau_swap=dict(layers=["backbone"], units=3)))
    x = torch.randn(2, 3, 64, 64)
    assert [t.shape for t in swapped.backbone(x)] == [t.shape for t in dense.backbone(x)]
    assert {(n.split(".")[0], m.units) for n, m in dau_layers(swapped).items()} == {("backbone", 3)}
    with pytest.raises(InputError, match="'bakbone' names no"):
        build(model | dict(dau_swap=dict(layers=["bakbone"])))


def test_separable_convs_that_ignore_a_heads_conv_cfg_are_named():
    name = "mmseg::deeplabv3plus/deeplabv3plus_r18-d8_4xb2-80k_cityscapes-512x1024"
    config = load_config(name, {"model.decode_head.conv_cfg": dict(type="AutoDAU")}).model
    advice = describe_swap(build_model(config))
    assert "decode_head.aspp_modules.1.depthwise_conv.conv" in advice
    assert "model.dau_swap=dict(layers=['decode_head'], type='AutoDAU')" in advice
    model = build_model(dict(config, dau_swap=dict(layers=["decode_head"], type="AutoDAU")))
    assert "kept" not in describe_swap(model)
    assert len(model.decode_head.aspp_modules[1].depthwise_conv.conv.offset) == 512
