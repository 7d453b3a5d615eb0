"""The scale of a larger image, a folder that is used twice, and the file that is shipped."""

import json
import os
import shutil
from contextlib import nullcontext

import numpy as np
import onnx
import pytest
import rasterio
import tifffile
import torch
from PIL import ExifTags, Image
from rasterio.transform import Affine

from dau_seg import Segmenter, evaluate, export_onnx
from dau_seg.errors import InputError
from dau_seg.export._int8 import write_int8
from dau_seg.inference._polygons import without_specks
from dau_seg.io import ImageReader, locked

from ..datasets.writing import five_bands, levels, write
from ..helpers import TINY, cli, metrics, scene, train, write_pair
from .test_export import run_onnx
from .test_files import contents
from .test_video import film

LARGE = scene(1)[0].repeat(4, 0).repeat(4, 1)


def sizes_seen(checkpoint, *images, **settings):
    segmenter, seen = Segmenter(checkpoint, **settings), []
    backbone = segmenter.network.model.backbone
    backbone.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].shape[2:]))
    for image in images:
        segmenter(image)
    return seen


def geotiff(path, image, side, crs="EPSG:32633", corner=(5e5, 6.65e6), **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    bands = np.moveaxis(np.atleast_3d(image), 2, 0)
    place = dict(crs=crs, transform=Affine(side, 0, corner[0], 0, -side, corner[1]))
    shape = bands.shape[::-1]
    with rasterio.open(path, "w", "GTiff", *shape, dtype=bands.dtype, **place, **options) as file:
        file.write(bands)
    return path


def test_a_photo_and_a_frame_shrink_a_map_does_not_and_the_rest_is_asked(run, tmp_path, refused):
    (exif := Image.Exif())[ExifTags.Base.Model] = "a camera"
    Image.fromarray(LARGE).save(photo := tmp_path / "photo.jpg", exif=exif)
    mosaic = geotiff(tmp_path / "map.tif", LARGE, 1)
    assert sizes_seen(run, photo, Image.open(photo), mosaic) == [(40, 56), (40, 56), (160, 224)]
    Image.fromarray(LARGE).save(tmp_path / "unknown.png")
    sources = film(tmp_path / "a.mp4", [LARGE]), tmp_path / "unknown.png"
    refused(cli("predict", run, *sources, "--out", tmp_path / "out"), "unknown.png", "--scale")
    mask = np.array(Image.open(tmp_path / "out/masks/a/frame_000000.png"))
    assert (mask[2::4, 2::4] == Segmenter(run)(scene(1)[0])).mean() > 0.95


def test_a_map_is_brought_to_the_runs_ground_resolution(tmp_path):
    for seed, split in enumerate(["train", "train", "val"]):
        for kind, pixels in zip(("images", "masks"), scene(seed), strict=True):
            geotiff(tmp_path / f"data/{kind}/{split}/{seed}.tif", pixels, 2)
    assert train(tmp_path / "data", tmp_path / "run", "--iters", 1) == 0
    maps = [geotiff(tmp_path / f"{metres}.tif", LARGE, metres) for metres in (0.5, 1, 2)]
    assert sizes_seen(tmp_path / "run", *maps) == [(40, 56), (80, 112), (160, 224)]
    # At 60 degrees north, a unit of Web Mercator is half a metre, and a degree east 55.8 km.
    mercator = geotiff(tmp_path / "web.tif", LARGE, 2, "EPSG:3857", (1.67e6, 8.4e6))
    degrees = geotiff(tmp_path / "degrees.tif", LARGE, 1 / 78_850, "EPSG:4326", (15, 60))
    unknown = geotiff(tmp_path / "unknown.tif", LARGE, 0.5, crs=None)
    assert sizes_seen(tmp_path / "run", mercator, degrees, unknown) == [(80, 112)] * 2 + [
        (160, 224)
    ]


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
def test_a_cameras_photo_is_shrunk_in_any_format(suffix, run, tmp_path):
    (exif := Image.Exif())[ExifTags.Base.Make] = "a maker"
    Image.fromarray(LARGE).save(photo := tmp_path / f"photo{suffix}", exif=exif)
    assert sizes_seen(run, photo) == [(40, 56)]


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


@pytest.mark.parametrize("bands", [1, 4])
def test_a_lerc_geotiff_keeps_its_alpha_and_its_nans(bands, tmp_path):
    pixels = np.dstack([scene(1)[0], np.full((40, 56), 255, np.uint8)])
    options = dict(photometric="RGB", alpha="YES") if bands == 4 else {}
    pixels = pixels if bands == 4 else pixels[..., :1].astype(np.float32)
    pixels[:9] = 0 if bands == 4 else np.nan
    path = geotiff(tmp_path / "a.tif", pixels, 1, compress="LERC", **options)
    np.testing.assert_array_equal(ImageReader().raster(path).pixels, pixels)


def test_a_large_validation_image_does_not_stop_the_shrinking(own_data, tmp_path):
    write_pair(own_data, "val", "large", *scene(30, (160, 224)))
    assert train(own_data, tmp_path / "run", "--iters", 1) == 0
    assert sizes_seen(tmp_path / "run", LARGE, scale="shrink") == [(40, 56)]


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_a_deep_image_is_read_rightly_or_refused(bits, run, tmp_path):
    image = scene(1)[0]
    tifffile.imwrite(path := tmp_path / "a.tif", image.astype(np.uint16) << (bits - 8))
    with pytest.raises(InputError, match="8 bits") if bits < 16 else nullcontext():
        np.testing.assert_array_equal(Segmenter(run)(path), Segmenter(run)(image))


def photos(folder, **seeds):
    folder.mkdir(exist_ok=True)
    for name, seed in seeds.items():
        Image.fromarray(scene(seed)[0]).save(folder / f"{name}.bmp")
        os.utime(folder / f"{name}.bmp", (1e9, 1e9))
    return folder


def listed(out):
    images = json.loads((out / "coco.json").read_text())["images"]
    return len(images), len((out / "uncertainty.csv").read_text().splitlines()) - 1


def test_a_folder_collects_one_models_results(run, dense_run, tmp_path, refused):
    flags = "--out", (out := tmp_path / "out"), "--polygons", "coco"
    assert cli("predict", run, photos(tmp_path / "monday", a=1, b=2), *flags) == 0
    assert cli("predict", run, photos(tmp_path / "tuesday", c=3), *flags) == 0
    assert listed(out) == (3, 3)
    before = contents(out)
    refused(cli("predict", run, photos(tmp_path / "friday", a=4), *flags), "another image")
    refused(cli("predict", dense_run, tmp_path / "tuesday", *flags), "other weights")
    with locked(out / "predict_log/0.lock"):
        refused(cli("predict", run, tmp_path / "tuesday", *flags), "another predict")
    assert contents(out) == before
    assert cli("predict", dense_run, tmp_path / "tuesday", *flags, "--overwrite") == 0
    after = contents(out)
    masks = [name for name in before if "masks" in str(name)]
    assert [after[name] == before[name] for name in sorted(masks)] == [True, True, False]
    assert listed(out) == (3, 3)


def test_images_at_several_scales_share_a_folder(run, tmp_path, refused):
    folder, out = photos(tmp_path / "in", a=1), ("--out", tmp_path / "out")
    Image.fromarray(LARGE).save(large := folder / "large.png")
    refused(cli("predict", run, folder, *out), "--scale shrink")
    assert cli("predict", run, large, *out, "--scale", "shrink") == 0
    refused(cli("predict", run, large, *out, "--scale", "keep"), "other settings")
    assert cli("predict", run, large, *out, "--scale", "keep", "--overwrite") == 0
    assert sorted(os.listdir(tmp_path / "out/masks")) == ["a.png", "large.png"]


def test_only_inputs_that_share_an_output_path_are_refused(run, tmp_path, refused):
    folder = photos(tmp_path / "in", a=1)
    film(folder / "a.mp4", [scene(2)[0]])
    assert cli("predict", run, folder, folder / "a.bmp", "--out", tmp_path / "out") == 0
    assert len(list(tmp_path.glob("out/masks/**/*.png"))) == 2
    photos(folder / "a", frame_000000=3)
    refused(cli("predict", run, folder, "--out", tmp_path / "other"), "frame_000000.bmp", "a.mp4")


def test_a_clusters_variables_take_no_images_away(run, tmp_path, monkeypatch):
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "4")
    assert cli("predict", run, photos(tmp_path / "in", a=1, b=2), "--out", tmp_path / "out") == 0
    assert len(os.listdir(tmp_path / "out/masks")) == 2


