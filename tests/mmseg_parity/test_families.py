"""A stock config of every model family trains two steps, dense and swapped, and exports."""

from pathlib import Path

import mmseg
import numpy as np
import pytest
from PIL import Image

from dau_seg._entries import nested
from dau_seg.checkpoints import without_named_weights
from dau_seg.config import load_config

from ..helpers import cli
from .stock import stock_config, stored_metrics, write

CONFIGS = Path(mmseg.__file__).parent / ".mim/configs"
FAMILIES = sorted(path.name for path in CONFIGS.glob("[!_]*") if path.is_dir())
CANNOT_RUN = {
    "ccnet": "needs MMCV's compiled ops",
    "psanet": "needs MMCV's compiled ops",
    "point_rend": "needs MMCV's compiled ops",
    "convnext": "needs mmpretrain",
    "poolformer": "needs mmpretrain",
    "mask2former": "needs mmdet",
    "maskformer": "needs mmdet",
    "san": "needs MMCV's compiled ops",
    "vpd": "needs Stable Diffusion",
    "dsdl": "is a dataset format, and needs the dsdl package",
}
ONE_SIZE = {  # these export only with --size
    "beit": "its position table has one size",
    "mae": "its position table has one size",
    "dmnet": "its filters are computed from each image",
    "knet": "its filters are computed from each image",
    "isanet": "it counts its blocks in Python",
    "dpt": "it decides in Python which maps to resize",
    "swin": "it counts its windows in Python",
    "mobilenet_v3": "it needs a large image, and works out its padding in Python",
}
NO_EXPORT = {"segnext": "draws random numbers"}
SIDES = dict(ddrnet=128, icnet=128, pidnet=128, mobilenet_v3=416)  # their pools need more than 64
_LIGHTEST_FIRST = ("r18", "hr18s", "-b0", "-t_", "tiny", "-s_", "r50", "s50", "base")


def lightest(family):
    def weight(path):
        return next(
            (i for i, word in enumerate(_LIGHTEST_FIRST) if word in path.name), 99
        ), path.name

    return min((CONFIGS / family).glob("*.py"), key=weight)


def tiny(family, root):
    """The family's config on small random images, without its pretrained weights."""
    config = load_config(str(lightest(family))).to_dict()
    config["model"] = model = without_named_weights(config["model"])
    side = SIDES.get(family, 64)
    for _, entry in nested(model):
        for key in {"img_size", "size", "crop_size"} & entry.keys():
            entry[key] = entry[key] and (side, side)
    head = (
        model["decode_head"][-1] if isinstance(model["decode_head"], list) else model["decode_head"]
    )
    count = head.get("num_classes") or head["kernel_generate_head"]["num_classes"]
    rng = np.random.default_rng(0)
    for folder, high, shape, suffix in ("img", 256, (3,), "jpg"), ("ann", count, (), "png"):
        (root / folder).mkdir()
        for index in range(4):
            pixels = rng.integers(high, size=(side // 8, side // 8, *shape), dtype=np.uint8)
            Image.fromarray(pixels.repeat(8, 0).repeat(8, 1)).save(
                root / folder / f"{index}.{suffix}"
            )
    edges = (
        [s for s in config["train_pipeline"] if s["type"] == "GenerateEdge"]
        if "train_pipeline" in config
        else []
    )
    small = stock_config(root)
    small["train_dataloader"]["dataset"]["pipeline"][-1:-1] = edges
    for name in "train_dataloader", "val_dataloader", "test_dataloader":
        config[name] = small[name]
        config[name]["dataset"]["metainfo"] = dict(classes=[str(n) for n in range(count)])
    # Their batch norms see one value an image, and two such make the gradients explode.
    if family in ("pidnet", "resnest"):
        config["train_dataloader"]["batch_size"] = 4
    config["train_cfg"] = dict(type="IterBasedTrainLoop", max_iters=2, val_interval=2)
    config["default_hooks"]["checkpoint"]["save_optimizer"] = False
    return config


def check_export(family, checkpoint, out, capsys):
    """``export`` itself compares the file with PyTorch, on another size where it takes any."""
    export = "export", checkpoint, "--out", out
    refusal = capsys.readouterr().err if cli(*export) else None
    if family in NO_EXPORT:
        assert NO_EXPORT[family] in refusal
        return
    if refusal is not None:
        assert "--size H W" in refusal
        assert not out.exists()
        assert cli(*export, "--size", *[SIDES.get(family, 64)] * 2) == 0, capsys.readouterr().err
    assert out.exists()
    assert (refusal is not None) == (family in ONE_SIZE), refusal


@pytest.mark.slow
@pytest.mark.parametrize("swapped", [False, True], ids=["dense", "swapped"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(family, swapped, tmp_path, capsys):
    if family in CANNOT_RUN:
        pytest.skip(f"{family} {CANNOT_RUN[family]}")
    config = tiny(family, tmp_path)
    if swapped:
        config["model"]["dau_swap"] = dict(layers=["*"], units=2, offset_groups=1)
    assert cli("train", write(config, tmp_path / "c.py"), "--work-dir", tmp_path / "run") == 0
    assert ("spatial convs are DAU layers" in capsys.readouterr().out) == swapped
    stored = stored_metrics(tmp_path / "run")
    assert [step for step, _ in stored["history"]["loss"]] == [1, 2]
    checkpoint, out = tmp_path / "run" / stored["checkpoint"], tmp_path / "model.onnx"
    try:
        if swapped:  # the dense network's other parts are all in the swapped one
            check_export(family, checkpoint, out, capsys)
    finally:
        checkpoint.unlink()  # some take a gigabyte
        out.unlink(missing_ok=True)
