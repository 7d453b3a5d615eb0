"""Reading a video's frames and writing their overlays, one frame at a time, through OpenCV."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ..errors import InputError
from ..io import data_error

_USUAL_RATE = 25.0
_COUNT_MARGIN = 0.02  # some containers only estimate their number of frames


class Video:
    """Yields RGB frames. If it ends early, it raises after the last good one."""

    def __init__(self, path: Path) -> None:
        # Absolute, so that no name is taken for a URL or another of FFmpeg's protocols.
        self._path, self._capture = path, cv2.VideoCapture(str(path.absolute()))
        self.frames = max(0, int(self._capture.get(cv2.CAP_PROP_FRAME_COUNT)))
        rate = self._capture.get(cv2.CAP_PROP_FPS)
        self.rate = rate if 0 < rate <= 1000 else _USUAL_RATE

    def __iter__(self) -> Iterator[np.ndarray]:
        count = 0
        while (read := self._capture.read())[0]:
            count += 1
            yield cv2.cvtColor(read[1], cv2.COLOR_BGR2RGB)
        if not count:
            text = "is damaged, or is no video that OpenCV reads. Convert it to H.264 or MJPEG."
            raise data_error("damaged_file", self._path, text)
        if count + 1 < (1 - _COUNT_MARGIN) * self.frames:
            raise data_error(
                "damaged_file",
                self._path,
                f"is damaged, and gives {count} of its {self.frames} frames. The results for those "
                "are kept. Copy it again.",
            )

    def close(self) -> None:
        self._capture.release()


class VideoWriter:
    """MPEG-4, which OpenCV's wheels can encode."""

    def __init__(self, path: Path, rate: float) -> None:
        self.path, self._rate, self.frames = path, rate, 0
        self._writer: Any = None

    def write(self, rgb: np.ndarray) -> None:
        if self._writer is None:
            self._size = rgb.shape[1] + rgb.shape[1] % 2, rgb.shape[0] + rgb.shape[0] % 2
            codec = cv2.VideoWriter.fourcc(*"mp4v")
            self._writer = cv2.VideoWriter(str(self.path), codec, self._rate, self._size)
        self._writer.write(cv2.resize(cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR), self._size))
        self.frames += 1

    def finish(self, shown_as: Path) -> None:
        """OpenCV reports no failed write, so the file is opened again."""
        self._writer.release()
        with closing(Video(self.path)) as written:
            if written.frames != self.frames:
                raise InputError(
                    f"{shown_as}: cannot be written. The masks are kept. Free some space here and "
                    "in TMPDIR, and run the same command again."
                )


@contextmanager
def video_writer(rate: float) -> Iterator[VideoWriter]:
    """In a folder of its own, since OpenCV chooses the format by the file's name."""
    with tempfile.TemporaryDirectory(prefix="dau-seg-video-") as folder:
        yield VideoWriter(Path(folder, "overlay.mp4"), rate)
