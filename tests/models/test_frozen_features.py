"""Where a frozen backbone's features lie, and how they are stored."""

import errno
import tempfile

import numpy as np
import pytest
import torch
from mmseg.structures import SegDataSample
from torch.nn.functional import avg_pool2d

from dau_seg.config import load_config
from dau_seg.datasets._transforms import RandomPatch
from dau_seg.io import DiskCache
from dau_seg.models import build_model
from dau_seg.models._feature_store import FeatureStore
from dau_seg.models._frozen_features import _cell_pixels
from dau_seg.models._placed_maps import PlacedMaps, cell_grids

STAGES = dict(hidden_sizes=[8] * 4, depths=[1] * 4)
ARCHITECTURES = dict(resnet=STAGES | dict(embedding_size=8), convnext=STAGES)


def segmenter(kind, stages=(4,), scale=1.0):
    config = load_config("camvid/dinov2_dilated").model
    config.decode_head.feature_channels = 8 * len(stages)
    architecture = ARCHITECTURES[kind] | dict(model_type=kind)
    config.backbone.update(
        pretrained=None, out_indices=stages, architecture=architecture, scale=scale
    )
    return build_model(config).eval()


def show_centres(model):
    """Make each cell hold the input's value at the centre of its receptive field."""

    def forward(image):
        is_resnet = model.backbone.model.config.model_type == "resnet"
        strides = [2 ** (stage + 1) for stage in model.backbone.model.out_indices]
        return [image[..., ::s, ::s] if is_resnet else avg_pool2d(image, s) for s in strides]

    model.backbone.forward = forward


@pytest.mark.parametrize("scale", [1.0, 0.5, 2.0])
@pytest.mark.parametrize("kind", ARCHITECTURES)
def test_a_cell_lies_in_the_middle_of_the_pixels_that_reach_it(kind, scale):
    backbone = segmenter(kind, (2,), scale).backbone
    ((stride, origin),) = cell_grids(backbone)
    backbone.double()
    if kind == "resnet":  # so that no ReLU and no maximum hides a pixel
        backbone.model.embedder.pooler = torch.nn.AvgPool2d(3, 2, 1)
        for parameter in backbone.parameters():
            parameter.data.abs_()
    image = torch.rand(1, 3, 64, 640, dtype=torch.float64, requires_grad=True)
    backbone(image)[0][0, 0, 0, 20].backward()
    reached = image.grad.abs().sum((0, 1, 2)).nonzero()
    assert origin + 20 * stride == pytest.approx(
        (reached.min() + reached.max()).item() / 2, abs=0.3
    )


@pytest.mark.parametrize("kind", ARCHITECTURES)
def test_conv_features_are_read_where_they_lie(kind):
    model = segmenter(kind, (2, 4))
    show_centres(model)
    image = torch.arange(220.0).expand(1, 3, 70, -1)
    read = model.extract_feat(image)[-1].sample(_cell_pixels(image, 1))
    torch.testing.assert_close(read[..., 24:168], image[:, :1, :, 24:168].expand(-1, 6, -1, -1))


@pytest.mark.parametrize("kind", ARCHITECTURES)
def test_stored_conv_features_are_read_where_they_lie(kind):
    np.random.seed(0)
    model = segmenter(kind, (2,))
    show_centres(model)
    rows, columns = np.mgrid[:203, :221]
    image = np.dstack([rows, columns, rows]).astype(np.uint8)
    cut = RandomPatch((32, 48), turn=True, light=0, keep_source=True)
    patch = cut(dict(img=image, gt_seg_map=image[..., 0] * 0, seg_fields=["gt_seg_map"]))
    pixels = torch.tensor(patch["img"]).movedim(2, 0)
    expected = model.data_preprocessor(dict(inputs=[pixels]))["inputs"]
    cells, placement = model._under_patch(SegDataSample(metainfo=patch), (32, 48))
    found = PlacedMaps([cells], [placement]).sample(_cell_pixels(expected, 1))
    assert (found - expected).abs().median() < 0.6 / 57


def test_deterministic_sampling_gives_grid_samples_values_and_gradients():
    maps, pixels = torch.randn(2, 3, 4, 5), torch.rand(2, 6, 7, 2) * 3 - 1.5
    placed, results = PlacedMaps([maps.requires_grad_()], [torch.eye(2, 3)]), []
    for is_deterministic in True, False:
        torch.use_deterministic_algorithms(is_deterministic)
        read = placed.sample(pixels.requires_grad_())
        assert ("GridSampler" in str(read.grad_fn.next_functions)) != is_deterministic
        results.append((read, torch.autograd.grad(read.square().sum(), (maps, pixels))))
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


def fill(store, computed):
    def compute(index):
        computed.append(index)
        return torch.full((100_000,), float(index))

    return [store.get(str(i), lambda i=i: compute(i)).mean().item() for i in range(5)]


def test_features_beyond_the_budget_are_kept_in_no_file_that_a_kill_leaves(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    store, computed = FeatureStore(megabytes=1), []
    assert fill(store, computed) == fill(store, computed) == computed == list(range(5))
    assert sum(features.nbytes for features in store._memory.values()) <= 1 << 20
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "damage",
    [
        lambda data, other: data[:1000].ljust(len(data), b"\0"),
        lambda data, other: data[:-1000] + b"\1" + data[-999:],
        lambda data, other: data[:1000],
        lambda data, other: b"",
        lambda data, other: other,
    ],
)
def test_a_damaged_entry_is_computed_again_and_replaced(damage, tmp_path):
    fill(FeatureStore(0, cache := DiskCache("features", "key", tmp_path)), [])
    entry, other = cache.folder / "3", cache.folder / "2"
    entry.write_bytes(damage(entry.read_bytes(), other.read_bytes()))
    store, computed = FeatureStore(0, cache), []
    assert fill(store, computed) == fill(store, computed) == list(range(5))
    assert computed == [3]


def test_without_room_for_features_the_run_goes_on_and_says_so(monkeypatch, capsys):
    def no_room(**settings):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", no_room)
    store = FeatureStore(0)
    assert fill(store, []) == fill(store, []) == list(range(5))
    assert capsys.readouterr().err.count("No space left") == 1
