"""The pipeline steps that hand decoded files to mmseg's transforms."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from mmcv.transforms import BaseTransform
from mmseg.registry import TRANSFORMS

from ..io import read_image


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
