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
    plain = Warp(points.mean(axis=0), sds, np.zeros(len(sds)))
    logliks = []
    for skew in _SKEWS:
        warped, log_slopes = plain._replace(skews=plain.skews + skew).forward(points)
        logliks.append(log_slopes.mean(axis=0) - np.log(warped.std(axis=0).clip(1e-300)))
    skews = trust * _SKEWS[np.argmax(logliks, axis=0)]
    return plain._replace(skews=skews) if np.abs(skews).max() > _NEGLIGIBLE else None
