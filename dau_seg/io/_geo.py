"""A raster's place on the map and its no-data mask, through rasterio.

rasterio is large, so it is imported only for a file that may be a map.
"""

import glob
import io
import math
import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ._classes import VOID, VOID_COLOUR
from ._decoding import is_tiff, read_orientation
from ._faults import data_error
from ._raster import Raster, orient
from ._text import read_text

if TYPE_CHECKING:
    from rasterio.transform import Affine

_GEOCENTRIC = "EPSG:4978"  # metres in space, whatever the projection
_DRIVERS = ["GTiff", "PNG", "JPEG", "BMP", "WEBP", "GIF", "PNM"]  # others can name further files


def _may_be_a_map(path: Path) -> bool:
    """Only a TIFF holds its place itself. Other formats have it in a file beside them."""
    suffix = path.suffix.lower()
    endings = ".wld", ".tab", ".aux", f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w"
    names = [path.stem + ending for ending in (*endings, *map(str.upper, endings))]
    names += [path.name + ending for ending in (".aux.xml", ".aux", ".msk")]
    return is_tiff(path) or any(os.path.exists(path.with_name(name)) for name in names)


@contextmanager
def _opened(path: Path, prefix: str = "") -> Iterator[Any]:
    """None for a file that is on no map, or that GDAL does not read."""
    if not _may_be_a_map(path):
        yield None
        return
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # as most photos are
    name = str(path.absolute())
    with ExitStack() as stack, rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN=True):
        if not name.isprintable():  # rasterio takes only names in UTF-8
            links = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for file in path.absolute().parent.glob(f"{glob.escape(path.stem)}.*"):
                (links / f"image{file.name.removeprefix(path.stem)}").symlink_to(file)
            name = str(links / f"image{path.suffix}")
        try:
            dataset = stack.enter_context(rasterio.DatasetReader(prefix + name, driver=_DRIVERS))
        except RasterioIOError:
            dataset = None
        yield dataset


def read_with_gdal(path: Path, page_offset: int) -> np.ndarray:
    """The ``[H, W, bands]`` pixels of the TIFF page that starts at this byte."""
    with _opened(path, f"GTIFF_DIR:off:{page_offset}:") as dataset:
        if dataset is None:
            raise ValueError("GDAL cannot open it")
        return np.moveaxis(dataset.read(), 0, 2)


def _is_placed(dataset: Any) -> bool:
    return bool(dataset.crs or dataset.gcps[0] or dataset.rpcs or not dataset.transform.is_identity)


class Place(NamedTuple):
    """Where an image's upright pixels lie."""

    profile: dict[str, Any]  # rasterio's crs, with a transform, gcps or rpcs
    is_tiff: bool
    size: tuple[int, int]  # height and width

    @property
    def resolution(self) -> float | None:
        """A pixel's side on the ground in metres, at the centre, if the file determines it."""
        from rasterio import warp

        transform, crs = self.profile.get("transform"), self.profile["crs"]
        if not (transform and crs and (crs.is_projected or crs.is_geographic)):
            return None
        y, x = (side / 2 for side in self.size)
        corners = np.reshape(transform, (3, 3))[:2] @ [[x, x + 1, x], [y, y, y + 1], [1, 1, 1]]
        try:
            centre, right, below = np.transpose(warp.transform(crs, _GEOCENTRIC, *corners, [0] * 3))
        except Exception:  # GDAL's have no public class: another planet, or no place on this one
            return None
        area = np.linalg.norm(np.cross(right - centre, below - centre))
        return math.sqrt(area) if 0 < area < math.inf else None

    @property
    def resolution_on_map(self) -> float | None:
        """A pixel's side in the map's own metres, which a projection may stretch."""
        transform, crs = self.profile.get("transform"), self.profile["crs"]
        if not (transform and crs and crs.is_projected):
            return self.resolution
        return abs(transform.determinant) ** 0.5 * crs.linear_units_factor[1]

    def distance_to(self, other: "Place", size: Sequence[int]) -> float:
        """By how many pixels the corners lie apart."""
        first, second = self.profile.get("transform"), other.profile.get("transform")
        if first is None or second is None or first.is_degenerate:
            return 0
        corners = (0, 0), (size[1], 0), (0, size[0])
        return max(math.dist(~first * second * corner, corner) for corner in corners)

    def _create(self, file: Any, driver: str, labels: np.ndarray, **options: Any) -> Any:
        import rasterio

        settings = dict(self.profile, nodata=VOID, dtype=labels.dtype, **options)
        return rasterio.open(file, "w", driver, *labels.shape[::-1], 1, **settings)

    def geotiff(self, labels: np.ndarray, palette: Sequence[Sequence[int]]) -> bytes:
        with self._create(content := io.BytesIO(), "GTiff", labels, compress="deflate") as file:
            file.write(labels, 1)
            file.write_colormap(1, {VOID: VOID_COLOUR} | dict(enumerate(map(tuple, palette))))
        return content.getvalue()

    def side_files(self, png: Path) -> dict[Path, bytes]:
        """The files that put a PNG mask here. GDAL writes the same beside a BMP of any size."""
        with tempfile.TemporaryDirectory() as folder:
            blank = np.zeros((1, 1), np.uint8)
            self._create(Path(folder, "a.bmp"), "BMP", blank, worldfile=True).close()
            written = {file.suffix: file.read_bytes() for file in Path(folder).iterdir()}
        crs = self.profile["crs"]
        files = {
            ".pgw": written.get(".wld"),
            ".png.aux.xml": written.get(".xml"),
            ".prj": crs and crs.to_wkt().encode(),
        }
        return {png.with_suffix(suffix): content for suffix, content in files.items() if content}


