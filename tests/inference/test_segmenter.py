import numpy as np
import pytest
import torch
from mmengine.config import Config
from PIL import Image

from dau_seg import Segmenter
from dau_seg.errors import InputError
from dau_seg.inference import _scores, _tiles, fold_batch_norms, load_model

from ..helpers import NAMES, scene, score, train

SLIDING = "model['test_cfg'] = dict(mode='slide', crop_size=(24, 32), stride=(17, 20))"


@pytest.fixture(scope="module")
def segmenter(run):
    return Segmenter(run / "iter_40.pth")


def test_every_kind_of_image_gives_the_same_labels(segmenter, data):
    path = data / "images/val/scene 5.png"
    array, expected = np.array(Image.open(path)), segmenter(path)
    tensor = torch.from_numpy(array).movedim(2, 0)
    assert (segmenter.classes, len(np.unique(expected))) == (NAMES, 3)
    for image in str(path), array, Image.open(path).convert("RGBA"), tensor, tensor / 255:
        np.testing.assert_array_equal(segmenter(image), expected)
    for batch in np.stack([array] * 2), torch.stack([tensor] * 2), [path, array]:
        np.testing.assert_array_equal(segmenter(batch), [expected] * 2)
    probabilities = segmenter.probabilities(array)
    np.testing.assert_array_equal(probabilities.argmax(0), expected)
    np.testing.assert_allclose(probabilities.sum(0), 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (7, "is a int"),
        (np.zeros((9, 9, 5), np.uint8), r"\[H, W, 3\] uint8"),
        (np.zeros((9, 9, 3)), "got float64"),
        (np.zeros((0, 9, 3), np.uint8), "uint8 RGB"),
        (torch.zeros(9, 9, 3), r"must be \[3, H, W\]"),
        (torch.full((3, 9, 9), -1.0), "not be normalised"),
    ],
)
def test_a_wrong_image_is_refused(segmenter, image, cause):
    with pytest.raises(InputError, match=cause):
        segmenter(image)


def test_an_image_below_the_networks_least_size_is_refused(run):
    segmenter = Segmenter(run / "iter_40.pth")
    segmenter.network.model.backbone.conv1.conv.padding = 0, 0
    with pytest.raises(InputError, match="cannot take 3x2 pixels"):
        segmenter(np.zeros((2, 3, 3), np.uint8))


@pytest.mark.parametrize(("line", "tta"), [("", False), ("", True), (SLIDING, False)])
def test_the_labels_are_those_that_test_scores(line, tta, run, data, variant, tmp_path):
    config = variant(line, step=dict(type="Resize", scale_factor=1.3))
    flags = "--out", tmp_path / "out", *["--tta"] * tta
    assert score(data, run / "iter_40.pth", tmp_path, *flags, config=config) == 0
    segmenter = Segmenter(run / "iter_40.pth", config=config, tta=tta)
    for tested in (tmp_path / "out").iterdir():
        np.testing.assert_array_equal(
            segmenter(data / "images/val" / tested.name), Image.open(tested)
        )


@pytest.mark.parametrize(("line", "resize"), [("", None), ("", 0.7), (SLIDING, None)])
def test_tiles_agree_with_the_whole_image(line, resize, run, variant, monkeypatch):
    config = variant(line, step=resize and dict(type="Resize", scale_factor=resize))
    segmenter, sizes = Segmenter(run / "iter_40.pth", config=config, scale="keep"), []
    fc6 = segmenter.network.model.backbone.fc6.conv
    fc6.dilation, fc6.padding = (2, 2), (5, 5)  # so that the network sees less than the margin
    image = np.tile(scene(0)[0], (3, 3, 1) if line else (4, 24, 1))[:-3]
    whole = segmenter.probabilities(image)
    monkeypatch.setattr(_tiles, "MAX_PIXELS_AT_ONCE", 1000)
    monkeypatch.setattr(_scores, "BAND_VALUES", 20_000)
    monkeypatch.setattr(_tiles, "_MAX_CORE", 40 if line else 384)
    scaling = segmenter.network.model.data_preprocessor
    scaling.register_forward_hook(lambda m, i, batch: sizes.append(batch["inputs"].shape[3]))
    assert np.abs(segmenter.probabilities(image) - whole).mean() < 1e-3
    assert np.abs(np.roll(whole, 1, 2) - whole).mean() > 3e-3  # what a slip of one pixel would give
    assert max(sizes) < 0.8 * image.shape[1] * (resize or 1)


@pytest.mark.parametrize(
    ("pixels", "sizes"),
    [(560, [(20, 28), (80, 112), (20, 28)]), (None, [(40, 56), (160, 224), (40, 56)])],
    ids=["a run that shrank its images", "one that did not"],
)
def test_a_mosaic_may_keep_the_training_scale_or_shrink(pixels, sizes, run, variant):
    config = variant(step=dict(type="ShrinkTo", pixels=pixels))
    mosaic = np.tile(scene(0)[0], (4, 4, 1))
    seen = []
    for scale, image in ("auto", scene(0)[0]), ("keep", mosaic), ("shrink", mosaic), (0.25, mosaic):
        segmenter = Segmenter(run / "iter_40.pth", config=config, scale=scale)
        segmenter.network.model.backbone.register_forward_pre_hook(
            lambda m, x: seen.append(x[0].shape[2:])
        )
        assert segmenter(image).shape == image.shape[:2]
    assert seen == [*sizes, (40, 56)]


def test_folded_batch_norms_change_no_logit(data, tmp_path):
    assert (
        train(
            data,
            tmp_path,
            "--iters",
            2,
            "--cfg-options",
            "fit_to_data.batch_size=2",
            config="custom/unet_dau",
        )
        == 0
    )
    model, image = load_model(tmp_path / "iter_2.pth"), torch.randn(1, 3, 40, 56)
    torch.nn.init.normal_(model.decode_head.conv_seg.weight)
    expected = model(image)
    fold_batch_norms(model)
    assert not any(isinstance(module, torch.nn.BatchNorm2d) for module in model.modules())
    torch.testing.assert_close(model(image), expected, atol=1e-4, rtol=1e-4)


def test_a_top_level_preprocessor_reaches_prediction(segmenter, run, tmp_path):
    config = Config.fromfile(run / "config.py")
    config.data_preprocessor = config.model.pop("data_preprocessor")
    config.dump(tmp_path / "config.py")
    content = torch.load(run / "iter_40.pth")
    stored = content["meta"]["plain_config"]
    stored["data_preprocessor"] = stored["model"].pop("data_preprocessor")
    torch.save(content, tmp_path / "a.pth")
    image = scene(9)[0]
    for given in None, tmp_path / "config.py":
        found = Segmenter(tmp_path / "a.pth", config=given).probabilities(image)
        np.testing.assert_array_equal(found, segmenter.probabilities(image))
