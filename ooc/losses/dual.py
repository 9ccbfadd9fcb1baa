"""The notation of the losses' dual steps, and what they share.

A row of weight c has a dual a for each output, which at the optimum is minus the derivative of c * loss. The weights
are sum_i a_i x_i / l2. The row's share of the duality gap is c loss(s) + c loss*(-a / c) + a s, which is never
negative. `q` is the row's squared length over l2. `live` is 1 in the lanes that have a label, and otherwise 0.
"""

from typing import Any

from ooc.simd import where_positive
from ooc_ingest.base.jit import helper

LEAST_LOG = -40.0  # of a probability, whose square must not be a denormal number


@helper
def minimum(left: Any, right: Any) -> Any:
    return where_positive(left - right, right, left)
