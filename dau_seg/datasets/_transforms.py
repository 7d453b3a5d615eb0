"""The steps of our data pipelines."""

import math
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from mmcv.transforms import BaseTransform
from mmseg.datasets.transforms import Resize
from mmseg.registry import TRANSFORMS

from ..io import VOID, read_image


def image_fields(rgb: np.ndarray) -> dict[str, Any]:
    """An image as mmseg's transforms expect it, with three bands in BGR order."""
    size = rgb.shape[:2]
    image = cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR) if rgb.shape[2] == 3 else rgb.copy()
    return dict(img=image, img_shape=size, ori_shape=size)


@TRANSFORMS.register_module()
class LoadImage(BaseTransform):
    """Stands where mmseg has ``LoadImageFromFile``."""

    def transform(self, results: dict[str, Any]) -> dict[str, Any]:
        decoded = results.get("decoded")
        rgb = read_image(Path(results["img_path"])) if decoded is None else decoded[0]
        return results | image_fields(rgb)


@TRANSFORMS.register_module()
class LoadMask(BaseTransform):
    """Stands where mmseg has ``LoadAnnotations``. After a resize, the mask keeps its own size."""

    def transform(self, results: dict[str, Any]) -> dict[str, Any]:
        labels = results["decoded"].labels.copy()
        return results | dict(gt_seg_map=labels, seg_fields=["gt_seg_map"])


@TRANSFORMS.register_module()
class PackClassInputs(BaseTransform):
    """Ends a classification pipeline."""

    def transform(self, results: dict[str, Any]) -> dict[str, Any]:
        image = torch.from_numpy(np.ascontiguousarray(results["img"].transpose(2, 0, 1)))
        return dict(inputs=image, data_samples=results["label"])


def by_bands(change: Any, image: np.ndarray) -> np.ndarray:
    """OpenCV interpolates at most four bands at once."""
    if image.shape[2] == 3:
        return change(image)
    return np.dstack([change(image[..., i : i + 4].copy()) for i in range(0, image.shape[2], 4)])


@TRANSFORMS.register_module()
class ShrinkTo(BaseTransform):
    """Shrinks an image to at most so many pixels, and any mask that is loaded. It never enlarges.

    Args:
        pixels: None leaves every image as it is.
    """

    def __init__(self, pixels: int | None = None) -> None:
        self.pixels = pixels

    def transform(self, results: dict[str, Any]) -> dict[str, Any]:
        height, width = results["img"].shape[:2]
        if self.pixels is None or height * width <= self.pixels:
            return results
        scale = (self.pixels / (height * width)) ** 0.5
        size = max(1, round(width * scale)), max(1, round(height * scale))
        image = by_bands(
            lambda i: cv2.resize(i, size, interpolation=cv2.INTER_AREA), results["img"]
        )
        for key in results.get("seg_fields", ()):
            results[key] = cv2.resize(results[key], size, interpolation=cv2.INTER_NEAREST_EXACT)
        factor = size[0] / width, size[1] / height
        return results | dict(img=image, img_shape=size[::-1], scale_factor=factor)


@TRANSFORMS.register_module()
class ScaleBy(BaseTransform):
    """The step in an exported file's metadata; see docs/predict.md."""

    def __init__(
        self, factor: float, by_area: bool, above: float = math.inf, pixels: float = 0
    ) -> None:
        self.factor, self.by_area, self.above, self.pixels = factor, by_area, above, pixels

    def transform(self, results: dict[str, Any]) -> dict[str, Any]:
        area = math.prod(results["img"].shape[:2])
        factor = math.sqrt(self.pixels / area) if area > self.above else self.factor
        if self.by_area and factor <= 1:
            return ShrinkTo(round(area * factor**2)).transform(results)
        return Resize(scale_factor=float(factor), keep_ratio=True).transform(results)


@TRANSFORMS.register_module()
class RandomPatch(BaseTransform):
    """Zooms, turns, mirrors and crops in one resampling, then changes brightness and contrast.

    It takes any number of bands.

    Args:
        crop_size: Height and width. What lies outside the image is void.
        zoom: The least and the most.
        rare_share: This share of the patches is centred on a class that is drawn evenly from
            those in the image, which favours the rare ones.
        turn: Also turn by quarters, for images that have no up and down.
        light: The most by which the logarithms of gain and gamma change.
        keep_source: Pass on the whole image as ``source_img``, and as ``patch_to_source`` the
            matrix from a patch's (x, y, 1) to its pixels.
    """

    def __init__(
        self,
        crop_size: tuple[int, int] = (256, 256),
        zoom: tuple[float, float] = (0.75, 1.33),
        rare_share: float = 0.33,
        turn: bool = False,
        light: float = 0.25,
        keep_source: bool = False,
    ) -> None:
        self.crop_size, self.zoom, self.rare_share = tuple(crop_size), zoom, rare_share
        self.turn, self.light, self.keep_source = turn, light, keep_source

    def _centre(self, labels: np.ndarray, extent: np.ndarray) -> np.ndarray:
        size = np.array(labels.shape)
        low, high = np.sort([extent / 2, size - extent / 2], 0)
        if np.random.random() < self.rare_share:
            coarse = labels[::2, ::2]
            present = np.flatnonzero(np.bincount(coarse.ravel())[:VOID])
            if len(present):
                places = np.flatnonzero(coarse == np.random.choice(present))
                place = np.unravel_index(np.random.choice(places), coarse.shape)
                return np.clip(2 * np.array(place), low, high)
        return low + (high - low) * np.random.random(2)

    def _relit(self, image: np.ndarray) -> np.ndarray:
        gain, gamma = np.random.uniform(-self.light, self.light, 2)
        gains = np.exp(gain + np.random.uniform(-self.light, self.light, image.shape[2]) / 5)
        table = 255 * np.linspace(0, 1, 256)[:, None] ** np.exp(gamma) * gains
        return cv2.LUT(image, table.round().clip(0, 255).astype(np.uint8)[None])

    def transform(self, results: dict[str, Any]) -> dict[str, Any]:
        zoom, crop = np.exp(np.random.uniform(*np.log(self.zoom))), np.array(self.crop_size)
        quarters = np.random.randint(4) if self.turn else 0
        centre = self._centre(results["gt_seg_map"], (crop[::-1] if quarters % 2 else crop) / zoom)
        turned = np.linalg.matrix_power([[0, -1], [1, 0]], quarters)
        matrix = turned * [np.random.choice([-1, 1]), 1] / zoom  # from the patch to the image
        matrix = np.c_[matrix, centre[::-1] - 0.5 - matrix @ (crop[::-1] - 1) / 2]

        def warp(pixels: np.ndarray, flag: int, **border: Any) -> np.ndarray:
            flags = flag | cv2.WARP_INVERSE_MAP
            return cv2.warpAffine(pixels, matrix, self.crop_size[::-1], flags=flags, **border)

        image = by_bands(
            lambda bands: warp(bands, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE),
            results["img"],
        )
        for key in results["seg_fields"]:
            results[key] = warp(results[key], cv2.INTER_NEAREST, borderValue=VOID)
        if self.keep_source:
            results = results | dict(source_img=results["img"], patch_to_source=matrix)
        return results | dict(img=self._relit(image), img_shape=self.crop_size)
