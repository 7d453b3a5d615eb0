"""Images of many bits, bands or pages, from reading them to exporting a run."""

import json

import numpy as np
import pytest
import torch
from PIL import Image

from dau_seg.errors import InputError
from dau_seg.inference import predict
from dau_seg.io import ImageReader

from ..helpers import cli, metrics, scene, score, train
from .writing import assert_read, checked, five_bands, labels_of, levels, save, write


@pytest.mark.parametrize(
    "stored",
    [
        lambda a: a * np.uint16(16),
        lambda a: a.astype(np.uint16),
        lambda a: a / 99 - 7,
        lambda a: a.astype(np.int16) - 900,
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        dict(photometric="rgb"),
        dict(photometric="minisblack", planarconfig="contig", compression="lzw"),
    ],
)
def test_deep_images_keep_their_contrast(stored, options, tmp_path):
    samples, _ = checked(write(tmp_path, "images/{s}/{n}.tif", image=stored, **options))
    assert np.abs(samples[0].image.astype(int) - scene(0)[0]).max() < 9


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_tiff_orientation(orientation, tmp_path):
    stored = [
        lambda a: a,
        np.fliplr,
        lambda a: a[::-1, ::-1],
        np.flipud,
        np.transpose,
        np.rot90,
        lambda a: a[::-1, ::-1].T,
        lambda a: np.rot90(a, -1),
    ]
    grey = scene(0)[0][..., 0]
    save(tmp_path / "a.tif", stored[orientation - 1](grey), extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(ImageReader().read(tmp_path / "a.tif")[..., 0], grey)


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (five_bands, dict(photometric="minisblack", planarconfig="contig")),
        (five_bands, dict(photometric="minisblack")),
        (
            lambda a: five_bands(a).transpose(2, 0, 1),
            dict(photometric="minisblack", planarconfig="separate"),
        ),
        (lambda a: five_bands(a).transpose(2, 0, 1), dict(imagej=True, metadata=dict(axes="CYX"))),
    ],
)
def test_all_bands_or_chosen_ones(image, options, tmp_path):
    write(tmp_path, "images/{s}/{n}.tif", image=image, **options)
    assert checked(tmp_path)[0][0].image.shape == (40, 56, 5)
    samples, _ = checked(tmp_path, bands=[4, 1, 3], value_range=[0, 8 * 255])
    np.testing.assert_array_equal(samples[0].image, scene(0)[0][..., ::-1])


def test_a_stack_is_read_page_by_page(tmp_path):
    save(tmp_path / "images/a.tif", np.stack([scene(n)[0] for n in range(4)]))
    save(
        tmp_path / "masks/a.tif",
        np.stack([labels_of(n) for n in range(4)]),
        photometric="minisblack",
    )
    assert_read(tmp_path)


@pytest.mark.parametrize("config", ["custom/alexnet_dau", "custom/unet_dau"])
def test_what_a_run_worked_out_serves_test_predict_and_export(config, tmp_path, capsys):
    root = write(
        tmp_path / "data",
        "img/{n}.tif",
        "gt/{n}.png",
        image=five_bands,
        mask=levels(0, 128, 255),
        photometric="minisblack",
        planarconfig="contig",
    )
    run, checkpoint = tmp_path / "run", tmp_path / "run/iter_2.pth"
    assert (
        train(
            root, run, "--iters", 2, "--cfg-options", "train_dataloader.batch_size=2", config=config
        )
        == 0
    )
    said = capsys.readouterr().out
    assert said.count("No file lists the classes") == said.count("3 classes are 0, 128, 255") == 1
    # A brighter training image with a fourth class would change all of it.
    save(
        root / "img/10.tif",
        five_bands(scene(9)[0]) * 9,
        photometric="minisblack",
        planarconfig="contig",
    )
    save(root / "gt/10.png", levels(0, 128, 60)(labels_of(9), 0))
    assert score(root, checkpoint, tmp_path / "test", "--out", tmp_path / "out", config=config) == 0
    assert metrics(tmp_path / "test")["per_class_iou"] == metrics(run)["per_class_iou"]
    written = next((tmp_path / "out").iterdir())
    np.testing.assert_array_equal(
        predict(checkpoint, root / f"img/{written.stem}.tif"), Image.open(written)
    )
    assert cli("export", checkpoint) == 0
    stated = {
        p.key: json.loads(p.value)
        for p in pytest.importorskip("onnx").load(run / "iter_2.onnx").metadata_props
    }
    assert stated["value_range"] == [0, pytest.approx(8 * 249)]


def test_a_released_checkpoint_reads_deep_images_as_before(run, own_data, tmp_path):
    content = torch.load(run / "iter_40.pth")
    meta = content["meta"]
    del meta["settled"], meta["cfg"]
    meta |= dict(dau_seg_format=1, config=meta.pop("plain_config"))
    torch.save(content, tmp_path / "old.pth")
    for path in list(own_data.glob("images/*/*")):
        save(path.with_suffix(".tif"), np.asarray(Image.open(path)).astype(np.uint16) * 256 + 9)
        path.unlink()
    assert score(own_data, tmp_path / "old.pth", tmp_path / "test") == 0
    assert metrics(tmp_path / "test")["data"] == metrics(run)["data"]


def test_ones_own_value_range_may_cut_off_the_background(tmp_path):
    def cells(image):
        values = 100 + image[..., 0].astype(np.uint16) // 8
        values[:8, :8] = 500 + 9 * image[:8, :8, 0].astype(np.uint16)
        return values

    root, run = write(tmp_path / "data", image=cells), tmp_path / "run"
    own = "--cfg-options", "dataset_options.value_range=[200,3000]"
    assert train(root, run, "--iters", 1, *own) == 0
    assert cli("test", run / "config.py", run) == 0
    assert cli("predict", run, root / "images/val", "--out", tmp_path / "out") == 0
    with pytest.raises(InputError, match="outside the run's 3000 to 4000"):
        checked(root, value_range=[3000, 4000])
