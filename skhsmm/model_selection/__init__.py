"""Choosing between models, and checking the thresholds of one."""

from ._selector import DwellSelector
from ._thresholds import ThresholdCheck, check_thresholds

__all__ = ["DwellSelector", "ThresholdCheck", "check_thresholds"]
