"""A smooth change of each coordinate that takes the skew out of its distribution."""

from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats

_SKEWS = np.linspace(-0.7, 0.7, 15)
# Skews below this gain too little to pay for the arithmetic.
_NEGLIGIBLE = 0.1


class Warp(NamedTuple):
    """The power transform of Yeo and Johnson (2000), on standardised coordinates.

    With s = (u − mean) / sd and p = 1 + skew · sign(s),

        w = mean + sd · sign(s) ((1 + |s|)^p − 1) / p.

    A rate that the data bound only from above has a long tail on the log scale, in which a chain
    with a symmetric proposal sticks. This draws that tail in.
    """

    means: Floats
    sds: Floats
    skews: Floats

    def forward(self, points: Floats) -> tuple[Floats, Any]:
        """w for points over (..., coordinate), and the log Jacobian log |dw/du| of each."""
        scores = (points - self.means) / self.sds
        signs = np.sign(scores)
        excess = self.skews * signs
        logs = np.log1p(np.abs(scores))
        warped = signs * np.expm1((1 + excess) * logs) / (1 + excess)
        return self.means + self.sds * warped, (excess * logs).sum(axis=-1)

    def backward(self, warped: Floats) -> tuple[Floats, Any]:
        """u, and the same log Jacobian there."""
        scores = (warped - self.means) / self.sds
        signs = np.sign(scores)
        excess = self.skews * signs
        logs = np.log1p((1 + excess) * np.abs(scores)) / (1 + excess)
        return self.means + self.sds * signs * np.expm1(logs), (excess * logs).sum(axis=-1)


def fitted_warp(points: Floats, trust: float) -> Warp | None:
    """The warp under which each coordinate is most nearly normal, or None if they all are.

    Args:
        points: Over (draw, coordinate).
        trust: The share of each estimated skew to keep.
    """
    points = np.asfortranarray(points)  # sums over the draws are fast only where those lie together
    means, sds = points.mean(axis=0), points.std(axis=0)
    if not sds.all():
        return None
    signs = np.sign(points - means)
    signed_logs = signs * np.log1p(np.abs(points - means) / sds)

    def loglik(skew: float) -> Floats:
        """This is `forward`, less what is the same for every skew."""
        warped = np.expm1((skew + signs) * signed_logs) / np.where(signs, skew + signs, 1)
        return skew * signed_logs.mean(axis=0) - np.log(warped.std(axis=0).clip(1e-300))

    skews = trust * _SKEWS[np.argmax([loglik(skew) for skew in _SKEWS], axis=0)]
    return Warp(means, sds, skews) if np.abs(skews).max() > _NEGLIGIBLE else None
