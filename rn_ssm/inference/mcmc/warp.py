"""A smooth change of each coordinate that takes the skew out of its distribution."""

from typing import NamedTuple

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

    def forward(self, points: Floats) -> tuple[Floats, Floats]:
        """w, and log dw/du, both of the shape of the points."""
        scores = (points - self.means) / self.sds
        signs = np.sign(scores)
        excess = self.skews * signs
        logs = np.log1p(np.abs(scores))
        warped = signs * np.expm1((1 + excess) * logs) / (1 + excess)
        return self.means + self.sds * warped, excess * logs

    def backward(self, warped: Floats) -> tuple[Floats, Floats]:
        """u, and log dw/du there."""
        scores = (warped - self.means) / self.sds
        signs = np.sign(scores)
        excess = self.skews * signs
        logs = np.log1p((1 + excess) * np.abs(scores)) / (1 + excess)
        return self.means + self.sds * signs * np.expm1(logs), excess * logs


def fitted_warp(points: Floats, trust: float) -> Warp | None:
    """The warp under which each coordinate is most nearly normal, or None if they all are.

    Args:
        points: Over (draw, coordinate).
        trust: The share of each estimated skew to keep.
    """
    # Sums over the draws are fast only where those lie together.
    points = np.asfortranarray(points)
    sds = points.std(axis=0)
    if not sds.all():
        return None
    means = points.mean(axis=0)
    signs = np.sign(points - means)
    signed_logs = signs * np.log1p(np.abs(points - means) / sds)
    logliks = []
    # This is `forward`, less what is the same for every skew.
    for skew in _SKEWS:
        powers = skew + signs
        warped = np.expm1(powers * signed_logs) / np.where(signs, powers, 1)
        log_sds = np.log(warped.std(axis=0).clip(1e-300))
        logliks.append(skew * signed_logs.mean(axis=0) - log_sds)
    skews = trust * _SKEWS[np.argmax(logliks, axis=0)]
    return Warp(means, sds, skews) if np.abs(skews).max() > _NEGLIGIBLE else None
