"""Registers our layers as MMCV conv types, and with mmengine's FLOP counter."""

from typing import Any

from mmengine.analysis.complexity_analysis import _DEFAULT_SUPPORTED_FLOP_OPS
from mmengine.registry import MODELS

from ..ops.internal import DAU, OPERATOR_NAME, AutoDAU, multiply_adds

MODELS.register_module(module=DAU)
MODELS.register_module(module=AutoDAU)


def _multiply_adds(inputs: list[Any], outputs: list[Any]) -> int:
    return multiply_adds(*(value.type().sizes() for value in (outputs[0], *inputs[1:3])))


# mmengine's counter takes no registrations. This adds our operator and alters no other.
_DEFAULT_SUPPORTED_FLOP_OPS.setdefault(OPERATOR_NAME, _multiply_adds)
