"""``predict`` on videos."""

import csv
import os

import cv2
import numpy as np
import pytest
from PIL import Image

from dau_seg import Segmenter

from ..helpers import cli, scene


def frames_of(path):
    capture, frames = cv2.VideoCapture(str(path)), []
    while (read := capture.read())[0]:
        frames.append(read[1][..., ::-1].copy())
    return frames


@pytest.fixture
def clip(tmp_path):
    writer = cv2.VideoWriter(
        str(tmp_path / "clip.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 5, (56, 40)
    )
    for seed in range(20):
        writer.write(scene(seed)[0][..., ::-1].copy())
    writer.release()
    return tmp_path / "clip.avi"


def test_a_video_gets_masks_and_an_overlay_and_resumes(run, clip, tmp_path, monkeypatch, refused):
    command = "predict", run / "iter_40.pth", clip, "--out", (out := tmp_path / "out")
    assert cli(*command) == 0
    masks = sorted(out.glob("masks/clip/*.png"))
    expected = Segmenter(run / "iter_40.pth")(frames_of(clip))
    np.testing.assert_array_equal([np.array(Image.open(path)) for path in masks], expected)
    assert len(list(csv.DictReader((out / "uncertainty.csv").read_text().splitlines()))) == 20
    monkeypatch.setattr(Segmenter, "_label", lambda *unused: pytest.fail("labelled again"))
    (out / "overlays/clip.mp4").unlink()
    assert cli(*command) == 0
    assert len(frames_of(out / "overlays/clip.mp4")) == 20
    Image.new("L", (56, 40)).save(masks[3])
    refused(cli(*command), masks[3], "--overwrite")


def test_a_damaged_video_is_an_error_that_keeps_what_was_done(run, clip, tmp_path, refused):
    os.truncate(clip, clip.stat().st_size * 2 // 3)
    (tmp_path / "empty.mp4").write_bytes(b"no video")
    command = (
        "predict",
        run / "iter_40.pth",
        clip,
        tmp_path / "empty.mp4",
        "--out",
        tmp_path / "out",
    )
    for _ in range(2):
        refused(cli(*command), "damaged from frame", "empty.mp4: is damaged")
    kept = len(list(tmp_path.glob("out/masks/clip/*.png")))
    assert 5 < kept == len(frames_of(tmp_path / "out/overlays/clip.mp4"))