def _upright_to_stored(orientation: int, height: int, width: int) -> "Affine":
    from rasterio.transform import Affine

    corners = np.moveaxis(np.mgrid[:2, :2], 0, 2) * (height, width)
    (origin, right), (below, _) = orient(corners, orientation)[..., ::-1]
    return Affine(*np.stack([np.sign(right - origin), np.sign(below - origin), origin], 1).flat)


def _place_of(dataset: Any, path: Path) -> Place | None:
    if dataset is None or not _is_placed(dataset):
        return None
    from rasterio.control import GroundControlPoint

    turn = _upright_to_stored(read_orientation(path), *dataset.shape)
    points, crs = dataset.gcps
    profile = dict(crs=crs or dataset.crs or _crs_beside(path))
    if points:
        profile["gcps"] = [
            GroundControlPoint(*(~turn * (p.col, p.row))[::-1], p.x, p.y, p.z, str(number))
            for number, p in enumerate(points, 1)
        ]
    elif not dataset.transform.is_identity:
        profile["transform"] = dataset.transform * turn
    if dataset.rpcs and not turn.is_identity:
        raise data_error("other", path, "is stored turned, and has RPCs. Save it upright.")
    size = dataset.shape if turn.a else dataset.shape[::-1]
    return Place(profile | dict(rpcs=dataset.rpcs), dataset.driver == "GTiff", size)


def _crs_beside(path: Path) -> Any:
    """GDAL leaves a world file's .prj to the programs that use it."""
    from rasterio import CRS

    found = [file for file in map(path.with_suffix, (".prj", ".PRJ")) if file.is_file()]
    with suppress(ValueError):
        return CRS.from_wkt(read_text(found[0])) if found else None


def _masked_in(dataset: Any, page: int, raster: Raster) -> np.ndarray | None:
    """A plain photo's transparency masks nothing."""
    flags = dataset.mask_flag_enums[0] if dataset and not page else ()
    if not flags or dataset.shape != raster.pixels.shape[:2]:
        return None
    from rasterio.enums import MaskFlags

    is_transparency = MaskFlags.alpha in flags or (
        MaskFlags.nodata in flags and dataset.driver in ("PNG", "GIF")
    )
    if MaskFlags.all_valid in flags or (is_transparency and not _is_placed(dataset)):
        return None
    return orient(dataset.dataset_mask() == 0, raster.orientation)


def read_place(path: Path) -> Place | None:
    with _opened(path) as dataset:
        return _place_of(dataset, path)


def read_masked_and_place(
    path: Path, page: int, raster: Raster
) -> tuple[np.ndarray | None, Place | None]:
    """The upright mask of the pixels that the file marks as without data, and where it lies."""
    with _opened(path) as dataset:
        return _masked_in(dataset, page, raster), _place_of(dataset, path)