def test_images_that_changed_places_are_predicted_again(run, tmp_path, refused):
    command = "predict", run, photos(tmp_path / "in", a=1, b=2), "--out", tmp_path / "out"
    assert cli(*command, "--probabilities") == 0
    first = (tmp_path / "out/masks/a.png").read_bytes()
    photos(tmp_path / "in", a=2, b=1)
    refused(cli(*command), "--overwrite")
    assert cli(*command, "--overwrite") == 0
    assert (tmp_path / "out/masks/b.png").read_bytes() == first
    assert list(tmp_path.glob("out/probabilities/*")) == []


def test_a_released_log_is_resumed(run, dense_run, tmp_path, capsys, refused):
    arguments = photos(tmp_path / "in", a=1), "--out", tmp_path / "out"
    assert cli("predict", run, *arguments) == 0
    log = tmp_path / "out/predict_log/0.jsonl"
    entries = map(json.loads, log.read_text().strip().splitlines())
    old = [
        {k: v for k, v in e.items() if k not in ("image", "time", "settings", "model")}
        for e in entries
    ]
    log.write_text("\n".join(map(json.dumps, old)))
    refused(cli("predict", dense_run, *arguments), "other settings")
    assert cli("predict", run, *arguments) == 0
    assert "1 of 1 images are done" in capsys.readouterr().out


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
    [(), ("dataset_options.bands=[4,0,1]",), ("dataset_options.bands=[1]",), ONE_LOGIT],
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


