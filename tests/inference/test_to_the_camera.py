"""Other frame sizes, int8, videos, precision and colours."""

import csv
import os
from itertools import combinations

import cv2
import numpy as np
import onnx
import pytest
import torch
from PIL import Image

from dau_seg import Segmenter, export_onnx
from dau_seg.engine import _api
from dau_seg.errors import InputError
from dau_seg.export._int8 import write_int8
from dau_seg.inference import _network
from dau_seg.io import VOID_COLOUR, Classes, overlay_with_legend

from ..helpers import NAMES, cli, scene, train
from .test_export import run_onnx


@pytest.mark.parametrize(
    ("step", "scale"),
    [
        (None, "shrink"),
        (None, 0.5),
        (dict(type="ShrinkTo", pixels=None), "shrink"),
        (dict(type="ShrinkTo", pixels=1500), "keep"),
        (dict(type="Resize", scale_factor=1.5, keep_ratio=True), "shrink"),
    ],
)
def test_an_exported_file_scales_as_predict_does(step, scale, run, variant, tmp_path):
    settings = dict(config=variant(step=step), scale=scale)
    path = export_onnx(run / "iter_40.pth", tmp_path / "a.onnx", end_to_end=True, **settings)
    segmenter = Segmenter(run / "iter_40.pth", **settings)
    for size in (40, 56), (50, 70), (200, 280):
        image = scene(1, size)[0]
        assert (run_onnx(path, image[None])[0] == segmenter(image)).mean() > 0.995


@pytest.mark.parametrize("end_to_end", [True, False])
def test_int8_says_how_much_it_keeps(end_to_end, run, data, tmp_path, capsys):
    checkpoint, images = run / "iter_40.pth", data / "images/train"
    with pytest.raises(InputError, match="--images"):
        export_onnx(checkpoint, tmp_path / "a.onnx", int8=True)
    path = export_onnx(checkpoint, tmp_path / "a.onnx", end_to_end, int8=True, images=images)
    said, model = capsys.readouterr().out, onnx.load(path)
    assert os.listdir(tmp_path) == ["a.onnx"]
    assert onnx.TensorProto.INT8 in {tensor.data_type for tensor in model.graph.initializer}
    assert "classes" in {entry.key for entry in model.metadata_props}
    stated = float(said.partition("In int8 it keeps ")[2].split()[0])
    paths = sorted(images.iterdir())
    agreeing = np.equal(Segmenter(path)(paths), Segmenter(checkpoint)(paths))
    assert stated == pytest.approx(100 * agreeing.mean(), abs=0.3)


def frames_of(path):
    capture, frames = cv2.VideoCapture(str(path)), []
    while (read := capture.read())[0]:
        frames.append(read[1][..., ::-1].copy())
    return frames


