"""TIFF files, through tifffile."""

import logging
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from ._faults import data_error
from ._geo import read_with_gdal
from ._raster import MAX_PAGES, Header, Raster, check_limits

_PHOTOMETRIC = tifffile.PHOTOMETRIC
_COLOURED = (_PHOTOMETRIC.RGB, _PHOTOMETRIC.YCBCR, _PHOTOMETRIC.SEPARATED, _PHOTOMETRIC.CIELAB)
_JPEG = (6, 7, 33007, 34892)
_WEBP, _JPEG_2000 = (34927, 50001), (33003, 33004, 33005, 34712)
_OTHER_LOSSY = (22610, 34934, 50002, 52546)  # JPEG XR and JPEG XL, whose headers do not tell

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # its faults are raised as well


def _open(path: Path) -> tifffile.TiffFile:
    return tifffile.TiffFile(path, _multifile=False)  # OME's XML could name any other file


@lru_cache(maxsize=256)
def _frames(path: Path, stamp: int, pages_are_bands: bool) -> list[list[int]] | None:
    """The pages that make up each image; None if each row of one image was saved as a page."""
    with _open(path) as file:
        pages: list[Any] = list(islice(file.pages, MAX_PAGES + 1))
        first = pages[0]
        check_limits(path, first.imagelength, first.imagewidth, first.samplesperpixel, len(pages))
        full = [i for i, page in enumerate(pages) if not (page.is_reduced or page.is_mask)] or [0]
        series = file.series[0]
        if (file.imagej_metadata or {}).get("images", 1) > len(pages):
            raise data_error(
                "unsupported_format",
                path,
                "lists only its first page. Save it as BigTIFF or OME-TIFF.",
            )
        if series.kind == "ome" and len(series.pages) == len(full):  # its XML orders the planes
            planes = [getattr(page, "index", None) for page in series.pages]
            full = planes if set(planes) == set(full) else full  # type: ignore[assignment]
        is_regular = len(full) > 1 and series.size == len(full) * first.size and first.ndim == 2
        if is_regular and series.ndim == 3 and series.shape[2] <= 16 < min(series.shape[:2]):
            return None  # what tifffile makes of an [H, W, bands] array
        if is_regular and "C" in series.axes:
            order = np.moveaxis(np.reshape(full, series.shape[:-2]), series.axes.index("C"), -1)
            return order.reshape(-1, order.shape[-1]).tolist()
        return [full] if pages_are_bands else [[index] for index in full]


def _has_alpha(page: Any) -> bool:
    return bool(page.extrasamples) and page.extrasamples[-1] != tifffile.EXTRASAMPLE.UNSPECIFIED


def _orientation(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def header(path: Path, pages_are_bands: bool) -> Header:
    frames = _frames(path, path.stat().st_mtime_ns, pages_are_bands)
    with _open(path) as file:
        page = file.pages.first
        bands = page.samplesperpixel - _has_alpha(page)
        bands = 3 if page.photometric in _COLOURED[1:] else bands
        bands *= page.imagewidth if frames is None else len(frames[0])
        check_limits(path, 1, 1, bands)
        is_deep = (
            page.dtype not in (np.uint8, np.bool_) and page.photometric != _PHOTOMETRIC.PALETTE
        )
        return Header(len(frames or [0]), bands, is_deep, _orientation(page))


def _lossy(file: Any, page: Any) -> str:
    if page.compression in _WEBP + _JPEG_2000:
        file.filehandle.seek(page.dataoffsets[0])
        start = file.filehandle.read(512)
        style = start.find(b"\xff\x52")  # JPEG 2000 names its wavelet 13 bytes further on
        exact = b"VP8L" in start if page.compression in _WEBP else start[style + 13] == 1
        return "" if exact else page.compression.name
    if page.compression in _JPEG:
        return "JPEG"
    return page.compression.name if page.compression in _OTHER_LOSSY else ""


def _pixels(path: Path, page: Any) -> np.ndarray:
    check_limits(path, page.imagelength, page.imagewidth, page.samplesperpixel * page.imagedepth)
    ends = (start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > page.parent.filehandle.size:
        raise EOFError("its pixels end after the file does")
    if page.compression == tifffile.COMPRESSION.LERC:  # tifffile drops its alpha and its NaNs
        return read_with_gdal(path, page.offset)
    if page.compression not in tifffile.TIFF.DECOMPRESSORS or page.imagedepth > 1:
        raise data_error(
            "unsupported_format",
            path,
            f"is a TIFF of a rare kind ({page.compression!r}, {page.axes}) that cannot be "
            "read. Save it as pages with Deflate or LZW.",
        )
    planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # [planes, H, W, samples]
    return np.moveaxis(planes, 0, 2).reshape(*planes.shape[1:3], -1)


def _as_rgb(page: Any, pixels: np.ndarray) -> np.ndarray:
    modes = {_PHOTOMETRIC.SEPARATED: "CMYK", _PHOTOMETRIC.CIELAB: "LAB"}
    mode = modes.get(page.photometric, "")
    if page.photometric == _PHOTOMETRIC.YCBCR and page.compression not in _JPEG:
        mode = "YCbCr"
    if not mode:
        return pixels
    pixels = (pixels >> 8 * (pixels.itemsize - 1)).astype(np.uint8)
    planes = pixels[..., : Image.getmodebands(mode)]
    return np.asarray(Image.frombytes(mode, planes.shape[1::-1], planes.tobytes()).convert("RGB"))


def read(path: Path, index: int, pages_are_bands: bool) -> Raster:
    frames = _frames(path, path.stat().st_mtime_ns, pages_are_bands)
    with _open(path) as file:
        if frames is None:
            return Raster(file.series[0].asarray())
        first = file.pages.first
        check_limits(path, first.imagelength, first.imagewidth, len(frames[index]))
        pages: list[Any] = [file.pages[number].aspage() for number in frames[index]]
        page, planes = pages[0], [_as_rgb(p, _pixels(path, p)) for p in pages]
        raster = Raster(
            planes[0] if len(planes) == 1 else np.concatenate(planes, 2),
            _orientation(page),
            has_alpha=_has_alpha(page) and planes[0].shape[2] == page.samplesperpixel,
            is_rgb=page.photometric in _COLOURED,
            white_is_zero=page.photometric == _PHOTOMETRIC.MINISWHITE,
            lossy=_lossy(file, page),
            is_photo="Make" in page.tags or "Model" in page.tags,
        )
        if page.photometric == _PHOTOMETRIC.PALETTE:
            colours = page.colormap.T
            raster.palette = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
        elif isinstance(page.bitspersample, int) and page.bitspersample < 8:
            raster.pixels, raster.grey_bits = raster.pixels.astype(np.uint8), page.bitspersample
        with suppress(TypeError, ValueError):
            raster.no_data = float(page.tags.valueof("GDAL_NODATA"))
        return raster
