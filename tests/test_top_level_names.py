"""The top-level names, as a notebook uses them."""

import subprocess
import sys
from copy import deepcopy

import pytest
import torch
from mmengine.config import Config
from mmseg.registry import DATASETS
from torch import nn

import dau_seg
from dau_seg import DAUConv2d, evaluate, swap, train
from dau_seg.config import load_config
from dau_seg.datasets import Pair, PairDataset
from dau_seg.errors import InputError
from dau_seg.io import Classes

from .helpers import NAMES, REPOSITORY, TINY, metrics


def test_the_layers_names_need_nothing_but_torch(tmp_path):
    code = f"""
import sys, dau_seg
assert "torch" not in sys.modules and {str(REPOSITORY.parent)!r} not in sys.path
from importlib.metadata import packages_distributions, requires
others = " ".join(requires("dau-seg")).lower() + " opencv-python rich tqdm"
ours = {{"torch", "functorch", "torchgen", "filelock", "jinja2", "triton", "dau_seg"}}
for name, (owner, *_) in packages_distributions().items():
    if name not in ours and owner.lower().replace("_", "-") in others:
        sys.modules[name] = None
assert sys.modules["numpy"] is sys.modules["tqdm"] is sys.modules["mmcv"] is None
import torch
model = torch.nn.Sequential(torch.nn.Conv2d(8, 8, 3))
dau_seg.to_dau(model, [torch.randn(4, 8, 9, 9)], distill_steps=2)
assert isinstance(dau_seg.swap(model, type="AutoDAU")[0], dau_seg.AutoDAU)
model(torch.randn(1, 8, 9, 9)).sum().backward()
torch.optim.SGD(dau_seg.parameter_groups(model, 0.1)).step()
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert set(dau_seg.__all__) <= set(dir(dau_seg))


def test_train_does_what_the_command_does_and_leaves_a_config_alone(run, data, tmp_path):
    config = load_config(TINY)
    before = deepcopy(config.to_dict())
    result = train(config, data_root=data, work_dir=tmp_path)
    assert result == metrics(tmp_path)
    assert result["per_class_iou"] == metrics(run)["per_class_iou"]
    assert config.to_dict() == before
    short = train(before, data_root=data, work_dir=tmp_path / "short", iters=2, seed=3)
    assert (short["iter"], short["seed"]) == (2, 3)


def test_evaluate_needs_only_the_checkpoint(run, tmp_path):
    (tmp_path / "a.pth").write_bytes((run / "iter_40.pth").read_bytes())
    result = evaluate(tmp_path / "a.pth")
    assert result == metrics(tmp_path / "test_val")
    for key in "mIoU", "per_class_iou", "config", "recipe", "data":
        assert result[key] == metrics(run)[key]
    assert evaluate(tmp_path / "a.pth", split="train", out=tmp_path / "out")["images"] == 5
    assert len(list((tmp_path / "out").iterdir())) == 5
    augmented = [
        evaluate(tmp_path / "a.pth", config=config, tta=True, work_dir=tmp_path / "tta")["mIoU"]
        for config in (None, run / "config.py")
    ]
    assert augmented[0] == augmented[1] != result["mIoU"]


@pytest.mark.parametrize(
    "keywords", [dict(iters=0), dict(seed=1.5), dict(launcher="ssh"), dict(cfg_options=["a=1"])]
)
def test_a_bad_keyword_is_named(keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        train(TINY, **keywords)


class Scenes(PairDataset):
    def find_classes(self):
        return Classes(tuple(NAMES))

    def find_pairs(self):
        images = sorted((self.root / "images" / self.split).iterdir())
        return [Pair(p.stem, p, self.root / "masks" / self.split / p.name) for p in images]


def test_a_dataset_of_ones_own_trains_and_is_checked(data, tmp_path):
    DATASETS.register_module(module=Scenes, force=True)
    options = {"dataset_options.type": "Scenes"}
    result = train(TINY, data_root=data, work_dir=tmp_path, iters=2, cfg_options=options)
    assert list(result["per_class_iou"]) == NAMES
    assert result["train_data"]


def test_a_dumped_config_may_name_classes_by_their_former_modules(data, tmp_path):
    cfg = Config.fromfile(REPOSITORY / "tests/stored/format_2/config.py")
    cfg.train_dataloader.sampler.type = "dau_seg.datasets._seeding.SeededSampler"
    cfg.train_dataloader.dataset.type = "dau_seg.datasets._folders.FolderDataset"
    cfg.train_dataloader.dataset.pipeline[0].type = "dau_seg.datasets._transforms.LoadImage"
    cfg.train_dataloader.dataset.pipeline.insert(2, dict(type="dau_seg.datasets._patches.ShrinkTo"))
    cfg.model.backbone.conv_cfg.type = "dau_seg.models._plugin.DAU"
    cfg.optim_wrapper.optimizer.type = "dau_seg.models._muon.MuonAdamW"
    assert train(cfg, data_root=data, work_dir=tmp_path, iters=2)["iter"] == 2


def test_swap_keeps_the_module_its_shapes_and_its_state():
    shared = nn.Conv2d(4, 4, 3, padding=2, dilation=2, bias=False).requires_grad_(False)
    model = nn.Sequential(nn.Conv2d(3, 4, 5, 2), shared, shared, nn.Conv2d(4, 2, 1)).double().eval()
    x = torch.randn(1, 3, 20, 17, dtype=torch.float64)
    shape = model(x).shape
    assert swap(model, units=3) is model
    assert [isinstance(m, DAUConv2d) for m in model] == [True, True, True, False]
    assert model[1] is model[2]
    assert (model(x).shape, model[1].training, model[1].offset.requires_grad) == (
        shape,
        False,
        False,
    )


def test_an_exact_swap_keeps_the_function():
    conv, x = nn.Conv2d(3, 4, (2, 3), padding=1), torch.randn(1, 3, 8, 8)
    torch.testing.assert_close(swap(conv, units="exact")(x), conv(x))


def test_swap_names_what_it_leaves_and_changes_nothing_on_a_fault():
    model = nn.Sequential(nn.Conv2d(4, 4, 3), nn.Conv2d(4, 6, 3))
    with pytest.raises(InputError, match="1: offset_groups"):
        swap(model, offset_groups=4)
    assert type(model[0]) is nn.Conv2d
    model.extend([nn.Conv2d(6, 6, 3, padding_mode="reflect"), nn.ConvTranspose2d(6, 6, 2)])
    with pytest.warns(UserWarning, match="2 .padding_mode='reflect'.*3 .a ConvTranspose2d"):
        swap(model)


def test_jpeg_and_png_files_need_no_library_for_videos_maps_or_shapes(data, tmp_path):
    absent = "av", "rasterio", "imagecodecs", "pycocotools"
    commands = [
        ["train", TINY, "--data-root", data, "--work-dir", tmp_path, "--iters", 1],
        ["test", TINY, tmp_path, "--data-root", data],
        ["predict", tmp_path, data / "images/val", "--out", tmp_path / "out"],
    ]
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({absent})); from dau_seg.cli import main\n"
        f"sys.exit(max(map(main, {[list(map(str, words)) for words in commands]})))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
