"""What ``predict`` keeps, skips and replaces in its output folder."""

import json
import os

from PIL import Image

from dau_seg.io import locked

from ..helpers import cli, scene
from .test_files import contents
from .test_scale import LARGE
from .test_video import film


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
