"""Infers a folder's pages, bands and range of values from its images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._entries import evenly
from ..errors import brief
from ..io import Facts, Fault, ImageReader, cached_facts, data_error, option, page_name, read_header
from ._pairs import Pair, read_bands

_RANGE_IMAGES = 200
_MIN_SHARE_OF_RANGE = 1 / 8  # a band that spans less of the shared one keeps under 32 levels


def read_headers(paths: Sequence[Path], reader: ImageReader, root: Path) -> dict[Path, Facts]:
    """Of the files that open. The check reports the others."""
    as_bands = reader.tiff_pages == "bands"
    key = str(root.resolve()), as_bands
    facts = cached_facts(paths, lambda path: read_header(path, as_bands)._asdict(), key, "listing")
    return {path: fact for path, fact in zip(paths, facts, strict=True) if "fault" not in fact}


def split_into_pages(
    pairs: Sequence[Pair], known: dict[Path, Facts], faults: list[Fault]
) -> list[Pair]:
    pages = []
    for pair in pairs:
        count = known.get(pair.image, {}).get("pages", 1)
        masks = 1 if pair.shapes else known.get(pair.mask, {}).get("pages", count)
        if count == masks or pair.image not in known:
            names = (page_name(pair.name, page, count) for page in range(count))
            pages += [pair._replace(name=name, page=page) for page, name in enumerate(names)]
        else:
            faults.append(
                Fault(
                    "page_count",
                    pair.image,
                    f"has {count} pages, and its mask {masks}. Give each page a mask, or "
                    f"if the pages are one image's bands, add {option('tiff_pages', 'bands')}.",
                )
            )
    return pages


def _range_of(extremes: Sequence[Sequence[float]]) -> list[float]:
    """From each image's lowest and highest values."""
    ends = np.array([pair for pair in extremes if pair] or [[0, 1]])
    low, high = float(ends.min()), float(ends.max())
    for full in 1, 255:  # values that are plainly 0 to 1, or 8 bits, stay comparable with such
        if low >= 0 and high <= full < 2 * (high - low):
            low, high = 0, full
    return [low, high if high > low else low + 1]


def infer_image_reader(
    reader: ImageReader, pairs: Sequence[Pair], known: dict[Path, Facts], root: Path, ranged: bool
) -> ImageReader:
    """Fill in the bands and, unless ``ranged``, the range of values, from the training images."""
    pairs = [pair for pair in pairs if pair.image in known]
    counts = {
        len(p.more_bands) + 1 if p.more_bands else known[p.image]["bands"]: p.image for p in pairs
    }
    if reader.bands is None and set(counts) - {1, 3}:
        if len(counts) > 1:
            kinds = brief(f"{path.name} has {count}" for count, path in counts.items())
            raise data_error(
                "wrong_bands",
                root,
                f"the images differ in their bands: {kinds}. Choose some that all have, "
                f"with {option('bands', '[0,1,2]')}.",
            )
        reader = replace(reader, bands=list(range(max(counts))))
    reader = replace(reader, channel_files=max((1 + len(p.more_bands) for p in pairs), default=1))
    deep_files = {path for path, header in known.items() if header["is_deep"]}
    deep = [pair for pair in pairs if not deep_files.isdisjoint((pair.image, *pair.more_bands))]
    if ranged or not deep:
        return reader
    key, chosen = (str(root.resolve()), reader), evenly(deep, _RANGE_IMAGES)
    facts = cached_facts(
        chosen,
        lambda pair: dict(ends=reader.extremes(read_bands(reader, pair), pair.image)),
        key,
        "measuring",
    )
    measured = [fact["ends"] for fact in facts if "ends" in fact]
    shared = _range_of([ends[0] for ends in measured])
    if len({len(ends) for ends in measured}) != 1:  # grey images among coloured ones
        return replace(reader, value_range=shared)
    bands = list(zip(*measured, strict=True))[1:]
    spans = [np.ptp(np.concatenate(band)) for band in bands if any(band)]
    is_lost = any(0 < span < _MIN_SHARE_OF_RANGE * (shared[1] - shared[0]) for span in spans)
    return replace(reader, value_range=list(map(_range_of, bands)) if is_lost else shared)
