import numpy as np
import pytest
import torch
from PIL import Image

from dau_seg import Segmenter
from dau_seg.models import AlexNet

from ..helpers import cli, scene

SIZES = [(40, 56), (48, 48)] * 3 + [(40, 56)]


@pytest.fixture
def batches():
    sizes = []

    def note(module, inputs):
        sizes.extend([len(inputs[0])] * isinstance(module, AlexNet))

    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        yield sizes


def test_images_of_one_size_go_together_and_keep_their_places(run, batches):
    images = [scene(seed, size)[0] for seed, size in enumerate(SIZES)]
    together, alone = (Segmenter(run / "iter_40.pth", batch_size=n) for n in (3, 1))
    labels = together(images)
    assert sorted(batches) == [1, 3, 3]
    for found, image in zip(labels, images, strict=True):
        assert (found == alone(image)).mean() > 0.999
    shares = together.probabilities([images[:2], images[2]])
    np.testing.assert_allclose(shares[1], alone.probabilities(images[2]), atol=1e-4)


def test_predict_in_batches_writes_the_same_and_skips_a_bad_file(run, tmp_path, batches, refused):
    (photos := tmp_path / "photos").mkdir()
    for seed, size in enumerate(SIZES):
        Image.fromarray(scene(seed, size)[0]).save(photos / f"{seed}.png")
    (photos / "3b.png").write_bytes((photos / "3.png").read_bytes()[:200])
    for size in 1, 4:
        flags = "--out", tmp_path / str(size), "--batch-size", size, "--probabilities"
        refused(cli("predict", run / "iter_40.pth", photos, *flags), "3b.png", "1 of 8")
    assert sorted(batches) == [1] * 7 + [3, 4]
    for seed in range(len(SIZES)):
        first, second = (np.array(Image.open(tmp_path / f"{n}/masks/{seed}.png")) for n in "14")
        assert (first == second).mean() > 0.999
        first, second = (np.load(tmp_path / f"{n}/probabilities/{seed}.npy") for n in "14")
        np.testing.assert_allclose(first, second, atol=2e-3)
