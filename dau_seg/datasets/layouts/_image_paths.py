"""Finding the image that an annotation file names, and never another of the same name."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from ...errors import InputError, brief
from ...io import Fault, composed, data_error, option
from ._layout import Layout, Tree, split_in

_UPLOAD_PREFIX = re.compile(r"^[0-9a-f]{8}-")  # Label Studio's


def _tail(written: str) -> str:
    return composed(posixpath.normpath(written.replace("\\", "/")))


class ImageFinder:
    """For the paths that one file gives for one split, within ``folder`` if there is one."""

    def __init__(
        self, tree: Tree, source: Path, split: str, written: Sequence[str], folder: str | None
    ) -> None:
        self._tree, self._source, self._split = tree, source, split
        self._by_name = defaultdict(list)
        for name in (n for n in tree.images if not folder or f"/{folder.strip('/')}/" in f"/{n}"):
            self._by_name[posixpath.basename(name)].append(name)
        self._by_stem = {name.rpartition(".")[0]: name for name in self._by_name}
        # If the folders in some paths are there, then one that is not there is missing.
        self._has_true_folders = any(
            "/" in _tail(image_path) and self._ending_in(_tail(image_path))
            for image_path in written
        )

    def _ending_in(self, tail: str) -> list[str]:
        names = self._by_name.get(posixpath.basename(tail), [])
        return [name for name in names if f"/{name}".endswith(f"/{tail}")]

    def _namesakes(self, tail: str) -> list[str]:
        if (names := self._ending_in(tail)) or ("/" in tail and self._has_true_folders):
            return names
        base = composed(posixpath.basename(unquote(tail)))
        spellings = posixpath.basename(tail), base, _UPLOAD_PREFIX.sub("", base)
        names = next(filter(None, map(self._by_name.get, spellings)), [])
        return [name for name in names if f"/{tail}".endswith(f"/{name}")] or names

    def find(self, written: str) -> Path:
        tree, outside = self._tree, None
        try:
            if found := tree.images.get(tree.relative_to(self._source, written)):
                return found
        except InputError as error:  # as on the server where it was labelled
            outside = error
        folder, slash, name = _tail(written).rpartition("/")
        if name not in self._by_name:  # the frames of a video are named without their ending
            name = self._by_stem.get(name, name)
        names = self._namesakes(tail := f"{folder}{slash}{name}")
        split = split_in(tuple(tail.split("/")[:-1])) or self._split
        splits = {name: split_in(tuple(name.split("/")[:-1])) for name in names}
        in_split = [name for name in names if splits[name] == split]
        names = in_split or [
            name
            for name in names
            if not (split and splits[name]) or self._is_only_split(splits[name])
        ]
        if len(names) == 1:
            return tree.images[names[0]]
        if outside and not names:
            raise outside
        state = f"could be {brief(names, 3)}" if names else "is missing"
        choice = (
            f", or choose with {option('images', posixpath.dirname(names[0]))}" if names else ""
        )
        text = f"its image {written!r} {state}. Correct that path{choice}."
        raise data_error("no_image", self._source, text, subject=written)

    def _is_only_split(self, split: str) -> bool:
        """As when a validation file picks some images out of a folder called train."""
        if self._splits is None:
            self._splits = {split_in(tuple(name.split("/")[:-1])) for name in self._tree.images}
        return self._split not in self._splits and split in self._splits

    _splits: set[str] | None = None


def refuse_shared_images(layout: Layout) -> None:
    """Two annotations of one split cannot both be right about an image."""
    for split, pairs in layout.splits.items():
        owners: dict[Path, int] = {}
        for index, pair in enumerate(pairs):
            if (first := owners.setdefault(pair.image, index)) != index:
                text = (
                    f"its image {pair.image.name} is also that of another entry, in "
                    f"{pairs[first].mask.name}. Correct the path of one, or remove it."
                )
                layout.faults[split].append(Fault("duplicate_image", pair.mask, text))
