"""A dataset's statistics, and the crop, batch size and other settings that follow from them."""

from ._rules import Plan, check_plan_keys, describe_plan, make_plan
from ._statistics import measure_dataset

__all__ = ["Plan", "check_plan_keys", "describe_plan", "make_plan", "measure_dataset"]