@pytest.fixture
def clip(tmp_path):
    writer = cv2.VideoWriter(
        str(tmp_path / "clip.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 5, (56, 40)
    )
    for seed in range(20):
        writer.write(scene(seed)[0][..., ::-1].copy())
    writer.release()
    return tmp_path / "clip.avi"


def test_a_video_gets_masks_and_an_overlay_and_resumes(run, clip, tmp_path, monkeypatch, refused):
    command = "predict", run / "iter_40.pth", clip, "--out", (out := tmp_path / "out")
    assert cli(*command) == 0
    masks = sorted(out.glob("masks/clip/*.png"))
    expected = Segmenter(run / "iter_40.pth")(frames_of(clip))
    np.testing.assert_array_equal([np.array(Image.open(path)) for path in masks], expected)
    assert len(list(csv.DictReader((out / "uncertainty.csv").read_text().splitlines()))) == 20
    monkeypatch.setattr(Segmenter, "_label", lambda *unused: pytest.fail("labelled again"))
    (out / "overlays/clip.mp4").unlink()
    assert cli(*command) == 0
    assert len(frames_of(out / "overlays/clip.mp4")) == 20
    Image.new("L", (56, 40)).save(masks[3])
    refused(cli(*command), masks[3], "--overwrite")


def test_a_damaged_video_is_an_error_that_keeps_what_was_done(run, clip, tmp_path, refused):
    os.truncate(clip, clip.stat().st_size * 2 // 3)
    (tmp_path / "empty.mp4").write_bytes(b"no video")
    command = (
        "predict",
        run / "iter_40.pth",
        clip,
        tmp_path / "empty.mp4",
        "--out",
        tmp_path / "out",
    )
    for _ in range(2):
        refused(cli(*command), "damaged from frame", "empty.mp4: is damaged")
    kept = len(list(tmp_path.glob("out/masks/clip/*.png")))
    assert 5 < kept == len(frames_of(tmp_path / "out/overlays/clip.mp4"))


@pytest.mark.parametrize("has_instructions", [True, False])
def test_bfloat16_is_used_where_the_cpu_has_it(has_instructions, run, monkeypatch, capsys):
    monkeypatch.setattr(_network, "cpu_has_bfloat16", lambda: has_instructions)
    exact, quick = (Segmenter(run / "iter_40.pth", precision=p) for p in ("float32", "bfloat16"))
    seen, image = [], scene(1)[0]
    backbone = quick.network.model.backbone
    backbone.register_forward_hook(lambda _, inputs, maps: seen.append(maps[-1].dtype))
    assert np.abs(quick.probabilities(image) - exact.probabilities(image)).mean() < 0.02
    assert seen == [torch.bfloat16 if has_instructions else torch.float32]
    assert ("no bfloat16" in capsys.readouterr().err) != has_instructions
    with pytest.raises(InputError, match="for a GPU"):
        Segmenter(run / "iter_40.pth", precision="float16")


def test_twenty_default_colours_differ_in_hue_and_from_void():
    colours = np.array(Classes(tuple(map(str, range(21)))).palette)
    assert len(set(map(tuple, Classes(tuple(map(str, range(255)))).palette))) == 255
    lab = cv2.cvtColor(np.float32([[*colours, VOID_COLOUR]]) / 255, cv2.COLOR_RGB2Lab)[0]
    assert min(np.linalg.norm(a - b) for a, b in combinations(lab, 2)) > 30
    hues = colours[1:] / np.linalg.norm(colours[1:], axis=1, keepdims=True)
    assert max(a @ b for a, b in combinations(hues, 2)) < 0.995


def test_an_overlays_legend_has_the_classes_that_it_shows_and_void():
    image, labels = scene(1, (300, 400))
    labels[labels == 1], palette = 0, [[9, 0, 0], [0, 9, 0], [0, 0, 9]]
    picture = overlay_with_legend(image, labels, NAMES, palette)
    corner = set(map(tuple, np.array(picture)[:60, :20].reshape(-1, 3).tolist()))
    assert picture.size == (400, 300)
    assert [tuple(colour) in corner for colour in (*palette, VOID_COLOUR)] == [1, 0, 1, 1]


@pytest.mark.parametrize("has_instructions", [True, False])
def test_train_says_when_amp_would_pay(has_instructions, data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_api, "has_bfloat16", lambda device: has_instructions)
    assert train(data, tmp_path, "--iters", 1) == 0
    assert ("--amp" in capsys.readouterr().out) == has_instructions


def test_int8_weights_round_so_that_each_filters_errors_cancel(tmp_path):
    torch.manual_seed(0)
    conv, image = torch.nn.Conv2d(32, 8, 3), torch.rand(1, 32, 8, 8)
    path = export_onnx(conv, tmp_path / "conv.onnx", example=image)
    write_int8(path, tmp_path / "int8.onnx", [image.numpy], "abcdefgh", ())
    stored = {
        tensor.name.rpartition(".")[2]: onnx.numpy_helper.to_array(tensor)
        for tensor in onnx.load(tmp_path / "int8.onnx").graph.initializer
    }
    exact = conv.weight.detach().numpy() / stored["weight_scale"].reshape(-1, 1, 1, 1)
    errors = stored["weight_quantized"] - exact
    assert abs(errors).max() < 1.01
    assert abs(errors.sum((1, 2, 3))).max() < 0.51  # plain rounding leaves about 5
