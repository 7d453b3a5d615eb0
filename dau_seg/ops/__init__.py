"""The DAU convolution as a function and as a module. Needs torch and nothing else."""

from ._backends import available_backends
from ._functional import dau_conv2d
from ._module import DAUConv2d
from ._rates import parameter_groups

__all__ = ["DAUConv2d", "available_backends", "dau_conv2d", "parameter_groups"]
