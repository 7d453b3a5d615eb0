import json
import re

import cv2
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from mmseg.models import MixVisionTransformer, VisionTransformer
from PIL import Image
from torch import nn

from dau_seg import DAUConv2d, Segmenter, export_onnx, swap
from dau_seg.checkpoints import Checkpoint
from dau_seg.errors import InputError
from dau_seg.export._graphs import checkpoint_graph
from dau_seg.inference import Network, load_model

from ..helpers import REPOSITORY, TINY, cli, scene, train
from .test_segmenter import SLIDING


def run_onnx(path, image):
    return onnxruntime.InferenceSession(path).run(None, {"image": np.ascontiguousarray(image)})[0]


@pytest.mark.parametrize(
    ("line", "step"),
    [
        ("", dict(type="ShrinkTo", pixels=1500)),
        (SLIDING, dict(type="Resize", scale=(90, 50), keep_ratio=True)),
        (
            "model['data_preprocessor']['test_cfg'] = dict(size_divisor=32)",
            dict(type="Resize", scale_factor=0.8),
        ),
    ],
)
def test_one_graph_goes_from_pixels_to_predicts_labels(line, step, run, variant, tmp_path):
    checkpoint, config = run / "iter_40.pth", variant(line, step=step)
    settings = dict(config=config, scale="keep" if "scale_factor" in step else "shrink")
    path = export_onnx(checkpoint, tmp_path / "model.onnx", end_to_end=True, **settings)
    segmenter = Segmenter(checkpoint, **settings)
    for size in (40, 56), (20, 31), (97, 150):
        images = np.stack([scene(seed, size)[0] for seed in (1, 2)])
        assert (run_onnx(path, images) == segmenter(images)).mean() > 0.998
    assert [output.name for output in onnxruntime.InferenceSession(path).get_outputs()] == [
        "labels"
    ]


def test_the_manuals_consumer_gives_predicts_labels(run, variant, tmp_path, monkeypatch):
    config, image = variant(SLIDING), scene(3, (56, 80))[0]
    monkeypatch.chdir(tmp_path)
    Image.fromarray(image).save("photo.png")
    assert (
        cli(
            "export", run / "iter_40.pth", "--config", config, "--end-to-end", "--out", "model.onnx"
        )
        == 0
    )
    blocks = re.findall(
        r"```python\n(.*?)```", (REPOSITORY / "docs/predict.md").read_text(), re.DOTALL
    )
    (consumer,), names = [block for block in blocks if "onnxruntime" in block], {}
    exec(consumer, names)
    np.testing.assert_array_equal(
        names["labels"], Segmenter(run / "iter_40.pth", config=config)(image)
    )
    metadata = names["session"].get_modelmeta().custom_metadata_map
    assert json.loads(metadata["sliding_window"]) == dict(crop_size=[24, 32], stride=[17, 20])


class Pyramid(nn.Module):
    def __init__(self, part):
        super().__init__()
        self.conv, self.part = (
            swap(nn.Conv2d(6, 8, 3, padding=1), type="AutoDAU", keep_weights=False),
            part,
        )

    def forward(self, image):
        return dict(out=self.part(self.conv(image)))


@pytest.mark.parametrize(
    "build",
    [
        lambda: MixVisionTransformer(embed_dims=8, num_layers=[1] * 4, num_heads=[1, 2, 2, 4]),
        lambda: VisionTransformer(32, embed_dims=8, num_layers=1, num_heads=2),
    ],
    ids=["SegFormer", "ViT"],
)
def test_attention_exports_for_any_size(build, tmp_path):
    module = build()
    module.eval()  # mmseg's backbones return None from it
    path = export_onnx(module, tmp_path / "model.onnx", example=torch.randn(1, 3, 64, 64))
    image = torch.randn(2, 3, 75, 130)
    np.testing.assert_allclose(run_onnx(path, image), module(image)[0].detach(), atol=1e-4)


def test_any_module_exports_for_any_size_and_is_left_unchanged(tmp_path):
    module = Pyramid(nn.Sequential(nn.BatchNorm2d(8), nn.AdaptiveAvgPool2d((3, 6))))
    path = export_onnx(module, tmp_path / "model.onnx", example=torch.randn(1, 6, 20, 24))
    assert module.training
    for size in (17, 31), (2, 5):
        image = torch.randn(3, 6, *size)
        np.testing.assert_allclose(
            run_onnx(path, image), module.eval()(image)["out"].detach(), atol=1e-5
        )


