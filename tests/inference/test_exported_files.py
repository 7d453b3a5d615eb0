"""An exported file under our own commands."""

import json
import shutil

import numpy as np
import onnx
import pytest
from PIL import ExifTags, Image

from dau_seg import Segmenter, evaluate, export_onnx
from dau_seg.errors import InputError

from ..datasets.writing import five_bands, levels, write
from ..helpers import TINY, cli, metrics, scene, train
from .test_export import run_onnx
from .test_scale import LARGE, geotiff


@pytest.mark.parametrize("end_to_end", [False, True])
def test_an_exported_file_gets_the_checkpoints_scale_and_tiles(end_to_end, run, tmp_path):
    file = export_onnx(run, tmp_path / "a.onnx", end_to_end)
    (exif := Image.Exif())[ExifTags.Base.Model] = "a camera"
    Image.fromarray(LARGE).save(photo := tmp_path / "photo.png", exif=exif)
    mosaic = np.tile(scene(1)[0], (20, 15, 1))
    sources = [
        (photo, "auto"),
        (geotiff(tmp_path / "map.tif", mosaic, 1), "auto"),
        (mosaic, "keep"),
    ]
    for source, scale in sources:
        own, wanted = (Segmenter(model, scale=scale)(source) for model in (file, run))
        assert (own == wanted).mean() > 0.9999
    with pytest.raises(InputError, match="--scale"):
        Segmenter(file)(mosaic)


@pytest.mark.parametrize("size", [None, (40, 56)])
def test_an_exported_file_keeps_the_runs_resizing_and_windows(size, run, variant, tmp_path):
    config = variant(
        "model['test_cfg'] = dict(mode='slide', crop_size=(32, 32), stride=(24, 24))",
        step=dict(type="Resize", scale=(84, 60), keep_ratio=True),
    )
    file = export_onnx(run, tmp_path / "a.onnx", True, config=config, size=size)
    own, wanted = Segmenter(file)(scene(1)[0]), Segmenter(run, config=config)(scene(1)[0])
    assert (own == wanted).mean() > 0.999


def test_a_file_of_an_earlier_release_is_run_whole(run, tmp_path):
    model = onnx.load(path := export_onnx(run, tmp_path / "a.onnx", end_to_end=True))
    (entry,) = (entry for entry in model.metadata_props if entry.key == "run")
    entry.value = json.dumps({k: v for k, v in json.loads(entry.value).items() if k != "network"})
    onnx.save(model, path)
    np.testing.assert_array_equal(Segmenter(path)(LARGE), run_onnx(path, LARGE[None])[0])


def test_each_run_gets_its_own_exported_file_and_no_partial_one(run, tmp_path, monkeypatch):
    for name in "lr0.01", "lr0.02":
        shutil.copytree(run, tmp_path / name)
    (tmp_path / ".lr0.01.onnx.4321.partial").touch()
    assert cli("export", tmp_path / "lr0.01") == 0
    monkeypatch.chdir(tmp_path / "lr0.02")
    assert cli("export", ".") == 0
    written = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.onnx*")}
    assert written == {"lr0.01.onnx", "lr0.02/lr0.02.onnx"}


@pytest.mark.parametrize("end_to_end", [True, False])
def test_an_exported_file_is_run_and_scored(end_to_end, run, data, tmp_path):
    path = export_onnx(run, tmp_path / "a.onnx", end_to_end)
    assert str(data.parent).encode() not in path.read_bytes()
    own = Segmenter(path, scale="shrink")
    for image in scene(9)[0], LARGE:
        assert (own(image) == Segmenter(run, scale="shrink")(image)).mean() > 0.995
    if end_to_end:
        assert (own(LARGE) == run_onnx(path, LARGE[None])[0]).mean() > 0.995
    assert cli("test", TINY, path, "--data-root", data, "--work-dir", tmp_path / "test") == 0
    for scores in evaluate(path, data_root=data), metrics(tmp_path / "test"):
        assert scores["mIoU"] == pytest.approx(metrics(run)["mIoU"], abs=0.1)
    assert cli("compare", run, tmp_path / "test", "--out", tmp_path / "report.html") == 0


ONE_LOGIT = (
    "model.decode_head.out_channels=1",
    "model.decode_head.threshold=0.8",
    "model.decode_head.loss_decode._delete_=True",
    "model.decode_head.loss_decode.type=CrossEntropyLoss",
    "model.decode_head.loss_decode.use_sigmoid=True",
)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param((), marks=pytest.mark.slow),
        ("dataset_options.bands=[4,0,1]",),
        pytest.param(("dataset_options.bands=[1]",), marks=pytest.mark.slow),
        ONE_LOGIT,
    ],
    ids=["five bands", "three of them", "one of them", "one logit"],
)
def test_an_exported_file_reads_deep_images_as_its_run(options, tmp_path):
    root, run = tmp_path / "data", tmp_path / "run"
    mask = levels(0, 255 if options is ONE_LOGIT else 128, 255)
    saving = dict(photometric="minisblack", planarconfig="contig")
    write(root, "img/{n}.tif", "gt/{n}.png", image=five_bands, mask=mask, **saving)
    options = "train_dataloader.batch_size=2", *options
    assert train(root, run, "--iters", 40, "--cfg-options", *options) == 0
    image = min(root.glob("img/*"))
    assert len(np.unique(expected := Segmenter(run)(image))) > 1
    for end_to_end in True, False:
        path = export_onnx(run, tmp_path / f"{end_to_end}.onnx", end_to_end)
        assert (Segmenter(path)(image) == expected).mean() > 0.995
        assert evaluate(path, data_root=root)["mIoU"] == pytest.approx(
            metrics(run)["mIoU"], abs=0.2
        )


def test_an_exported_file_is_for_nothing_else(run, data, tmp_path, refused):
    path = export_onnx(run, tmp_path / "a.onnx", size=(40, 56))
    refused(cli("export", path, "--out", tmp_path / "b.onnx"), "is exported")
    with pytest.raises(InputError, match="--size"):
        Segmenter(path)(scene(0, (30, 30))[0])
    refused(cli("export", run, "--size", 30000, 30000, "--out", path), "megapixels")


@pytest.mark.parametrize(
    ("step", "scale"),
    [
        (None, "shrink"),
        (None, 0.5),
        (dict(type="ShrinkTo", pixels=None), "shrink"),
        (dict(type="ShrinkTo", pixels=1500), "keep"),
        (dict(type="Resize", scale_factor=1.5, keep_ratio=True), "shrink"),
    ],
)
def test_an_exported_file_scales_as_predict_does(step, scale, run, variant, tmp_path):
    settings = dict(config=variant(step=step), scale=scale)
    path = export_onnx(run / "iter_40.pth", tmp_path / "a.onnx", end_to_end=True, **settings)
    segmenter = Segmenter(run / "iter_40.pth", **settings)
    for size in (40, 56), (50, 70), (200, 280):
        image = scene(1, size)[0]
        assert (run_onnx(path, image[None])[0] == segmenter(image)).mean() > 0.995
