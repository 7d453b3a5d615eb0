"""Infers a folder's pages, bands and range of values from its images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._entries import evenly
from ..errors import some
from ..io import Facts, Fault, ImageReader, cached_facts, data_error, option, page_name, read_header
from ._pairs import Pair, read_bands

_RANGE_IMAGES = 200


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
            kinds = some(f"{path.name} has {count}" for count, path in counts.items())
            raise data_error(
                "wrong_bands",
                root,
                f"the images differ in their bands: {kinds}. Choose some that all have, "
                f"with {option('bands', '[0,1,2]')}.",
            )
        reader = replace(reader, bands=list(range(max(counts))))
    deep = [pair for pair in pairs if known[pair.image]["is_deep"]]
    if ranged or not deep:
        return reader
    key, chosen = (str(root.resolve()), reader), evenly(deep, _RANGE_IMAGES)
    facts = cached_facts(
        chosen,
        lambda pair: dict(ends=reader.extremes(read_bands(reader, pair), pair.image)),
        key,
        "measuring",
    )
    ends = np.array([fact["ends"] for fact in facts if fact.get("ends")] or [[0, 1]])
    low, high = float(ends.min()), float(ends.max())
    for full in 1, 255:  # values that are plainly 0 to 1, or 8 bits, stay comparable with such
        if low >= 0 and high <= full < 2 * (high - low):
            low, high = 0, full
    return replace(reader, value_range=[low, high if high > low else low + 1])