@pytest.mark.parametrize(
    ("part", "cause", "has_way_out"),
    [
        (torch.lgamma, "torch says: .*lgamma", False),
        (lambda x: x + torch.ones(*map(int, x.shape[2:])), "onnxruntime says: ", True),
        (lambda x: x * int(x.shape[3]), "logits are off by", True),
    ],
    ids=["unknown operator", "fixed shape", "fixed number"],
)
def test_a_part_that_onnx_cannot_follow_is_refused(part, cause, has_way_out, tmp_path, capfd):
    arguments, example = (Pyramid(part), tmp_path / "model.onnx"), torch.randn(1, 6, 20, 24)
    with pytest.raises(InputError, match=cause) as refusal:
        export_onnx(*arguments, example=example)
    assert len(str(refusal.value).splitlines()) == 2
    assert "size=(H, W)" in str(refusal.value)
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
    if has_way_out:
        assert export_onnx(*arguments, example=example, size=(20, 24)).is_file()


def test_whole_pixels_from_training_or_export(data, tmp_path, capsys):
    config = tmp_path / "whole.py"
    config.write_text(
        f"_base_ = {str(TINY.with_name('tiny_auto.py'))!r}\n"
        "custom_hooks = [dict(type='WholePixelHook')]"
    )
    assert train(data, tmp_path, config=config) == 0
    layers = [load_model(tmp_path / f"iter_{step}.pth").backbone.conv3.conv for step in (30, 40)]
    places = [layer.offset * layer.offset_gain.exp() for layer in layers]
    assert [torch.equal(place, place.round()) for place in places] == [False, True]
    flags = "--whole-pixels", "--images", data / "images/val"
    assert cli("export", tmp_path / "iter_30.pth", *flags) == 0
    assert 50 < float(re.search(r"keeps ([\d.]+) %", capsys.readouterr().out)[1]) < 100


@pytest.mark.parametrize("size", [None, (40, 56)])
@pytest.mark.parametrize("end_to_end", [False, True])
def test_opencv_gives_what_onnxruntime_gives(end_to_end, size, run, tmp_path):
    path = export_onnx(run / "iter_40.pth", tmp_path / "model.onnx", end_to_end, size=size)
    image = scene(1, (40, 56))[0][None] if end_to_end else torch.randn(1, 3, 40, 56).numpy()
    net = cv2.dnn.readNetFromONNX(str(path))
    net.setInput(image)
    np.testing.assert_allclose(net.forward(), run_onnx(path, image), atol=1e-4)


@pytest.mark.parametrize("reach", [1, 6, 40], ids=["one conv", "two convs", "gathers"])
def test_shared_offsets_of_any_reach_run_in_both_runtimes(reach, tmp_path):
    layer, image = DAUConv2d(8, 8, 3, 2, 1, units=4, offset_groups=1), torch.randn(1, 8, 45, 50)
    layer.offset.data.uniform_(-reach, reach)
    path = export_onnx(layer, tmp_path / "model.onnx", example=torch.randn(1, 8, 20, 20))
    assert ("Gather" in {node.op_type for node in onnx.load(path).graph.node}) == (reach == 40)
    net = cv2.dnn.readNetFromONNX(str(path))
    net.setInput(image.numpy())
    for output in net.forward(), run_onnx(path, image):
        np.testing.assert_allclose(output, layer(image).detach(), atol=1e-4)


def test_classes_that_nearly_tie_do_not_fail_the_check(run, tmp_path):
    stored = torch.load(run / "iter_40.pth", weights_only=True)
    for name in "weight", "bias":
        scores = stored["state_dict"][f"decode_head.conv_seg.{name}"]
        scores.copy_(scores[:1] * (1 + 2e-7 * torch.randn_like(scores)))
    torch.save(stored, tmp_path / "tied.pth")
    assert export_onnx(tmp_path / "tied.pth", tmp_path / "model.onnx", end_to_end=True).is_file()


def test_a_model_that_draws_random_numbers_is_refused_for_that(tmp_path):
    module, example = Pyramid(lambda x: x + torch.rand_like(x)), torch.randn(1, 6, 20, 24)
    with pytest.raises(InputError, match="draws random numbers"):
        export_onnx(module, tmp_path / "model.onnx", example=example)


@pytest.mark.parametrize(
    ("bgr_to_rgb", "rgb_to_bgr", "order"),
    [(True, False, "RGB"), (False, True, "RGB"), (False, False, "BGR")],
)
def test_the_metadata_has_the_channel_order_that_the_network_takes(
    bgr_to_rgb, rgb_to_bgr, order, run, variant
):
    config = variant(f"model['data_preprocessor'].update({bgr_to_rgb=}, {rgb_to_bgr=})")
    network = Network.load(Checkpoint.open(run / "iter_40.pth"), config)
    red = network.normalise(network.prepare(np.full((8, 8, 3), (255, 0, 0), np.uint8)))[0]
    assert order[red[0, :, 0, 0].argmax()] == "R"
    assert checkpoint_graph(network, False, (40, 56))[1]["channel_order"] == order
