"""Each frame keeps its number, its time and its values, and only damage is called damage."""

from contextlib import nullcontext
from fractions import Fraction

import av
import numpy as np
import pytest

from dau_seg.errors import InputError
from dau_seg.inference._video import Video

from ..helpers import cli, scene

TIMES = [*range(20), *range(20, 60, 2)]  # in frames: the rate halves


def film(path, images, times=TIMES, codec="libx264", layout="yuv420p", rate=25, turn=0):
    options = dict(movflags="faststart") if path.suffix == ".mp4" else {}
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate, dict(g="10", crf="5"))
        (stream.height, stream.width), stream.pix_fmt = images[0].shape[:2], layout
        if turn:
            stream.set_display_rotation(turn)
        for image, time in zip(images, times, strict=False):
            frame = av.VideoFrame.from_ndarray(image, "rgb24" if image.ndim == 3 else layout)
            frame.pts = time
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def numbered():
    noise = np.random.default_rng(0).integers(0, 40, (40, 40, 56, 1))
    return list(np.uint8(noise + 5 * np.arange(40).reshape(-1, 1, 1, 1)).repeat(3, 3))


def number_of(frame):
    return round((frame.pixels.mean() - 19.5) / 5 + 0.1)


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".ts", ".avi"])
@pytest.mark.parametrize("lost", [None, "middle", "end"])
def test_frames_have_their_true_numbers_up_to_any_damage(suffix, lost, tmp_path):
    if (suffix, lost) == (".ts", "end"):
        pytest.skip("a stream states no length")
    content = bytearray(film(path := tmp_path / f"a{suffix}", numbered()).read_bytes())
    half = len(content) // 2
    if lost:
        content[half : half + 5000 if lost == "middle" else None] = bytes(5000 * (lost == "middle"))
    path.write_bytes(content)
    frames = []
    with pytest.raises(InputError, match="damaged from frame") if lost else nullcontext():
        for frame in Video(path):
            frames.append(frame)
    assert 5 < len(frames) < 30 if lost else len(frames) == 40
    assert [frame.number for frame in frames[:-1]] == list(map(number_of, frames[:-1]))


@pytest.mark.parametrize("bits", [12, 16])
def test_deep_grey_keeps_its_values(bits, tmp_path):
    image = np.random.default_rng(0).integers(0, 2**bits, (40, 56), np.uint16)
    (frame,) = Video(film(tmp_path / "a.mkv", [image], codec="ffv1", layout=f"gray{bits}le"))
    np.testing.assert_array_equal(frame.pixels, image)


def test_a_phones_video_is_turned_upright(tmp_path):
    image = scene(0)[0]
    (frame,) = Video(film(tmp_path / "a.mp4", [image], turn=90))
    assert np.abs(frame.pixels.astype(int) - np.rot90(image)).mean() < 20


@pytest.mark.parametrize("rate", [25, Fraction(66667, 1000)])
def test_a_folders_video_gets_an_h264_overlay_with_its_times(rate, run, tmp_path):
    (tmp_path / "card").mkdir()
    film(tmp_path / "card/a.mp4", numbered(), rate=rate)
    assert cli("predict", run / "iter_40.pth", tmp_path / "card", "--out", tmp_path / "out") == 0
    with av.open(str(tmp_path / "out/overlays/a.mp4")) as overlay:
        stream = overlay.streams.video[0]
        assert (stream.codec.canonical_name, stream.pix_fmt) == ("h264", "yuv420p")
        times = [frame.time for frame in overlay.decode()]
    assert times == pytest.approx([float(time / rate) for time in TIMES], abs=1e-3)


def test_joined_segments_and_a_tag_in_another_encoding_are_no_damage(tmp_path):
    (joined := tmp_path / "b.ts").write_bytes(2 * film(tmp_path / "a.ts", numbered()).read_bytes())
    assert len(list(Video(joined))) == 80
    path = film(tmp_path / "a.mov", numbered())
    path.write_bytes(path.read_bytes().replace(b"VideoHandler", "Видеодорожка".encode("cp1251")))
    assert len(list(Video(path))) == 40


@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_frames_and_overlays_are_as_a_player_shows_them(turns, is_mirrored, run, tmp_path):
    image = np.zeros((40, 56, 3), np.uint8)
    image[:16, :16] = 255
    with av.open(str(path := tmp_path / "a.mp4"), "w") as container:
        stream = container.add_stream("libx264", 25)
        stream.height, stream.width = 40, 56
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)
        stream.set_display_rotation(90 * turns, hflip=is_mirrored)
        container.mux(stream.encode(av.VideoFrame.from_ndarray(image)))
        container.mux(stream.encode())
    wanted = np.rot90(image, turns)[:, :: -1 if is_mirrored else 1]
    np.testing.assert_array_equal(next(iter(Video(path))).pixels > 127, wanted > 127)
    assert cli("predict", run, path, "--out", tmp_path / "out") == 0
    with av.open(str(tmp_path / "out/overlays/a.mp4")) as overlay:
        aspect = overlay.streams.video[0].sample_aspect_ratio
    assert aspect == Fraction(4, 3) ** (-1 if turns % 2 else 1)
