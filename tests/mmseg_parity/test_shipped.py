"""Our configs and checkpoints under mmseg's own tools."""

import shutil

import numpy as np
import pytest
from mmengine.config import Config
from mmseg.apis import MMSegInferencer, inference_model, init_model

from dau_seg.datasets import write_synthetic_scenes
from dau_seg.inference import predict

from ..datasets.test_layouts import write_voc
from ..helpers import REPOSITORY, write_class_folders, write_dataset
from .stock import plain_runner

SHIPPED = sorted(
    str(p.relative_to(REPOSITORY / "configs"))[:-3] for p in REPOSITORY.glob("configs/[!_]*/*.py")
)


@pytest.fixture(scope="module")
def default_places(tmp_path_factory):
    """Each dataset where the configs look for it."""
    root = tmp_path_factory.mktemp("places")
    own = write_dataset(root / "data/custom")
    for split in "train", "val":
        shutil.copytree(own / "images" / split, root / "data/CamVid" / split)
        shutil.copytree(own / "masks" / split, root / "data/CamVid" / f"{split}annot")
    write_voc(root / "data")
    write_class_folders(root / "data/cifar10")
    write_class_folders(root / "data/imagenet")
    write_synthetic_scenes(root / "work_dirs/demo/data", 2, 1)
    return root


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_config_trains_under_mmengine(name, default_places, tmp_path, monkeypatch):
    monkeypatch.chdir(default_places)
    path = REPOSITORY / f"configs/{name}.py"
    changes = {"train_cfg.max_iters": 1, "train_dataloader.batch_size": 2, "log_level": "ERROR"}
    changes |= {"default_hooks.checkpoint.save_last": False, "param_scheduler": None}
    if name.startswith("custom"):
        changes["model.decode_head.num_classes"] = 3
    if "dinov2" in name:  # with random weights, so that nothing is downloaded
        tiny = dict(model_type="dinov2", hidden_size=8, num_attention_heads=1)
        changes |= {"model.backbone.pretrained": None, "model.backbone.architecture": tiny}
        changes["model.decode_head.feature_channels"] = 24
    elif name.startswith(("voc2011_sbd/resnet", "custom/resnet")):
        changes |= {"model.backbone.init_cfg": None, "model.backbone.base_channels": 8}
        changes["model.decode_head.in_channels"] = (8, 16, 32, 64) if "custom" in name else 64
    elif name.startswith(("voc", "imagenet")):  # at full width they take minutes
        width = "model.features" if name.startswith("imagenet") else "model.decode_head.in_channels"
        changes |= {"model.backbone.channels": (4,) * 7, width: 4}
    runner = plain_runner(path, tmp_path, **changes)
    runner.train()
    assert np.isfinite(runner.message_hub.get_scalar("train/loss").current())
    if not name.startswith(("custom", "imagenet", "cifar")):
        count = Config.fromfile(path).model.decode_head.num_classes
        assert count == len(runner.train_dataloader.dataset.metainfo["classes"])


def test_mmsegs_inference_takes_our_checkpoint(run, data):
    checkpoint, image = str(run / "iter_40.pth"), str(data / "images/val/scene 5.png")
    expected = predict(checkpoint, image)
    for config in None, str(run / "config.py"):
        found = MMSegInferencer(config, checkpoint, device="cpu")(image)["predictions"]
        np.testing.assert_array_equal(found, expected)
    model = init_model(str(run / "config.py"), checkpoint, device="cpu")
    assert inference_model(model, image).pred_sem_seg.shape == expected.shape
