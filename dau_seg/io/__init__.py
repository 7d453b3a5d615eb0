"""Reading and writing files: images, masks, class lists and text. Knows no dataset."""

from ._cache import DiskCache, Facts, cache_folder, cached_facts, digest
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
from ._decoding import names_a_camera, read_header
from ._drawing import colour_labels, legend, overlay, overlay_with_legend, save_picture, viewable
from ._faults import Fault, check_choice, data_error, option
from ._geo import Place, read_masked_and_place, read_place
from ._hub import WEIGHT_FILES, is_hub_name, model_file
from ._images import ImageReader, read_image, stacked_bands
from ._listing import (
    SUFFIXES,
    VIDEO_SUFFIXES,
    composed,
    find_images,
    is_litter,
    list_images,
    page_name,
    stem,
    walk_images,
)
from ._masks import Coded, Mask, MaskReader, greys_of, read_codes, void_values
from ._raster import MAX_PIXELS, Raster, is_no_data, orient
from ._text import read_ids, read_json, read_lines, read_text, read_xml, read_yaml
from ._writing import (
    atomic_file,
    atomic_path,
    csv_text,
    locked,
    locked_folder,
    remove_partial_files,
    write_json,
    write_text,
)
