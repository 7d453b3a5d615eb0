"""The shapes that `layers.py` times."""

from dataclasses import dataclass
from functools import partial


@dataclass
class Case:
    name: str
    batch: int
    channels: int
    filters: int
    size: tuple[int, int]
    kernel: int = 3
    dilation: int = 2
    units: int = 2
    stride: int = 1
    groups: int = 1
    spread: float = 4
    offset_grad: str = "exact"
    backward: bool = True
    shared: bool = False
    auto: bool = False  # as AutoDAU: a learned reach, and no blur
    autocast: bool = False  # bfloat16 on a CPU and float16 on a GPU, for every contender
    pruned: float = 0  # the share of units whose weight is zero

    def describe(self) -> str:
        return f"{self.batch}x{self.channels}x{self.size[0]}x{self.size[1]} to {self.filters}"

    def multiply_adds(self) -> float:
        """The fewest that the units need: 3 an output forward, 3 back, 4 or 5 for parameters."""
        outputs = self.batch * self.filters * self.size[0] * self.size[1] / self.stride**2
        if self.shared:
            return outputs * self.channels * self.units * (3 if self.backward else 1)
        one_way = 3 if self.stride == 1 else 4
        each = 2 * one_way + 4 + (self.offset_grad == "gaussian") if self.backward else one_way
        return outputs * self.channels / self.groups * self.units * (1 - self.pruned) * each


shared = partial(Case, shared=True, units=4)
auto_bfloat16 = partial(shared, auto=True, autocast=True)
CASES = [
    Case("paper conv3", 8, 256, 384, (32, 32)),
    Case("paper conv4", 8, 384, 384, (32, 32)),
    Case("paper conv5, batch 20", 20, 384, 256, (32, 32)),
    Case("paper conv4, 500 px crop", 8, 384, 384, (63, 63)),
    Case("forward only", 8, 384, 384, (32, 32), backward=False),
    Case("forward only, 40 % pruned", 8, 384, 384, (32, 32), backward=False, pruned=0.4),
    Case("one small image, forward only", 1, 256, 256, (14, 14), dilation=1, backward=False),
    Case("gaussian offset gradient", 8, 384, 384, (32, 32), offset_grad="gaussian"),
    Case("1 unit", 8, 384, 384, (32, 32), units=1),
    Case("paper conv2, 4 units for 5x5", 8, 96, 256, (32, 32), kernel=5, dilation=1, units=4),
    Case("batch 1", 1, 384, 384, (47, 63)),
    Case("offsets over 16 px", 8, 384, 384, (32, 32), spread=16),
    Case("ResNet stage 1", 8, 64, 64, (56, 56), dilation=1),
    Case("ResNet stage 3", 16, 256, 256, (14, 14), dilation=1),
    Case("ResNet stride 2", 8, 128, 256, (28, 28), dilation=1, stride=2),
    Case("narrow conv4", 16, 96, 96, (20, 24)),
    Case("odd sizes", 3, 67, 101, (37, 53)),
    Case("bfloat16 or float16", 8, 384, 384, (32, 32), autocast=True),
    Case("depthwise", 8, 192, 192, (28, 28), dilation=1, groups=192),
    Case("depthwise, stride 2", 8, 144, 144, (56, 56), dilation=1, stride=2, groups=144),
    Case("depthwise, AutoDAU", 8, 192, 192, (28, 28), dilation=1, groups=192, auto=True),
    Case(
        "depthwise, stride 2, AutoDAU", 8, 144, 144, (56, 56), 3, 1, stride=2, groups=144, auto=True
    ),
    shared("shared, 384 channels", 8, 384, 384, (32, 32)),
    shared("shared, 256 channels", 8, 256, 256, (32, 32)),
    shared("shared, 14x14 maps", 16, 256, 256, (14, 14), dilation=1),
    shared("shared, 2 units, 384 channels", 8, 384, 384, (32, 32), units=2),
    shared("shared, 2 units, 256 channels", 8, 256, 256, (32, 32), units=2),
    shared("shared, 64 channels", 8, 64, 64, (56, 56), dilation=1),
    shared("shared, 48 channels", 4, 48, 48, (36, 48), dilation=1),
    shared("shared, 64 channels, AutoDAU", 8, 64, 64, (56, 56), dilation=1, auto=True),
    shared("shared, 48 channels, AutoDAU", 4, 48, 48, (36, 48), dilation=1, auto=True),
    auto_bfloat16("shared, 256 channels, AutoDAU, bfloat16", 8, 256, 256, (32, 32)),
    auto_bfloat16("shared, 128 channels, AutoDAU, bfloat16", 8, 128, 128, (32, 32), dilation=1),
    auto_bfloat16("shared, 64 channels, AutoDAU, bfloat16", 8, 64, 64, (56, 56), dilation=1),
    shared("shared, stride 2", 8, 128, 256, (28, 28), dilation=1, stride=2),
    shared("shared, one image, forward only", 1, 192, 192, (45, 60), backward=False),
    shared("shared, bfloat16 or float16", 8, 384, 384, (32, 32), autocast=True),
    shared("shared, offsets over 32 px", 8, 384, 384, (32, 32), spread=32),
]