def test_int8_is_calibrated_on_a_rare_class_and_refused_if_it_loses_one(tmp_path):
    conv = torch.nn.Conv2d(1, 2, 1)
    conv.weight.data, conv.bias.data = (
        torch.tensor([0.0, 1]).view(2, 1, 1, 1),
        torch.tensor([2.0, 0]),
    )
    images = np.random.default_rng(0).random((60, 1, 1, 32, 32), np.float32)
    exact = export_onnx(conv, tmp_path / "exact.onnx", example=torch.zeros(1, 1, 32, 32))

    def write():
        inputs = [image.copy for image in images]
        write_int8(exact, tmp_path / "a.onnx", inputs, ["plate", "defect"], ["defect"])

    with pytest.raises(InputError, match="finds no defect"):
        write()
    images[59, ..., :6, :6] = 2.0001  # less than a step of int8 above the threshold
    with pytest.raises(InputError, match=r"defect \(0.00\)"):
        write()
    assert not (tmp_path / "a.onnx").exists()
    images[59, ..., :6, :6] = 9
    write()
    assert run_onnx(tmp_path / "a.onnx", images[59]).argmax(1).sum() == 36


def test_outlines_leave_out_specks_but_keep_thin_things():
    labels = np.zeros((360, 480), np.uint8)
    labels[20:200, 50] = 1
    speckled = labels.copy()
    speckled[300:303, ::10] = 2
    np.testing.assert_array_equal(without_specks(speckled), labels)
