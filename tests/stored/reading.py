"""Turns a stored checkpoint's text into tensors. It uses nothing that differs between releases."""

import ast
import zlib

import numpy as np
import torch

IMAGE = torch.linspace(0, 999, 3 * 24 * 32).sin().view(1, 3, 24, 32)


def _seeded(name, shape):
    """Weights under which every offset, and every layer, changes the logits."""
    values = torch.tensor(np.random.RandomState(zlib.crc32(name.encode())).uniform(-1, 1, shape))
    if name.endswith(("running_var", "bn.weight")):
        return 1 + values / 2
    if name.endswith(".weight"):
        return values * (6 / values[0].numel()) ** 0.5
    return values * (1.5 if name.endswith(".offset") else 0.3)


def _with_tensors(value, name=""):
    if isinstance(value, dict):
        return {key: _with_tensors(item, str(key)) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_with_tensors, value))
    if not (isinstance(value, str) and value.startswith("tensor ")):
        return value
    description, _, given = value.partition(" = ")
    _, dtype, *sizes = description.split()
    shape = list(map(int, sizes))
    if dtype == "uint8":  # a generator's state, which must be a valid one
        return torch.get_rng_state()
    if given:
        return torch.tensor(ast.literal_eval(given), dtype=getattr(torch, dtype))
    if dtype == "float32" and "." in name:
        return _seeded(name, shape).float()
    return torch.full(shape, 8 if dtype == "int64" else 0.1).to(getattr(torch, dtype))


def write_checkpoint(folder, path):
    torch.save(_with_tensors(ast.literal_eval((folder / "checkpoint.txt").read_text())), path)


def logits(model):
    with torch.no_grad():
        return model.decode_head(model.backbone(IMAGE)).flatten()
