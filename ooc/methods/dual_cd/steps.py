"""The losses' dual steps."""

from ooc.losses.logistic import logistic_gap, logistic_step
from ooc.losses.ovr_hinge import hinge_gap, hinge_step
from ooc.losses.softmax import softmax_gap, softmax_step

__all__ = ["hinge_gap", "hinge_step", "logistic_gap", "logistic_step", "softmax_gap", "softmax_step"]
