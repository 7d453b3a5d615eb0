"""The DAU convolution as a function and as a module. Needs torch and nothing else."""

import sys

from . import _conv_type
from ._functional import dau_conv2d
from ._module import DAUConv2d
from ._rates import parameter_groups
from .backends import available_backends

__all__ = ["DAUConv2d", "available_backends", "dau_conv2d", "parameter_groups"]

sys.modules[f"{__name__}._drop_in"] = _conv_type  # its name in models that were pickled whole
