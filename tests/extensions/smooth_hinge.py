"""Rennie's smooth hinge, for each label against the rest."""

import numpy as np

from ooc.losses.one_vs_rest import OneVsRest


class SmoothHinge(OneVsRest, name="smooth-hinge"):
    """sum_k f(1 - y_k s_k), with f(u) = 0 below 0, u^2 / 2 up to 1, and u - 1/2 beyond"""

    def elementwise(self, z, weights):
        excess = np.maximum(z + self.padding + 1, 0)
        slope = np.minimum(excess, 1)
        z[:] = slope * weights[:, None]
        return float(weights @ (slope * (excess - slope / 2)).sum(axis=1, dtype=np.float64))

    def curvature(self, residual, rows):
        weights = rows.weights[:, None].astype(residual.dtype)
        residual[:] = weights * ((residual != 0) & (abs(residual) < weights))
