"""Reading and writing files: images, masks, class lists, text and JSON. Knows no dataset."""

from ._cache import Facts, cache_folder, cached_facts, digest
from ._class_lists import class_list_text, read_classes
from ._classes import (
    IGNORE,
    VOID,
    VOID_COLOUR,
    Classes,
    background_of,
    voc_colour,
    with_background,
    with_values,
)
from ._decoding import read_header
from ._drawing import colour_labels, legend, overlay, overlay_with_legend, save_picture, viewable
from ._faults import Fault, data_error
from ._gdal import place_files, stated_missing
from ._geo import distance_on_map, write_geotiff
from ._hub import WEIGHT_FILES, is_hub_name, model_file
from ._images import ImageReader, read_image, stacked_bands
from ._json import read_json
from ._listing import (
    SUFFIXES,
    composed,
    find_images,
    is_litter,
    list_images,
    page_name,
    stem,
    walk_images,
)
from ._locks import locked_folder
from ._markup import read_xml, read_yaml
from ._masks import Coded, Mask, MaskReader, greys_of, read_codes, void_values
from ._options import check_choice, option
from ._raster import Raster, is_no_data, orient
from ._text import read_ids, read_lines
from ._writing import (
    atomic_file,
    atomic_path,
    csv_text,
    remove_abandoned_partials,
    write_json,
    write_text,
)

__all__ = [
    "IGNORE",
    "SUFFIXES",
    "VOID",
    "VOID_COLOUR",
    "WEIGHT_FILES",
    "Classes",
    "Coded",
    "Facts",
    "Fault",
    "ImageReader",
    "Mask",
    "MaskReader",
    "Raster",
    "atomic_file",
    "atomic_path",
    "background_of",
    "cache_folder",
    "cached_facts",
    "check_choice",
    "class_list_text",
    "colour_labels",
    "composed",
    "csv_text",
    "data_error",
    "digest",
    "distance_on_map",
    "find_images",
    "greys_of",
    "is_hub_name",
    "is_litter",
    "is_no_data",
    "legend",
    "list_images",
    "locked_folder",
    "model_file",
    "option",
    "orient",
    "overlay",
    "overlay_with_legend",
    "page_name",
    "place_files",
    "read_classes",
    "read_codes",
    "read_header",
    "read_ids",
    "read_image",
    "read_json",
    "read_lines",
    "read_xml",
    "read_yaml",
    "remove_abandoned_partials",
    "save_picture",
    "stacked_bands",
    "stated_missing",
    "stem",
    "viewable",
    "voc_colour",
    "void_values",
    "walk_images",
    "with_background",
    "with_values",
    "write_geotiff",
    "write_json",
    "write_text",
]
