"""Files as each release wrote them. These stay as they are; a new format gets a new folder.

A checkpoint is kept as text, with the type and shape in the place of each tensor.
"""

import ast
from pathlib import Path

import pytest
import torch

from dau_seg.inference import predict

from ..helpers import cli, metrics, scene, score, train


def with_tensors(value):
    if isinstance(value, str) and value.startswith("tensor "):
        _, dtype, *shape = value.split()
        if dtype == "uint8":  # a generator's state, which must be a valid one
            return torch.get_rng_state()
        return torch.full(list(map(int, shape)), 8 if dtype == "int64" else 0.1).to(
            getattr(torch, dtype)
        )
    if isinstance(value, dict):
        return {key: with_tensors(item) for key, item in value.items()}
    return type(value)(map(with_tensors, value)) if isinstance(value, list | tuple) else value


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("format_*")), ids=lambda p: p.name
)
def test_a_stored_run_opens_whole(stored, data, tmp_path, capsys):
    checkpoint, config = tmp_path / "iter_2.pth", stored / "config.py"
    torch.save(with_tensors(ast.literal_eval((stored / "checkpoint.txt").read_text())), checkpoint)
    assert predict(checkpoint, scene(0)[0]).shape == (40, 56)
    assert score(data, checkpoint, tmp_path / "scored", config=config) == 0
    assert train(data, tmp_path, "--resume", config=config) == 0
    assert metrics(tmp_path)["history"]["loss"][:2] == metrics(stored)["history"]["loss"][:2]
    assert cli("compare", stored, tmp_path / "scored") == 0
    assert f"{metrics(stored)['mIoU']:.2f}" in capsys.readouterr().out
