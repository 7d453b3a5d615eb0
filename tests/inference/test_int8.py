"""Quantising an exported file."""

import os

import numpy as np
import onnx
import pytest
import torch

from dau_seg import Segmenter, export_onnx
from dau_seg.errors import InputError
from dau_seg.export._int8 import write_int8

from .test_export import run_onnx


def test_int8_is_calibrated_on_a_rare_class_and_refused_if_it_loses_one(tmp_path):
    conv = torch.nn.Conv2d(1, 2, 1)
    conv.weight.data, conv.bias.data = (
        torch.tensor([0.0, 1]).view(2, 1, 1, 1),
        torch.tensor([2.0, 0]),
    )
    images = np.random.default_rng(0).random((60, 1, 1, 32, 32), np.float32)
    exact = export_onnx(conv, tmp_path / "exact.onnx", example=torch.zeros(1, 1, 32, 32))

    def write():
        inputs = [image.copy for image in images]
        write_int8(exact, tmp_path / "a.onnx", inputs, ["plate", "defect"], ["defect"])

    with pytest.raises(InputError, match="finds no defect"):
        write()
    images[59, ..., :6, :6] = 2.0001  # less than a step of int8 above the threshold
    with pytest.raises(InputError, match=r"defect \(0.00\)"):
        write()
    assert not (tmp_path / "a.onnx").exists()
    images[59, ..., :6, :6] = 9
    write()
    assert run_onnx(tmp_path / "a.onnx", images[59]).argmax(1).sum() == 36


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
