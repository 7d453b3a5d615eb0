"""GDAL's other ways to state no-data and place: in metadata, in masks, and in files beside."""

import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from ._classes import VOID
from ._decoding import read_raster
from ._faults import data_error
from ._markup import read_xml
from ._raster import Raster, is_no_data, orient

_TIFFS = ".tif", ".tiff"


def _notes(path: Path) -> ElementTree.Element:
    beside = path.with_name(f"{path.name}.aux.xml")
    return read_xml(beside) if beside.is_file() else ElementTree.Element("PAMDataset")


def _inside_tiff(path: Path, page: int) -> tuple[np.ndarray | None, str]:
    """The mask of valid pixels that follows the image, and GDAL's metadata."""
    with tifffile.TiffFile(path, _multifile=False) as file:
        first = file.pages.first
        masks = [p for p in file.pages[:64] if getattr(p, "is_mask", False) and not p.is_reduced]  # type: ignore[union-attr]
        fits = page < len(masks) and masks[page].shape[:2] == (first.imagelength, first.imagewidth)
        valid = masks[page].asarray() if fits else None
        return valid, str(first.tags.valueof("GDAL_METADATA", ""))


def stated_missing(path: Path, page: int, raster: Raster) -> np.ndarray | None:
    """The upright mask of the pixels without data, by any of GDAL's rules."""
    valid, metadata, notes = None, "", _notes(path)
    if path.suffix.lower() in _TIFFS:
        with suppress(tifffile.TiffFileError):  # another format under that name
            valid, metadata = _inside_tiff(path, page)
    if (beside := path.with_name(f"{path.name}.msk")).is_file():
        valid = read_raster(beside).pixels
    bands = raster.pixels[..., : raster.pixels.shape[2] - raster.has_alpha]
    missing = np.zeros(bands.shape[:2], bool)
    listed = re.search(r'"NODATA_VALUES"[^>]*>([^<]*)', metadata)
    values = (
        notes.findtext("Metadata/MDI[@key='NODATA_VALUES']") or (listed[1] if listed else "")
    ).split()
    values = values or [value.text or "" for value in notes.iterfind("PAMRasterBand/NoDataValue")]
    try:
        if valid is not None:
            missing |= ~np.atleast_3d(valid).any(2)
        if len(values) >= bands.shape[2]:
            by_band = zip(np.moveaxis(bands, 2, 0), map(float, values), strict=False)
            missing |= np.all([is_no_data(band, value) for band, value in by_band], 0)
    except ValueError as error:
        raise data_error(
            "damaged_file",
            path,
            f"its no-data mask or values do not fit ({error}). Export it again.",
        ) from error
    missing, usual = orient(missing, raster.orientation), raster.missing()
    missing = missing if usual is None else missing | usual
    return missing if missing.any() else None


def place_files(image: Path, mask: Path) -> dict[Path, bytes]:
    """The files that put a mask where the files beside its image put that."""

    def world_files(path: Path) -> list[str]:
        ending = path.suffix.lower()
        return [f"{ending[:2]}{ending[-1]}w", f"{ending}w", ".wld"]

    files = {}
    for endings, target in (world_files(image), world_files(mask)[0]), ([".prj"], ".prj"):
        found = (image.with_suffix(e) for ending in endings for e in (ending, ending.upper()))
        if source := next(filter(Path.is_file, found), None):
            files[mask.with_suffix(target)] = source.read_bytes()
    notes = ElementTree.Element("PAMDataset")
    notes.extend(part for part in _notes(image) if part.tag in ("SRS", "GeoTransform", "GCPList"))
    if files or len(notes):
        band = ElementTree.SubElement(notes, "PAMRasterBand", band="1")
        ElementTree.SubElement(band, "NoDataValue").text = str(VOID)
        files[mask.with_name(f"{mask.name}.aux.xml")] = ElementTree.tostring(notes, "utf-8")
    return files
