"""A dataset's statistics, and the crop, batch size and other settings that follow from them."""

from ._rules import Plan, check_given, describe_plan, make_plan
from ._statistics import fingerprint

__all__ = ["Plan", "check_given", "describe_plan", "fingerprint", "make_plan"]
