"""Reading a video's frames and writing their overlays, one frame at a time, through PyAV."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from ..errors import InputError
from ..io import data_error

_USUAL_RATE = 25


class Frame(NamedTuple):
    number: int
    seconds: Fraction  # since the first frame
    pixels: np.ndarray  # upright: [H, W, 3] RGB, or [H, W] grey of more than 8 bits
    aspect: Fraction  # a pixel's width over its height


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as file, av.open(file, metadata_errors="replace") as container:
        yield container


def _count_whole_packets(container: Any, errors: list[Any]) -> tuple[int, bool]:
    """How many precede the first that is lost or damaged, and whether those are all."""
    stream, kind = container.streams.video[0], container.format.name
    places, times = [entry.pos for entry in stream.index_entries], [0]
    breaks: list[int] = []
    for count, packet in enumerate(packet for packet in container.demux(stream) if packet.size):
        # FFmpeg steps over an AVI's damaged chunks in silence, and renumbers the rest.
        is_late = kind == "avi" and count + 1 < len(places) and packet.pos >= places[count + 1]
        if packet.is_corrupt or is_late or any(source == kind for _, source, _ in errors):
            breaks.append(count)
        # Where two .ts files are joined, it flags one of the last two packets before a key frame.
        if kind == "mpegts" and packet.is_keyframe and breaks and breaks[0] >= count - 2:
            breaks.clear()
        if breaks and count > breaks[0] + 1:
            break
        times.append(packet.dts or 0)
    is_short = kind == "avi" and stream.frames - times[-1] > np.diff(times).max(initial=1)
    is_short |= len(times) <= len(places) or any(source == kind for _, source, _ in errors)
    return (breaks[0], False) if breaks else (len(times) - 1, not is_short)


def _pixels(frame: Any) -> np.ndarray:
    layout = frame.format
    is_grey = layout.name.startswith("gray")
    # Grey and RGB of 9 to 16 bits are an instrument's values. YUV is a picture at any depth.
    is_deep = layout.components[0].bits > 8 and (is_grey or layout.is_rgb)
    if is_deep:
        pixels = frame.to_ndarray(format="gray16le" if is_grey else "rgb48le")
        pixels = pixels >> max(0, 16 - layout.components[0].bits)
    return pixels if is_deep else frame.to_ndarray(format="rgb24")


def _as_displayed(frame: Any, aspect: Fraction) -> tuple[np.ndarray, Fraction]:
    """The pixels and their aspect, after the turns and flips of the display matrix."""
    pixels, matrix = _pixels(frame), frame.side_data.get("DISPLAYMATRIX")
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5] if matrix else (1, 0, 0, 0, 1)
    if abs(b) > abs(a):
        pixels, aspect, a, d = pixels.swapaxes(0, 1), 1 / aspect, c, b
    return pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1], aspect


class Video:
    """Yields its frames up to any damage, so that each has its true number. Then it raises."""

    def __init__(self, path: Path) -> None:
        self._path, level = path, av.logging.get_level()
        av.logging.set_level(av.logging.ERROR)  # a container's damage is only ever logged
        try:
            with av.logging.Capture() as errors, _opened(path) as video:
                self.rate = video.streams.video[0].guessed_rate or Fraction(_USUAL_RATE)
                self.length, self._is_whole = _count_whole_packets(video, errors)
        except (av.FFmpegError, OSError, IndexError) as error:
            raise self._damage(0) from error
        finally:
            av.logging.set_level(level)

    def _damage(self, number: int) -> InputError:
        text = f"is damaged from frame {number} on. The results before that are kept."
        text = text if number else "is damaged, or is no video."
        return data_error("damaged_file", self._path, f"{text} Copy it again.")

    def _decoded(self, container: Any) -> Iterator[Any]:
        packets = islice((p for p in container.demux(video=0) if p.size), self.length)
        for packet in dropwhile(lambda packet: not packet.is_keyframe, packets):
            yield from packet.decode()
        if self._is_whole:  # else the frames that it holds back may follow a gap
            yield from container.streams.video[0].decode()

    def __iter__(self) -> Iterator[Frame]:
        number, start, seconds = 0, None, -1 / self.rate
        with suppress(av.FFmpegError), _opened(self._path) as container:
            stream = container.streams.video[0]
            time_base, aspect = stream.time_base or 0, Fraction(stream.sample_aspect_ratio or 1)
            for frame in self._decoded(container):
                if frame.is_corrupt:
                    raise self._damage(number)
                start = frame.pts or 0 if start is None else start
                stated = ((frame.pts or 0) - start) * time_base
                seconds = Fraction(stated if stated > seconds else seconds + 1 / self.rate)
                yield Frame(number, seconds, *_as_displayed(frame, aspect))
                number += 1
            if self._is_whole and number:
                return
        raise self._damage(number)


@contextmanager
def video_writer(path: Path, rate: Fraction) -> Iterator[Callable[[np.ndarray, Frame], None]]:
    """Gives a function that adds a frame's RGB overlay. H.264 in MP4, which browsers play."""
    with path.open("wb") as file, av.open(file, "w", "mp4") as container:
        stream = container.add_stream("libx264", rate, dict(preset="veryfast"))
        stream.pix_fmt, stream.codec_context.time_base = "yuv420p", Fraction(1, 90_000)

        def write(rgb: np.ndarray, original: Frame) -> None:
            if not stream.codec_context.is_open:
                stream.height, stream.width = (side + side % 2 for side in rgb.shape[:2])
                stream.codec_context.sample_aspect_ratio = original.aspect
            frame = av.VideoFrame.from_ndarray(rgb)
            frame.pts, frame.time_base = round(original.seconds * 90_000), Fraction(1, 90_000)
            container.mux(stream.encode(frame))

        yield write
        container.mux(stream.encode())
