"""From a store to a published model: all that surrounds the engine's solves."""

from ooc.training.result import ModelRefused, TrainResult
from ooc.training.run import train

__all__ = ["ModelRefused", "TrainResult", "train"]
