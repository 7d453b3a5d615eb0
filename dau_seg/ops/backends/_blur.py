"""The blur, in plain torch."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ._geometry import blur_taps


def blur(image: Tensor, sigma: float, slope_axis: int | None = None) -> Tensor:
    """Filter each channel with the Gaussian, or its derivative along an axis, zero-padded."""
    if sigma == 0:
        return image
    channels, radius = int(image.shape[1]), len(blur_taps(sigma)) // 2
    # Made on the device, since the host would wait for a copy to it.
    wide = torch.promote_types(image.dtype, torch.float32)
    distance = torch.arange(-radius, radius + 1, dtype=wide, device=image.device) / sigma
    smooth = (-0.5 * distance * distance).softmax(0)
    for axis, padding in enumerate([(radius, 0), (0, radius)]):
        taps = smooth * distance / sigma if axis == slope_axis else smooth
        kernel = taps.to(image.dtype).view(2 * padding[0] + 1, -1).repeat(channels, 1, 1, 1)
        image = F.conv2d(image, kernel, padding=padding, groups=channels)
    return image
